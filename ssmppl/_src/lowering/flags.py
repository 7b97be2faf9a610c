"""Many named flags in few arrays. XLA compiles several kernels for each array that a loop stores or sums."""

import dataclasses
import functools
import operator
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

_BITS = 32


def _words(flags: Sequence[Array]) -> list[Array]:
    """Flag i is bit i % 32 of word i // 32."""
    bits = [jnp.where(flag, jnp.uint32(1 << i % _BITS), jnp.uint32(0)) for i, flag in enumerate(flags)]
    return [functools.reduce(operator.or_, bits[start : start + _BITS]) for start in range(0, len(bits), _BITS)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PackedFlags:
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    words: list[Array]

    @staticmethod
    def of(flags: Mapping[str, Array]) -> "PackedFlags":
        return PackedFlags(tuple(flags), _words(list(flags.values())))

    def anywhere(self) -> dict[str, Array]:
        """Whether each flag is set in any element."""
        words = [jnp.bitwise_or.reduce(word, axis=None) for word in self.words]
        return {name: words[i // _BITS] & jnp.uint32(1 << i % _BITS) > 0 for i, name in enumerate(self.names)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FlagCounts(Mapping[str, Array]):
    """A count for each name, along the last axis of one array."""

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    counts: Array

    @staticmethod
    def of(flags: Mapping[str, Array]) -> "FlagCounts":
        """How many elements of each vector are set."""
        names = tuple(sorted(flags))
        words = jnp.stack(_words([flags[name] for name in names]))

        def count() -> Array:
            bits = words[:, None] >> jnp.arange(min(len(names), _BITS), dtype=jnp.uint32)[:, None] & 1
            return jnp.sum(bits, -1, dtype=int).reshape(-1)[: len(names)]

        return FlagCounts(names, lax.cond(jnp.max(words) > 0, count, lambda: jnp.zeros(len(names), int)))

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise KeyError(name)
        return self.counts[..., self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)
