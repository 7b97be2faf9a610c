"""The interacting multiple model filter (Blom and Bar-Shalom, 1988), and the smoother of Kim (1994).

The filter keeps one Gaussian for each value of the discrete state. The predictions that lead to a value are replaced by
one Gaussian with their mean and covariance, which is then updated. Where the dynamics depend on the new value alone,
that is the same as the usual mixing before the prediction.

A slot holds one value of the discrete state, and an edge is a transition from a slot to one of the next row.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.angles import state_angles
from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.analysis.finite import Enumeration, switching
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.numerics.conditioning import Joint
from ssmppl._src.core.numerics.linalg import cholesky, product, solve_lower
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.approximate import belief_of, named, predict, tangent, triangular, update
from ssmppl._src.lowering.enumerated import Corrected, Slots, Transitions, connect, merged, over_cases, weigh
from ssmppl._src.lowering.gaussian import Belief, GaussianStep, proper
from ssmppl._src.lowering.gaussian_moments import draw_state
from ssmppl._src.lowering.system import State, System, block_name, pick
from ssmppl._src.lowering.trees import at
from ssmppl._src.states.filters.base import Filter, Filtered, Summary, scan_rows
from ssmppl._src.states.filters.forward import draw_index
from ssmppl._src.states.filters.gaussian import named_moments
from ssmppl._src.states.filters.loop import mixture_moments, weighted_mean
from ssmppl._src.states.filters.sweeps import scan_back, total_log_likelihood

# The children of the stream that draws paths, and those of each row's stream within the backward pass.
_LAST_SLOT, _LAST_STATE, _BACKWARD_ROWS = range(3)
_DERIVED, _EDGE, _PREVIOUS_STATE = range(3)


class _MixtureRow(NamedTuple):
    slots: Slots
    laws: Joint
    """For each slot, the filtered law of the continuous state and, if they are reported, the derived quantities."""
    priors: Joint
    """For each edge, the predicted law before mixing."""
    edges: Transitions
    weighed: Corrected


def _collapse(weights: Array, laws: Joint) -> Joint:
    """The Gaussian with the moments of a mixture. An element that is NaN stays NaN, and does not affect the others."""
    mean = weighted_mean(weights, laws.mean)
    wide = jnp.concatenate([laws.factor, (laws.mean - mean)[..., None]], -1)
    covariance = weighted_mean(weights, jax.vmap(lambda factor: product(factor, factor.T))(wide))
    undefined = jnp.isnan(mean)
    factor = cholesky(jnp.where(undefined | undefined[:, None], 0.0, covariance))
    return proper(mean, jnp.where(undefined[:, None], jnp.nan, factor))


def _step(system: System, before: Slots | None, row: Row, report: bool = True) -> _MixtureRow:
    graph, block, plan = system.graph, block_name(before), switching(system.graph)
    assert isinstance(plan, Enumeration)
    step = GaussianStep(system, partition(graph), row)

    def move(belief: Belief | None, given: dict[str, Array]) -> Any:
        return predict(step._replace(given=(given, {})), tangent, belief, report)

    def observe(slot: tuple[State, Joint], given: dict[str, Array]) -> Any:
        return update(step._replace(given=({}, given)), tangent, *slot, report)[:2]

    earlier = None if before is None else before.contents
    moved, priors = over_cases(plan, block, earlier, move)
    edges = connect(graph, plan, before, None if earlier is None else earlier.state, moved)
    # A slot of zero probability takes the prediction of the edge whose state it holds.
    mixing_weights = jnp.where(edges.targets == jnp.arange(plan.size)[:, None], edges.probabilities, 0.0)
    mixing_weights = jnp.where(
        edges.predicted[:, None] > -jnp.inf, mixing_weights, jax.nn.one_hot(edges.best_edges, len(edges.probabilities))
    )
    states = at(merged(moved.state), edges.best_edges)
    seen, posteriors = over_cases(
        plan, "observation", (states, jax.vmap(_collapse, (0, None))(mixing_weights, merged(priors))), observe
    )
    weighed = weigh(system, plan, block, edges, seen)
    laws = jax.vmap(_collapse)(weighed.case_probabilities, posteriors)
    size = len(step.part.state)
    beliefs = jax.vmap(lambda state, law: belief_of(step, state, law.mean, law.factor[:, :size]))(states, laws)
    return _MixtureRow(Slots(beliefs, weighed.log_probabilities), laws, merged(priors), edges, weighed)


def _law(graph: Graph, belief: Belief) -> Joint:
    return proper(pick(graph, belief.state, partition(graph).state), belief.factor)


def _with_state_law(law: Joint, state: Joint) -> Joint:
    """The law of a vector that starts with the state, once the state's own law is replaced."""
    size = len(state.mean)
    lower, rest = triangular(law.factor, size)
    pivots = jnp.diag(jnp.where(jnp.diagonal(lower) == 0, 1.0, 0.0))
    gain = jnp.concatenate([jnp.eye(size), product(lower[size:], solve_lower(lower[:size] + pivots, jnp.eye(size)))])
    mean = law.mean + product(gain, state.mean - law.mean[:size])
    return proper(mean, jnp.concatenate([product(gain, state.factor), rest], 1))


def _previous_law(graph: Graph, before: Belief, prior: Joint, state: Joint) -> Joint:
    """The law of the previous state along one edge, when the new state has this law."""
    size, old = len(state.mean), _law(graph, before)
    normals = _with_state_law(prior.rows(slice(2 * size)), state).rows(slice(size, None))
    return proper(old.mean + product(old.factor, normals.mean), product(old.factor, normals.factor))


def _moments(graph: Graph, probabilities: Array, states: State, laws: Joint) -> tuple[State, State]:
    means, variances = jax.vmap(
        lambda state, law: named_moments(graph, partition(graph).state, state, law.mean, jnp.sum(law.factor**2, 1))
    )(states, laws)
    return mixture_moments(probabilities, means, variances, state_angles(graph))


@dataclasses.dataclass(frozen=True)
class IMM(Filter):
    """For a model that is linear and Gaussian given a finite state. Approximate, and not random."""

    accuracy: ClassVar[str] = "approximate"

    def refusal(self, graph: Graph) -> str | None:
        if site := diffuse_site(graph):
            return f"{site} has infinite variance, so its predictions cannot be mixed"
        found = switching(graph)
        return found if isinstance(found, str) else None

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        def advance(before: Slots | None, row: Row) -> tuple[Slots, Summary]:
            slots, laws, _, _, weighed = _step(system, before, row)
            moments = _moments(system.graph, jnp.exp(slots.log_probabilities), slots.contents.state, laws)
            return slots, Summary(weighed.log_likelihood, *moments, weighed.impossible, weighed.invalid)

        slots, summary = scan_rows(advance, rows, carry)
        return Filtered(jnp.sum(summary.log_likelihood), summary, slots)

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        def advance(before: Slots | None, row: Row) -> tuple[Slots, Array]:
            result = _step(system, before, row, report=False)
            return result.slots, result.weighed.log_likelihood

        return total_log_likelihood(advance, rows)

    def draw_state(self, system: System, carry: Slots, stream: Stream) -> State:
        slot_stream, state_stream = stream.split(2)
        belief = at(carry.contents, draw_index(jnp.exp(carry.log_probabilities), slot_stream))
        return draw_state(system.graph, partition(system.graph), belief, state_stream)

    def _backward(self, system: System, rows: Row, last: Callable[[Slots], Any], back: Callable[..., Any]) -> Any:
        history = scan_rows(lambda before, row: (_step(system, before, row, False).slots,) * 2, rows)[1]

        def step(later: Any, before: Slots | None, row: Row) -> Any:
            return back(later, before, _step(system, before, row), row)

        return scan_back(step, last(at(history, -1)), history, rows)

    def smooth(self, system: System, rows: Row, stream: Stream) -> tuple[State, State]:
        """Means and variances given all the rows. Later rows inform a discrete value only through the next one."""
        graph = system.graph

        def back(later: tuple[Array, Joint], before: Slots | None, result: _MixtureRow, row: Row) -> tuple[Any, Any]:
            probabilities, laws = later
            edges = result.edges
            moments = _moments(
                graph, probabilities, result.slots.contents.state, jax.vmap(_with_state_law)(result.laws, laws)
            )
            if before is None:
                return None, moments
            by_edge = jax.vmap(functools.partial(_previous_law, graph))(
                at(before.contents, edges.sources), result.priors, at(laws, edges.targets)
            )
            joint = (probabilities[edges.targets] * edges.probabilities).reshape(len(probabilities), -1)
            probabilities = jnp.sum(joint, 1)
            by_slot = jax.tree.map(lambda leaf: leaf.reshape(*joint.shape, *leaf.shape[1:]), by_edge)
            return (
                probabilities,
                jax.vmap(_collapse)(joint / jnp.where(probabilities > 0, probabilities, 1.0)[:, None], by_slot),
            ), moments

        def last(slots: Slots) -> tuple[Array, Joint]:
            return jnp.exp(slots.log_probabilities), jax.vmap(functools.partial(_law, graph))(slots.contents)

        return self._backward(system, rows, last, back)

    def draw_paths(self, system: System, rows: Row, stream: Stream, count: int) -> State:
        """Independent paths, under the same approximation as `smooth`."""
        graph = system.graph

        def draw_point(law: Joint, noise_stream: Stream) -> Joint:
            value = law.mean + product(law.factor, noise_stream.normal((law.factor.shape[1],)))
            return proper(value, jnp.zeros((len(value), 0)))

        def one(lane: Array) -> State:
            def back(
                later: tuple[Array, Joint], before: Slots | None, result: _MixtureRow, row: Row
            ) -> tuple[Any, State]:
                slot, state = later
                edges = result.edges
                row_stream = stream.child(_BACKWARD_ROWS).child(row.number).at(lane)
                vector = draw_point(_with_state_law(at(result.laws, slot), state), row_stream.child(_DERIVED)).mean
                values = named(graph, partition(graph).state, at(result.slots.contents.state, slot), vector)
                if before is None:
                    return None, values
                edge = draw_index(jnp.where(edges.targets == slot, edges.probabilities, 0.0), row_stream.child(_EDGE))
                law = _previous_law(graph, at(before.contents, edges.sources[edge]), at(result.priors, edge), state)
                return (edges.sources[edge], draw_point(law, row_stream.child(_PREVIOUS_STATE))), values

            def last(slots: Slots) -> tuple[Array, Joint]:
                slot = draw_index(jnp.exp(slots.log_probabilities), stream.child(_LAST_SLOT).at(lane))
                return slot, draw_point(_law(graph, at(slots.contents, slot)), stream.child(_LAST_STATE).at(lane))

            return self._backward(system, rows, last, back)

        return jax.vmap(one)(jnp.arange(count, dtype=jnp.uint32))
