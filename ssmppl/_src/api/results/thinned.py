"""States, forecasts, replicates and predictions over evenly spaced draws of a fit."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.api.results import drawing
from ssmppl._src.api.results.between import Refined
from ssmppl._src.api.results.filter_runs import require_variant, run_filter
from ssmppl._src.api.results.functions import FunctionPosterior, from_draws
from ssmppl._src.api.results.one_step import OneStep, predict_rows
from ssmppl._src.api.results.paths import Paths
from ssmppl._src.api.results.predictive import Observed, require_determined, simulated_paths, state_paths
from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import host_generator, precision, stream_of, substream, to_numpy
from ssmppl._src.data.future import future_series
from ssmppl._src.data.series import Row, build_series
from ssmppl._src.data.table import as_table
from ssmppl._src.language.graph.variants import variant
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.plan.memory import filter_size, require_room, row_size
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter

_SAMPLES_PER_RUN = 25


@dataclasses.dataclass(frozen=True, eq=False)
class Thinned:
    """`count` evenly spaced draws of a fit to one series. They are selected only once the memory check has passed."""

    problem: Problem
    filter: Filter
    filters: bool
    """Whether the sampler ran the filter. One that did not has sampled the paths of the state itself."""
    draws: dict[str, np.ndarray]
    fixed: Params
    seeds: np.ndarray | None
    """The seed of the filter run that the sampler accepted with each draw."""
    shape: tuple[int, ...]
    """The numbers of chains and of draws in each."""
    count: int

    def __post_init__(self) -> None:
        require_count("draws", self.count)

    def _selected(self, values: np.ndarray) -> np.ndarray:
        return values[np.unravel_index(np.arange(self.count) * math.prod(self.shape) // self.count, self.shape)]

    @functools.cached_property
    def _params(self) -> Params:
        """Every parameter, with a leading axis of draws."""
        names = self.problem.graph.params
        if missing := [name for name in names if name not in self.draws | self.fixed]:
            raise MethodError(
                f"This needs draws of {missing[0]!r}, which were not kept. Name it in the sampler's store=."
            )
        held = {name: np.broadcast_to(value, (self.count, *value.shape)) for name, value in self.fixed.items()}
        return {name: held[name] if name in held else self._selected(self.draws[name]) for name in names}

    def _leaves_undetermined(self) -> bool:
        """Whether the exact filter finds a state undetermined. A chain's own paths hold an arbitrary value for it."""
        graph = self.problem.graph
        if not diffuse_site(graph) or self.filter.random or not graph.params.keys() <= (self.draws | self.fixed).keys():
            return False
        with precision(self.problem.dtype):
            path = dataclasses.replace(self, count=1)._with_filter(drawing.path, (self.problem.rows,), 0)
        return any(np.isnan(path[name]).any() for name in graph.state)

    def _stored_paths(self) -> dict[str, np.ndarray]:
        """The paths that the chain itself sampled, if it stored the whole state."""
        graph = self.problem.graph
        if self.filters or not graph.state or not graph.state.keys() <= self.draws.keys():
            return {}
        if self._leaves_undetermined():
            return {}
        static = {*graph.params, *(report.name for report in graph.setup.reports)}
        return {name: self._selected(x) for name, x in self.draws.items() if name not in static}

    def _with_filter(self, function: Any, rows: tuple[Row, ...], seed: Any) -> Any:
        """At each draw, call one of the functions of `drawing` that run the filter."""
        varying = (self._params, None if self.seeds is None else self._selected(self.seeds), np.arange(self.count))
        return drawing.for_each_draw(function, (self.problem.graph, self.filter, *rows, stream_of(seed)), varying)

    def _from_filter(self, function: Any, rows: tuple[Row, ...], seed: Any) -> Any:
        """`_with_filter` for a result that has rows, if the filter can give the states and there is enough memory."""
        graph = self.problem.graph
        if not self.filters and self.filter.random:
            raise MethodError(
                "No filter is exact for this model, so its states must be the chain's own, at the rows of the data. "
                f"Read their moments from .mean and .variance, or fit with {list(graph.state)} in the sampler's store=."
            )
        history = filter_size(graph, self.filter) * (rows[0].length / 2 if len(rows) == 1 else 1)
        require_room(
            {"draws or rows": 2.0 * self.count * rows[-1].length * row_size(graph), "the filter's particles": history}
        )
        return self._with_filter(function, rows, seed)

    def _simulated(self, rows: Row, seed: Any, *start: Any) -> Any:
        shared = (self.problem.graph, None, rows, stream_of(seed))
        return drawing.for_each_draw(drawing.replicate, shared, (self._params, np.arange(self.count), *start))

    def states(self, at: Any, seed: Any) -> Paths:
        problem = self.problem
        static = {name: x for name, x in self.draws.items() if name in problem.graph.params}
        if at is not None:
            first = jax.tree.map(lambda x: x[0], dataclasses.replace(self, count=1)._params)
            with precision(problem.dtype):
                refined = Refined.of(problem, first, at)
            whole = dataclasses.replace(self, problem=refined.problem, draws=static, seeds=None).states(None, seed)
            return state_paths(problem.graph, refined.chosen(whole, axis=1), refined.index, whole.params)
        if stored := self._stored_paths():
            kept = {name: self._selected(x) for name, x in static.items()}
            return state_paths(problem.graph, stored, problem.series.clock.labels, kept)
        with precision(problem.dtype):
            paths = problem.by_row(self._from_filter(drawing.path, (problem.rows,), seed), axis=1)
        if not diffuse_site(problem.graph):
            require_determined({name: paths[name] for name in problem.graph.state}, "some rows")
        return state_paths(problem.graph, paths, problem.series.clock.labels, self._params)

    def function(self, name: str, seed: Any) -> FunctionPosterior:
        problem = self.problem
        with precision(problem.dtype):
            if name in problem.graph.params:
                weights = self._params[name]
            else:
                weights = self._with_filter(drawing.last_state, (problem.rows,), seed)[name]
            return from_draws(problem.graph, name, self._params, weights)

    def forecast(self, steps: int, data: Any, at: Any, observed: Observed, seed: Any) -> Paths:
        problem, graph = self.problem, self.problem.graph
        with precision(problem.dtype):
            require_room({"draws or steps": 2.0 * self.count * steps * row_size(graph)})
            future = future_series(graph, problem.series.end, steps, data, at)
            if stored := self._stored_paths():
                start = {name: stored[name][:, -1] for name in graph.state}
                run = self._simulated(future.rows, seed, start)
            else:
                run, start = self._from_filter(drawing.forecast, (problem.rows, future.rows), seed)
        require_determined(start)
        return simulated_paths("forecast", graph, future, run, self._params, observed)

    def replicates(self, given_states: bool | None, observed: Observed, seed: Any) -> Paths:
        problem, graph = self.problem, self.problem.graph
        diffuse = diffuse_site(graph)
        if diffuse and given_states is False:
            raise MethodError(f"{diffuse} has infinite variance and cannot be simulated. Use given_states=True.")
        with precision(problem.dtype):
            if given_states or diffuse:
                run = self._from_filter(drawing.replicate_given_states, (problem.rows,), seed)
            else:
                require_room({"draws": 2.0 * self.count * problem.rows.length * row_size(graph)})
                run = self._simulated(problem.rows, seed)
        return simulated_paths("posterior predictive", graph, problem.series, run, self._params, observed)

    def one_step(self, data: Any, seed: Any) -> OneStep:
        problem = self.problem
        with precision(problem.dtype), phase("predicting", self.count, self.filter) as bar:
            graph, series, rows, stream = problem.graph, problem.series, problem.rows, stream_of(seed)
            if data is not None:
                series = build_series(
                    graph, as_table(data, problem.time), problem.time, after=series.end, variants=True
                )
                graph, rows = variant(graph, series.rows.reads), series.rows
                if graph is not problem.graph:
                    require_variant(self.filter, graph)
                    problem = problem.under(graph)
            require_room({"draws": 3.0 * self.count * _SAMPLES_PER_RUN * rows.length * row_size(graph)})
            params = self._params

            def one(number: int) -> Any:
                draw_stream, values = substream(stream, number), jax.tree.map(lambda x: x[number], params)
                carry = (
                    None
                    if data is None
                    else run_filter(self.filter, graph, values, problem.rows, draw_stream, None).carry
                )
                run = to_numpy(predict_rows(graph, self.filter, _SAMPLES_PER_RUN, values, rows, draw_stream, carry))
                bar.update()
                return run

            step = OneStep.of(series, in_parallel(one, range(self.count)), host_generator(stream))
        return dataclasses.replace(step, mean=series.determined(step.mean))
