"""The result of `ssm.maximize` for a panel whose series share no free parameter."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ssmppl._src.api.results.diagnostics import printable
from ssmppl._src.api.results.maximum import LISTED, Maximum, OptimiserRun
from ssmppl._src.api.results.peak import Profile
from ssmppl._src.api.results.units import abridged, labelled, stacked
from ssmppl._src.core.errors import DataError, MethodError, warn
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.progress import phase, public_call, reporting
from ssmppl._src.core.runtime import precision
from ssmppl._src.lowering.parameters import Params, unit_names
from ssmppl._src.plan.problem import Problem, unit_prefix
from ssmppl._src.states.filters.base import Filter


def _joint_run(problem: Problem, runs: Sequence[OptimiserRun | None]) -> OptimiserRun:
    """One run of each series as a run of the panel. A run that has ended stays where it is."""
    found = [run for run in runs if run]
    steps = np.arange(max(len(run.log_likelihoods) for run in found))

    def held(values: np.ndarray) -> np.ndarray:
        return values[np.minimum(steps, len(values) - 1)]

    lost = 0.0 if all(runs) else -np.inf
    return OptimiserRun(
        stacked(problem, [run.start if run else None for run in runs]),
        stacked(problem, [run.params if run else None for run in runs]),
        sum(run.log_likelihood for run in found) + lost,
        stacked(problem, [{name: held(x) for name, x in run.trace.items()} if run else None for run in runs], 1),
        np.sum([held(run.log_likelihoods) for run in found], 0) + lost,
        None if found[0].log_posterior is None else sum(run.log_posterior or 0.0 for run in found) + lost,
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SeparateMaxima(Maximum):
    """A series whose likelihood was zero wherever it was tried has NaN for its estimates, and a warning."""

    _members: dict[Any, Maximum | DataError]

    @staticmethod
    def of(problem: Problem, fixed: Params, members: dict[Any, Maximum | DataError]) -> "SeparateMaxima":
        found = [own for own in members.values() if isinstance(own, Maximum)]
        if not found:
            label, error = next(iter(members.items()))
            raise DataError(f"No series could be fitted. {unit_prefix(label)}{error}")
        lost = 0.0 if len(found) == len(members) else -np.inf
        messages = {
            label: own.warnings if isinstance(own, Maximum) else [f"There is no estimate. {own}"]
            for label, own in members.items()
        }
        return SeparateMaxima(
            stacked(problem, [own.params if isinstance(own, Maximum) else None for own in members.values()]) | fixed,
            sum(own.log_likelihood for own in found) + lost,
            math.hypot(*(own.log_likelihood_error for own in found)),
            None if found[0].log_posterior is None else sum(own.log_posterior or 0.0 for own in found) + lost,
            not lost and all(own.converged for own in found),
            labelled(messages),
            found[0].method,
            collections.Counter(own.filter for own in found).most_common(1)[0][0],
            problem,
            found[0]._peak,
            (),
            members,
        )

    @property
    def _each(self) -> list[Maximum | None]:
        return [own if isinstance(own, Maximum) else None for own in self._members.values()]

    @property
    def _failed(self) -> list[Any]:
        return [label for label, own in self._members.items() if isinstance(own, DataError)]

    def _filter_of(self, label: Any) -> Filter:
        return self._member(label).filter

    def _member(self, label: Any) -> Maximum:
        self._problem.position_of(label)
        if isinstance(own := self._members[label], DataError):
            raise DataError(f"{unit_prefix(label)}There is no estimate. {own}")
        return own

    def unit(self, label: Any) -> Maximum:
        own, doubts = self._member(label), self._doubts([label])[label]
        return dataclasses.replace(own, warnings=(*own.warnings, *doubts)) if doubts else own

    def _doubts(self, labels: Iterable[Any]) -> dict[Any, list[str]]:
        with reporting("standard_errors"), precision(self._problem.dtype), phase("checks"):
            return {x: own._peak.doubts() for x in labels if isinstance(own := self._members[x], Maximum)}

    @functools.cached_property
    def _tested(self) -> list[Maximum | None]:
        """The series, once the warnings about their standard errors have been given."""
        for message in abridged(labelled(self._doubts(self._members)), "Each is in .unit(label).warnings."):
            warn(message)
        return self._each

    @property
    def units(self) -> pd.DataFrame:
        """A row for each series: its log-likelihood, whether it converged, and its number of warnings."""
        rows = [(x.log_likelihood, x.converged, len(x.warnings)) if x else (-np.inf, False, 1) for x in self._each]
        labels = pd.Index(list(self._members), name=self._problem.unit, tupleize_cols=False)
        return pd.DataFrame(rows, labels, ["log_likelihood", "converged", "warnings"])

    @functools.cached_property
    def runs(self) -> tuple[OptimiserRun, ...]:
        """Run k joins the k-th runs of all the series. A series that needed fewer repeats its last."""
        return tuple(
            _joint_run(self._problem, [own.runs[min(k, len(own.runs) - 1)] if own else None for own in self._each])
            for k in range(max(len(own.runs) for own in self._each if own))
        )

    @functools.cached_property
    def _estimates(self) -> Params:
        return stacked(self._problem, [own._estimates if own else None for own in self._each])

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        return stacked(self._problem, [own.standard_errors if own else None for own in self._tested])

    @property
    def covariance(self) -> pd.DataFrame:
        own, count, labels = unit_names(self._problem.graph), len(self._members), self._labels
        places, first = [], 0
        for name, values in self._estimates.items():
            numbers = first + np.arange(values.size)
            places.append(numbers.reshape(count, -1) if name in own else np.tile(numbers, (count, 1)))
            first += values.size
        matrix = np.zeros((len(labels), len(labels)))
        for member, where in zip(self._tested, np.hstack(places), strict=True):
            matrix[np.ix_(where, where)] = member._linearised[1] if member else np.nan
        return pd.DataFrame(matrix, labels, labels)

    @public_call
    def profile(self, name: str, probability: float = 0.95, *, progress: bool | None = None) -> Profile:
        raise MethodError(f"Each series has its own parameters. Use .unit(label).profile({name!r}).")

    def __repr__(self) -> str:
        converged = int(self.units["converged"].sum())
        lines = self._heading(f"the sum over {len(self._members)} separate series, of which {converged} converged")
        if self._peak.target.size * len(self._members) <= LISTED:
            lines.append(printable(self.summary(), 5).to_string())
        return "\n".join([*lines, *abridged(self.warnings)])
