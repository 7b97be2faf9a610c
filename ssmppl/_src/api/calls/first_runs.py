"""The default runs of `ssm.maximize` where the gradient is exact: from several starts, until enough of them agree."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ssmppl._src.api.calls.candidates import Shortlist, Starts
from ssmppl._src.core.numerics.bfgs import Ascent, Points
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.numerics.unfolding import ascend_to_edges
from ssmppl._src.core.runtime import current_precision
from ssmppl._src.language.graph.digest import digest
from ssmppl._src.parameters.estimators.base import Optimisation
from ssmppl._src.parameters.estimators.batch import Likelihoods
from ssmppl._src.parameters.estimators.curvature import Curvature
from ssmppl._src.parameters.estimators.quasi_newton import ROUGH, QuasiNewton, at_rest, is_peak, is_stationary
from ssmppl._src.parameters.estimators.surface import FinishedRun, LogLikelihoodEstimate
from ssmppl._src.plan.scales import bounded
from ssmppl._src.plan.target import Target

_ROUND, _MOST_STARTS = 4, 12
_COSTLY = 1e6
"""The rows of all series times the square of the state's size, beyond which runs take longer than compiling does."""
_SAME, _CLOSE, _FAR_BELOW = 5e-6, 0.01, 2.0
"""Differences in the log-likelihood: of two runs to one peak, of runs that agree, and of a peak that is no rival."""


def is_costly(target: Target, series: int) -> bool:
    size = sum(var.size for var in target.graph.state.values())
    return series * target.rows.number.size * size**2 > _COSTLY


def best_of(runs: Sequence[FinishedRun]) -> FinishedRun:
    """The highest run or, of those that have reached the same peak, one that has measured the curvature there."""
    return max(runs, key=lambda run: run.at_end.value + _SAME * (run.optimisation.curvature is not None))


def _leaves_idle(curvature: Curvature) -> bool:
    """Whether some parameter has no effect there, as when a regime is never entered or a cycle has no variance.

    Many starts can end at such a point, though the whole model fits much better.
    """
    return any(min(plateau.lengths) == np.inf for plateau in curvature.plateaus.values())


def agree(runs: Sequence[FinishedRun], count: int = 2) -> bool:
    """Whether so many runs have ended as high as the best, where the gradient vanishes and no parameter is idle."""
    values = sorted(run.at_end.value for run in runs)[-count:]
    if len(values) < count or values[-1] - values[0] >= _CLOSE:
        return False
    best = best_of(runs).optimisation
    return best.curvature is not None and is_stationary(best) and not _leaves_idle(best.curvature)


def _regular(run: Optimisation) -> Curvature | None:
    """The curvature, if the run has reached a peak inside the range."""
    found = run.curvature
    return found if found is not None and is_peak(run) and not found.flat.any() else None


def _enough(runs: Sequence[FinishedRun], made: int) -> bool:
    """Three runs must reach the best value, unless the only two have both reached a peak inside the range.

    The runs that start near a peak tend to return to it, so the latest round must not have found a higher one.
    """
    if made == 2 and agree(runs):
        return _regular(best_of(runs).optimisation) is not None
    values = [run.at_end.value for run in runs]
    return agree(runs, 3) and (made <= _ROUND or max(values[:-_ROUND], default=-np.inf) > max(values) - _CLOSE)


def _candidates(starts: Starts, number: int, runs: Sequence[FinishedRun]) -> Shortlist:
    """The first run is central. In the later rounds, which show that there are several peaks, most runs hop."""
    if not number:
        return starts.central()
    if number < _ROUND or not number % _ROUND:
        return starts.scattered(number if number < _ROUND else _ROUND + number // _ROUND)
    return starts.near(number, best_of(runs).optimisation if runs else None)


def _best_points(likelihoods: Likelihoods, series: np.ndarray, candidates: Sequence[Shortlist]) -> Points:
    points, wanted = map(np.array, zip(*candidates, strict=True))
    best = Points(points[:, 0].copy(), np.full(len(series), -np.inf), np.zeros_like(points[:, 0]))
    for turn in range(points.shape[1]):
        if not len(runs := np.flatnonzero(wanted > 0)):
            break
        found = Points(points[runs, turn], *likelihoods(series[runs], points[runs, turn]))
        wanted[runs] -= found.value != -np.inf
        better = (found.value > best.value[runs]) & np.isfinite(found.gradient).all(1)
        for field, new in zip(best, found, strict=True):
            field[runs[better]] = new[better]
    return best


class _Basins:
    """For each series, the region in which a run is taken to be bound for the best peak so far, and so is stopped.

    That is within two standard errors of a regular peak, where the log-likelihood is close to its quadratic. This
    is a heuristic: a narrower peak in that region would be missed.
    """

    def __init__(self, runs: Sequence[Sequence[FinishedRun]], size: int) -> None:
        self.peaks, self.values = np.full((len(runs), size), np.nan), np.full(len(runs), np.nan)
        self.whitening = np.zeros((len(runs), size, size))
        for k, own in enumerate(runs):
            if own and (found := _regular((best := best_of(own)).optimisation)):
                self.peaks[k], self.values[k] = best.optimisation.position, best.at_end.value
                self.whitening[k] = np.linalg.inv(found.axes / found.widths[:, None]) / found.widths

    @np.errstate(all="ignore")
    def hold(self, series: Any, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        expected = np.sum((self.whitening[series] @ (positions - self.peaks[series])[..., None]) ** 2, (-2, -1)) / 2
        return (expected < 2) & (np.abs(self.values[series] - values - expected) < expected / 4 + _SAME)

    def completed(self, number: int, run: Ascent) -> Ascent:
        """With a last step to the peak, if the run has ended in its basin."""
        if not self.hold(number, run.positions[-1], run.values[-1]):
            return run
        positions, values = np.vstack([run.positions, self.peaks[number]]), np.append(run.values, self.values[number])
        return Ascent(positions, values, 0 * run.gradient, run.basis)


def _add(estimator: QuasiNewton, target: Target, runs: list[FinishedRun], new: list[Ascent], stream: Stream) -> None:
    """Add these runs to those of one series. Finish the best, any that may rival it, and any that was held up."""
    top, ended = best_of(runs).at_end.value if runs else -np.inf, {}
    for number in np.argsort([-run.values[-1] for run in new], kind="stable"):
        run = new[number]
        if not np.isfinite(run.values[-1]):
            continue
        below = top - run.values[-1]
        if at_rest(run.gradient, run.basis) and (abs(below) < _SAME or below > _FAR_BELOW):
            found = Optimisation(run.positions[-1], run.positions, run.values)
        else:
            found = estimator.finish(target, run, stream)
        at_end = LogLikelihoodEstimate(float(found.log_likelihoods[-1]), 0.0)
        top, ended[number] = max(top, at_end.value), FinishedRun(run.positions[0], found, at_end)
    runs += [ended[number] for number in sorted(ended)]


def first_runs(
    estimator: QuasiNewton, targets: Sequence[Target], stream: Stream, costly: bool
) -> list[list[FinishedRun]]:
    """The runs of each series. All advance as one batch, and no series' runs depend on the data of another."""
    keys = [digest(*map(np.asarray, jax.tree.leaves(target.parameters.fixed))) for target in targets]
    by_key = {
        key: Starts(target.parameters, stream, _MOST_STARTS, 2 if costly else 4)
        for key, target in dict(zip(keys, targets, strict=True)).items()
    }
    rounds = np.split(np.arange(_MOST_STARTS), [1, 2] * costly + list(range(_ROUND, _MOST_STARTS, _ROUND)))
    likelihoods, eps = Likelihoods(targets, len(targets) * _ROUND), float(np.finfo(current_precision()).eps)
    runs: list[list[FinishedRun]] = [[] for _ in targets]

    def add_round(pending: list[int], numbers: np.ndarray) -> None:
        series, basins = np.repeat(pending, len(numbers)), _Basins(runs, targets[0].size)

        def in_basin(own: np.ndarray, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
            return basins.hold(series[own], positions, values)

        candidates = [_candidates(by_key[keys[k]], number, runs[k]) for k in pending for number in numbers]
        ascents = ascend_to_edges(
            lambda own, positions: likelihoods(series[own], positions),
            _best_points(likelihoods, series, candidates),
            np.stack([np.diag(by_key[keys[k]].scales) for k in series]),
            bounded(targets[0].parameters),
            estimator.between_restarts(targets[0].size),
            max(ROUGH, eps),
            eps,
            in_basin if np.isfinite(basins.values).any() else None,
        )
        for place, k in enumerate(pending):
            own = ascents[place * len(numbers) : (place + 1) * len(numbers)]
            _add(estimator, targets[k], runs[k], [basins.completed(k, run) for run in own], stream)

    pending = list(range(len(targets)))
    for numbers in rounds:
        add_round(pending, numbers)
        if not (pending := [k for k in pending if not _enough(runs[k], numbers[-1] + 1)]):
            break
    return runs
