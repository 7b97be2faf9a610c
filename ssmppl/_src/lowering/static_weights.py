"""One row of a Rao-Blackwellised particle that holds m static weights, at a cost of m^2 rather than m^3.

The weights are  mean + F u,  where u holds m of the standard normal sources. Let an element have the loadings a on u
and l on the other sources. Conditioning on it uses the reflection that maps (a, l) onto the direction of l. This is
Potter's (1963) update,

    F <- F - (F a) a' / (s (s + |l|)),        s^2 = |a|^2 + |l|^2,

which leaves the weights with no loading on the other sources, so that their factor never has to be made square again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.gaussian import informative, partition
from ssmppl._src.core.numerics.conditioning import Innovations, Joint, condition, stack
from ssmppl._src.core.numerics.linalg import product, repeat, square_factor_of_any_width
from ssmppl._src.language.graph.functions import weights_in_state
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import Belief, GaussianRow, GaussianStep, flat_noise, masked, proper
from ssmppl._src.lowering.system import Outcome, block_name, pick, place


class Weights(NamedTuple):
    mean: Array
    factor: Array


def _weight_count(graph: Graph) -> int:
    return sum(math.prod(graph.functions[name].shape) for name in weights_in_state(graph))


def _jacobians(function: Callable[[Array, Array], Any], mean: Array, count: int) -> tuple[Array, Array, Array, Any]:
    """The value of `function(state, noise) -> (vector, other)`, its two Jacobians, and `other`.

    The vector is short, so the Jacobians are computed in reverse mode.
    """
    vector, pull_back, other = jax.vjp(function, mean, jnp.zeros(count), has_aux=True)
    return vector, *jax.vmap(pull_back)(jnp.eye(len(vector))), other  # type: ignore[return-value]


def _potter_condition(
    law: Joint, weights: Weights, values: Array, seen: Array, standard: bool = False
) -> tuple[Joint, Weights, Innovations]:
    """`condition` by Potter's update, for a law whose first sources are those of the weights."""
    count, size = len(values), len(weights.mean)
    found = condition(law.rows(slice(count)), values, seen, standard=standard)[1]

    def reflect(i: Any, carry: Any) -> Any:
        mean, factor, lefts, rights, steps = carry
        is_informative = ~jnp.isnan(found.standardised[i])
        row = jnp.where(is_informative, factor[i], 0.0)
        own, noise = row[:size], row[size:]
        square = jnp.sum(noise**2)
        sd = jnp.sqrt(jnp.where(is_informative, jnp.sum(own**2) + square, 1.0))
        unit = noise * lax.rsqrt(jnp.where(square > 0, square, 1.0))
        total = sd + unit @ noise
        covariance, along = product(factor, row), product(factor[:, size:], unit)
        shrink = (covariance + sd * along) / (sd * total)
        factor -= jnp.concatenate([jnp.outer(shrink, own), jnp.outer(along, unit)], axis=1)
        # The reflections so far multiply F by I - lefts' rights.
        left = (own - product(product(rights, own), lefts)) / (sd * total)
        error = jnp.where(is_informative, found.standardised[i], 0.0)
        mean += covariance * error / sd
        return mean, factor, lefts.at[i].set(left), rights.at[i].set(own), steps.at[i].set(error * total)

    empty = jnp.zeros((count, size))
    mean, factor, lefts, rights, steps = repeat(count, reflect, (law.mean, law.factor, empty, empty, jnp.zeros(count)))
    gains = product(weights.factor, lefts.T)
    weights = Weights(weights.mean + product(gains, steps), weights.factor - product(gains, rights))
    return proper(mean[count:], factor[count:]), weights, found


class PotterUpdate(GaussianStep):
    """A belief's factor has the weights' rows last and their sources first."""

    def _predicted(self, belief: Belief | None) -> tuple[Outcome, Joint, Weights]:
        """The law of the pinned elements and of the time-varying integrated ones, and the law of the weights."""
        graph, part, size = self.system.graph, self.part, _weight_count(self.system.graph)
        state = None if belief is None else belief.state

        def function(integrated: Array, noise: Array) -> tuple[Array, Outcome]:
            moved = self.advance(state, integrated, noise)
            return jnp.concatenate([pick(graph, moved.state, p) for p in (part.pinned, part.state[:-size])]), moved

        before = jnp.zeros(0) if state is None else pick(graph, state, part.state)
        mean, matrix, loading, moved = _jacobians(function, before, len(part.noise[block_name(state)]))
        centre = pick(graph, moved.state, part.state[-size:])
        if belief is None:
            return moved, proper(mean, loading), Weights(centre, jnp.eye(size))
        factor = jnp.concatenate([product(matrix, belief.factor), loading], axis=1)
        return moved, proper(mean, factor), Weights(centre, belief.factor[-size:, :size])

    def pinned_law(self, belief: Belief | None) -> tuple[Outcome, Joint]:
        moved, law, _ = self._predicted(belief)
        return moved, law.rows(slice(len(self.part.pinned)))

    def __call__(self, belief: Belief | None, keep_sources: bool = False) -> GaussianRow:
        if keep_sources:
            return super().__call__(belief, keep_sources)
        graph, part = self.system.graph, self.part
        moved, law, weights = self._predicted(belief)
        state, size = moved.state, len(weights.mean)
        if part.pinned:
            assert self.pins is not None
            law, weights, pins = _potter_condition(
                law, weights, self.pins, jnp.ones(len(part.pinned), bool), standard=True
            )
            state = place(graph, state, part.pinned, pins.values)

        def function(integrated: Array, noise: Array) -> tuple[Array, Outcome]:
            seen = self.emit(state, integrated, noise)
            return self.vector(seen.values), seen

        integrated, mask = jnp.concatenate([law.mean, weights.mean]), self.vector(self.row.seen, bool)
        mean, matrix, loading, seen = _jacobians(function, integrated, len(part.noise["observation"]))
        values = self.vector(self.row.values)
        if informative(graph):
            factor = product(matrix[:, :-size], law.factor).at[:, :size].add(product(matrix[:, -size:], weights.factor))
            measured = masked(proper(mean, jnp.concatenate([factor, loading], axis=1)), mask)
            law, weights, innovations = _potter_condition(stack(measured, law), weights, values, mask)
        else:
            innovations = condition(masked(proper(mean, loading), mask), values, mask)[1]

        moving = len(law.mean)
        factor = jnp.pad(weights.factor, ((0, 0), (0, moving)))
        if moving:
            factor = jnp.block([[law.factor[:, :size], square_factor_of_any_width(law.factor[:, size:])], [factor]])
        state, flat = place(graph, state, part.state, jnp.concatenate([law.mean, weights.mean])), factor[:, :0]
        log_densities = self._by_site(seen, innovations)
        total = sum(log_densities.values(), moved.penalty + seen.penalty)
        total = jnp.where(jnp.isnan(total), -jnp.inf, total)
        return GaussianRow(Belief(state, factor, flat, flat), total, moved, seen, innovations, log_densities, None)


def particle_step(graph: Graph) -> type[GaussianStep]:
    """The kind of step that a particle of this model takes."""
    return PotterUpdate if _weight_count(graph) and not flat_noise(graph, partition(graph)).any() else GaussianStep
