"""The tractor spline by its definition: one linear system in the Hermite coefficients."""

from fractions import Fraction

import numpy as np


def track(rows=30, seed=0, holes=True):
    """Two coordinates at irregular times. With `holes`, parts are missing, the first position and the last row too."""
    generator = np.random.default_rng(seed)
    t = 3 + np.cumsum(generator.uniform(0.1, 1.5, rows))
    place = np.stack([3 * np.sin(t / 2), t**1.5 / 9], 1) + 0.4 * generator.normal(size=(rows, 2))
    speed = np.stack([1.5 * np.cos(t / 2), t**0.5 / 6], 1) + 0.3 * generator.normal(size=(rows, 2))
    if holes:
        place[[0, 7], 0] = place[[4, 12, -1]] = speed[[2, 12, -1]] = speed[5:9, 1] = np.nan
    return {"t": t, "p": place, "v": speed, "mode": generator.choice(["up", "down"], rows)}


def _inverse(matrix):
    both = np.concatenate([matrix, np.eye(len(matrix), dtype=int).astype(object)], axis=1)
    for k in range(len(matrix)):
        both[k] = pivot = both[k] / both[k, k]
        both -= np.outer(both[:, k] * (np.arange(len(matrix)) != k), pivot)
    return both[:, len(matrix) :]


def solve(t, y, v, stiffness, weight, rational=False):
    """Means and variances, shaped (row, 2). `stiffness` is rows * penalty on each interval."""
    number = Fraction if rational else float
    t, weight = [number(x) for x in t], number(weight)
    values = np.stack([y, v], 1).ravel()
    weights = np.array([number(1), weight] * len(t)) * ~np.isnan(values)
    precision = np.diag(weights)
    for i, own in enumerate(np.broadcast_to(stiffness, len(t) - 1)):
        h = t[i + 1] - t[i]
        block = [
            [12, 6 * h, -12, 6 * h],
            [6 * h, 4 * h * h, -6 * h, 2 * h * h],
            [-12, -6 * h, 12, -6 * h],
            [6 * h, 2 * h * h, -6 * h, 4 * h * h],
        ]
        precision[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += number(own) / h**3 * np.array(block)
    covariance = _inverse(precision) if rational else np.linalg.inv(precision)
    mean = covariance @ (weights * np.array([number(x) for x in np.nan_to_num(values)]))
    return mean.astype(float).reshape(-1, 2), np.diag(covariance).astype(float).reshape(-1, 2)
