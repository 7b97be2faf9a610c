"""The extended and unscented Kalman filters, with the smoother of Rauch, Tung and Striebel (1965)."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.analysis.gaussian import everything
from ssmppl._src.analysis.structure import origins_of, structure
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.approximate import (
    Transform,
    belief_of,
    named,
    predict,
    tangent,
    triangular,
    unscented,
    update,
)
from ssmppl._src.lowering.gaussian import Belief, GaussianStep, largest_innovation
from ssmppl._src.lowering.gaussian_moments import draw_state
from ssmppl._src.lowering.simulator import invalid_sites
from ssmppl._src.lowering.system import State, System, block_name
from ssmppl._src.states.filters.base import Filter, Filtered, Summary, scan_rows
from ssmppl._src.states.filters.sweeps import scan_back, total_log_likelihood


def continuous_state_refusal(graph: Graph) -> str | None:
    """Why the random part of the state cannot be treated as one vector of real numbers with finite variance."""
    facts = structure(graph)
    if site := diffuse_site(graph):
        return f"{site} has infinite variance, so there is no point to approximate around"
    for (name, var), part in zip(graph.state.items(), facts.state, strict=True):
        if origins_of(part) & facts.random and not jnp.issubdtype(var.dtype, jnp.floating):
            return f"the state {name!r} is discrete"
    return None if facts.random else "no part of the state is random"


def named_moments(graph: Graph, positions: tuple[int, ...], state: State, mean: Array, variance: Array) -> Any:
    state = {name: value.astype(float) for name, value in state.items()}
    return named(graph, positions, state, mean), named(graph, positions, jax.tree.map(jnp.zeros_like, state), variance)


class _GaussianRow(NamedTuple):
    """(state, the previous state's normals, derived quantities) = mean + lower (this state's normals) + rest s."""

    belief: Belief
    mean: Array
    lower: Array
    rest: Array
    summary: Summary


@dataclasses.dataclass(frozen=True)
class AssumedGaussian(Filter):
    """A filter that approximates the state's distribution by a Gaussian, which is exact only for a linear model."""

    accuracy: ClassVar[str] = "approximate"

    @property
    @abc.abstractmethod
    def transform(self) -> Transform: ...

    def refusal(self, graph: Graph) -> str | None:
        return everything(graph).obstacle or continuous_state_refusal(graph)

    def _step(self, system: System, before: Belief | None, row: Row, report: bool = True) -> _GaussianRow:
        graph = system.graph
        step = GaussianStep(system, everything(graph), row)
        moved, prior = predict(step, self.transform, before, report)
        seen, posterior, innovations = update(step, self.transform, moved.state, prior, report)
        lower, rest = triangular(posterior.factor, len(step.part.state))
        summary = Summary(
            seen.log_density(graph.observed) + moved.penalty + seen.penalty,
            {},
            {},
            {name: seen.log_densities[name] == -jnp.inf for name in graph.observed},
            invalid_sites(system, **{block_name(before): moved.invalid}, observation=seen.invalid),
            largest_innovation=largest_innovation(innovations),
        )
        return _GaussianRow(belief_of(step, moved.state, posterior.mean, lower), posterior.mean, lower, rest, summary)

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        graph = system.graph

        def advance(before: Belief | None, row: Row) -> tuple[Belief, Summary]:
            belief, mean, lower, rest, summary = self._step(system, before, row)
            variance = jnp.sum(lower**2, 1) + jnp.sum(rest**2, 1)
            mean, variance = named_moments(graph, everything(graph).state, belief.state, mean, variance)
            return belief, summary._replace(mean=mean, variance=variance)

        belief, summary = scan_rows(advance, rows, carry)
        return Filtered(jnp.sum(summary.log_likelihood), summary, belief)

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        def advance(before: Belief | None, row: Row) -> tuple[Belief, Array]:
            result = self._step(system, before, row, report=False)
            return result.belief, result.summary.log_likelihood

        return total_log_likelihood(advance, rows)

    def draw_state(self, system: System, carry: Belief, stream: Stream) -> State:
        return draw_state(system.graph, everything(system.graph), carry, stream)

    def _backward(self, system: System, rows: Row, last: Any, back: Callable[[Any, _GaussianRow, Row], Any]) -> Any:
        history = scan_rows(lambda before, row: (self._step(system, before, row, False).belief,) * 2, rows)[1]
        return scan_back(
            lambda later, before, row: back(later, self._step(system, before, row), row), last, history, rows
        )

    def smooth(self, system: System, rows: Row, stream: Stream) -> tuple[State, State]:
        """Means and variances given all the rows."""
        positions = everything(system.graph).state
        size = len(positions)

        def back(normals: tuple[Array, Array], result: _GaussianRow, row: Row) -> tuple[Any, Any]:
            mean = result.mean + product(result.lower, normals[0])
            factor = jnp.concatenate([product(result.lower, normals[1]), result.rest], 1)
            earlier = (mean[size : 2 * size], triangular(factor[size : 2 * size], size)[0])
            return earlier, named_moments(system.graph, positions, result.belief.state, mean, jnp.sum(factor**2, 1))

        return self._backward(system, rows, (jnp.zeros(size), jnp.eye(size)), back)

    def draw_paths(self, system: System, rows: Row, stream: Stream, count: int) -> State:
        """Independent paths from the Gaussian approximation given all the rows."""
        positions = everything(system.graph).state
        size = len(positions)
        last_stream, backward_stream = stream.split(2)

        def back(normals: Array, result: _GaussianRow, row: Row) -> tuple[Array, State]:
            fresh = backward_stream.child(row.number).normal((count, result.rest.shape[1]))
            vectors = result.mean + product(result.lower, normals.T).T + product(result.rest, fresh.T).T
            read = functools.partial(named, system.graph, positions, result.belief.state)
            return vectors[:, size : 2 * size], jax.vmap(read)(vectors)

        paths = self._backward(system, rows, last_stream.normal((count, size)), back)
        return jax.tree.map(lambda values: jnp.swapaxes(values, 0, 1), paths)


@dataclasses.dataclass(frozen=True)
class ExtendedKalman(AssumedGaussian):
    """Linearise each block at the current mean, by autodiff. Approximate."""

    @property
    def transform(self) -> Transform:
        return tangent


@dataclasses.dataclass(frozen=True)
class UnscentedKalman(AssumedGaussian):
    """Match moments at sigma points over the state and the block's noise. Approximate.

    With n of those variables, the points lie sqrt(n + kappa) standard deviations from the mean. The default kappa is
    3 - n, which matches a Gaussian's fourth moment, but no less than 0, which keeps every covariance valid.
    """

    kappa: float | None = None

    def __post_init__(self) -> None:
        if self.kappa is not None and not 0 <= self.kappa < jnp.inf:
            raise MethodError(f"kappa must be a finite number of at least 0, not {self.kappa}.")

    @property
    def transform(self) -> Transform:
        return functools.partial(unscented, self.kappa)
