"""Proposals for collections (Green, 1995; Peters, 2005, chapter 4).

Each proposal contains its own reverse move: a birth is undone by a death, and a split by a merge. So the probabilities
of the backward kernel sum to 1 at the new value, which those printed by Peters do not. A proposal that cannot be made
has a log ratio of -inf, and the particle is unchanged.

A draw that underflowed is an atom (`numerics.edges`), which no continuous step can reach. For reversibility, no such
step may leave an atom either, and only births, deaths and replacements change it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import DiscreteUniform, Normal

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.edges import at_edge
from ssmppl._src.core.numerics.linalg import cholesky
from ssmppl._src.language.families.collections import Bounded, keys_of, rank_of, size_of, with_item, without_item
from ssmppl._src.language.families.table import log_density_of
from ssmppl._src.parameters.smc.candidates import Candidates, Line
from ssmppl._src.parameters.smc.hops import integer_step
from ssmppl._src.parameters.smc.moves import Proposal, Proposed, Stage, Tunable, decorrelation, part, with_part
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle
from ssmppl._src.states.filters.loop import weighted_mean

_DECADES = 2.5
"""A continuous step's scale is log-uniform over this many powers of ten below the items' standard deviation."""
_TIE_TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True)
class _OnItems(Tunable):
    """With a `window`, only the arrivals within that time of the present are changed."""

    name: str
    window: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.window is not None and not self.window > 0:
            raise MethodError(f"window must be a positive length of time, not {self.window}.")

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        """Measured on the ranks of the log density, since a few items near an edge would dominate its variance."""
        first, last = (jax.vmap(stage.log_density)(particles) for particles in (start, now))
        order = jnp.argsort(first)
        sums = jnp.append(0.0, jnp.cumsum(weights[order]))

        def ranks(logs: Array) -> Array:
            # Log densities that differ by rounding alone are tied.
            below, above = (
                sums[jnp.searchsorted(first[order], logs + slack)] for slack in (-_TIE_TOLERANCE, _TIE_TOLERANCE)
            )
            return (below + above) / 2

        return decorrelation(ranks(first), ranks(last), weights)

    def _collection(self, stage: Stage, value: Any) -> tuple[Any, Array, Any]:
        """The prior, the items, and the time up to which they are held fixed."""
        items, prior = part(value, self.name), stage.sequence.prior(self.name, stage.after, value)
        if not isinstance(prior, Bounded):
            raise MethodError(f"smc.{type(self).__name__} moves a collection, and {self.name!r} is not one.")
        if self.window is None:
            return prior, items, -jnp.inf
        if not hasattr(prior, "horizon"):
            raise MethodError(f"A window needs items that arrive in time, and {self.name!r} is not dist.Arrivals.")
        return prior, items, prior.horizon - self.window

    @staticmethod
    def _choose_item(items: Array, lowest: Any, chance: Chance, excluded: Any = 0) -> tuple[Array, Array]:
        """A uniform index among the items in the window except the last `excluded`, and the number of those items."""
        count = jnp.sum(keys_of(items) > lowest) - excluded
        return size_of(items) - excluded - count + chance.index(count, len(items)), count

    def _result(self, value: Any, items: Array, valid: Array, log_ratio: Any) -> Proposed:
        valid &= jnp.isfinite(log_ratio)
        new = with_part(value, self.name, jnp.where(valid, items, part(value, self.name)))
        return Proposed(new, jnp.where(valid, log_ratio, -jnp.inf))


def _key(item: Array) -> Array:
    return jnp.ravel(item)[0]


def _no_atom_moves(item: Array, moved: Array) -> Array:
    return jnp.all((moved == item) | ~(at_edge(item) | at_edge(moved)))


@dataclasses.dataclass(frozen=True)
class _Drawing(_OnItems, Proposal):
    """New items come from `item(value)`, given the value without them. By default they come from the prior."""

    item: Callable[[Any], Any] | None = None

    def _draw(self, prior: Bounded, value: Any, others: Array, lowest: Any, chance: Chance) -> Array:
        if self.item is None:
            return prior.newcomer(others, lowest, chance)
        law = self.item(with_part(value, self.name, others))
        if (tuple(law.shape()), law.support.is_discrete) != (others.shape[1:], prior.whole):
            kind = "discrete" if prior.whole else "continuous"
            raise MethodError(f"New items of {self.name!r} need a {kind} distribution of shape {others.shape[1:]}.")
        return chance.sample(law).astype(float)

    def _log_density(self, prior: Bounded, value: Any, others: Array, lowest: Any, item: Array) -> Array:
        if self.item is None:
            return prior.log_newcomer(others, lowest, item)
        law = self.item(with_part(value, self.name, others))
        return log_density_of(law, item.astype(int if prior.whole else float))


@dataclasses.dataclass(frozen=True)
class BirthDeath(_Drawing):
    """Add an item u ~ q to k others, with the ratio 1 / ((k + 1) q(u)); or remove one, with the inverse."""

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        (prior, items, lowest), birth = self._collection(stage, value), chance.flip(jnp.array(0.5))
        born = self._draw(prior, value, items, lowest, chance.when(birth))
        index, count = self._choose_item(items, lowest, chance.when(~birth))
        fewer, item = jnp.where(birth, items, without_item(items, index)), jnp.where(birth, born, items[index])
        log_birth = -jnp.log((count + birth).astype(float)) - self._log_density(prior, value, fewer, lowest, item)
        valid = jnp.where(birth, (size_of(items) < len(items)) & (_key(born) > lowest), count > 0)
        new = jnp.where(birth, with_item(items, born), fewer)
        return self._result(value, new, valid, jnp.where(birth, log_birth, -log_birth))


@dataclasses.dataclass(frozen=True)
class Replace(_Drawing):
    """Swap one item for a new one."""

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        prior, items, lowest = self._collection(stage, value)
        index, count = self._choose_item(items, lowest, chance)
        others = without_item(items, index)
        born = self._draw(prior, value, others, lowest, chance)
        log_backward, log_forward = (
            self._log_density(prior, value, others, lowest, item) for item in (items[index], born)
        )
        return self._result(
            value, with_item(others, born), (count > 0) & (_key(born) > lowest), log_backward - log_forward
        )


@dataclasses.dataclass(frozen=True)
class _Scaled(_OnItems, Proposal):
    def tune(self, stage: Stage, particles: Particle, weights: Array) -> Array:
        """The standard deviation of each coordinate, over all items of all particles."""
        items = part(particles.value, self.name)
        if items.ndim < 2:
            raise MethodError(f"smc.{type(self).__name__} moves a collection, and {self.name!r} is not one.")
        items = items.reshape(len(weights) * items.shape[1], -1)
        usable = (jnp.abs(items) < jnp.finfo(items.dtype).max ** 0.4).all(1)
        item_weights = jnp.where(usable, jnp.repeat(weights, len(items) // len(weights)), 0.0)
        item_weights /= item_weights.sum()
        sd = jnp.sqrt(weighted_mean(item_weights, (items - weighted_mean(item_weights, items)) ** 2))
        sd = jnp.where(sd > 0, sd, 1.0)
        return sd if self.window is None else sd.at[0].min(self.window)

    @staticmethod
    def _scales(stage: Stage, chance: Chance) -> Array:
        return stage.tuning * 10 ** (-_DECADES * chance.stream().uniform())


@dataclasses.dataclass(frozen=True)
class Shift(_Scaled):
    """A random walk on one coordinate of one item, with steps of many sizes."""

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        prior, items, lowest = self._collection(stage, value)
        (index, count), size = self._choose_item(items, lowest, chance), len(stage.tuning)
        if prior.whole:
            step = integer_step(stage.tuning[0], chance)
        else:
            along = jnp.arange(size) == chance.index(size, size)
            step = (along * self._scales(stage, chance) * chance.stream().normal()).reshape(items.shape[1:])
        moved = items[index] + step
        valid = (count > 0) & (_key(moved) > lowest) & _no_atom_moves(items[index], moved)
        return self._result(value, with_item(without_item(items, index), moved), valid, 0.0)


def _apart(item: Array, noise: Array) -> tuple[Array, Array]:
    return item - noise, item + noise


def _together(first: Array, second: Array) -> tuple[Array, Array]:
    return (first + second) / 2, (second - first) / 2


@dataclasses.dataclass(frozen=True)
class SplitMerge(_Scaled):
    """Split an item into two neighbours, `split(item, u)` with u from `noise`; or merge two by `merge`.

    `merge(first, second)` gives back (item, u), and u has an item's shape. The ratio of a split is |J| / q(u), with the
    Jacobian J by automatic differentiation. A step is not taken where the two functions fail to invert each other. The
    default is item -/+ u, at many scales.
    """

    split: Callable[[Array, Array], tuple[Array, Array]] = _apart
    merge: Callable[[Array, Array], tuple[Array, Array]] = _together
    noise: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.split is _apart) != (self.merge is _together):
            raise MethodError("SplitMerge needs split and merge together, since each undoes the other.")

    def _noise(self, stage: Stage, prior: Bounded, chance: Chance) -> Any:
        shape = prior.event_shape[1:]
        if self.noise is not None:
            if (tuple(self.noise.shape()), self.noise.support.is_discrete) != (shape, prior.whole):
                raise MethodError(f"The noise must have shape {shape}, and be discrete only if the items are.")
            return self.noise
        return DiscreteUniform(1, 3) if prior.whole else Normal(0.0, self._scales(stage, chance).reshape(shape))

    def propose(self, stage: Stage, value: Any, chance: Chance) -> Proposed:
        (prior, items, lowest), splits = self._collection(stage, value), chance.flip(jnp.array(0.5))
        law, shape = self._noise(stage, prior, chance), items.shape[1:]
        index, count = self._choose_item(items, lowest, chance, (~splits).astype(int))
        drawn, pair = chance.when(splits).sample(law).astype(float), jnp.stack([items[index], items[index + 1]])
        source = jnp.where(splits, jnp.stack([items[index], drawn]), jnp.stack(self.merge(*pair)))
        pair = jnp.where(splits, jnp.stack(self.split(*source)), pair)
        others = jnp.where(splits, without_item(items, index), without_item(without_item(items, index), index))

        def near(found: Any, expected: Array) -> Array:
            return jnp.all(abs(jnp.stack(found) - expected) <= jnp.finfo(items.dtype).eps ** 0.5 * abs(pair).max(0))

        valid = (count > 0) & (size_of(others) + 2 <= len(items)) & (_key(pair[0]) < _key(pair[1]))
        valid &= (_key(pair[0]) > lowest) & (_key(source[0]) > lowest)
        valid &= rank_of(others, pair[0]) == rank_of(others, pair[1])
        valid &= near(self.split(*source), pair) & near(self.merge(*pair), source)
        valid &= ~at_edge(pair).any() & ~at_edge(source[0]).any()
        if prior.whole:
            valid &= jnp.all(source == jnp.round(source))
            log_split = -log_density_of(law, source[1].astype(int))
        else:
            jacobian = jax.jacfwd(lambda both: jnp.stack(self.split(*both)))(source).reshape(2 * [2 * math.prod(shape)])
            log_split = jnp.sum(jnp.log(jnp.diag(cholesky(jacobian @ jacobian.T)))) - log_density_of(law, source[1])
        new = jnp.where(splits, with_item(with_item(others, pair[0]), pair[1]), with_item(others, source[0]))
        return self._result(value, new, valid, jnp.where(splits, log_split, -log_split))


@dataclasses.dataclass(frozen=True)
class Adjust(_OnItems, Candidates):
    """Redraw one coordinate of one item on a grid of this `spacing`, which extends `reach` points to each side."""

    spacing: float = 1.0
    reach: int = 4
    coordinate: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("reach", self.reach)
        if not 0 < self.spacing < math.inf:
            raise MethodError(f"spacing must be positive, not {self.spacing}.")

    def line(self, stage: Stage, value: Any, chance: Chance) -> tuple[Line, int, bool]:
        _, items, lowest = self._collection(stage, value)
        if not 0 <= self.coordinate < items[0].size:
            raise MethodError(f"The items of {self.name!r} have no coordinate {self.coordinate}.")
        index, count = self._choose_item(items, lowest, chance)
        step = self.spacing * (jnp.arange(items[0].size) == self.coordinate).reshape(items.shape[1:])

        def line(offset: Array) -> Any:
            moved = items[index] + offset * step
            # A point outside the window could not be selected by the reverse move, so it is made impossible.
            valid = (_key(moved) > lowest) & _no_atom_moves(items[index], moved)
            new = with_item(without_item(items, index), jnp.where(valid, moved, jnp.inf))
            return with_part(value, self.name, jnp.where(count > 0, new, items))

        return line, self.reach, False
