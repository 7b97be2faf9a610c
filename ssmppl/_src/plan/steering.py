"""Finding the peak of a posterior or a likelihood by the Laplace approximation, and testing how close that is.

The approximation only steers. What is reported comes from the unbiased filter that it guides.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ssmppl._src.core.numerics.bfgs import Ascent, Points, ascend
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import host_generator, host_seeds, substream
from ssmppl._src.lowering.importance import GROUP
from ssmppl._src.lowering.laplace import MOST_PASSES, OFF_CENTRE, ByRow, Effort, PathPlan
from ssmppl._src.plan.guided import NEARBY, Approximated, approximated, cold_plans, in_lanes, lane_count
from ssmppl._src.plan.scales import bounded
from ssmppl._src.plan.search import Start, starting_points
from ssmppl._src.plan.target import Target, noise_variance
from ssmppl._src.states.filters.importance import Importance
from ssmppl._src.states.filters.laplace import Laplace
from ssmppl._src.states.filters.particle import Default
from ssmppl._src.states.scores.conditions import gradient_obstacle

_CANDIDATES, _CHECKED = 32, 32
"""The number of points from the prior that are tried at a time, and of those near the peak at which paths are drawn."""
_RUNS, _MOST_ITERATIONS = 4, 100
_NEGLIGIBLE = 12.0
"""A peak that is so much lower than the best is dropped."""
_ENOUGH_VARIANCE, _MOST_VARIANCE, _MOST_PATHS = 0.5, 1.0, 64
"""The paths are doubled until the log-likelihood has the first variance. If the most still leave more than the second,
resampling pays. Volatility needs 8 paths on 945 rows, two factors of it need 32 on 500, and Ricker growth fails."""
_CANDIDATE_STREAM, _CHECK_STREAM, _PATH_STREAM = range(3)


class LaplacePeak(NamedTuple):
    position: np.ndarray
    value: float
    """The Laplace log-likelihood, plus the log prior for a posterior."""
    factor: np.ndarray
    """The lower Cholesky factor of the inverse of minus the Hessian."""
    regular: bool
    """Whether the climb converged to a strict maximum. If not, `factor` is only a rough scale."""
    plan: PathPlan
    """In one lane."""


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


class _Surface:
    """The approximation as a function for BFGS. Each run's searches start from the mode at its best point so far.

    The gradient is from central differences, which are lanes of one batch, so that nothing more is compiled. Their
    second differences tell each element's scale, and the steps follow that.
    """

    def __init__(self, target: Target, posterior: bool, scales: np.ndarray) -> None:
        self.target, self.posterior, self.longest = target, posterior, 0.1 * scales
        self.eps = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
        self.effort = Effort(self.eps**0.8, 40)

    def values(self, found: Approximated) -> np.ndarray:
        values = found.laplace.astype(float) + (found.log_prior if self.posterior else 0.0)
        return np.where(np.isfinite(found.log_prior + values), values, -np.inf)

    def bend(self, value: np.ndarray | float) -> np.ndarray:
        """A second difference that is far above the rounding error of such a value, and otherwise small."""
        return np.maximum(1e-4, 1e3 * self.eps * np.abs(np.nan_to_num(value, neginf=0.0)))

    def begin(self, positions: np.ndarray, plans: PathPlan) -> tuple[Points, np.ndarray]:
        """The runs' first points, and a basis for each."""
        self.plans, self.best = plans, np.full(len(positions), -np.inf)
        self.steps = np.tile(self.longest / 100, (len(positions), 1))
        self.widths = np.tile(10 * self.longest, (len(positions), 1))
        return Points(positions, *self(np.arange(len(positions)), positions)), self.widths[:, None] * np.eye(
            self.target.size
        )

    def __call__(self, runs: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(runs) * (2 * self.target.size + 1) <= lane_count(self.target):
            return self._with_gradients(runs, positions, in_lanes(self.plans, runs))
        # The long search is made once for each run, and a point that is no better needs no gradient.
        found = approximated(self.target, positions, self.plans, runs, self.effort)
        values, gradients = self.values(found), np.zeros_like(positions)
        if len(up := np.flatnonzero(values > self.best[runs] - self.bend(values))):
            values[up], gradients[up] = self._with_gradients(runs[up], positions[up], in_lanes(found.plan, up))
        return values, gradients

    def _with_gradients(
        self, runs: np.ndarray, positions: np.ndarray, plans: PathPlan, tries: int = 8
    ) -> tuple[np.ndarray, np.ndarray]:
        size, steps = self.target.size, self.steps[runs]
        pattern, origins = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]), np.arange(len(runs))
        points = (positions[:, None] + steps[:, None] * pattern).reshape(-1, size)
        found = approximated(self.target, points, plans, np.repeat(origins, len(pattern)), self.effort)
        values = self.values(found).reshape(len(runs), -1)
        centre, up, down = values[:, 0], values[:, 1 : size + 1], values[:, size + 1 :]
        with np.errstate(all="ignore"):
            gradients, bends = (up - down) / (2 * steps), np.abs(up + down - 2 * centre[:, None])
            ratios = np.nan_to_num(bends / self.bend(centre)[:, None], nan=1e4, posinf=1e4)
            wanted = np.minimum(steps * np.clip(ratios**-0.5, 1e-3, 30.0), self.longest)
            widths = np.fmin(steps / np.sqrt(bends), 10 * self.longest)
        better = (centre >= self.best[runs]) & np.isfinite(centre)
        for i in np.flatnonzero(better):
            self.best[runs[i]], self.steps[runs[i]], self.widths[runs[i]] = centre[i], wanted[i], widths[i]
            for kept, new in zip(jax.tree.leaves(self.plans), jax.tree.leaves(found.plan), strict=True):
                kept[..., runs[i]] = new[..., i * len(pattern)]
        if tries and (again := better & (np.abs(np.log(wanted / steps)) > np.log(25)).any(1)).any():
            own = runs[again]
            centre[again], gradients[again] = self._with_gradients(
                own, positions[again], in_lanes(self.plans, own), tries - 1
            )
        return centre, gradients

    def peak(self, run: int, ascent: Ascent) -> LaplacePeak:
        """The end of a run, with the Hessian from differences along its basis."""
        position, basis, size = ascent.positions[-1], ascent.basis, self.target.size
        step, (first, second) = 10 * np.sqrt(self.bend(ascent.values[-1])), np.triu_indices(size, 1)
        moves = np.vstack([np.eye(size), np.eye(size)[first] + np.eye(size)[second]]) @ basis.T * min(step, 1.0)
        found = approximated(
            self.target, position + np.vstack([0 * position, moves, -moves]), self.plans, run, self.effort
        )
        values = self.values(found)
        with np.errstate(all="ignore"):
            sides = values[1:].reshape(2, -1)
            bends, slopes = (
                (2 * values[0] - sides.sum(0)) / min(step, 1.0) ** 2,
                (sides[0] - sides[1]) / min(step, 1.0) / 2,
            )
            curvature = np.diag(bends[:size])
            curvature[first, second] = curvature[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
        regular = bool(np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0)
        if regular:
            root = np.linalg.inv(np.linalg.cholesky(curvature))
            basis, regular = basis @ root.T, bool(np.sum((root @ slopes[:size]) ** 2) < 0.1)
        factor = np.linalg.qr(basis.T, mode="r").T
        return LaplacePeak(
            position, float(values[0]), factor * np.sign(np.diag(factor)), regular, in_lanes(found.plan, [0])
        )


def _climbed(target: Target, stream: Stream, given: np.ndarray | None, posterior: bool) -> list[LaplacePeak]:
    """The distinct peaks that are reached from the best of some points from the prior."""
    candidates, prior_scale = starting_points(target.parameters, stream)
    candidates[0] = np.median(candidates[: 2 * _CANDIDATES], 0)
    candidates = candidates if given is None else np.where(np.isnan(given), candidates, given)
    logs = bounded(target.parameters)
    surface, cold = _Surface(target, posterior, np.where(logs, 1.0, prior_scale)), cold_plans(target, OFF_CENTRE)
    for points, passes in zip(np.split(candidates[: 2 * _CANDIDATES], 2), (MOST_PASSES // 5, MOST_PASSES), strict=True):
        points = np.unique(points, axis=0)
        found = approximated(target, points, cold, 0, Effort(0.1, passes))
        values = surface.values(found)
        if len(best := np.argsort(-values)[: min(_RUNS, np.isfinite(values).sum())]):
            break
    else:
        return []
    start, basis = surface.begin(points[best], in_lanes(found.plan, best))
    ascents = ascend(surface, start, basis, logs, _MOST_ITERATIONS, 1e-2 if posterior else 1e-4, surface.eps**0.8)
    peaks: list[LaplacePeak] = []
    for run in np.argsort([-ascent.values[-1] for ascent in ascents]):
        position, value = ascents[run].positions[-1], ascents[run].values[-1]
        known = any(np.linalg.norm(np.linalg.solve(peak.factor, position - peak.position)) < 2 for peak in peaks)
        if value > (peaks[0].value - _NEGLIGIBLE if peaks else -np.inf) and not known:
            peaks.append(surface.peak(run, ascents[run]))
    return [peak for peak in peaks if np.isfinite(peak.value)]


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
        if not (peaks := _climbed(target, substream(stream, _CANDIDATE_STREAM), given, posterior)):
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
