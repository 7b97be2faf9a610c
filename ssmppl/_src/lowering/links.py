"""The transition density from any parent to a given state, for smoothers that give a state a new parent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.transitions import Density
from ssmppl._src.core.numerics.conditioning import Joint, condition, stack
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.ir import Program
from ssmppl._src.lowering.feynman_kac import drawn_values
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.system import (
    Noise,
    Outcome,
    State,
    System,
    by_normal,
    finite_or_impossible,
    normal_size,
    overwrite,
    pick,
    place,
)

Values = dict[str, Array]
"""The values of a block's draws, by site."""


def site_arguments(system: System, program: Program, state: State | None, row: Row, values: Values) -> dict[str, Args]:
    """The arguments of each site, when the draws take these values."""
    return system.interpret(program, state, row, lambda site, args, value: (value, args), {**row.values, **values})[1]


class Weighed(NamedTuple):
    log_density: Array
    point_masses: Array
    """The number of elements with zero variance. Two densities are comparable only if this is the same for both."""


class Link(NamedTuple):
    """A state at `row`, with the values of the draws that made it. A parent is a state, or a `Belief`."""

    system: System
    density: Density
    row: Row
    state: State
    values: Values

    @property
    def _solved(self) -> tuple[int, ...]:
        solved = by_normal(self.system.graph.transition, lambda site: site.name in self.density.solved)
        return tuple(map(int, np.flatnonzero(solved)))

    def _run(self, parent: State, unknowns: Array) -> tuple[State, Outcome]:
        """Run the transition. `unknowns` holds the parent's integrated elements, followed by the solved noise."""
        graph, size = self.system.graph, len(self.density.integrated)
        parent = place(graph, parent, self.density.integrated, unknowns[:size])
        noise = Noise(overwrite(jnp.zeros(normal_size(graph.transition)), self._solved, unknowns[size:]), None)
        held = {name: self.values[name] for name in self.density.held}
        return parent, self.system.execute(graph.transition, parent, self.row, noise, held)

    def _solve(self, parent: State | Belief) -> tuple[Weighed, Joint]:
        """The density of the state and the held draws, and the law of the unknowns given them."""
        graph, density, count = self.system.graph, self.density, len(self._solved)
        if not isinstance(parent, Belief):
            parent = Belief(parent, *[jnp.zeros((0, 0))] * 3)
        prior = Joint(
            jnp.concatenate([pick(graph, parent.state, density.integrated), jnp.zeros(count)]),
            jax.scipy.linalg.block_diag(parent.factor, jnp.eye(count)) if density.integrated else jnp.eye(count),
            jax.tree.map(lambda rows: jnp.pad(rows, ((0, count), (0, 0))), parent.loading),
        )

        def function(unknowns: Array) -> tuple[Array, Outcome]:
            moved = self._run(parent.state, unknowns)[1]
            return pick(graph, moved.state, density.gaussian), moved

        moved = function(prior.mean)[1]
        log_density = moved.log_density(density.held) + moved.penalty
        masses = self._point_masses(parent.state, moved)
        if density.gaussian:
            matrix = jax.jacfwd(function, has_aux=True)(prior.mean)[0]
            mean, factor = pick(graph, moved.state, density.gaussian), product(matrix, prior.factor)
            # The variance left after a noise-free observation is rounding error, and must not give a density.
            real = jnp.linalg.norm(factor, axis=1) > 16 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
            predicted = Joint(mean, jnp.where(real[:, None], factor, 0.0), prior.diffuse.mapped(matrix))
            target = pick(graph, self.state, density.gaussian)
            prior, found = condition(stack(predicted, prior), target, jnp.ones(len(target), bool))
            log_density += jnp.sum(found.log_density)
            masses += jnp.sum(jnp.isnan(found.standardised))
        return Weighed(finite_or_impossible(log_density), masses), prior

    def _point_masses(self, parent: State, moved: Outcome) -> Array:
        program = self.system.graph.transition
        arguments, total = site_arguments(self.system, program, parent, self.row, moved.values), jnp.zeros((), int)
        for site in program.draws:
            if site.name in self.density.held and site.family.gaussian:
                scale = arguments[site.name][1]
                total += jnp.sum((jnp.diagonal(scale, 0, -2, -1) if site.family.event_ndim else scale) == 0)
        return total

    def weigh(self, parent: State | Belief) -> Weighed:
        return self._solve(parent)[0]

    def attach(self, parent: Any, stream: Stream) -> tuple[State, Values]:
        """Draw the parent's state, and values for the draws that lead from it to this one."""
        if not self.density.solved and not self.density.integrated:
            return parent, self.values
        law = self._solve(parent)[1]
        unknowns = law.mean + product(law.factor, stream.normal((law.factor.shape[1],)))
        state, moved = self._run(parent.state if isinstance(parent, Belief) else parent, unknowns)
        return state, drawn_values(self.system.graph.transition, moved)
