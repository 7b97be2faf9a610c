"""Sufficient statistics as the terms that an estimator adds up: the E-step of EM."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.transitions import transition_density
from ssmppl._src.core.numerics.streams import SPARE
from ssmppl._src.lowering.links import Link, Weighed
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.sufficient.statistics import Sufficient
from ssmppl._src.lowering.system import System
from ssmppl._src.states.filters.loop import FilterStep, gather
from ssmppl._src.states.scores.terms import AdditiveFunctional, Tangents, over_pairs


class Statistics(AdditiveFunctional):
    """The sufficient statistics of each row, multiplied by `gain`."""

    def __init__(self, found: Sufficient, params: Params, gain: Array | float = 1.0) -> None:
        self.found, self.params, self.gain, self.size = found, params, gain, found.size

    def along(self, step: FilterStep, tangents: Tangents) -> tuple[Array, Tangents]:
        def one(parent: Any, state: Any, draws: Any) -> Array:
            return self.found.of_move(self.params, parent, state, step.row, draws)

        return self.gain * jax.vmap(one, out_axes=1)(step.parents, step.move.particle, step.move.draws), []

    def observed(self, step: FilterStep, tangents: Tangents) -> tuple[Array, Tangents]:
        def one(state: Any, values: Any) -> Array:
            return self.found.statistics(self.params, "observation", state, step.row, values)

        return self.gain * jax.vmap(one, out_axes=1)(step.move.particle, step.move.draws[1]), []

    def across(self, step: FilterStep, tangents: Tangents, children: Array, candidates: Array) -> tuple[Weighed, Array]:
        assert step.before is not None
        system, shared = System.at(self.found.graph, self.params), candidates.ndim == 1

        def one(parent: Any, state: Any, values: Any) -> tuple[Weighed, Array]:
            link = Link(system, transition_density(system.graph), step.row, state, values)
            values = link.attach(parent, step.stream.child(SPARE))[1]
            return link.weigh(parent), self.found.statistics(self.params, "transition", parent, step.row, values)

        parents = step.before.particles if shared else gather(step.before.particles, candidates)
        weighed, terms = over_pairs(one, step, parents, children, shared)
        return weighed, self.gain * jnp.moveaxis(terms, -1, 0)
