"""The result of `ssm.fit`."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from ssmppl.analyses.densities import diffuse_site
from ssmppl.data import panel
from ssmppl.data.future import future_series, future_steps
from ssmppl.data.series import build_series
from ssmppl.data.table import as_table
from ssmppl.errors import DataError, MethodError, require_count, suggest
from ssmppl.filters.base import Filter
from ssmppl.lowering.parameters import Params
from ssmppl.parallel import in_parallel
from ssmppl.plan.memory import filter_size, require_room, row_size
from ssmppl.results import diagnostics, drawing, functions, plots, predictive
from ssmppl.results.between import Refined
from ssmppl.results.filtered import run_filter
from ssmppl.results.one_step import OneStep, predict_rows
from ssmppl.results.paths import ByUnit, Paths
from ssmppl.results.problem import Problem, in_unit
from ssmppl.results.tree import Inputs, posterior_tree
from ssmppl.runtime import host_generator, precision, stream_of, substream, to_numpy
from ssmppl.samplers.base import Sampler

_SAMPLES_A_RUN = 25


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """For a panel, the methods that give series return one result for each unit."""

    draws: dict[str, np.ndarray]
    """The free parameters and what is derived from them, shaped (chain, draw, ...). A panel's unit comes next."""
    stats: dict[str, np.ndarray]
    """The sampler's record of each draw."""
    tuning: dict[str, Any]
    """What warm-up settled on."""
    method: Sampler
    filter: Filter
    """As chosen and tuned."""
    fixed: Params
    warnings: tuple[str, ...]
    evidence_by_chain: np.ndarray | None
    inputs: Inputs
    _seeds: np.ndarray | None
    _problem: Problem | None
    _state: Any = None
    _moments: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """By name. From `samplers.Gibbs` it is over every sweep, and covers the states and all that was not kept."""
        return {name: x[0] for name, x in self._moments.items()} or {n: x.mean((0, 1)) for n, x in self.draws.items()}

    @property
    def variance(self) -> dict[str, np.ndarray]:
        """Of each element of what `mean` covers."""
        return {name: x[1] for name, x in self._moments.items()} or {n: x.var((0, 1)) for n, x in self.draws.items()}

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, from samplers that estimate it; otherwise None."""
        runs = self.evidence_by_chain
        return None if runs is None else float(logsumexp(runs) - math.log(len(runs)))

    @property
    def log_evidence_error(self) -> float | None:
        """Its standard error, from the spread between chains; None with one chain."""
        runs = self.evidence_by_chain
        return None if runs is None or len(runs) < 2 else float(np.std(runs, ddof=1) / math.sqrt(len(runs)))

    def summary(self, probability: float = 0.9) -> pd.DataFrame:
        """Means, central intervals, Monte Carlo errors, effective sizes and R-hat."""
        if not 0 < probability < 1:
            raise MethodError(f"probability must lie between 0 and 1, not {probability}.")
        return diagnostics.summarise(self.draws, probability, dict.fromkeys(self.inputs.per_unit, self.inputs.units))

    def to_arviz(self) -> xr.DataTree:
        return posterior_tree(self.inputs, self.draws, self.stats)

    def plot(self, names: list[str] | None = None) -> Any:
        """A Matplotlib figure of each chain's histogram and trace."""
        for name in names or ():
            if name not in self.draws:
                raise DataError(f"There are no draws of {name!r}. {suggest(name, self.draws)}")
        return plots.traces({name: self.draws[name] for name in names or diagnostics.fixed_size(self.draws)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `ssm.load` and ArviZ open. It holds the data but not the model."""
        from ssmppl.results.files import save_posterior  # that module builds this class

        save_posterior(self, path)

    def update(self, data: Any, *, seed: Any = 0, progress: bool | None = None) -> "Posterior":
        """The posterior given these further rows too. It samples afresh over all rows, starting from this one.

        A sampler that takes a row at a time, such as `samplers.SMC2`, only goes on with the new rows, unless the
        posterior was loaded from a file.
        """
        from ssmppl.results.fitted import refit  # that module builds this class

        return refit(self, data, seed, progress)

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            raise DataError("This needs the model. Pass it when loading: ssm.load(path, model).")
        return self._problem

    def unit(self, label: Any) -> "Posterior":
        """The posterior as one series of a panel sees it: the shared parameters and its own."""
        problem = self.problem
        position, seeds = problem.position_of(label), self._seeds
        member = problem.members[label]
        return dataclasses.replace(
            self,
            draws=problem.of_unit(self.draws, position, axis=2),
            fixed=problem.of_unit(self.fixed, position),
            inputs=Inputs.of(member, self.inputs.seed),
            _seeds=None if seeds is None else seeds[:, :, position],
            _problem=member,
        )

    def _by_unit(self, call: Callable[["Posterior", Any, Any], Any], data: Any, seed: Any) -> ByUnit:
        """`call(the unit's posterior, its rows of data, its seed)`. Data without the unit column serve every unit."""
        problem, results = self.problem, {}
        table = None if data is None else as_table(data, problem.time, problem.unit)
        parts = dict.fromkeys(problem.members, table)
        if table is not None and problem.unit in table.columns:
            parts = {
                **panel.split(
                    table, str(problem.unit), [name for name in table.columns if name in problem.table.columns]
                )
            }
        for label, part in parts.items():
            with precision(problem.dtype):
                own = int(host_generator(substream(stream_of(seed), problem.position_of(label))).integers(2**63))
            with in_unit(label):
                results[label] = call(self.unit(label), part, own)
        return ByUnit(str(problem.unit), results)

    def _spaced(self, count: int) -> Any:
        require_count("draws", count)
        shape = self.stats["lp"].shape
        return np.unravel_index(np.arange(count) * math.prod(shape) // count, shape)

    def _own_paths(self, count: int) -> dict[str, Any]:
        """The chain's own paths at `count` evenly spaced draws, if it kept the whole state."""
        graph = self.problem.graph
        if self.method.filters or not graph.state or not graph.state.keys() <= self.draws.keys():
            return {}
        static = {*graph.params, *(report.name for report in graph.setup.reports)}
        return {name: x[self._spaced(count)] for name, x in self.draws.items() if name not in static}

    def _chosen(self, count: int) -> tuple[Params, Any, np.ndarray]:
        """`count` evenly spaced draws: all their parameters, their filters' seeds, and their numbers."""
        chosen = self._spaced(count)
        if lost := [name for name in self.problem.graph.params if name not in self.draws | self.fixed]:
            raise MethodError(f"This needs draws of {lost[0]!r}, which were not kept. Name it in the sampler's keep=.")
        held = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in self.fixed.items()}
        params = {name: held[name] if name in held else self.draws[name][chosen] for name in self.problem.graph.params}
        return params, None if self._seeds is None else self._seeds[chosen], np.arange(count)

    def _draw(self, function: Any, rows: tuple[Any, ...], draws: int, seed: Any) -> tuple[Params, Any]:
        graph = self.problem.graph
        if not self.method.filters and self.filter.random:
            raise MethodError(
                "No filter is exact for this model, so its states must be the chain's own, at the rows of the data. "
                f"Read their moments from .mean and .variance, or fit with {list(graph.state)} in the sampler's keep=."
            )
        history = filter_size(graph, self.filter) * (rows[0].length / 2 if len(rows) == 1 else 1)
        require_count("draws", draws)
        require_room(
            {"draws or rows": 2.0 * draws * rows[-1].length * row_size(graph), "the filter's particles": history}
        )
        chosen = self._chosen(draws)
        return chosen[0], drawing.for_each_draw(function, (graph, self.filter, *rows, stream_of(seed)), chosen)

    def _observed(self) -> predictive.Observed:
        return predictive.observed_in(self.problem.graph, self.problem.table, self.problem.series)

    def states(self, draws: int = 1000, *, at: Any = None, seed: Any = 0) -> Any:
        """Paths of the state, each drawn jointly with one draw of the parameters: at the rows, or at these times."""
        problem = self.problem
        if problem.members:
            return self._by_unit(lambda unit, _, seed: unit.states(draws, at=at, seed=seed), None, seed)
        if at is not None:
            with precision(problem.dtype):
                refined = Refined.of(problem, jax.tree.map(lambda x: x[0], self._chosen(1)[0]), at)
            static = {name: x for name, x in self.draws.items() if name in problem.graph.params}
            whole = dataclasses.replace(self, draws=static, _problem=refined.problem, _seeds=None)
            whole = whole.states(draws, seed=seed)
            return Paths.of("states", refined.chosen(whole, axis=1), refined.index, whole.params, {})
        if own := self._own_paths(draws):
            kept = {name: x[self._spaced(draws)] for name, x in self.draws.items() if name in problem.graph.params}
            return Paths.of("states", own, problem.series.clock.labels, kept, {})
        with precision(problem.dtype):
            params, paths = self._draw(drawing.path, (problem.rows,), draws, seed)
        paths = problem.by_row(paths, axis=1)
        predictive.require_determined({name: paths[name] for name in problem.graph.state})
        return Paths.of("states", paths, problem.series.clock.labels, params, {})

    def function(self, name: str, draws: int | None = None, *, seed: Any = 0) -> functions.FunctionPosterior:
        """An unknown function. If its weights were integrated out, each of the `draws` (200) runs the filter."""
        problem = self.problem
        functions.require_function(problem.graph, name)
        if problem.members:
            return self.unit(next(iter(problem.members))).function(name, draws)
        with precision(problem.dtype):
            if name in problem.graph.params:
                params = self._chosen(self.stats["lp"].size if draws is None else draws)[0]
                return functions.from_draws(problem.graph, name, params, params[name])
            chosen = self._chosen(200 if draws is None else draws)
            fixed = (problem.graph, self.filter, problem.rows, stream_of(seed))
            weights = drawing.for_each_draw(drawing.last_state, fixed, chosen)[name]
            return functions.from_draws(problem.graph, name, chosen[0], weights)

    def forecast(
        self, steps: int | None = None, data: Any = None, *, at: Any = None, draws: int = 1000, seed: Any = 0
    ) -> Any:
        """Simulate `steps` rows on from the last, over the uncertainty in the state and the parameters.

        `at` gives the rows' times in place of their number, and `data` holds their covariates.
        """
        steps = future_steps(steps, at)
        problem = self.problem
        if problem.members:
            return self._by_unit(
                lambda unit, part, seed: unit.forecast(steps, part, at=at, draws=draws, seed=seed), data, seed
            )
        with precision(problem.dtype):
            require_room({"draws or steps": 2.0 * draws * steps * row_size(problem.graph)})
            future = future_series(problem.graph, problem.series.end, steps, data, at)
            if own := self._own_paths(draws):
                (params, _, numbers), start = self._chosen(draws), {n: own[n][:, -1] for n in problem.graph.state}
                shared = (problem.graph, None, future.rows, stream_of(seed))
                run = drawing.for_each_draw(drawing.replicate, shared, (params, numbers, start))
            else:
                params, (run, start) = self._draw(drawing.forecast, (problem.rows, future.rows), draws, seed)
        predictive.require_determined(start)
        return predictive.simulated_paths("forecast", problem.graph, future, run, params, self._observed())

    def predictive(self, draws: int = 1000, *, given_states: bool | None = None, seed: Any = 0) -> Any:
        """Replicates of the data, for `.check()` and `.plot()`.

        Each is a new series from the initial block. With `given_states`, only the observations are drawn anew, on a
        posterior path; that is the default for a model with a diffuse start, which cannot be simulated.
        """
        problem = self.problem
        if problem.members:
            return self._by_unit(
                lambda unit, _, seed: unit.predictive(draws, given_states=given_states, seed=seed), None, seed
            )
        graph, diffuse = problem.graph, diffuse_site(problem.graph)
        if diffuse and given_states is False:
            raise MethodError(f"{diffuse} has infinite variance and cannot be simulated. Use given_states=True.")
        with precision(problem.dtype):
            if given_states or diffuse:
                params, run = self._draw(drawing.replicate_given_states, (problem.rows,), draws, seed)
            else:
                require_room({"draws": 2.0 * draws * problem.rows.length * row_size(graph)})
                params, _, numbers = self._chosen(draws)
                run = drawing.for_each_draw(
                    drawing.replicate, (graph, None, problem.rows, stream_of(seed)), (params, numbers)
                )
        return predictive.simulated_paths("posterior predictive", graph, problem.series, run, params, self._observed())

    def one_step(self, data: Any = None, *, draws: int = 40, seed: Any = 0) -> Any:
        """How well each row is predicted from those before it, averaged over `draws` of the parameters.

        The parameters have seen the fitted rows, which flatters a flexible model. For a fair comparison, pass
        later rows as `data`: only those are then scored.
        """
        problem = self.problem
        if problem.members:
            return self._by_unit(lambda unit, part, seed: unit.one_step(part, draws=draws, seed=seed), data, seed)
        with precision(problem.dtype):
            graph, series, rows, stream = problem.graph, problem.series, problem.rows, stream_of(seed)
            if data is not None:
                series = build_series(graph, as_table(data, problem.time), problem.time, after=series.end)
                rows = series.rows
            require_room({"draws": 3.0 * draws * _SAMPLES_A_RUN * rows.length * row_size(graph)})
            params = self._chosen(draws)[0]

            def one(number: int) -> Any:
                own, values = substream(stream, number), jax.tree.map(lambda x: x[number], params)
                carry = None if data is None else run_filter(self.filter, graph, values, problem.rows, own, None).carry
                return to_numpy(predict_rows(graph, self.filter, _SAMPLES_A_RUN, values, rows, own, carry))

            return OneStep.of(series, in_parallel(one, range(draws)), host_generator(stream))

    def _heading(self) -> list[str]:
        chains, draws = self.stats["lp"].shape
        by = type(self.method).__name__ + f" with {self.filter}" * self.method.filters
        lines = [f"{self.inputs.name}: {chains} chains of {draws} draws by {by}"]
        if others := [name for name in self._moments if name not in self.draws]:
            lines.append(f"Only .mean and .variance are kept of {', '.join(others)}.")
        if self.filter.accuracy == "approximate":
            lines.append("The filter's likelihood is approximate, and so is this posterior.")
        if self.log_evidence is not None:
            error = "" if self.log_evidence_error is None else f" ± {self.log_evidence_error:.2f}"
            lines.append(f"log evidence {self.log_evidence:.2f}{error}")
        return lines

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join([*self._heading(), table, *self.warnings])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=40, border=0)
        heading, notes = (
            "".join(f"<p>{plots.escape(x)}</p>" for x in part) for part in (self._heading(), self.warnings)
        )
        return heading + table + notes
