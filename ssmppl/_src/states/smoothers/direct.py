"""Smoothers that run a filter once."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.angles import state_angles
from ssmppl._src.analysis.gaussian import affine_reports
from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.resampling import effective_size
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import System
from ssmppl._src.lowering.trees import at
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.filters.loop import mixture_moments
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.smoothers.backward import density_for
from ssmppl._src.states.smoothers.base import Smoothed, Smoother, from_paths
from ssmppl._src.states.smoothers.gaussian import ForwardPass
from ssmppl._src.states.smoothers.history import Genealogy, diversity
from ssmppl._src.states.smoothers.lagged import lagged_moments
from ssmppl._src.states.smoothers.paths import (
    METROPOLIS_STEPS,
    backward_stream,
    by_ancestry,
    by_backward_sampling,
    gaussian_paths,
    run_forward,
)

_MIN_PATHS = 1000
_MAX_VALUES = 10_000_000


def _path_count(history: Genealogy, paths: int) -> int:
    """How many paths the moments average over, however few are returned: one per particle, as memory allows."""
    particles = history.weights.shape[1]
    values = sum(leaf.size for leaf in jax.tree.leaves(history.particles)) // particles
    return max(paths, _MIN_PATHS, min(particles, _MAX_VALUES // max(values, 1)))


def _history(smoother: Smoother, system: System, rows: Row, stream: Stream) -> Genealogy:
    assert isinstance(smoother.filter, ParticleFilter)
    return run_forward(smoother.filter, system, rows, stream)


@dataclasses.dataclass(frozen=True)
class Recursive(Smoother):
    """The filter's own backward recursion, which is exact if the filter is."""

    def accepts(self, method: Filter) -> bool:
        return isinstance(method, Kalman) or (hasattr(method, "smooth") and hasattr(method, "draw_paths"))

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        return None if self.accepts(method) else f"filters.{type(method).__name__}() has no backward recursion"

    def run(self, system: System, rows: Row, stream: Stream, paths: int) -> Smoothed:
        method: Any = self.filter
        if hasattr(method, "smooth"):
            mean, variance = method.smooth(system, rows, stream)
            return Smoothed(mean, variance, method.draw_paths(system, rows, stream, paths) if paths else {})
        forward = ForwardPass.of(method, system, rows)
        drawn = gaussian_paths(forward, backward_stream(stream), paths) if paths else {}
        return Smoothed(*forward.moments(stream), drawn)


@dataclasses.dataclass(frozen=True)
class Backward(Smoother):
    """Backward sampling, with `steps` Metropolis steps for each parent. None is the exact kernel, at O(N) per step."""

    steps: int | None = dataclasses.field(default=METROPOLIS_STEPS, kw_only=True)
    remedy: ClassVar[str] = "Use more particles or more steps, or smoothers.ParticleGibbs()."

    def __post_init__(self) -> None:
        if self.steps is not None:
            require_count("steps", self.steps)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        if not graph.state:
            return "the model has no state"
        density = density_for(graph, isinstance(method, RaoBlackwell))
        return super().refusal(graph, method) or (str(density) if density.obstacle else None)

    def run(self, system: System, rows: Row, stream: Stream, paths: int) -> Smoothed:
        history = _history(self, system, rows, stream)
        count = _path_count(history, paths) if self.steps else max(paths, _MIN_PATHS)
        drawn, indices = by_backward_sampling(system, rows, history, backward_stream(stream), count, self.steps)
        return from_paths(system.graph, drawn, paths, diversity(indices, history.weights.shape[1]))


@dataclasses.dataclass(frozen=True)
class Ancestry(Smoother):
    """Follow the last particles back through their ancestors (Kitagawa, 1996). Needs no density, but on a long
    series all the paths share their early rows.
    """

    remedy: ClassVar[str] = (
        "The particles' ancestry has collapsed. Use more particles, smoothers.ParticleGibbs() or smoothers.FixedLag()."
    )

    def run(self, system: System, rows: Row, stream: Stream, paths: int) -> Smoothed:
        history = _history(self, system, rows, stream)
        drawn, indices = by_ancestry(system, rows, history, backward_stream(stream), _path_count(history, paths))
        return from_paths(system.graph, drawn, paths, diversity(indices, history.weights.shape[1]))


@dataclasses.dataclass(frozen=True)
class FixedLag(Smoother):
    """The state at each row given the data up to `lag` rows later (Kitagawa and Sato, 2001).

    That approximates the smoother when the model forgets within `lag` rows. Rows are conditioned on different data, so
    there are no paths.
    """

    lag: int = dataclasses.field(default=20, kw_only=True)
    remedy: ClassVar[str] = "Use more particles or a shorter lag."

    def __post_init__(self) -> None:
        require_count("lag", self.lag, 0)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        derived = {report.name for program in graph.blocks.values() for report in program.reports}
        if isinstance(method, RaoBlackwell) and (nonlinear := derived - affine_reports(graph)):
            return f"the derived {min(nonlinear)!r} is not linear in the block that is integrated out"
        return super().refusal(graph, method)

    def run(self, system: System, rows: Row, stream: Stream, paths: int) -> Smoothed:
        history = _history(self, system, rows, stream)
        if history.marginalised:
            mean, variance, sizes = lagged_moments(system, rows, history, min(self.lag, rows.length - 1))
            return Smoothed(mean, variance, {}, sizes)

        def moments(row: Array) -> tuple[Any, ...]:
            end = jnp.minimum(row + self.lag, rows.length - 1)

            def inherit(k: Array, weights: Array) -> Array:
                return jnp.zeros_like(weights).at[history.ancestors[end - 1 - k]].add(weights)

            weights = history.weights[end]
            if rows.length > 1:
                weights = lax.fori_loop(0, end - row, inherit, weights)
            values = at({**history.derived, **history.particles}, row)
            return *mixture_moments(weights, values, angles=state_angles(system.graph)), effective_size(weights)

        mean, variance, sizes = lax.map(moments, jnp.arange(rows.length))
        return Smoothed(mean, variance, {}, sizes)


def smoother_for(graph: Graph, method: Filter) -> Smoother:
    """The best smoother that runs this filter once."""
    if not isinstance(method, ParticleFilter):
        return Recursive(method)
    return Ancestry(method) if Backward().refusal(graph, method) else Backward(method)
