"""The terms that an estimator adds up over the rows, and the derivatives of log f + log g as such terms.

A state that is a function of the parameters, such as a GARCH variance or `mean + sd * noise`, changes with them even
when the draws are held fixed. So each particle also carries the derivatives of its state, its *tangents*.

Derivatives lie along the first axis of an array: the gradient, then if asked for the Hessian's upper triangle.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.densities import moving_parts
from ssmppl._src.analysis.transitions import transition_density
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.links import Link, Weighed
from ssmppl._src.lowering.system import System, pick, place
from ssmppl._src.lowering.trees import at
from ssmppl._src.states.filters.loop import FilterStep, gather
from ssmppl._src.states.scores.conditions import Builder

Tangents = list[Array]
"""Each array has axes (derivative, particle, ...)."""

_REVERSE_FROM = 8
"""The number of parameters per output beyond which reverse-mode differentiation is cheaper."""


class AdditiveFunctional(abc.ABC):
    """A vector for each particle at each row."""

    size: int
    second: bool = False
    """Whether the first `size` terms are a gradient and the rest its Hessian."""

    @abc.abstractmethod
    def along(self, step: FilterStep, tangents: Tangents) -> tuple[Array, Tangents]:
        """The terms of each particle's own move and its tangents, given those of its parent."""

    @abc.abstractmethod
    def observed(self, step: FilterStep, tangents: Tangents) -> tuple[Array, Tangents]:
        """As `along`, but only the terms that do not depend on the parent once the new state is given."""

    @abc.abstractmethod
    def across(self, step: FilterStep, tangents: Tangents, children: Array, candidates: Array) -> tuple[Weighed, Array]:
        """The transition's density and the other terms, had these earlier particles been the children's parents.

        `candidates` has a column for each child, or is one vector for all. `tangents` are the earlier particles'.
        """


def over_pairs(function: Callable[..., Any], step: FilterStep, parents: Any, children: Array, shared: bool) -> Any:
    """`function(parent, child's state, child's draws)`, with axes (candidate, child) in front."""
    own = gather((step.move.particle, step.move.draws[0]), children)
    return jax.vmap(jax.vmap(function, (None if shared else 0, 0, 0)), (0, None, None))(parents, *own)


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def floats_of(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if _is_float(leaf)]


def with_floats(tree: Any, floats: list[Array]) -> Any:
    supply = iter(floats)
    return jax.tree.map(lambda leaf: next(supply) if _is_float(leaf) else leaf, tree)


class Derivatives(AdditiveFunctional):
    """The derivatives of log f + log g with respect to the parameters.

    `singular` allows for Gaussian draws of zero variance. Any part of the state may then depend on the parameters, so
    every part carries tangents.
    """

    def __init__(self, build: Builder, theta: Array, model: FeynmanKac, singular: bool, second: bool = False) -> None:
        self.model, self.singular, self.size, self.second = model, singular, len(theta), second
        units = jnp.eye(self.size + second * self.size * (self.size + 1) // 2, self.size, dtype=theta.dtype)
        self.directions = self._push(lambda theta: floats_of(build(theta).constants), (theta,), (units,))

    def _push(self, function: Callable[..., Any], point: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        """The derivatives of a function's result, from those of its arguments."""

        def slope(point: tuple[Any, ...], along: tuple[Any, ...]) -> Any:
            return jax.jvp(function, point, along)[1]

        first = jax.vmap(lambda along: slope(point, along), axis_size=self.size)(at(tangents, slice(self.size)))
        if not self.second:
            return first
        rows, columns = np.triu_indices(self.size)
        second = jax.vmap(lambda i, j, both: jax.jvp(slope, (point, i), (j, both))[1], axis_size=len(rows))(
            at(tangents, rows), at(tangents, columns), at(tangents, slice(self.size, None))
        )
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, second)

    def _moving(self, particle: Any) -> list[Array]:
        if isinstance(particle, dict) and not self.singular:
            particle = {name: particle[name] for name in moving_parts(self.model.system.graph)}
        return floats_of(particle)

    def _moved(self, particle: Any, moving: list[Array]) -> Any:
        if isinstance(particle, dict) and not self.singular:
            return particle | with_floats({n: particle[n] for n in moving_parts(self.model.system.graph)}, moving)
        return with_floats(particle, moving)

    def _system(self, constants: list[Array]) -> System:
        return System(self.model.system.graph, with_floats(self.model.system.constants, constants), {})

    def _differentiate(self, move: Callable[..., Any], step: FilterStep, tangents: Tangents) -> tuple[Array, Tangents]:
        """`move(system, parent, particle, draws)` gives a particle and a log density."""
        constants, count = floats_of(self.model.system.constants), len(step.cloud.weights)
        items = (step.parents, step.move.particle, step.move.draws)

        def one(constants: list[Array], moving: list[Array], parent: Any, *rest: Any) -> tuple[Array, list[Array]]:
            particle, log_density = move(self._system(constants), self._moved(parent, moving), *rest)
            return log_density, self._moving(particle)

        outputs = 1 + sum(leaf.size for leaf in self._moving(step.move.particle)) // count
        if self.second or self.size <= _REVERSE_FROM * outputs:
            every = jax.vmap(one, (None, 0, 0, 0, 0), axis_size=count)
            point = (constants, self._moving(step.parents))
            return self._push(lambda *point: every(*point, *items), point, (self.directions, tangents))

        def backwards(own: Tangents, parent: Any, *rest: Any) -> Any:
            def shifted(change: Array) -> Any:
                point, slopes = (constants, self._moving(parent)), (self.directions, own)
                return one(*jax.tree.map(lambda x, d: x + jnp.tensordot(change, d, 1), point, slopes), parent, *rest)

            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jax.jacrev(shifted)(jnp.zeros(self.size)))

        return jax.vmap(backwards, (1, 0, 0, 0), 1, axis_size=count)(tangents, *items)

    def along(self, step: FilterStep, tangents: Tangents) -> tuple[Array, Tangents]:
        def move(system: System, parent: Any, _: Any, draws: Any) -> tuple[Any, Array]:
            return self.model.replay(system, parent, step.row, draws, self.singular)

        return self._differentiate(move, step, tangents)

    def observed(self, step: FilterStep, tangents: Tangents) -> tuple[Array, Tangents]:
        graph = self.model.system.graph
        solved = transition_density(graph).gaussian

        def move(system: System, parent: Any, particle: Any, draws: Any) -> tuple[Any, Array]:
            state = system.execute(graph.transition, parent, step.row, given=draws[0], hold=self.singular).state
            # Where the noise is solved for from the new state, the elements that it generates are held fixed instead.
            state = place(graph, state, solved, pick(graph, particle, solved)) if solved else state
            seen = system.execute(graph.observation, state, step.row, given=draws[1], hold=self.singular)
            return state, seen.log_density()

        return self._differentiate(move, step, tangents)

    def across(self, step: FilterStep, tangents: Tangents, children: Array, candidates: Array) -> tuple[Weighed, Array]:
        assert step.before is not None
        graph, shared = self.model.system.graph, candidates.ndim == 1
        density = transition_density(graph)
        parents = step.before.particles if shared else gather(step.before.particles, candidates)

        def weigh(parent: Any, state: Any, values: Any) -> Weighed:
            return Link(self.model.system, density, step.row, state, values).weigh(parent)

        def log_densities(constants: list[Array], moving: list[Array]) -> Array:
            system = self._system(constants)

            def one(parent: Any, state: Any, values: Any) -> Array:
                if density.solved:
                    return Link(system, density, step.row, state, values).weigh(parent).log_density
                return system.execute(
                    graph.transition, parent, step.row, given=values, hold=self.singular
                ).log_density()

            return over_pairs(one, step, self._moved(parents, moving), children, shared)

        point = (floats_of(self.model.system.constants), self._moving(parents))
        terms = self._push(
            log_densities, point, (self.directions, tangents if shared else gather(tangents, candidates, 1))
        )
        weighed = over_pairs(weigh, step, parents, children, shared)
        # An element whose solved noise has zero variance cannot be held fixed, so these terms would be wrong.
        return weighed, jnp.where(weighed.point_masses > 0, jnp.nan, terms) if density.solved else terms
