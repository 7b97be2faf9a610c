"""Moves that select from a few candidates in proportion to the target.

With G(x) the candidates around x and S(x) the sum of g_after over them, each is a kernel as it stands, and has a
near-optimal backward kernel (Del Moral, Doucet and Jasra, 2006, section 3.3.2), for which

    w = 1 / sum over u in G(x) of g_before(u) / S(u)

Peters (2005, 5.2) prints that sum over the old point's grid, which is biased.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.metropolis import acceptance_probability
from ssmppl._src.lowering.system import finite_or_impossible
from ssmppl._src.lowering.trees import at, either
from ssmppl._src.parameters.smc.moves import Kernel, Move, Stage, Trial, part, require, require_exact, with_part
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle

Line = Callable[[Array], Any]
"""A map from an integer offset to a candidate value. Offset 0 gives the particle's own value."""


def _repeated(function: Callable[[Array], Any], stage: Stage, offsets: Array) -> Any:
    return lax.map(function, offsets) if stage.sequence.in_turn else jax.vmap(function)(offsets)


@dataclasses.dataclass(frozen=True)
class Candidates(Kernel):
    """A kernel that selects among candidates on a line through the current value, in proportion to the target."""

    @abc.abstractmethod
    def line(self, stage: Stage, value: Any, chance: Chance) -> tuple[Line, int, bool]:
        """The line through a value, how far candidates reach along it, and whether it closes into a ring.

        A ring has the offsets 0 to reach. Otherwise they run from -reach to reach.
        """

    def step(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Trial]:
        require_exact(stage, self)
        (line, reach, ring), stream = self.line(stage, particle.value, chance), chance.filter_stream()

        def evaluate(offsets: Array) -> tuple[Particle, Array]:
            found = _repeated(lambda j: stage.sequence.particle(stage.after, line(j), stream), stage, offsets)
            return found, jax.vmap(stage.log_density)(found)

        if ring:
            others, logs = evaluate(jnp.arange(1, reach + 1))
            chosen = chance.choice(jnp.append(stage.log_density(particle), logs))
            return either(chosen == 0, particle, at(others, jnp.maximum(chosen - 1, 0))), Trial(jnp.ones(()))
        found, logs = evaluate(jnp.arange(-2 * reach, 2 * reach + 1))
        chosen, sums = chance.choice(logs[reach:-reach]), _window_sums(logs, reach)
        acceptance = acceptance_probability(sums[reach] - sums[chosen])
        return either(chance.flip(acceptance), at(found, chosen + reach), particle), Trial(acceptance)


def _window_sums(logs: Array, reach: int) -> Array:
    """The log of the sum over each run of 2 reach + 1 neighbours."""
    return logsumexp(logs[np.add.outer(np.arange(len(logs) - 2 * reach), np.arange(2 * reach + 1))], axis=1)


@dataclasses.dataclass(frozen=True)
class NearOptimal(Move):
    """Select among the candidates with no rejection, and weight by the near-optimal backward kernel."""

    candidates: Candidates

    def __post_init__(self) -> None:
        require(Candidates, self.candidates, "The argument of NearOptimal")

    def carry(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Array]:
        require_exact(stage, self)
        sequence, levels, stream = stage.sequence, (stage.before, stage.after), chance.filter_stream()
        line, reach, ring = self.candidates.line(stage, sequence.extend(*levels, particle, stream), chance)

        def evaluate(offsets: Array) -> tuple[Array, Array, Particle]:
            old, found = _repeated(lambda j: sequence.bridge(*levels, line(j), stream), stage, offsets)
            return finite_or_impossible(old), jax.vmap(stage.log_density)(found), found

        old, new, found = evaluate(jnp.arange(0 if ring else -reach, reach + 1))
        chosen = chance.choice(new)
        if ring:
            return at(found, chosen), logsumexp(new) - logsumexp(old)
        total = logsumexp(new)
        old, new, _ = evaluate(chosen - reach + jnp.arange(-2 * reach, 2 * reach + 1))
        log_weight = -logsumexp(finite_or_impossible(old[reach:-reach] - _window_sums(new, reach)))
        return at(found, chosen), jnp.where(total > -jnp.inf, log_weight, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class Gibbs(Candidates):
    """Redraw one element of the discrete part `name` (None for the whole value) from its full conditional.

    Its values are `lowest` and the next `levels` - 1 whole numbers. Successive steps take the elements in turn, or
    with `in_order=False` at random.
    """

    name: str | None = None
    levels: int = 2
    lowest: int = 0
    in_order: bool = True

    def __post_init__(self) -> None:
        require_count("levels", self.levels, 2)

    def line(self, stage: Stage, value: Any, chance: Chance) -> tuple[Line, int, bool]:
        own = jnp.asarray(part(value, self.name))
        if own.dtype.kind == "f":
            raise MethodError(f"smc.Gibbs redraws whole numbers, and {self.name or 'the value'} is continuous.")
        site = stage.turn % own.size if self.in_order else chance.index(own.size, own.size)
        here = (jnp.arange(own.size) == site).reshape(own.shape)
        # A value out of range is on no ring, so it stays.
        here &= (own >= self.lowest) & (own < self.lowest + self.levels)

        def line(offset: Array) -> Any:
            turned = (own - self.lowest + offset) % self.levels + self.lowest
            return with_part(value, self.name, jnp.where(here, turned.astype(own.dtype), own))

        return line, self.levels - 1, True

    def sweep(self, value: Any) -> int:
        return math.prod(jnp.shape(part(value, self.name)))


@dataclasses.dataclass(frozen=True)
class Grid(Candidates):
    """Select among `shift(value, j)` for whole numbers j from -reach to reach.

    Shifts must add up, shift(shift(x, i), j) = shift(x, i + j), and preserve volume.
    """

    shift: Callable[[Any, Array], Any]
    reach: int = 4

    def __post_init__(self) -> None:
        require_count("reach", self.reach)

    def line(self, stage: Stage, value: Any, chance: Chance) -> tuple[Line, int, bool]:
        return lambda offset: self.shift(value, offset), self.reach, False
