"""The peak of the Laplace approximation, corrected by importance sampling (Durbin and Koopman, 1997).

With common random numbers, the log of the unbiased estimate is a smooth function that differs little from the
approximation. Newton's method on it, from the approximate peak, gives the peak and the curvature of the true
likelihood. Leaving out each group of paths in turn tells their Monte Carlo errors.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import current_precision, host_seeds, substream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.laplace import Effort
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation
from ssmppl._src.parameters.estimators.curvature import Curvature
from ssmppl._src.parameters.estimators.surface import Surface
from ssmppl._src.plan.guided import NEARBY, approximated, lane_count
from ssmppl._src.plan.scales import bounded
from ssmppl._src.plan.steering import LaplacePeak, Steered, steer
from ssmppl._src.plan.target import Target, noise_variance
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.importance import Importance
from ssmppl._src.states.filters.laplace import Laplace
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.scores.conditions import gradient_refusal

_STEP, _ARRIVED, _LONGEST_STEP = 0.25, 0.1, 1.5
"""In standard errors: the differences, a step after which the curvature need not be measured again, and any step."""
_PEAK_ERROR, _LENGTH_ERROR = 0.05, 0.04
"""The Monte Carlo errors that are aimed for: of each element in standard errors, and of those relatively. With the
most paths, twice as much is accepted."""
_WIDEST = 3.0
"""A log or a logit with a larger standard error is near the edge of its range, where Newton's method does not apply."""
_EVEN, _VERY_EVEN, _SMALL_CORRECTION = 12.0, 3.0, 0.5
"""The most that the variance of the log estimate, times its paths, may be. Beyond it the weights have a heavy tail,
which biases the derivatives by more than their measured errors. The second limit is for a correction of more than so
many standard errors. Daily volatility has about 4, and sparse counts with a strong signal have 50 or more."""
_ROUNDS, _MOST_PATHS = 10, 1024
_STEERING, _PATHS, _RESPONSE = range(3)


class _Differences(NamedTuple):
    """In the coordinates of a basis. The first axis is for all the groups of paths, and then for all but each."""

    value: float
    gradients: np.ndarray
    informations: np.ndarray


def _differences(
    target: Target, peak: LaplacePeak, position: np.ndarray, basis: np.ndarray, paths: int, stream: Stream
) -> _Differences:
    size, (first, second) = target.size, np.triu_indices(target.size, 1)
    moves = _STEP * np.vstack([np.eye(size), np.eye(size)[first] + np.eye(size)[second]]) @ basis.T
    points = position + np.vstack([0 * position, moves, -moves])
    groups = int(np.clip(3 * lane_count(target) // len(points), 4, 16))
    seeds = np.repeat(host_seeds(stream, 0, groups), len(points), 0)
    effort = Effort(float(np.finfo(current_precision()).eps) ** 0.5, 40)
    found = approximated(target, np.tile(points, (groups, 1)), peak.plan, 0, effort, paths, seeds)
    estimates = np.where(np.isfinite(found.laplace), found.estimate, np.nan).astype(float).reshape(groups, -1)
    values = np.array([logsumexp(own, 0) for own in (estimates, *(np.delete(estimates, i, 0) for i in range(groups)))])
    up, down = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    bends, informations = -(up + down) / _STEP**2, np.zeros((len(values), size, size))
    informations[:, range(size), range(size)] = bends[:, :size]
    informations[:, first, second] = informations[:, second, first] = (
        bends[:, size:] - bends[:, first] - bends[:, second]
    ) / 2
    return _Differences(values[0, 0] - np.log(groups), (up - down)[:, :size] / (2 * _STEP), informations)


def has_even_weights(target: Target, peak: LaplacePeak, stream: Stream, most: float = _EVEN) -> bool:
    count = paths = 64
    seeds = host_seeds(stream, 1, count)
    found = approximated(target, np.tile(peak.position, (count, 1)), peak.plan, 0, NEARBY, paths, seeds)
    return paths * noise_variance(found.estimate) <= most


def _jackknife(values: np.ndarray) -> np.ndarray:
    return np.sqrt((len(values) - 2) * np.var(values[1:], axis=0))


@np.errstate(all="ignore")
def corrected(target: Target, peak: LaplacePeak, stream: Stream) -> Optimisation | None:
    """None unless the correction is smooth, and can be measured closely. The target's filter is `Importance`."""
    assert isinstance(target.filter, Importance)
    if not (peak.regular and has_even_weights(target, peak, stream)):
        return None
    position, basis, paths = peak.position, peak.factor, min(4 * int(target.filter.particles), _MOST_PATHS)
    logs, positions, values = bounded(target.parameters), [], []
    for _ in range(_ROUNDS):
        if np.max(np.linalg.norm(basis, axis=1)[logs], initial=0.0) > _WIDEST:
            return None
        value, gradients, informations = _differences(target, peak, position, basis, paths, stream)
        if not np.isfinite(informations).all():
            return None
        excess, curvatures = np.inf, np.linalg.eigvalsh(informations)
        if curvatures.min() > 0:
            inverses = np.linalg.inv(informations)
            steps, errors = (inverses @ gradients[..., None])[..., 0], np.sqrt(np.sum(basis @ inverses * basis, -1))
            excess = max(
                np.max(_jackknife(steps @ basis.T) / errors[0]) / _PEAK_ERROR,
                np.max(_jackknife(np.log(errors))) / _LENGTH_ERROR,
            )
        if curvatures[0, 0] > 0 and excess < 8:
            positions.append(position)
            values.append(value)
            length = np.sqrt(steps[0] @ gradients[0])
            position = position + basis @ steps[0] / max(length / _LONGEST_STEP, 1)
            basis = basis @ np.linalg.cholesky(inverses[0])
            if length > max(_ARRIVED, 2 * excess * _PEAK_ERROR):
                continue
            if excess < (1 if paths < _MOST_PATHS else 2):
                small = np.linalg.norm(np.linalg.solve(peak.factor, position - peak.position)) < _SMALL_CORRECTION
                if not (small or has_even_weights(target, peak._replace(position=position), stream, _VERY_EVEN)):
                    return None
                widths = errors[0] / np.linalg.norm(np.linalg.inv(basis / errors[0][:, None]), axis=0)
                curvature = Curvature(widths, logs & False, basis, logs | True, 0 * position, {}, 0.0)
                trace = np.array([*positions, position]), np.array([*values, value + length**2 / 2])
                return Optimisation(position, *trace, curvature)
        if paths == _MOST_PATHS or _jackknife(curvatures[:, 0]) < -curvatures[0, 0] / 4:
            return None
        paths = int(min(paths * 2 ** np.ceil(np.log2(min(1.5 * excess**2, 8))), _MOST_PATHS))
    return None


def corrected_peaks(steered: Steered, stream: Stream) -> list[Optimisation] | None:
    """A run from each peak, or None if any has no correction."""
    runs = []
    with phase("correction", method=steered.target and steered.target.filter):
        for peak in steered.peaks:
            if steered.target is None or (run := corrected(steered.target, peak, stream)) is None:
                return None
            runs.append(run)
    return runs


def uncorrected(position: np.ndarray, value: float) -> Optimisation:
    return Optimisation(position, position[None], np.array([value]))


@dataclasses.dataclass(frozen=True)
class CorrectedLaplace(Estimator):
    """Climb the Laplace approximation, and then move to the peak of the true likelihood by an unbiased filter.

    With `filters.Importance` that is by Newton's method with common random numbers. With another filter, or where
    the weights vary too much, it is by a response surface.
    """

    remedy: ClassVar[str] = "Give it more particles, or use estimators.Newton() or estimators.IF2()."
    is_refined: ClassVar[bool] = True

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        graph = parameters.graph
        if not isinstance(method, ParticleFilter):
            return f"its correction needs a particle filter, not filters.{type(method).__name__}()"
        if parameters.units:
            return "it takes one series, not a panel"
        return Importance().refusal(graph) or gradient_refusal(graph, parameters.free, Laplace())

    def default_filter(self, graph: Graph) -> Filter:
        return Importance()

    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Optimisation:
        if steered := steer(target, substream(stream, _STEERING), start, posterior=False):
            start, best = steered.peaks[0].position, steered._replace(peaks=steered.peaks[:1])
            if isinstance(target.filter, Importance) and (runs := corrected_peaks(best, substream(stream, _PATHS))):
                return runs[0]
        return uncorrected(Surface(target, substream(stream, _RESPONSE)).refined(start)[0], np.nan)
