"""The first attempt of `ssm.maximize` where the noise is Gaussian: the Laplace approximation finds the peaks."""

import dataclasses

import numpy as np

from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import substream, substreams
from ssmppl._src.parameters.estimators.corrected import corrected_peaks, has_even_weights, uncorrected
from ssmppl._src.parameters.estimators.surface import REPLICATES, FinishedRun, Surface
from ssmppl._src.plan.costs import filter_cost
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.steering import Steered, steer
from ssmppl._src.plan.target import Target, noise_variance, replicates
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.importance import Importance
from ssmppl._src.states.filters.particle import Bootstrap, Default, ParticleFilter
from ssmppl._src.states.filters.twisted import Twisted

_RIVAL = 3.0
"""A peak of the approximation that is lower than the best by more than this is not corrected."""
_VALUE_ERROR = 0.05
"""The Monte Carlo error that is aimed for in the log-likelihood at the estimate."""
_RESPONSE_RUNS, _RESPONSE_VARIANCE = 400, 0.5
"""About how many runs of a filter a response surface and its checks take, and the variance that each should have."""
_NEARLY_EXACT = 1.0
"""If one path's weight has no more variance than this, as where a variance vanishes, they serve a response surface."""
_STEERING, _PATHS, _PILOTS, _END_VALUES = range(4)


def _with_variance(method: Filter, variance: float, wanted: float, most: int) -> Filter:
    if not (isinstance(method, ParticleFilter) and method.tunable and variance > wanted):
        return method
    return method.with_particles(Default(int(min(method.particles * 2 ** np.ceil(np.log2(variance / wanted)), most))))


def _peaks(target: Target, starts: list[np.ndarray | None] | None, stream: Stream) -> Steered | None:
    """The peak from each of the user's starts, or else those that may be the highest."""
    found = []
    for number, start in enumerate(starts or [None]):
        if (own := steer(target, substream(stream, number), start, posterior=False)) is None:
            return None
        found.append(own)
    best = max(found, key=lambda own: own.peaks[0].value)
    rivals = [peak for peak in best.peaks if peak.value > best.peaks[0].value - _RIVAL]
    return best._replace(peaks=[own.peaks[0] for own in found] if starts else rivals)


def _resampling_filter(problem: Problem, target: Target, position: np.ndarray, stream: Stream) -> Filter:
    """The bootstrap filter if it is accurate enough and cheaper than trying others, and otherwise by pilot runs."""
    plain, rows, (trying, choosing) = Bootstrap(), target.rows.number.size, substreams(stream, 2)
    costs = [filter_cost(method, target.graph, rows) for method in (plain, Twisted())]
    cheap = costs[0].job(plain.particles, _RESPONSE_RUNS) < 2 * sum(cost.compiling for cost in costs)
    if cheap and noise_variance(replicates(target.using(plain), position, trying, 12)) < _RESPONSE_VARIANCE:
        return plain
    at = Start(position, 0.0, np.ones(target.size))
    plan = plan_filter(problem, None, target.parameters.fixed, choosing, [at], runs=_RESPONSE_RUNS)
    for trial in plan.trials:
        if isinstance(plan.filter, ParticleFilter) and trial.filter == plan.filter.with_particles(
            trial.filter.particles
        ):
            return _with_variance(trial.filter, trial.variance, _RESPONSE_VARIANCE, 4 * plan.filter.particles)
    return plan.filter


def steered_runs(
    problem: Problem, target: Target, requested: Filter | None, starts: list[np.ndarray | None] | None, stream: Stream
) -> tuple[Target, list[FinishedRun]] | None:
    """The target with an unbiased filter, and the runs. A run that has no curvature is yet to be refined."""
    if (steered := _peaks(target, starts, substream(stream, _STEERING))) is None:
        return None
    requested = None if isinstance(requested, Importance) and requested.tunable else requested
    weighs = requested is None or isinstance(requested, Importance)
    runs = corrected_peaks(steered, substream(stream, _PATHS)) if weighs else None
    best = max(steered.peaks, key=lambda peak: peak.value)
    even = (
        weighs
        and not runs
        and steered.target
        and has_even_weights(steered.target, best, substream(stream, _PATHS), _NEARLY_EXACT)
    )
    if steered.target and (runs or even):
        enough = _with_variance(steered.target.filter, steered.variance, REPLICATES * _VALUE_ERROR**2, 1024)
        target = steered.target.using(requested or enough)
    else:
        method = requested or _resampling_filter(problem, target, best.position, substream(stream, _PILOTS))
        target = dataclasses.replace(target, filter=method)
    surface, runs = (
        Surface(target, substream(stream, _END_VALUES)),
        runs or [uncorrected(*peak[:2]) for peak in steered.peaks],
    )
    return target, [FinishedRun(run.positions[0], run, surface.log_likelihood(run.position)) for run in runs]
