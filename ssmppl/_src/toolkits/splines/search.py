"""Choosing the penalties and the velocities' weight by cross-validation: a grid of their logs, then Nelder-Mead."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from ssmppl._src.core.errors import DataError
from ssmppl._src.core.runtime import current_precision
from ssmppl._src.toolkits.splines.smoother import SplineSmoother, SplineTuning

_MARGIN = 4.0
"""The search goes this many powers of 10 past the values at which the curve stops changing."""
_MOST_POINTS = 25


class Selection(NamedTuple):
    tuning: SplineTuning
    edges: dict[int, str]
    """Which values are at the "lowest" or "highest" of their search. The velocities' weight comes last."""


def _bounds(smoother: SplineSmoother) -> np.ndarray:
    """The search range of the log10 of each value.

    A penalty ranges from one that interpolates every row to one that gives a straight line. The weight ranges from
    velocities that are less accurate than a difference of positions to ones that are exact.
    """
    gaps, (softness, group, labels, _), rows = smoother.gaps, smoother.steps, len(smoother.seen)
    span, found = gaps.sum(), []
    for number in range(len(labels)):
        own = (group == number) & (gaps > 0) & (softness > 0)
        roughest = np.median(softness[own] * gaps[own] ** 3) / rows if own.any() else 1.0
        found.append((roughest, span**2 * np.median(softness[own]) * gaps[own].sum() / 100 if own.any() else 1.0))
    found.append((np.median(gaps[gaps > 0]) ** 2, span**2))
    return np.sort(np.log10(found), axis=1) + [-_MARGIN, _MARGIN]


def _line(ends: np.ndarray, spacing: float) -> np.ndarray:
    low, high = ends.min(), ends.max()
    return np.linspace(low, high, min(int(np.ceil((high - low) / spacing)) + 1, _MOST_POINTS))


def chosen(smoother: SplineSmoother, given: np.ndarray) -> Selection:
    """`given` holds the penalties and then the weight, with NaN for those to choose."""
    free, last = np.flatnonzero(np.isnan(given)), len(given) - 1

    def tuning(logs: np.ndarray) -> SplineTuning:
        values = given.copy()
        values[free] = 10.0**logs
        return SplineTuning(values[:-1], float(values[-1]))

    if not len(free):
        return Selection(tuning(np.zeros(0)), {})
    bounds, eps = _bounds(smoother)[free], float(np.finfo(current_precision()).eps)
    # Positions on an exact line leave only rounding error, which must not decide anything.
    floor = (30 * eps) ** 2 * np.nanvar(smoother.fixes.positions, axis=1).max() + np.finfo(float).tiny

    def loss(logs: np.ndarray) -> float:
        score = smoother.score(tuning(logs))
        return float(np.log(max(score, floor))) if score is not None and np.isfinite(score) else np.inf

    def moved(logs: np.ndarray, place: int, value: float) -> np.ndarray:
        return np.where(np.arange(len(logs)) == place, value, logs)

    # The grid gives all labels one penalty. A search along each value's own range follows.
    penalties = np.flatnonzero(free < last)
    common = _line(bounds[penalties], 1.0) if len(penalties) else [0.0]
    weights = _line(bounds[-1], 2.0) if last in free else [0.0]
    grid = [np.clip(np.where(free < last, *pair), *bounds.T) for pair in itertools.product(common, weights)]
    if loss(best := min(grid, key=loss)) == np.inf:
        raise DataError("There are too few rows to cross-validate. Give penalty=, and with velocities their weight.")
    for place in range(len(free)) if len(free) > 1 else ():
        best = min([best, *(moved(best, place, value) for value in _line(bounds[place], 1.0))], key=loss)
    inward = np.where(best < bounds.mean(1), 0.5, -0.5)
    options = {"initial_simplex": np.vstack([best, best + np.diag(inward)]), "xatol": 0.01, "fatol": eps**0.4}
    found = scipy.optimize.minimize(loss, best, method="Nelder-Mead", bounds=bounds, options=options)

    # The score levels off toward an edge, so a value that does no better than the edge is taken to be there.
    best, edges = found.x, {}
    for place, (side, word) in itertools.product(range(len(free)), ((1, "highest"), (0, "lowest"))):
        edge = moved(best, place, bounds[place, side])
        if free[place] not in edges and loss(edge) <= found.fun + eps**0.4:
            best, edges[int(free[place])] = edge, word
    return Selection(tuning(best), edges)
