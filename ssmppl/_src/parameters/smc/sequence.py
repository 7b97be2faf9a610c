"""A sequence of unnormalised targets g, indexed by a real number called the level."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream


class Particle(NamedTuple):
    value: Any
    """A pytree of arrays: what the moves change."""
    memo: Any = None
    """What the sequence has computed and cached for the value, such as its likelihood."""


class Sequence(eqx.Module):
    """A sequence of unnormalised targets g. A subclass defines at least `initial` and `log_density`.

    Every method handles one particle. Fields are pytree leaves, so new data of the same shape need no recompilation.
    """

    differentiable: ClassVar[bool] = False
    """Whether `log_density` is smooth in the level for a given particle, so that path sampling applies."""

    @abc.abstractmethod
    def initial(self, level: Array, stream: Stream) -> tuple[Any, Array]:
        """A value drawn from some q, and its log weight log(g / q) at the first level."""

    @abc.abstractmethod
    def log_density(self, level: Array, particle: Particle) -> Array:
        """log g. The loop calls this often: leave the costly part to `remember`."""

    def remember(self, level: Array, value: Any, stream: Stream) -> Any:
        """The memo of a new value. If it depends on the level, `advance` and `bridge` must bring it up to date."""
        return None

    def particle(self, level: Array, value: Any, stream: Stream) -> Particle:
        return Particle(value, self.remember(level, value, stream))

    def begin(self, level: Array, stream: Stream) -> tuple[Particle, Array]:
        value_stream, memo_stream = stream.split(2)
        value, log_weight = self.initial(level, value_stream)
        return self.particle(level, value, memo_stream), log_weight

    def advance(self, before: Array, after: Array, particle: Particle, stream: Stream) -> tuple[Particle, Array]:
        """The particle at the next level if no move changes it, and its log weight. The space may grow here."""
        return particle, self.log_density(after, particle) - self.log_density(before, particle)

    def extend(self, before: Array, after: Array, particle: Particle, stream: Stream) -> Any:
        """The value that a weighted move starts from: with any new part drawn, where the space grows."""
        return particle.value

    def bridge(self, before: Array, after: Array, value: Any, stream: Stream) -> tuple[Array, Particle]:
        """log g at the earlier level, times the density of what `extend` draws; and the particle at the later."""
        particle = self.particle(after, value, stream)
        return self.log_density(before, particle), particle

    def slope(self, level: Array, particle: Particle) -> Array:
        """The derivative of log g in the level."""
        return jax.jvp(lambda level: self.log_density(level, particle), (level,), (jnp.ones_like(level),))[1]

    @property
    def in_turn(self) -> bool:
        """Whether each particle is so costly that they are best processed one at a time, and not vectorised."""
        return False

    def acceptance_ceiling(self, level: Array) -> Any:
        """How often a Metropolis step of length zero is accepted: below 1 if the density is only estimated."""
        return 1.0

    def continuous(self, value: Any) -> Array:
        """The part of a value that Gaussian proposals move, as one vector."""
        return ravel_pytree(eqx.filter(value, eqx.is_inexact_array))[0].astype(float)

    def with_continuous(self, value: Any, vector: Array) -> Any:
        floats, rest = eqx.partition(value, eqx.is_inexact_array)
        return eqx.combine(ravel_pytree(floats)[1](vector), rest)

    @property
    def angles(self) -> Any:
        """Which elements of that vector stand for an angle whose circle is cut at pi. None if there are none."""
        return None

    def prior(self, name: str, level: Array, value: Any) -> Any:
        """The distribution of one named part given the others, for moves that propose from it."""
        raise MethodError(f"This move needs the prior of {name!r}, which {type(self).__name__} does not give.")
