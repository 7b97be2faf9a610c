"""Profile likelihood intervals. With a particle filter they allow for its noise as in the Monte Carlo adjusted
profile of Ionides, Bretó, Park, Smith and King (2017).
"""

from collections.abc import Callable

import numpy as np
import scipy

from ssmppl._src.parameters.estimators.surface import LogLikelihoodEstimate

_MOST_STEPS = 12
Profiler = Callable[[float], LogLikelihoodEstimate]
"""The highest log-likelihood at a value of one unconstrained element."""


def _walk(
    profiler: Profiler, center: float, top: float, step: float, drop: float, reach: float, angle: bool
) -> dict[float, float]:
    """Points on one side, until the profile has fallen by `drop`. Steps grow where it is flat."""
    points, at, last = {}, center, top
    for _ in range(_MOST_STEPS):
        at = float(np.clip(at + step, center - np.pi, center + np.pi)) if angle else at + step
        points[at] = profiler(at).value
        if top - points[at] > drop or abs(at - center) > (0.999 * np.pi if angle else reach):
            break
        step, last = step * (1.8 if last - points[at] < 0.15 * drop else 1.0), points[at]
    return points


def _local_cubic(places: np.ndarray, values: np.ndarray, at: float) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients around `at`, lowest power first, and their covariance, with tricube weights.

    A quadratic would take a skewed profile's shape for noise, and widen the interval.
    """
    distances = np.abs(places - at)
    span = 1.3 * np.sort(distances)[min(max(round(0.6 * len(places)), 6), len(places) - 1)]
    weights, design = np.clip(1 - (distances / span) ** 3, 0, None) ** 3, np.vander(places - at, 4, True)
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    residuals = values - design @ solver @ values
    variance = weights @ residuals**2 / max(weights.sum() - np.trace(design @ solver * weights), 0.5)
    return solver @ values, variance * solver @ solver.T


def _smoothed_ends(places: np.ndarray, values: np.ndarray, quantile: float) -> tuple[float, float, float]:
    grid = np.linspace(places[0], places[-1], 400)
    curve = np.array([_local_cubic(places, values, at)[0][0] for at in grid])
    (_, _, quadratic, _), covariance = _local_cubic(places, values, grid[np.argmax(curve)])
    # The noise moves the peak with variance Var(slope) / (2 quadratic)^2, which adds to the sampling variance.
    drop = quantile * (0.5 + (covariance[1, 1] / (-4 * quadratic) if quadratic < 0 else 0.0))
    inside = np.flatnonzero(curve >= curve.max() - drop)
    return grid[inside[0]] if inside[0] else -np.inf, grid[inside[-1]] if inside[-1] < 399 else np.inf, drop


def profile_interval(
    profiler: Profiler,
    center: float,
    top: LogLikelihoodEstimate,
    error: float,
    probability: float,
    reach: float,
    angle: bool = False,
) -> tuple[dict[float, float], tuple[float, float], float]:
    """The points found, the interval's ends (infinite where the profile never falls enough), and the cutoff used.

    An `angle` is followed for half a turn each way.
    """
    quantile, noisy = float(scipy.stats.chi2.ppf(probability, 1)), top.error > 0
    drop, step = quantile / 2, (0.5 if noisy else 0.8) * error
    sides = [_walk(profiler, center, top.value, sign * step, drop + 1.5 * noisy, reach, angle) for sign in (-1, 1)]
    points = dict(sorted({center: top.value, **sides[0], **sides[1]}.items()))
    if noisy:
        places, values = np.array([point for point in points.items() if point[1] > top.value - 10 * drop]).T
        if len(places) >= 7:
            low, high, drop = _smoothed_ends((places - center) / error, values - top.value, quantile)
            low, high = center + error * low, center + error * high
            # A side that fell too steeply to be smoothed ends, at the latest, at its last point.
            outer = [next((at for at, value in side.items() if value <= top.value - 10 * drop), None) for side in sides]
            ends = [
                edge if np.isinf(end) and edge is not None else end
                for end, edge in zip((low, high), outer, strict=True)
            ]
            return points, (ends[0], ends[1]), drop

    def end(side: dict[float, float], sign: int) -> float:
        *inner, last = center, *side
        if top.value - side[last] <= drop:
            return sign * np.inf
        if noisy:
            return last
        return center + scipy.optimize.brentq(
            lambda move: max(profiler(center + move).value - top.value, -1e6) + drop,
            inner[-1] - center,
            last - center,
            xtol=1e-4 * error,
        )

    return points, (end(sides[0], -1), end(sides[1], 1)), drop
