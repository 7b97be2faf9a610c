"""The result of `ssm.smooth`."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis.angles import state_angles
from ssmppl._src.api.results import functions, health
from ssmppl._src.api.results.between import Refined
from ssmppl._src.api.results.filtered import FilterResult, filtered
from ssmppl._src.api.results.paths import Bands, sample_quantiles
from ssmppl._src.core.compiler_options import EXACT_PASSES
from ssmppl._src.core.errors import DataError, warn
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.circular import Centres
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import Timed, phase, public_call
from ssmppl._src.core.runtime import precision, to_numpy
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.memory import filter_size, require_room, row_size
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter, described
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.smoothers.base import Smoothed, Smoother
from ssmppl._src.states.smoothers.chains import PathChain

_LEAST_DIVERSITY = 5
_PATHS_FOR_QUANTILES = 100


def _run_smoother(method: Smoother, graph: Graph, paths: int, params: Params, rows: Row, stream: Stream) -> Smoothed:
    return method.run(System.at(graph, params), rows, stream, paths)


_run_random = program(_run_smoother, static_argnums=(0, 1, 2))
_run_exact = program(_run_smoother, static_argnums=(0, 1, 2), options=EXACT_PASSES)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SmoothResult(Bands, Timed):
    """The states and derived quantities given all of the data. Moments have one entry for each row."""

    name: str
    log_likelihood: float
    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    paths: dict[str, np.ndarray]
    """Joint draws, shaped (path, row, ...)."""
    index: pd.Index
    diversity: np.ndarray | None
    """For each row, about how many distinct values of the state a Monte Carlo estimate is based on."""
    warnings: tuple[str, ...]
    method: Smoother
    params: Params
    observed: dict[str, np.ndarray]
    _forward: FilterResult | None = None
    """The filter's result, which is kept if the model has unknown functions."""
    _angles: Centres = dataclasses.field(default_factory=dict)

    @public_call
    def function(
        self, name: str, *, draws: int = 1000, seed: Any = 0, progress: bool | None = None
    ) -> functions.FunctionPosterior:
        """The posterior of an unknown function given all of the data. An MCMC smoother gives a draw for each path."""
        if self._forward is None:
            raise DataError(f"The model has no function {name!r}, nor any other.")
        at = self._forward._at()
        if isinstance(self.method, PathChain) and name in at.graph.functions and name in self.paths:
            with precision(at.dtype):
                return functions.at_params(at.graph, name, self.params, self.paths[name][:, -1], None)
        return self._forward.function(name, draws=draws, seed=seed)

    def _quantiles(self, name: str, levels: list[float]) -> np.ndarray:
        draws = self.paths.get(name, np.zeros(0))
        if isinstance(self.method.filter, Kalman) or len(draws) < _PATHS_FOR_QUANTILES:
            return super()._quantiles(name, levels)
        return sample_quantiles(draws, levels, self._angles.get(name))

    def __repr__(self) -> str:
        assert self.method.filter is not None
        lines = [
            f"{self.name} smoothed over {len(self.index)} rows by {self.method}",
            f"log-likelihood {self.log_likelihood:.4f} ({self.method.filter.accuracy})",
            f"states: {', '.join(self.mean)}; {max(map(len, self.paths.values()), default=0)} paths",
        ]
        if self.diversity is not None:
            least, median = np.quantile(self.diversity, [0, 0.5])
            lines.append(f"different values at a row: least {least:.0f}, median {median:.0f}")
        return "\n".join([*lines, *self.warnings])


def _smoother_warnings(problem: Problem, run: Smoothed, method: Smoother) -> list[str]:
    found, clock = [], problem.series.clock
    mean, variance = problem.by_row((run.mean, run.variance))
    for name in problem.graph.state:
        if len(rows := np.flatnonzero(~np.isfinite(variance[name]).reshape(len(mean[name]), -1).all(1))):
            found.append(
                f"The state {name!r} has no finite variance at {len(rows)} rows, first at {clock.name(int(rows[0]))}. "
                "If it starts diffuse, the data do not determine it, and its paths are NaN there."
            )
    if run.diversity is not None and len(rows := np.flatnonzero(problem.by_row(run.diversity) < _LEAST_DIVERSITY)):
        found.append(
            f"The smoothed states rest on fewer than {_LEAST_DIVERSITY} different values at {len(rows)} rows, from "
            f"{clock.name(int(rows[0]))} to {clock.name(int(rows[-1]))}, so their variances are too small. "
            f"{method.remedy}"
        )
    return found + health.capacity_warnings(health.full_steps(problem.graph, mean))


def smoothed(
    problem: Problem,
    params: Params,
    method: Smoother,
    likelihood_filter: Filter,
    stream: Stream,
    paths: int,
    at: Any = None,
    prefix: str = "",
) -> SmoothResult:
    """Run a smoother and report it. `likelihood_filter` gives the log-likelihood and the warnings about the data."""
    if at is not None:
        refined = Refined.of(problem, params, at)
        whole = smoothed(refined.problem, params, method, likelihood_filter, stream, paths, None, prefix)
        return dataclasses.replace(
            whole,
            mean=refined.chosen(whole.mean),
            variance=refined.chosen(whole.variance),
            paths=refined.chosen(whole.paths, axis=1),
            index=refined.index,
            diversity=None if whole.diversity is None else whole.diversity[refined.rows],
            observed=refined.chosen(whole.observed),
        )
    assert method.filter is not None
    graph, length = problem.graph, problem.series.rows.length
    require_room(
        {
            "paths or iterations": 2.0 * max(paths, getattr(method, "iterations", 0)) * length * row_size(graph),
            "the filter's particles": length * filter_size(graph, method.filter) / 3,
        }
    )
    forward = filtered(problem, params, likelihood_filter, stream, prefix)
    run_smoother = _run_random if method.filter.random else _run_exact
    with phase("smoothing", method=described(method, method.filter)):
        run = to_numpy(run_smoother(method, graph, paths, params, problem.series.rows, stream))
    possible = forward.log_likelihood > -np.inf if run.possible is None else bool(run.possible)
    if possible:
        messages = _smoother_warnings(problem, run, method)
    else:
        messages = ["No path that fits the data was found, so the smoothed states are NaN."]
        run = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan, problem.dtype), run._replace(diversity=None))
    messages = [prefix + message for message in messages]
    for message in messages:
        warn(message)
    names = list(forward.mean)
    mean, variance, diversity = problem.by_row((run.mean, run.variance, run.diversity))
    drawn = problem.by_row(run.paths, axis=1) if paths else {}
    return SmoothResult(
        graph.name,
        forward.log_likelihood,
        {name: mean[name] for name in names},
        {name: variance[name] for name in names},
        {name: drawn[name] for name in names if name in drawn},
        forward.index,
        diversity,
        (*forward.warnings, *messages),
        method,
        params,
        forward.observed,
        forward if graph.functions else None,
        state_angles(graph),
    )
