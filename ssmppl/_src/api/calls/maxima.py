"""The steps of `ssm.maximize` from checked arguments to a result, for one likelihood or for many separate ones."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmppl._src.api.calls.first_runs import agree, best_of, first_runs, is_costly
from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.api.calls.short_runs import short_runs
from ssmppl._src.api.calls.starts import runs_from, searched_starts
from ssmppl._src.api.calls.steered_runs import steered_runs
from ssmppl._src.api.results.convergence import Verdict, judged, zero_prior_warnings
from ssmppl._src.api.results.degeneracy import exact_fit
from ssmppl._src.api.results.filter_runs import filtered_basis_warnings, why_impossible
from ssmppl._src.api.results.maximum import LISTED, Maximum
from ssmppl._src.api.results.misfit import misfit_warnings
from ssmppl._src.api.results.natural import natural, penalty
from ssmppl._src.api.results.peak import Peak
from ssmppl._src.core.errors import DataError
from ssmppl._src.core.numerics.platform import on_cpu
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import substream, substreams
from ssmppl._src.data import panel
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation
from ssmppl._src.parameters.estimators.corrected import CorrectedLaplace
from ssmppl._src.parameters.estimators.iterated import IF2
from ssmppl._src.parameters.estimators.quasi_newton import QuasiNewton
from ssmppl._src.parameters.estimators.surface import FinishedRun, LocalQuadratic, LogLikelihoodEstimate, Surface
from ssmppl._src.plan.choose import for_pilot, forced_plan
from ssmppl._src.plan.cuts import element_of
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.importance import Importance

_CPU_BATCH, _ACCELERATOR_BATCH = 32, 256
"""The number of series whose runs advance together."""


class _MaximizeStream(enum.IntEnum):
    """The children of the random stream of `maximize`. Each separate series has a child of UNITS as its own."""

    STARTS = 0
    PILOTS = 1
    RUNS = 2
    END_VALUES = 3
    CHECKS = 4
    PROFILES = 5
    FIRST_RUNS = 6
    UNITS = 7
    SHORT = 8
    STEERING = 9


class Task(NamedTuple):
    """One likelihood to maximise: that of a series, or of a panel whose series share parameters."""

    problem: Problem
    parameters: Parameters
    given: list[Any]
    """The starts, as `given_starts` makes them."""


def _refined(
    surface: Surface, run: Optimisation, at_end: LogLikelihoodEstimate
) -> tuple[Optimisation, LogLikelihoodEstimate, LocalQuadratic | None]:
    """The run, moved to the peak of a response surface unless the log-likelihood is lower there, as beside a cliff."""
    with phase("response surface"):
        position, quadratic = surface.refined(run.position)
        there = surface.log_likelihood(position)
        if there.value < at_end.value - 2 * np.hypot(there.error, at_end.error):
            again = surface.log_likelihood(run.position)
            if there.value < again.value - 2 * np.hypot(there.error, again.error) or there.value == -np.inf:
                # The peak of a curved ridge can lie a little off it. The shape then still holds for the run's end.
                return run, again, quadratic if there.value > again.value - 1 else None
    return run._replace(position=position), there, quadratic


@dataclasses.dataclass(frozen=True)
class Maximiser:
    estimator: Estimator
    requested: Filter | None
    """The filter, unless pilot runs are to choose it."""
    first: Filter
    """A filter that fits the model and the estimator."""
    prior: bool
    is_default: bool
    """Whether the user has named no estimator."""
    chooses_starts: bool
    stream: Stream
    puts_off: bool = False
    """Whether the standard errors are tested only when they are asked for."""

    def _target(self, task: Task) -> Target:
        problem, method = task.problem, for_pilot(self.first, task.problem.graph)
        rows, length = problem.rows, problem.rows.number.shape[-1]
        if not problem.units and method.has_quick_form(problem.graph, length):
            rows = panel.padded(problem.series.rows, panel.rounded_length(length))
        # A CPU reads NumPy's arrays as they are.
        return Target(task.parameters, rows if on_cpu() else jax.device_put(rows), method, penalised=self.prior)

    def _first_runs(self, targets: Sequence[Target], series: int) -> list[list[FinishedRun]]:
        """With an exact gradient the optimiser needs no search before it. If its runs then agree, that is enough."""
        if not (isinstance(self.estimator, QuasiNewton) and self.chooses_starts and targets[0].size <= LISTED):
            return [[] for _ in targets]
        stream = substream(self.stream, _MaximizeStream.FIRST_RUNS)
        return first_runs(self.estimator, targets, stream, is_costly(targets[0], series))

    def _searched_runs(self, task: Task, target: Target, stream: Stream) -> tuple[Target, list[FinishedRun]]:
        """Runs that begin where a search ends, and the target with the filter that pilot runs have chosen there."""
        problem, parameters, given = task
        needed, pilot = given if self.estimator.from_start else given[:1], dataclasses.replace(target, penalised=False)
        positions = searched_starts(problem, pilot, needed, substream(stream, _MaximizeStream.STARTS))
        at = Start(np.where(parameters.angles, element_of(positions[0]), positions[0]), 0.0, np.ones(parameters.size))
        pilots = substream(stream, _MaximizeStream.PILOTS)
        chosen = plan_filter(problem, self.requested, parameters.fixed, pilots, [at]).filter
        # Pilot runs may select a filter that the estimator cannot use.
        target = dataclasses.replace(
            target, filter=self.first if self.estimator.refusal(parameters, chosen) else chosen
        )
        target = self.estimator.sharing(target)
        streams = (substream(stream, child) for child in (_MaximizeStream.RUNS, _MaximizeStream.END_VALUES))
        return target, runs_from(self.estimator, target, positions * (len(given) // len(needed)), *streams)

    def _best(self, task: Task, surface: Surface, runs: list[FinishedRun], stream: Stream) -> tuple[Peak, Verdict]:
        """The end of the best of these runs, whose value is what was maximised, and the verdict on it."""
        (_, best, at_best), target = best_of(runs), surface.target
        known = None
        if self.estimator.is_refined and not best.curvature and target.size <= LISTED and at_best.value > -np.inf:
            best, at_best, known = _refined(surface, best, at_best)
        elif surface.random and len(runs) > 1:
            # The largest of several noisy estimates is biased upwards, so the log-likelihood is estimated again.
            at_best = surface.log_likelihood(best.position)
        if at_best.value == -np.inf:
            cause = why_impossible(task.problem, target.filter, natural(task.parameters, best.position), stream) or ""
            raise DataError(f"Every run ended where the likelihood is zero. {cause} Try another start=.")
        quadratic = functools.cache(lambda: known or surface.shape(best.position, best.curvature))
        with phase("curvature"):
            known = None if surface.random and target.size > LISTED else quadratic()
        ends = [(run.optimisation, run.at_end) for run in runs]
        profiles = substream(stream, _MaximizeStream.PROFILES)
        peak = Peak(target, best.position, at_best, self.estimator, profiles, quadratic)
        with phase("checks"):
            verdict = judged(task.problem, self.estimator, surface, best, at_best, known, ends)
            if verdict.converged and known:
                test = functools.cache(functools.partial(misfit_warnings, surface, best.position, known, at_best))
                if self.puts_off:
                    return dataclasses.replace(peak, doubts=test), verdict
                verdict.warnings.extend(test())
        return peak, verdict

    def _best_bounded(
        self, task: Task, surface: Surface, runs: list[FinishedRun], stream: Stream
    ) -> tuple[Peak, Verdict]:
        """`_best`, but passing over exact fits if another run has reached a peak.

        The likelihood of regimes with their own variances is always unbounded, and the estimate that is wanted is its
        highest local maximum (Kiefer, 1978).
        """
        peak, verdict = self._best(task, surface, runs, stream)
        if verdict.exact_fit is None or surface.random:
            return peak, verdict
        others = [
            run for run in runs if not exact_fit(surface.target, run.optimisation.position, surface.repeatable, False)
        ]
        if others and (local := self._best(task, surface, others, stream))[1].converged:
            message = (
                f"This is the highest local maximum that was found. Other starts ran to where {verdict.exact_fit}. "
                "Give that noise a prior with a positive lower bound to rule such points out."
            )
            return local[0], Verdict(True, [message, *local[1].warnings])
        return peak, verdict

    def _steered(self, task: Task, target: Target, stream: Stream) -> Maximum | None:
        """By the Laplace approximation, unless that proves too poor to have found the highest peak."""
        asked = isinstance(self.estimator, CorrectedLaplace)
        free = isinstance(self.requested, Importance) or not (self.requested or forced_plan(target.graph))
        if not (asked or (self.is_default and free and target.size <= LISTED)):
            return None
        running, checking = substreams(stream, 2)
        found = steered_runs(task.problem, target, self.requested, None if self.chooses_starts else task.given, running)
        if not found and asked:
            raise DataError(
                "estimators.CorrectedLaplace() cannot work here: the most probable path was not found, or it has "
                "several modes. Leave method out, or use estimators.Newton() or estimators.IF2()."
            )
        if not found:
            return None
        own = self if asked else dataclasses.replace(self, estimator=CorrectedLaplace())
        result = own._reported(task, *found, checking)
        best = best_of(found[1])
        start = best.optimisation.log_likelihoods[0] if best.optimisation.curvature else best.at_end.value
        return result if asked or (result.converged and result.log_likelihood - start < 2 + target.size) else None

    def _result(self, task: Task, target: Target, runs: list[FinishedRun], stream: Stream) -> Maximum:
        if steered := self._steered(task, target, substream(stream, _MaximizeStream.STEERING)):
            return steered
        single = self.chooses_starts or (len(task.given) == 1 and task.given[0] is not None)
        if self.is_default and isinstance(self.estimator, IF2) and single and target.size <= LISTED:
            first = substream(stream, _MaximizeStream.FIRST_RUNS)
            short, runs, agreed = short_runs(target.using(self.first), task.given[0], first)
            if (
                agreed
                and (found := self._reported(task, short, runs, substream(stream, _MaximizeStream.SHORT))).converged
            ):
                return found
            runs = runs if self.chooses_starts else []
        if not agree(runs):
            target, more = self._searched_runs(task, target, stream)
            runs = runs + more
        return self._reported(task, target, runs, stream)

    def _reported(self, task: Task, target: Target, runs: list[FinishedRun], stream: Stream) -> Maximum:
        surface = Surface(target, substream(stream, _MaximizeStream.CHECKS), getattr(self.estimator, "score", None))
        peak, (converged, messages, _) = self._best_bounded(task, surface, runs, stream)
        params = natural(task.parameters, peak.position)
        messages += zero_prior_warnings(task.parameters, peak.position)
        messages += filtered_basis_warnings(task.problem, target.filter, params)
        return Maximum(
            params,
            peak.value.value - penalty(target, peak.position),
            peak.value.error,
            peak.value.value if self.prior else None,
            converged,
            tuple(messages),
            self.estimator,
            target.filter,
            task.problem,
            peak,
            runs,
        )

    def alone(self, task: Task) -> Maximum:
        target = self._target(task)
        return self._result(task, target, self._first_runs([target], 1)[0], self.stream)

    def separately(self, tasks: Sequence[Task]) -> list[Maximum | DataError]:
        """The result of each task, or the reason why it has none. Batches of them share the cores and devices."""

        own = dataclasses.replace(self, puts_off=len(tasks) * tasks[0].parameters.size > LISTED)

        def batch(numbers: range) -> list[Maximum | DataError]:
            targets, results = [self._target(tasks[number]) for number in numbers], []
            for number, target, runs in zip(numbers, targets, self._first_runs(targets, len(tasks)), strict=True):
                found: Maximum | DataError
                try:
                    found = own._result(
                        tasks[number], target, runs, substream(self.stream, _MaximizeStream.UNITS, number)
                    )
                except DataError as error:
                    found = error.with_traceback(None)
                results.append(found)
                bar.update()
            return results

        size = (_CPU_BATCH if on_cpu() else _ACCELERATOR_BATCH) if isinstance(self.estimator, QuasiNewton) else 1
        # The first batch runs alone, or every thread would compile the same programs.
        lead = 1 if on_cpu() else size
        size = min(size, max(-(-len(tasks) // 8), lead))
        later = [range(first, min(first + size, len(tasks))) for first in range(lead, len(tasks), size)]
        with phase("series", len(tasks)) as bar:
            return [one for part in [batch(range(min(lead, len(tasks)))), *in_parallel(batch, later)] for one in part]
