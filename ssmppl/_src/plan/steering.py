"""Finding the peak of a posterior or a likelihood by the Laplace approximation, and testing how close that is.

The approximation only steers. What is reported comes from the unbiased filter that it guides.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import host_generator, host_seeds, substream
from ssmppl._src.lowering.importance import GROUP
from ssmppl._src.lowering.laplace import MOST_PASSES, OFF_CENTRE, ByRow
from ssmppl._src.plan.climbing import LaplacePeak, laplace_peaks
from ssmppl._src.plan.guided import NEARBY, Approximated, approximated, cold_plans, in_lanes, lane_count
from ssmppl._src.plan.scales import bounded
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.target import Target, noise_variance
from ssmppl._src.states.filters.importance import Importance
from ssmppl._src.states.filters.laplace import Laplace
from ssmppl._src.states.filters.particle import Default
from ssmppl._src.states.scores.conditions import gradient_obstacle

_CHECKED = 32
"""The number of positions near the peaks at which the approximation is tested."""
_ENOUGH_VARIANCE, _MOST_VARIANCE, _MOST_PATHS = 0.5, 1.0, 64
"""The paths are doubled until the log-likelihood has the first variance. If the most still leave more than the second,
resampling pays. Volatility needs 8 paths on 945 rows, two factors of it need 32 on 500, and Ricker growth fails."""
_CANDIDATE_STREAM, _CHECK_STREAM, _PATH_STREAM = range(3)


class Steered(NamedTuple):
    peaks: list[LaplacePeak]
    """The highest comes first."""
    target: Target | None
    """With enough paths, or None if importance sampling is too noisy, as it is on a long series."""
    variance: float
    """That of the log-likelihood estimate, with so many paths."""

    def starts(self, count: int) -> list[Start]:
        """The peaks in turn."""
        peaks = [self.peaks[i % len(self.peaks)] for i in range(count)]
        return [Start(peak.position, peak.value, np.linalg.norm(peak.factor, axis=1), peak.factor) for peak in peaks]


def can_steer(target: Target) -> bool:
    parameters = target.parameters
    if (
        parameters.units
        or parameters.jumps
        or target.penalised
        or (parameters.angles.any() and not parameters.periodic)
    ):
        return False
    return not (Importance().refusal(target.graph) or gradient_obstacle(target.graph, parameters.free, Laplace()))


def _around(target: Target, peaks: list[LaplacePeak], generator: np.random.Generator) -> np.ndarray:
    """Draws from the Gaussians at the peaks in turn. No log or logit moves far, since it may be a flat direction."""
    own = [peaks[i % len(peaks)] for i in range(_CHECKED)]
    moves = np.array([peak.factor @ generator.standard_normal(target.size) for peak in own])
    longest = np.max(np.abs(moves), 1, initial=0.0, where=bounded(target.parameters), keepdims=True)
    return np.array([peak.position for peak in own]) + moves / np.maximum(longest / 2, 1.0)


def _has_one_mode(target: Target, positions: np.ndarray, near: Approximated, generator: np.random.Generator) -> bool:
    """Whether searches from other paths end at the same modes as those from the peak's.

    A quarter start as a lone run of the filter does, and must get there. The rest start at draws from the prior.
    """
    plans, drawn = (
        in_lanes(cold_plans(target, OFF_CENTRE), np.zeros(len(positions), int)),
        np.arange(len(positions)) % 4 > 0,
    )
    for noise in plans.path.noises:
        noise[..., drawn] = generator.standard_normal(noise[..., drawn].shape)
    far = approximated(target, positions, plans, np.arange(len(positions)), NEARBY._replace(passes=MOST_PASSES))
    first, later = ByRow(*(np.abs(a - b) for a, b in zip(near.plan.path.noises, far.plan.path.noises, strict=True)))
    same = np.maximum(first.max(0, initial=0.0), later.max((0, 1), initial=0.0)) < 0.1
    arrived = np.isfinite(far.laplace)
    return bool(np.where(arrived, same, drawn)[np.isfinite(near.laplace)].all())


def steer(target: Target, stream: Stream, given: np.ndarray | None = None, posterior: bool = True) -> Steered | None:
    """Climb the Laplace approximation of the posterior, or of the likelihood, and test it around the peak.

    The climbs begin at `given`, except where it is NaN. The result is None if the approximation does not exist, or if
    the path has several modes, since it then ignores all but one.
    """
    if not can_steer(target):
        return None
    with phase("search", method=Laplace()):
        if not (peaks := laplace_peaks(target, substream(stream, _CANDIDATE_STREAM), given, posterior)):
            return None
        generator, plan = host_generator(substream(stream, _CHECK_STREAM)), peaks[0].plan
        positions = _around(target, peaks, generator)
        near = approximated(target, positions, plan, 0, NEARBY)
        found = np.isfinite(near.laplace)
        if found.mean() < 0.75 or not _has_one_mode(target, positions, near, generator):
            return None

        paths, repeated = GROUP, np.tile(positions, (2, 1))
        while True:
            seeds = host_seeds(substream(stream, _PATH_STREAM), paths, len(repeated))
            one, other = approximated(target, repeated, plan, 0, NEARBY, paths, seeds).estimate.reshape(2, -1)[:, found]
            with np.errstate(invalid="ignore"):
                variance = noise_variance(one - other) / 2
            if variance <= _ENOUGH_VARIANCE or paths >= _MOST_PATHS or variance > _MOST_VARIANCE * _MOST_PATHS / paths:
                break
            paths *= 2
    if variance > _MOST_VARIANCE or found.mean() < 0.95:
        return Steered(peaks, None, variance)
    start = jax.device_put(in_lanes(plan, np.zeros(lane_count(target), int)))
    return Steered(peaks, dataclasses.replace(target, start=start).using(Importance(Default(paths))), variance)
