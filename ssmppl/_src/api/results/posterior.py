"""The result of `ssm.fit`."""

from __future__ import annotations

import dataclasses
import html
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from ssmppl._src.analysis.arrivals import arrival_sites
from ssmppl._src.api.results import diagnostics, functions, health, plots
from ssmppl._src.api.results.one_step import OneStep
from ssmppl._src.api.results.paths import ByUnit, Paths
from ssmppl._src.api.results.predictive import Observed, observed_in
from ssmppl._src.api.results.records import PosteriorRecord
from ssmppl._src.api.results.saving import save_posterior
from ssmppl._src.api.results.separate_posteriors import BY_UNIT
from ssmppl._src.api.results.thinned import Thinned
from ssmppl._src.api.results.tree import Inputs
from ssmppl._src.api.results.units import abridged, for_each_unit
from ssmppl._src.api.results.updating import updated
from ssmppl._src.core.errors import DataError, require_probability, suggest, warn
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.circular import unwrapped
from ssmppl._src.core.progress import public_call
from ssmppl._src.core.runtime import precision
from ssmppl._src.data.future import future_steps
from ssmppl._src.plan.problem import unit_prefix
from ssmppl._src.states.filters.base import described
from ssmppl._src.states.smoothers.paths import path_refusal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_FUNCTION_DRAWS = 200
_PATHS_TO_CHECK = 64


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(PosteriorRecord):
    """The result of `ssm.fit`. The examples of its methods continue that of `ssm.fit`.

    For a panel, the methods that give series return a dict with one result for each unit.
    """

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, from samplers that estimate it; otherwise None."""
        runs = self.evidence_by_chain
        return None if runs is None else float(logsumexp(runs) - math.log(len(runs)))

    @property
    def log_evidence_error(self) -> float | None:
        """The standard error of `log_evidence`, from the standard deviation between chains; None with one chain."""
        runs = self.evidence_by_chain
        return None if runs is None or len(runs) < 2 else float(np.std(runs, ddof=1) / math.sqrt(len(runs)))

    def summary(self, probability: float = 0.9) -> pd.DataFrame:
        """Means, central intervals, Monte Carlo errors, effective sample sizes and R-hat.

        For an angle they are taken around its mean direction, so its interval may reach beyond plus or minus pi.

        Args:
            probability: The posterior probability of each interval.

        Returns:
            A data frame with a row for each element of the draws.

        Examples:
            >>> lower, upper = posterior.summary(0.95).loc["phi", ["2.5%", "97.5%"]]
        """
        require_probability("probability", probability)
        return self._summariser.table(self.draws, probability, self.inputs.labels, self._circular)

    def plot(self, names: list[str] | None = None) -> "Figure":
        """Plot each chain's histogram and trace.

        Args:
            names: The quantities to show. The default is all that have a fixed size.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> posterior.plot(["phi"]).savefig("chains.png")
        """
        for name in names or ():
            if name not in self.draws:
                raise DataError(f"There are no draws of {name!r}. {suggest(name, self.draws)}")
        draws = {name: unwrapped(x, (0, 1)) if name in self._circular else x for name, x in self.draws.items()}
        return plots.traces({name: draws[name] for name in names or diagnostics.fixed_size(draws)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `ssm.load` and ArviZ open. It holds the data but not the model.

        Args:
            path: The file, which is replaced if it exists.

        Examples:
            >>> posterior.save("posterior.nc")
            >>> ssm.load("posterior.nc", model).draws["phi"].shape
            (4, 1000)
        """
        save_posterior(self, path)

    @public_call
    def update(self, data: Any, *, seed: Any = 0, progress: bool | None = None) -> "Posterior":
        """The posterior given further rows too. It samples again over all rows, starting from this posterior.

        A sampler that takes a row at a time, such as `samplers.SMC2`, continues with just the new rows, unless the
        posterior was loaded from a file.

        Args:
            data: The rows that follow the fitted ones, with the same columns.
            seed: An int or a JAX key. The same seed gives the same result.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            A new `Posterior`, with as many chains and draws as this one.

        Examples:
            >>> posterior.update({"y": [0.3, -0.1]}).draws["phi"].shape
            (4, 1000)
        """
        with precision(self.problem.dtype):
            return reported_posterior(updated(self, data, seed))

    def unit(self, label: Any) -> "Posterior":
        """The posterior for one series of a panel.

        Args:
            label: The series' value in the column that `unit` named.

        Returns:
            A `Posterior` of the shared parameters and that series' own.

        Examples:
            >>> @ssm.model
            ... def sites():
            ...     level = ssm.param("level", ssm.dist.Normal(0, 5), per_unit=True)
            ...     ssm.observation(lambda: ssm.observe("y", ssm.dist.Normal(level, 1)))
            >>> panel = {"site": ["a", "a", "b", "b"], "y": [0.9, 1.1, 2.9, 3.1]}
            >>> ssm.fit(sites, panel, unit="site").unit("b").draws["level"].shape
            (4, 1000)
        """
        problem = self.problem
        position, seeds = problem.position_of(label), self._seeds
        member, tuning, warnings = problem.members[label], self.tuning, self.warnings
        if BY_UNIT in tuning:
            prefix, tuning = unit_prefix(label), tuning[BY_UNIT][position]
            warnings = tuple(message.removeprefix(prefix) for message in warnings if message.startswith(prefix))
            if tuning is None:
                raise DataError(prefix + " ".join(warnings))
        return dataclasses.replace(
            self,
            tuning=tuning,
            warnings=warnings,
            draws=problem.of_unit(self.draws, position, axis=2),
            fixed=problem.of_unit(self.fixed, position),
            inputs=Inputs.of(member, self.inputs.seed),
            _seeds=None if seeds is None else seeds[:, :, position],
            _problem=member,
        )

    def _by_unit(self, call: Callable[["Posterior", Any, Any], Any], data: Any, seed: Any) -> ByUnit[Any]:
        """`call(the unit's posterior, its rows of data, its seed)`. Data without the unit column serve every unit."""
        tunings = zip(self.problem.members, self.tuning.get(BY_UNIT, ()), strict=False)
        failed = [label for label, tuning in tunings if tuning is None]
        return for_each_unit(self.problem, lambda label, *own: call(self.unit(label), *own), data, seed, failed)

    def _thinned(self, count: int) -> Thinned:
        record = (self.draws, self.fixed, self._seeds, self.stats["lp"].shape)
        return Thinned(self.problem, self.filter, self.method.filters, *record, count)

    def _observed(self) -> Observed:
        return observed_in(self.problem.graph, self.problem.table, self.problem.series)

    @public_call
    def states(
        self, draws: int = 1000, *, at: Any = None, seed: Any = 0, progress: bool | None = None
    ) -> Paths | ByUnit[Paths]:
        """Paths of the state, each drawn jointly with one draw of the parameters.

        Args:
            draws: The number of paths.
            at: For a model in continuous time, the times at which the states are wanted. The default is those of the
                rows.
            seed: An int or a JAX key. The same seed gives the same result.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            `Paths`, with arrays shaped (draw, row, ...) by name.

        Examples:
            >>> posterior.states(200)["x"].shape
            (200, 100)
        """
        if self.problem.members:
            return self._by_unit(lambda unit, _, seed: unit.states(draws, at=at, seed=seed), None, seed)
        return self._thinned(draws).states(at, seed)

    @public_call
    def function(
        self, name: str, draws: int | None = None, *, seed: Any = 0, progress: bool | None = None
    ) -> functions.FunctionPosterior:
        """The posterior of an unknown function.

        Args:
            name: The name that the model gave to `ssm.function`.
            draws: The number of draws. If the function's weights were integrated out, each costs one run of the filter,
                and the default is 200. Otherwise it is all of the posterior's.
            seed: An int or a JAX key. The same seed gives the same result.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            A `FunctionPosterior`, which can be evaluated with `.at` and plotted.

        Examples:
            >>> @ssm.model
            ... def curve():
            ...     f = ssm.function("f", ssm.gp.SquaredExponential(1.0, 1.0), ssm.gp.Inducing([-1.0, 0.0, 1.0]))
            ...     sd = ssm.param("sd", ssm.dist.LogNormal(-1, 0.5))
            ...     ssm.observation(lambda: ssm.observe("y", ssm.dist.Normal(f(ssm.covariate("u")), sd)))
            >>> fitted = ssm.fit(curve, {"u": [-1.0, 0.0, 1.0], "y": [0.2, 0.9, 0.4]})
            >>> fitted.function("f").at([-0.5, 0.5]).mean.shape
            (2,)
        """
        problem = self.problem
        functions.require_function(problem.graph, name)
        if problem.members:
            return self.unit(next(iter(problem.members))).function(name, draws, seed=seed)
        usual = self.stats["lp"].size if name in problem.graph.params else _FUNCTION_DRAWS
        return self._thinned(usual if draws is None else draws).function(name, seed)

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
    ) -> Paths | ByUnit[Paths]:
        """Simulate rows after the last, including the uncertainty in the state and the parameters.

        Args:
            steps: The number of rows ahead.
            data: The covariates of those rows, and their times if these do not simply continue.
            at: The times of the rows, in place of their number.
            draws: The number of paths.
            seed: An int or a JAX key. The same seed gives the same result.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            `Paths` of the states and the observations, with arrays shaped (draw, row, ...) by name.

        Examples:
            >>> lower, upper = posterior.forecast(12).interval("y", 0.9)
            >>> lower.shape
            (12,)
        """
        steps = future_steps(steps, at)
        if self.problem.members:
            return self._by_unit(
                lambda unit, part, seed: unit.forecast(steps, part, at=at, draws=draws, seed=seed), data, seed
            )
        return self._thinned(draws).forecast(steps, data, at, self._observed(), seed)

    @public_call
    def predictive(
        self, draws: int = 1000, *, given_states: bool | None = None, seed: Any = 0, progress: bool | None = None
    ) -> Paths | ByUnit[Paths]:
        """Replicates of the data, for `.check()` and `.plot()`.

        Args:
            draws: The number of replicates.
            given_states: If True, only the observations are drawn anew, on a posterior path. If False, each replicate
                is a new series from the initial block. The default is True only for a model with a diffuse start, which
                cannot be simulated.
            seed: An int or a JAX key. The same seed gives the same result.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            `Paths`, with arrays shaped (draw, row, ...) by name.

        Examples:
            >>> posterior.predictive(200)["y"].shape
            (200, 100)
        """
        if self.problem.members:
            return self._by_unit(
                lambda unit, _, seed: unit.predictive(draws, given_states=given_states, seed=seed), None, seed
            )
        return self._thinned(draws).replicates(given_states, self._observed(), seed)

    @public_call
    def one_step(
        self, data: Any = None, *, draws: int = 40, seed: Any = 0, progress: bool | None = None
    ) -> OneStep | ByUnit[OneStep]:
        """How well each row is predicted from those before it.

        The parameters were fitted to these same rows, which favours a flexible model. For a fair comparison, pass later
        rows as `data`.

        Args:
            data: Rows that follow the fitted ones. If they are given, only they are scored.
            draws: The number of draws of the parameters over which the predictions are averaged.
            seed: An int or a JAX key. The same seed gives the same result.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            A `OneStep`, with each row's PIT, residual, CRPS and log score.

        Examples:
            >>> posterior.one_step().residuals["y"].shape
            (100,)
        """
        if self.problem.members:
            return self._by_unit(lambda unit, part, seed: unit.one_step(part, draws=draws, seed=seed), data, seed)
        return self._thinned(draws).one_step(data, seed)

    def _heading(self) -> list[str]:
        chains, draws = self.stats["lp"].shape
        lines = [f"{self.inputs.name}: {chains} chains of {draws} draws by {described(self.method, self.filter)}"]
        if others := [name for name in self._moments if name not in self.draws]:
            lines.append(f"Only .mean and .variance are kept of {', '.join(others)}.")
        if self.filter.accuracy == "approximate":
            lines.append("The filter's likelihood is approximate, and so is this posterior.")
        if self.log_evidence is not None:
            error = "" if self.log_evidence_error is None else f" ± {self.log_evidence_error:.2f}"
            lines.append(f"log evidence {self.log_evidence:.2f}{error}")
        if changed := sum(bool(own and own.get("changes")) for own in self.tuning.get(BY_UNIT, ())):
            return [*lines, f"The sampler changed course in {changed} series. Print .unit(label) to see how."]
        return lines + self.tuning.get("changes", [])

    def __repr__(self) -> str:
        table = diagnostics.printable(self.summary(), 4).to_string(max_rows=40)
        return "\n".join([*self._heading(), table, *abridged(self.warnings)])

    def _repr_html_(self) -> str:
        table = diagnostics.printable(self.summary(), 4).to_html(max_rows=40, border=0)
        heading, notes = (
            "".join(f"<p>{html.escape(x)}</p>" for x in part) for part in (self._heading(), abridged(self.warnings))
        )
        return heading + table + notes


def _capacity_warnings(posterior: Posterior) -> list[str]:
    """Warn if jumps often fill all their slots in a step.

    A sampler that keeps a path has counted such steps or has their mean. For any other, some paths are drawn.
    """
    graph, full = posterior.problem.graph, posterior.tuning.get("full_steps")
    if full is not None or not arrival_sites(graph) or path_refusal(posterior.filter):
        return health.capacity_warnings(full or {})
    if not posterior.method.filters:
        return health.capacity_warnings(health.full_steps(graph, posterior.mean))
    states = posterior.states(_PATHS_TO_CHECK)
    counts = [
        health.full_steps(graph, own.mean) for own in (states.values() if isinstance(states, ByUnit) else [states])
    ]
    return health.capacity_warnings({name: sum(own[name] for own in counts) for name in counts[0]})


def reported_posterior(record: PosteriorRecord) -> Posterior:
    """Make the `Posterior` of a run that has just ended, and issue the run's warnings."""
    posterior = Posterior(**vars(record))
    messages = (*record.warnings, *_capacity_warnings(posterior))
    for message in abridged(messages):
        warn(message)
    return dataclasses.replace(posterior, warnings=messages)
