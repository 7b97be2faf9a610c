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
from ssmppl._src.lowering.laplace import OFF_CENTRE, Effort
from ssmppl._src.lowering.noise_path import guided_positions
from ssmppl._src.plan.climbing import LaplacePeak, laplace_peaks
from ssmppl._src.plan.guided import NEARBY, Approximated, Guidance, approximated, cold_plans, in_lanes, lane_count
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
_EDGE, _FAR_BELOW = 6.0, 40.0
"""The approximation is tested out to where the log density has fallen by the first, plus half the number of parameters.
Where it has fallen by the second, a sampler does not wait for the mode."""
_RAY_LENGTHS = 2.0 ** np.arange(1, 6)
_LOOSE = 0.01
"""The weight of the prior with which a path follows even the outliers of a heavy-tailed observation."""
_EVEN, _EVEN_AT_EDGES = 0.3, 0.25
"""Unless the path's density is log-concave, four estimates at one position may differ by at most the first, plus the
second times the fall from the peak. A renewal model and a fishery pass, and Student's t errors with an outlier do not.
"""
_CANDIDATE_STREAM, _CHECK_STREAM, _PATH_STREAM, _SHOULDER_STREAM = range(4)


class Steered(NamedTuple):
    peaks: list[LaplacePeak]
    """The highest comes first."""
    target: Target | None
    """With enough paths, or None if importance sampling is unreliable, or too noisy as on a long series."""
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


def _limited(target: Target, moves: np.ndarray, most: float) -> np.ndarray:
    """The moves, shortened so that no log or logit changes by more than `most`. It may be a flat direction."""
    longest = np.max(np.abs(moves), -1, initial=0.0, where=bounded(target.parameters), keepdims=True)
    return moves / np.maximum(longest / most, 1.0)


def _around(target: Target, peaks: list[LaplacePeak], generator: np.random.Generator) -> np.ndarray:
    """Draws from the Gaussians at the peaks in turn."""
    own = [peaks[i % len(peaks)] for i in range(_CHECKED)]
    moves = np.array([peak.factor @ generator.standard_normal(target.size) for peak in own])
    return np.array([peak.position for peak in own]) + _limited(target, moves, 2.0)


class _Audit(NamedTuple):
    """Searches for the mode of the path at positions near the peaks."""

    target: Target
    peaks: list[LaplacePeak]
    posterior: bool

    @property
    def effort(self) -> Effort:
        return NEARBY._replace(floor=self.peaks[0].value - _FAR_BELOW if self.posterior else -np.inf)

    def from_peak(self, positions: np.ndarray, paths: int = 0, seeds: np.ndarray | None = None) -> Approximated:
        return approximated(self.target, positions, self.peaks[0].plan, 0, self.effort, paths, seeds)

    def falls(self, found: Approximated) -> np.ndarray:
        """How far the log density is below the peak's, or at least may be."""
        values = np.where(np.isfinite(found.laplace), found.laplace, found.log_density)
        return self.peaks[0].value - values - (found.log_prior if self.posterior else 0.0)

    def matters(self, found: Approximated) -> np.ndarray:
        return self.falls(found) < _EDGE + self.target.size / 2

    def edges(self) -> np.ndarray:
        """The furthest point that matters, up and down each parameter. The curvature may not tell how far it is."""
        peak, size = self.peaks[0], self.target.size
        rays = peak.factor @ (peak.factor.T / np.linalg.norm(peak.factor, axis=1))
        moves = np.vstack([rays.T, -rays.T])[:, None] * _RAY_LENGTHS[:, None]
        points = peak.position + _limited(self.target, moves, 4.0 if self.posterior else 2.0)
        inside = self.matters(self.from_peak(points.reshape(-1, size))).reshape(2 * size, -1)
        return np.array([ray[flags][-1] for ray, flags in zip(points, inside, strict=True) if flags.any()]).reshape(
            -1, size
        )

    def from_elsewhere(self, positions: np.ndarray, generator: np.random.Generator) -> list[Approximated]:
        """From draws of the prior, from a path that follows the data, and from where a lone run starts."""
        target, each = self.target, np.arange(len(positions))
        cold = cold_plans(target, OFF_CENTRE)
        drawn = in_lanes(cold, 0 * each)
        for noise in drawn.path.noises:
            noise[...] = generator.standard_normal(noise.shape)
        found = [approximated(target, positions, drawn, each, NEARBY)]
        if found[0].concave.all():
            return found
        loose = approximated(target, positions, self.peaks[0].plan, 0, Effort(0.1, 30, stiffness=_LOOSE)).plan
        return [
            *found,
            approximated(target, positions, loose, each, NEARBY),
            approximated(target, positions, cold, 0, NEARBY),
        ]

    def apart(self, near: Approximated, far: Approximated) -> np.ndarray:
        """Where two modes were found that lie more than a standard deviation of the approximation apart."""
        (ours, policies), theirs, graph = near.plan, far.plan.path, self.target.graph
        changes = [ours.states[name].astype(float) - theirs.states[name] for name in graph.state]
        states = np.concatenate([x.reshape(len(x), -1, x.shape[-1]) for x in changes], 1)[
            :-1, list(guided_positions(graph))
        ]
        with np.errstate(all="ignore"):
            later = ours.noises.later - theirs.noises.later + np.einsum("tijl,tjl->til", policies.later.gain, states)
            first = np.einsum("ijl,il->jl", policies.first.factor, ours.noises.first - theirs.noises.first)
            squares = np.sum(first**2, 0) + np.sum(
                np.einsum("tijl,til->tjl", policies.later.factor, later) ** 2, (0, 1)
            )
        return np.isfinite(near.laplace + far.laplace) & (squares > 1)

    def errors(self, positions: np.ndarray, paths: int, stream: Stream, runs: int) -> np.ndarray:
        """Estimates of the log-likelihood less the Laplace approximation, shaped (run, position)."""
        found = self.from_peak(np.tile(positions, (runs, 1)), paths, host_seeds(stream, paths, runs * len(positions)))
        with np.errstate(invalid="ignore"):
            return (found.estimate - found.laplace).reshape(runs, -1)


def _enough_paths(audit: _Audit, positions: np.ndarray, stream: Stream) -> tuple[int, float]:
    """The number of paths, and the variance of the log-likelihood estimate with so many."""
    paths = GROUP
    while True:
        with np.errstate(invalid="ignore"):
            variance = noise_variance(np.subtract(*audit.errors(positions, paths, stream, 2))) / 2
        if variance <= _ENOUGH_VARIANCE or paths >= _MOST_PATHS or variance > _MOST_VARIANCE * _MOST_PATHS / paths:
            return paths, variance
        paths *= 2


def steer(target: Target, stream: Stream, given: np.ndarray | None = None, posterior: bool = True) -> Steered | None:
    """Climb the Laplace approximation of the posterior, or of the likelihood, and test it out to the edges.

    The climbs begin at `given`, except where it is NaN. The result is None if the approximation does not exist, or if
    the path has several modes, since it then ignores all but one.
    """
    if not can_steer(target):
        return None
    with phase("search", method=Laplace()):
        if not (peaks := laplace_peaks(target, substream(stream, _CANDIDATE_STREAM), given, posterior)):
            return None
        audit, generator = _Audit(target, peaks, posterior), host_generator(substream(stream, _CHECK_STREAM))
        positions = np.vstack([_around(target, peaks, generator), audit.edges()])
        near = audit.from_peak(positions)
        found, matters = np.isfinite(near.laplace), audit.matters(near)
        if not (bulk := positions[:_CHECKED][found[:_CHECKED]]).size or not matters.any():
            return None
        near, positions = in_lanes(near, np.flatnonzero(matters)), positions[matters]
        others = audit.from_elsewhere(positions, generator)
        if any(audit.apart(near, far).any() for far in others):
            return None

        paths, variance = _enough_paths(audit, bulk, substream(stream, _PATH_STREAM))
        close = variance <= _MOST_VARIANCE and found[matters].all()
        if close and not others[0].concave.all():
            # A shoulder of the path's law would give large weights too rarely for a variance to show them.
            from_prior, _, lone = (np.isfinite(far.laplace) for far in others)
            errors = audit.errors(positions, GROUP, substream(stream, _SHOULDER_STREAM), 4)
            even = np.ptp(errors, axis=0) < _EVEN + _EVEN_AT_EDGES * np.maximum(audit.falls(near), 0.0)
            close = lone.all() and from_prior.mean() > 1 / 3 and even.all()
    if not close:
        return Steered(peaks, None, variance)
    plan = jax.device_put(in_lanes(peaks[0].plan, np.zeros(lane_count(target), int)))
    guided = dataclasses.replace(target, start=Guidance(plan, np.float64(audit.effort.floor)))
    return Steered(peaks, guided.using(Importance(Default(paths))), variance)
