"""The result of `ssm.maximize`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssmppl._src.api.results.diagnostics import element_label, printable
from ssmppl._src.api.results.natural import linearised, natural, penalty
from ssmppl._src.api.results.paths import ByUnit, Paths
from ssmppl._src.api.results.peak import Peak, Profile
from ssmppl._src.api.results.units import for_each_unit
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.numerics.streams import SPARE
from ssmppl._src.core.progress import Timed, phase, public_call, reporting
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.data.future import future_steps
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation
from ssmppl._src.parameters.estimators.surface import FinishedRun, LogLikelihoodEstimate
from ssmppl._src.plan.problem import Problem, unit_prefix
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter, described

LISTED = 30
"""With more free parameters than this and a random filter, standard errors are computed only when asked for."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class OptimiserRun:
    """The optimisation run from one start. `trace` and `log_likelihoods` have an entry for each iteration."""

    start: Params
    params: Params
    log_likelihood: float
    trace: dict[str, np.ndarray]
    log_likelihoods: np.ndarray
    """With `prior=True`, the log prior is added."""
    log_posterior: float | None = None

    @staticmethod
    def of(target: Target, start: np.ndarray, run: Optimisation, at_end: LogLikelihoodEstimate) -> "OptimiserRun":
        parameters, log_likelihood = target.parameters, at_end.value - penalty(target, run.position)
        steps = [natural(parameters, position) for position in run.positions]
        trace = {name: np.array([step[name] for step in steps]) for name in parameters.free}
        ends = (natural(parameters, position) for position in (start, run.position))
        return OptimiserRun(
            next(ends),
            next(ends),
            log_likelihood,
            trace,
            run.log_likelihoods,
            at_end.value if target.penalised else None,
        )

    def __repr__(self) -> str:
        return f"<run of {len(self.log_likelihoods)} iterations to log-likelihood {self.log_likelihood:.4f}>"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Maximum(Timed):
    """The result of `ssm.maximize`. The examples of its methods continue that of `ssm.maximize`."""

    params: Params
    """Every parameter, the fixed ones included, so that it can be passed to `ssm.filter`."""
    log_likelihood: float
    log_likelihood_error: float
    """Its Monte Carlo standard error; 0 for a filter that is not random."""
    log_posterior: float | None
    """With `prior=True`, what was maximised: the log-likelihood plus the log prior density."""
    converged: bool
    warnings: tuple[str, ...]
    method: Estimator
    filter: Filter
    _problem: Problem
    _peak: Peak
    _ended: Sequence[FinishedRun]

    @functools.cached_property
    def runs(self) -> tuple[OptimiserRun, ...]:
        """In the order of the starts."""
        with precision(self._problem.dtype):
            return tuple(OptimiserRun.of(self._peak.target, *run) for run in self._ended)

    @functools.cached_property
    def _linearised(self) -> tuple[Params, np.ndarray]:
        with reporting("standard_errors"), precision(self._problem.dtype), phase("curvature", method=self.filter):
            return linearised(self._peak.target.parameters, self._peak.position, self._peak.shape())

    @property
    def _estimates(self) -> Params:
        """The free parameters and the derived quantities."""
        return self._linearised[0]

    @property
    def _labels(self) -> list[str]:
        return [element_label(name, index) for name, x in self._estimates.items() for index in np.ndindex(x.shape)]

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the free parameters and derived quantities, from the inverse observed information."""
        return pd.DataFrame(self._linearised[1], self._labels, self._labels)

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        """NaN for a parameter that `warnings` names as undetermined."""
        values, matrix = self._linearised
        parts = np.split(np.sqrt(np.diag(matrix)), np.cumsum([value.size for value in values.values()])[:-1])
        return {name: part.reshape(values[name].shape) for name, part in zip(values, parts, strict=True)}

    def summary(self) -> pd.DataFrame:
        """The estimates of the free parameters and derived quantities, with their standard errors.

        Returns:
            A data frame with a row for each element.

        Examples:
            >>> list(maximum.summary().columns)
            ['estimate', 'standard_error']
        """
        columns = {"estimate": self._estimates, "standard_error": self.standard_errors}
        flat = {title: np.concatenate([x.ravel() for x in values.values()]) for title, values in columns.items()}
        return pd.DataFrame(flat, self._labels)

    @public_call
    def profile(self, name: str, probability: float = 0.95, *, progress: bool | None = None) -> Profile:
        """The profile likelihood of a parameter, and its interval. Each point costs an optimisation run.

        Args:
            name: A free parameter that is one number.
            probability: The confidence level of the interval.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            A `Profile`, with the `.interval`, and the `.log_likelihoods` at the `.values` that were tried.

        Examples:
            >>> lower, upper = maximum.profile("phi").interval
            >>> print(lower < maximum.params["phi"] < upper)
            True
        """
        with precision(self._problem.dtype), phase("profile", method=described(self.method, self.filter)):
            return self._peak.profile(name, probability)

    def unit(self, label: Any) -> "Maximum":
        """The result for one series of a panel in which every free parameter is `per_unit`.

        Args:
            label: The series' value in the column that `unit` named.

        Returns:
            That series' own `Maximum`.

        Examples:
            >>> @ssm.model
            ... def sites():
            ...     level = ssm.param("level", ssm.dist.Normal(0, 5), per_unit=True)
            ...     ssm.observation(lambda: ssm.observe("y", ssm.dist.Normal(level, 1)))
            >>> panel = {"site": ["a", "a", "b", "b"], "y": [0.9, 1.1, 2.9, 3.1]}
            >>> print(ssm.maximize(sites, panel, unit="site").unit("b").params["level"].round(2))
            3.0
        """
        self._problem.position_of(label)
        raise MethodError("The series share a free parameter, so none has a maximum of its own. See .params.")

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
        """Simulate rows after the last.

        The parameters are held at the estimate, so the intervals leave out their uncertainty.

        Args:
            steps: The number of rows ahead.
            data: The covariates of those rows, and their times if these do not simply continue.
            at: The times of the rows, in place of their number.
            draws: The number of paths.
            seed: An int or a JAX key. The same seed gives the same result.
            progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

        Returns:
            `Paths` of the states and the observations, with arrays shaped (draw, row, ...) by name. For a panel, a dict
            that has them for each series.

        Examples:
            >>> maximum.forecast(12).mean["y"].shape
            (12,)
        """
        from ssmppl._src.api.results.filtered import filtered

        problem, steps = self._problem, future_steps(steps, at)

        def of(series: Problem, params: Params, method: Filter, data: Any, seed: Any, prefix: str = "") -> Paths:
            with precision(problem.dtype):
                run = filtered(series, params, method, substream(stream_of(seed), SPARE), prefix)
            return run.forecast(steps, data, at=at, draws=draws, seed=seed)

        def of_unit(label: Any, data: Any, seed: Any) -> Paths:
            params = problem.of_unit(self.params, problem.position_of(label))
            return of(problem.members[label], params, self._filter_of(label), data, seed, unit_prefix(label))

        if problem.members:
            return for_each_unit(problem, of_unit, data, seed, self._failed)
        return of(problem, self.params, self.filter, data, seed)

    def _filter_of(self, label: Any) -> Filter:
        return self.filter

    @property
    def _failed(self) -> list[Any]:
        """The series of a panel that have no estimate."""
        return []

    def _heading(self, starts: str) -> list[str]:
        error = f"standard error {self.log_likelihood_error:.2g}" if self.filter.random else self.filter.accuracy
        lines = [
            f"{self._problem.graph.name} maximised by {described(self.method, self.filter)}",
            f"log-likelihood {self.log_likelihood:.4f} ({error}), {starts}; "
            f"{'converged' if self.converged else 'NOT CONVERGED'}",
        ]
        if self.log_posterior is not None:
            lines.append(f"at the mode of the posterior, where with the log prior it is {self.log_posterior:.4f}")
        return lines

    def __repr__(self) -> str:
        lines = self._heading(f"the best of {len(self._ended)} start{'s' * (len(self._ended) > 1)}")
        if self._peak.target.size <= LISTED:
            lines.append(printable(self.summary(), 5).to_string())
        return "\n".join([*lines, *self.warnings])
