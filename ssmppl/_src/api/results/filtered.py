"""The result of `ssm.filter`."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ssmppl._src.analysis.gaussian import affine_reports
from ssmppl._src.api.results import drawing, functions, health, plots, predictive
from ssmppl._src.api.results.coverage import basis_warnings
from ssmppl._src.api.results.edges import edge_warnings
from ssmppl._src.api.results.filter_runs import require_room_for_run, require_same_carry, require_variant, run_filter
from ssmppl._src.api.results.one_step import OneStep, predict_rows
from ssmppl._src.api.results.paths import Bands, Paths
from ssmppl._src.api.results.records import FilterRecord, Position
from ssmppl._src.core.errors import DataError, MethodError, require_count, warn
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import host_generator, precision, stream_of, to_numpy
from ssmppl._src.data.future import future_series, future_steps
from ssmppl._src.data.series import Row, Series, build_series
from ssmppl._src.data.table import as_table
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.variants import variant
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.parameters.online.base import Learner
from ssmppl._src.plan.memory import require_room, row_size
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.filters.laplace import Laplace

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _learned(method: Filter) -> tuple[str, ...]:
    return getattr(method, "learns", ())


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FilterResult(FilterRecord, Bands):
    """A filter's output, with one entry for each row. `mean` and `variance` condition on the data up to that row."""

    def _at(self) -> Position:
        if self._position is None:
            raise DataError("This needs the model. Pass it when loading: ssm.load(path, model).")
        if self.log_likelihood == -np.inf:
            raise DataError(f"The filter cannot go on from data that it found impossible. {' '.join(self.warnings)}")
        return self._position

    def _obstacle(self, graph: Graph) -> str | None:
        if not isinstance(self.method, Learner):
            return None
        fixed = {name: value for name, value in self.params.items() if name not in _learned(self.method)}
        return self.method.obstacle(Parameters(graph, fixed))

    @public_call
    def update(self, data: Any, *, progress: bool | None = None) -> "FilterResult":
        """Filter further rows, at a cost that does not depend on the earlier ones.

        The arrays of the result cover only the new rows.
        """
        at = self._at()
        with precision(at.dtype):
            table = as_table(data, at.cursor.clock.column)
            series = build_series(at.graph, table, at.cursor.clock.column, after=at.cursor, variants=True)
            if (graph := variant(at.graph, series.rows.reads)) is not at.graph:
                require_variant(getattr(self.method, "filter", self.method), graph, self._obstacle(graph))
                require_same_carry(self.method, at.graph, graph, self.params)
                at = dataclasses.replace(at, graph=graph)
            result = _report(at, series, series.rows, self.params, self.method)
        return dataclasses.replace(result, log_likelihood=self.log_likelihood + result.log_likelihood)

    @public_call
    def forecast(
        self,
        steps: int | None = None,
        data: Any = None,
        *,
        at: Any = None,
        draws: int = 1000,
        seed: Any = 0,
        progress: bool | None = None,
    ) -> Paths:
        """Simulate `steps` rows after the last, or rows at the times `at`. `data` holds their covariates."""
        steps = future_steps(steps, at)
        require_count("draws", draws)
        here = self._at()
        with precision(here.dtype):
            require_room({"draws or steps": 2.0 * draws * steps * row_size(here.graph)})
            future = future_series(here.graph, here.cursor, steps, data, at)
            fixed = (here.graph, self.method, here.carry, future.rows, stream_of(seed), self.params)
            run, start = drawing.for_each_draw(drawing.onward, fixed, (np.arange(draws),))
            predictive.require_determined(start)
            exact = self._exact_forecast(here, future)
        params = {name: np.broadcast_to(value, (draws, *value.shape)) for name, value in self.params.items()}
        observed = {name: (self.index, values) for name, values in self.observed.items()}
        return predictive.simulated_paths("forecast", here.graph, future, run, params, observed, exact)

    def _exact_forecast(self, at: Position, future: Series) -> dict[str, Any]:
        """The Kalman filter's exact predictive moments, unless the model reads past observations by `ssm.previous`."""
        feedback = any(read.kind == "previous" and read.column in at.graph.observed for read in at.graph.reads.values())
        if not isinstance(self.method, Kalman) or feedback:
            return {}
        rows = to_numpy(run_filter(self.method, at.graph, self.params, future.rows, at.stream, at.carry).rows)
        names = (at.graph.state.keys() | affine_reports(at.graph)) - at.graph.observed.keys()
        exact = {name: (rows.mean[name], rows.variance[name]) for name in names}
        return exact | {n: (mean, rows.predicted[1][n]) for n, mean in (rows.predicted or [{}])[0].items()}

    @public_call
    def one_step(self, *, draws: int = 1000, seed: Any = 0, progress: bool | None = None) -> OneStep:
        """How well each row was predicted from the earlier ones: exact for the Kalman filter, else by simulation."""
        require_count("draws", draws, 2)
        at = self._at()
        if self._last_run is None:
            raise DataError("A loaded filter keeps only its last state. Call .one_step() on the result of .update().")
        series, rows, carry = self._last_run
        with precision(at.dtype), phase("predicting", method=self.method):
            require_room({"draws": 3.0 * draws * rows.length * row_size(at.graph)})
            stream = stream_of(seed)
            run = to_numpy(predict_rows(at.graph, self.method, draws, self.params, rows, stream, carry))
        step = OneStep.of(series, [run], host_generator(stream))
        return dataclasses.replace(step, mean=series.determined(step.mean))

    @public_call
    def function(
        self, name: str, *, draws: int = 1000, seed: Any = 0, progress: bool | None = None
    ) -> functions.FunctionPosterior:
        """The posterior of an unknown function given all the rows so far."""
        require_count("draws", draws)
        at = self._at()
        functions.require_function(at.graph, name)
        if name in _learned(self.method):
            raise MethodError(
                f"A learner keeps no joint distribution of the weights of {name!r}. Use ssm.filter or ssm.fit."
            )
        with precision(at.dtype):
            if name in self.params:
                return functions.known(at.graph, name, self.params)
            fixed = (at.graph, self.method, at.carry, stream_of(seed), self.params)
            weights = drawing.for_each_draw(drawing.state_in, fixed, (np.arange(draws),))[name]
            law = functions.weight_moments(at.graph, name, at.carry)
            return functions.at_params(at.graph, name, self.params, weights, law)

    def plot_health(self) -> "Figure":
        """A Matplotlib figure of each row's predictive density and effective number of particles."""
        return plots.health(self.index, self.increments, self.effective_size, self.resampled)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file. After `ssm.load(path, model)`, the result can continue with `update` or `forecast`."""
        from ssmppl._src.api.results.saving import save_filter  # this imports every method

        save_filter(self, path)

    def __repr__(self) -> str:
        lines = [
            f"{self.name} filtered over {len(self.index)} rows by {self.method}",
            f"log-likelihood {self.log_likelihood:.4f} ({self.method.accuracy})",
            f"states: {', '.join(name for name in self.mean if name not in _learned(self.method))}",
        ]
        lines += [f"{name}: {np.array2string(self.params[name], precision=5)}" for name in _learned(self.method)]
        if self.effective_size is not None:
            least, median = np.quantile(self.effective_size, [0, 0.5])
            lines.append(f"effective particles: least {least:.0f}, median {median:.0f}")
        return "\n".join([*lines, *self.warnings])


def _report(at: Position, series: Series, rows: Row, params: Params, method: Filter, prefix: str = "") -> FilterResult:
    graph = at.graph
    require_room_for_run(graph, method, rows)
    with phase("learning" if isinstance(method, Learner) else "filtering", method=method):
        run = to_numpy(run_filter(method, graph, params, rows, at.stream, at.carry))
    summary = jax.tree.map(lambda column: column[: series.rows.length], run.rows)
    messages = [prefix + text for text in health.filter_warnings(graph, series, summary, method)]
    if isinstance(method, Laplace) and run.log_likelihood == -np.inf < summary.log_likelihood.sum():
        messages.append(prefix + method.failure)
    if diverged := [name for name in _learned(method) if np.isnan(summary.mean[name][-1]).any()]:
        messages.append(f"The estimate of {diverged[0]!r} became NaN. Try another start or method, or narrower priors.")
    latest = params | {name: np.array(summary.mean[name][-1]) for name in _learned(method)}
    messages += [prefix + x for x in basis_warnings(graph, latest, series.rows, summary.mean, at.carry is not None)]
    messages += [prefix + x for x in edge_warnings(graph, latest, rows)] if at.carry is None else []
    messages += method.caveats(series.end.number) if isinstance(method, Learner) else []
    for message in messages:
        warn(message)
    shown = jax.tree.map(lambda column: column[series.lead :], summary)
    # An empty start row adds nothing, unless a particle's initial state was invalid.
    shown.log_likelihood[0] += summary.log_likelihood[: series.lead].sum()
    values, seen = series.rows.values, series.rows.seen
    return FilterResult(
        graph.name,
        float(run.log_likelihood),
        shown.mean,
        shown.variance,
        series.clock.labels,
        shown.log_likelihood,
        shown.effective_size,
        shown.resampled,
        health.invalid_counts(summary),
        tuple(messages),
        method,
        latest,
        {name: np.where(seen[name], values[name], np.nan)[series.lead :] for name in values},
        dataclasses.replace(at, carry=run.carry, cursor=series.end),
        (series, rows, at.carry),
    )


def filtered(
    problem: Problem, params: Mapping[str, Any], method: Filter, stream: Stream, prefix: str = ""
) -> FilterResult:
    """Run a filter over one series from its start, and report it with warnings that begin with `prefix`."""
    at = Position(problem.graph, problem.dtype, stream, None, problem.series.end)
    return _report(at, problem.series, problem.rows, dict(params), method, prefix)
