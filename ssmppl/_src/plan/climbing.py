"""The peaks of the Laplace approximation of a posterior or a likelihood.

Gradients and Hessians are central differences between the lanes of a batch, so that nothing more is compiled.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ssmppl._src.core.numerics.bfgs import Ascent, Points, ascend
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.laplace import MOST_PASSES, OFF_CENTRE, Effort, PathPlan
from ssmppl._src.plan.guided import Approximated, approximated, cold_plans, in_lanes, lane_count
from ssmppl._src.plan.scales import bounded
from ssmppl._src.plan.search import starting_points
from ssmppl._src.plan.target import Target

_CANDIDATES = 32
"""The number of points from the prior that are tried at a time."""
_RUNS, _MOST_ITERATIONS = 4, 100
_NEGLIGIBLE = 12.0
"""A peak that is so much lower than the best is dropped."""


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

    def holds(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which points are in the peak's bulk, at about the height that its curvature predicts for them."""
        falls = np.sum(np.linalg.solve(self.factor, (positions - self.position).T) ** 2, 0) / 2
        near = (falls < 4 + 2 * len(self.position)) & (np.abs(self.value - values - falls) < 0.1 + falls / 2)
        return (near & self.regular) | (falls < 2) & (values < self.value + 0.1)


class _Approximation:
    def __init__(self, target: Target, posterior: bool) -> None:
        self.target, self.posterior = target, posterior
        self.eps = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)

    def at(self, positions: np.ndarray, plans: PathPlan, origins: Any, effort: Effort) -> tuple[np.ndarray, PathPlan]:
        found: Approximated = approximated(self.target, positions, plans, origins, effort)
        values = found.laplace.astype(float) + (found.log_prior if self.posterior else 0.0)
        return np.where(np.isfinite(found.log_prior + values), values, -np.inf), found.plan

    def bend(self, value: Any) -> np.ndarray:
        """A second difference that is far above the rounding error of such a value, and otherwise small."""
        return np.maximum(1e-4, 1e3 * self.eps * np.abs(np.nan_to_num(value, neginf=0.0)))

    def peak(self, ascent: Ascent, plan: PathPlan) -> LaplacePeak:
        """The end of a run, with the Hessian from differences along its basis."""
        position, basis, size = ascent.positions[-1], ascent.basis, self.target.size
        step, (first, second) = min(10 * np.sqrt(self.bend(ascent.values[-1])), 1.0), np.triu_indices(size, 1)
        moves = step * np.vstack([np.eye(size), np.eye(size)[first] + np.eye(size)[second]]) @ basis.T
        values, plans = self.at(position + np.vstack([0 * position, moves, -moves]), plan, 0, Effort(self.eps**0.8, 40))
        with np.errstate(all="ignore"):
            up, down = values[1:].reshape(2, -1)
            bends, slopes = (2 * values[0] - up - down) / step**2, (up - down)[:size] / (2 * step)
            curvature = np.diag(bends[:size])
            curvature[first, second] = curvature[second, first] = (bends[size:] - bends[first] - bends[second]) / 2
        regular = bool(np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0)
        if regular:
            root = np.linalg.inv(np.linalg.cholesky(curvature))
            basis, regular = basis @ root.T, bool(np.sum((root @ slopes) ** 2) < 0.1)
        factor = np.transpose(np.linalg.qr(basis.T, mode="r"))
        return LaplacePeak(position, float(values[0]), factor * np.sign(np.diag(factor)), regular, in_lanes(plans, [0]))


class _Climbers:
    """The values and gradients for some runs of BFGS. Each run's searches start from the mode at its best point so far.

    The second differences tell each element's scale, and the steps of the differences follow that.
    """

    def __init__(self, function: _Approximation, plans: PathPlan, count: int, scales: np.ndarray) -> None:
        self.function, self.plans, self.scales = function, plans, scales
        self.best, self.widths = np.full(count, -np.inf), np.tile(scales, (count, 1))
        self.steps = self.widths / 1000
        self.pattern = np.vstack([0 * scales, np.eye(len(scales)), -np.eye(len(scales))])
        self.effort = Effort(function.eps**0.55, 40)

    def __call__(self, runs: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(runs) * len(self.pattern) <= lane_count(self.function.target):
            return self._with_gradients(runs, positions, in_lanes(self.plans, runs))
        # The long search is made once for each run, and a point that is no better needs no gradient.
        (values, plans), gradients = self.function.at(positions, self.plans, runs, self.effort), 0 * positions
        if len(up := np.flatnonzero(values > self.best[runs] - self.function.bend(values))):
            values[up], gradients[up] = self._with_gradients(runs[up], positions[up], in_lanes(plans, up))
        return values, gradients

    def _with_gradients(
        self, runs: np.ndarray, positions: np.ndarray, plans: PathPlan, tries: int = 8
    ) -> tuple[np.ndarray, np.ndarray]:
        (count, size), steps, width = positions.shape, self.steps[runs], len(self.pattern)
        points = (positions[:, None] + steps[:, None] * self.pattern).reshape(-1, size)
        values, plans = self.function.at(points, plans, np.repeat(np.arange(count), width), self.effort)
        centre, up, down = np.split(values.reshape(count, width), [1, size + 1], 1)
        with np.errstate(all="ignore"):
            gradients, bends = (up - down) / (2 * steps), np.abs(up + down - 2 * centre)
            ratios = np.nan_to_num(bends / self.function.bend(centre), nan=1e4, posinf=1e4)
            wanted = np.minimum(steps * np.clip(ratios**-0.5, 1e-3, 30.0), self.scales / 10)
            widths = np.where(np.isfinite(bends), np.minimum(steps / np.sqrt(bends), self.scales), steps)
        values = centre[:, 0]
        better = (values >= self.best[runs]) & np.isfinite(values)
        own = runs[better]
        self.best[own], self.steps[own], self.widths[own] = values[better], wanted[better], widths[better]
        for kept, new in zip(jax.tree.leaves(self.plans), jax.tree.leaves(plans), strict=True):
            kept[..., own] = new[..., width * np.flatnonzero(better)]
        if tries and (again := better & (np.abs(np.log(wanted / steps)) > np.log(25)).any(1)).any():
            arguments = runs[again], positions[again], in_lanes(self.plans, runs[again]), tries - 1
            values[again], gradients[again] = self._with_gradients(*arguments)
        return values, gradients


def _best_points(function: _Approximation, candidates: np.ndarray) -> tuple[np.ndarray, PathPlan]:
    """The highest few, with their plans.

    A search that knows nothing of the data can be long, so only one batch makes it. The rest start from its best mode.
    """
    cold, width = cold_plans(function.target, OFF_CENTRE), lane_count(function.target)
    for points in np.split(candidates[: 2 * _CANDIDATES], range(width, 2 * _CANDIDATES, width)):
        values, plans = function.at(points, cold, 0, Effort(0.1, MOST_PASSES // 2))
        if np.isfinite(values).any():
            break
    else:
        return points[:0], plans
    first = np.argmax(values)
    points = np.unique(np.vstack([points[first], candidates[: _CANDIDATES - 1]]), axis=0)
    values, plans = function.at(points, plans, first, Effort(0.1, 20))
    best = np.argsort(-values)[: min(_RUNS, np.isfinite(values).sum())]
    return points[best], in_lanes(plans, best)


def laplace_peaks(target: Target, stream: Stream, given: np.ndarray | None, posterior: bool) -> list[LaplacePeak]:
    """The distinct peaks that are reached from the best of some points from the prior, with the highest first.

    As many runs as fit in one batch climb together. Later ones stop once they are in the bulk of a known peak.
    """
    candidates, prior_scale = starting_points(target.parameters, stream)
    candidates[0] = np.median(candidates[: 2 * _CANDIDATES : 2], 0)  # these are the ones from the prior
    function, logs = _Approximation(target, posterior), bounded(target.parameters)
    points, plans = _best_points(
        function, candidates if given is None else np.where(np.isnan(given), candidates, given)
    )
    peaks: list[LaplacePeak] = []

    def known(runs: Any, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.any([np.zeros(len(values), bool), *(peak.holds(positions, values) for peak in peaks)], 0)

    together = max(lane_count(target) // (2 * target.size + 1), 1)
    for group in filter(len, np.split(np.arange(len(points)), [together])):
        climbers = _Climbers(function, in_lanes(plans, group), len(group), np.where(logs, 1.0, prior_scale))
        start = Points(points[group], *climbers(np.arange(len(group)), points[group]))
        basis, tolerance = climbers.widths[:, None] * np.eye(target.size), 1e-2 if posterior else 1e-4
        ascents = ascend(climbers, start, basis, logs, _MOST_ITERATIONS, tolerance, function.eps**0.55, stop=known)
        for run in np.argsort([-ascent.values[-1] for ascent in ascents]):
            end = ascents[run].positions[-1:], ascents[run].values[-1:]
            if end[1] > max([-np.inf, *(peak.value for peak in peaks)]) - _NEGLIGIBLE and not known(None, *end):
                peak = function.peak(ascents[run], in_lanes(climbers.plans, [run]))
                peaks += [peak] if np.isfinite(peak.value) else []
    peaks.sort(key=lambda peak: -peak.value)
    return [peak for peak in peaks if peak.value > peaks[0].value - _NEGLIGIBLE]
