"""Counter-based random numbers: one seed for a whole particle cloud, and no key per particle.

With 64-bit types the generator is SplitMix64 (Steele, Lea and Flood, 2014), read at any position.
Without them it is JAX's Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ssmppl._src.core.numerics.elementary import log_of_positive, sine

Shape = tuple[int, ...]

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Children are read from a distant part of the sequence, so that they never equal a draw.
_CHILDREN = np.uint64(1 << 62)
SPARE = 2**31
"""The index of a child for auxiliary draws, where the others are numbered by rows or steps, which never reach it."""
FALLBACK, BACKWARD, PREDICTIONS = SPARE - 1, SPARE - 2, SPARE - 3
"""Further such children of a filter's stream: for a second filter, for sampling paths, and for predictive draws."""


@jax.jit
def splitmix64(seed: Array, position: ArrayLike) -> Array:
    """Output number `position` (from 0) of SplitMix64 started at `seed`."""
    z = seed + (jnp.asarray(position).astype(jnp.uint64) + np.uint64(1)) * _GAMMA
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def host_child_seed(seed: int, index: int) -> int:
    """The seed of `Stream.child` with 64-bit types, in Python's own integers."""
    z = (seed + (index + int(_CHILDREN) + 1) * int(_GAMMA)) % 2**64
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB % 2**64
    return z ^ (z >> 31)


def host_first_seed(number: int) -> int:
    """The seed of `Stream.from_key` with 64-bit types, for the key of this number: Threefry-2x32 of a zero counter."""
    keys = [*divmod(number % 2**64, 2**32)]
    keys.append(keys[0] ^ keys[1] ^ 0x1BD11BDA)
    high, low = keys[:2]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            high = (high + low) % 2**32
            low = (low << turn | low >> (32 - turn)) % 2**32 ^ high
        high, low = (high + keys[group % 3]) % 2**32, (low + keys[(group + 1) % 3] + group) % 2**32
    return high << 32 | low


class Stream(NamedTuple):
    """A source of random numbers. The same call gives the same numbers: use `child` for fresh ones.

    Streams that differ only in `lane` read disjoint parts of one sequence. Under `vmap` over
    particles the lane is the particle's index and the seed is shared.
    """

    seed: Array
    lane: Any = 0

    @staticmethod
    def from_key(key: Array) -> "Stream":
        if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
            return Stream(jax.random.bits(key, (), jnp.uint64))
        return Stream(jax.random.bits(key, (2,), jnp.uint32))

    @property
    def _wide(self) -> bool:
        return self.seed.dtype == np.uint64

    def child(self, index: ArrayLike) -> "Stream":
        """The independent stream number `index`, in the same lane."""
        if self._wide:
            return Stream(splitmix64(self.seed, jnp.asarray(index).astype(jnp.uint64) + _CHILDREN), self.lane)
        key = jax.random.wrap_key_data(self.seed, impl="threefry2x32")
        return Stream(jax.random.key_data(jax.random.fold_in(jax.random.fold_in(key, 0), index)), self.lane)

    def split(self, count: int) -> tuple["Stream", ...]:
        """The first `count` children, to be named where they are used. Their order decides the random numbers."""
        return tuple(self.child(index) for index in range(count))

    def at(self, lane: ArrayLike) -> "Stream":
        return Stream(self.seed, lane)

    def key(self) -> Array:
        """A JAX key for this lane, for samplers that need one."""
        if self._wide:
            words = lax.bitcast_convert_type(splitmix64(self.seed, self.lane), jnp.uint32)
            return jax.random.wrap_key_data(words, impl="threefry2x32")
        return jax.random.fold_in(jax.random.wrap_key_data(self.seed, impl="threefry2x32"), self.lane + 1)

    def uniform(self, shape: Shape = ()) -> Array:
        """Uniform draws strictly between 0 and 1."""
        if not self._wide:
            bits = jax.random.bits(self.key(), shape, jnp.uint32)
            return ((bits >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
        size = math.prod(shape)
        first = jnp.asarray(self.lane).astype(jnp.uint64) * np.uint64(size)
        bits = splitmix64(self.seed, first + lax.iota(np.uint64, size).reshape(shape))
        one_to_two = (bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)
        return lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)

    @jax.jit(static_argnums=1)
    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal draws by the transform of Box and Muller (1958).

        Only the sine is used, since joining it to the cosine would keep XLA from vectorising either.
        """
        radial, angular = self.split(2)
        radius = jnp.sqrt(-2 * log_of_positive(radial.uniform(shape)))
        return radius * sine((angular.uniform(shape) - 0.5) * math.pi)

    def categorical(self, log_weights: Array) -> Array:
        """An index along the first axis, by the Gumbel-max rule. A weight that is NaN counts as zero."""
        gumbels = -jnp.log(-jnp.log(self.uniform(log_weights.shape)))
        return jnp.argmax(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights) + gumbels, axis=0)


BLOCKS = 32
"""The number of seeds that a sampler passes to `spliced`, one for each block of rows."""


class _Spliced(NamedTuple):
    seeds: Array
    span: int

    def child(self, index: Any) -> Stream:
        return Stream(jnp.asarray(self.seeds)[index // self.span % len(self.seeds)]).child(index)

    def split(self, count: int) -> tuple[Stream, ...]:
        return tuple(self.child(index) for index in range(count))


def spliced(seeds: Array, length: int) -> Any:
    """A stream for a particle filter, whose `length` children are divided in consecutive blocks among several seeds.

    Renewing one seed renews the random numbers of one block of rows, and leaves the others unchanged.
    """
    return _Spliced(seeds, -(-length // len(seeds)))
