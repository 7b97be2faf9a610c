"""The peak and the curvature of a noisy log-likelihood, by a response surface (Box and Wilson, 1951).

Each round evaluates the log-likelihood on an ellipsoid around the centre, and a quadratic is fitted to all the points
so far that lie near it. The next ellipsoid follows the contours of that quadratic. No evaluation is spent on finding
step lengths alone, and no gradient is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

_SHORTEST_RADIUS = 1.3
"""In standard errors. With more noise the ellipsoid grows, at most to the 99% confidence region."""
_LONGEST_STEP = 1.5
"""The furthest that a point of the design moves a log or a logit."""
_SKEW = 0.7
"""A usual size of the third derivative, in standard errors."""
_PRECISION = 0.03
"""The rounds end once every standard error is known to this fraction of itself, and the peak to twice that."""
_FEWEST_POINTS, _POINTS_PER_TERM = 160, 6
"""The rounds end anyway after this many points, or up to twice as many while the peak or the contours still change."""


class Response(NamedTuple):
    position: np.ndarray
    axes: np.ndarray
    """Its columns are the axes of the contours, each one standard error long."""
    good: np.ndarray
    """The axes along which the log-likelihood curves downwards by clearly more than its Monte Carlo error."""
    slopes: np.ndarray
    """The derivative along each axis. They are NaN if the likelihood is zero at many of the points."""
    noise: float | None
    """The standard deviation of one evaluation, if it was measured."""


class Polynomial(NamedTuple):
    """value + slopes . z - sum(curvatures * z^2) / 2, where z is the position along the `directions`."""

    value: float
    directions: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray
    curvatures: np.ndarray
    curvature_errors: np.ndarray


def _quadratic_terms(points: np.ndarray) -> np.ndarray:
    """The design matrix whose coefficients are the value, the gradient, and the upper triangle of the information."""
    i, j = np.triu_indices(points.shape[1])
    return np.hstack([np.ones((len(points), 1)), points, -points[:, i] * points[:, j] / (1 + (i == j))])


def _symmetric(upper: np.ndarray, size: int) -> np.ndarray:
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = upper
    return matrix + np.triu(matrix, 1).T


def _fitted(points: np.ndarray, values: np.ndarray, weights: np.ndarray, noise: float) -> Polynomial:
    """Least squares with Huber's weights, since a filter now and then gives a far lower estimate than usual.

    A weak prior, that the information is the identity, makes it well posed before there are as many points as terms.
    Of the cubic terms it has z |z|^2, since on a sphere those would be taken for a slope.
    """
    size, upper = points.shape[1], np.eye(points.shape[1])[np.triu_indices(points.shape[1])]
    terms = np.hstack([_quadratic_terms(points), points * np.sum(points**2, 1, keepdims=True)])
    mean = np.concatenate([[np.median(values)], np.zeros(size), upper, np.zeros(size)])
    prior = np.diag(np.repeat([0.0, 0.01, 0.1, (2 * (size + 2) / _SKEW) ** 2], [1, size, len(upper), size]))
    robust, scale = np.ones(len(values)), noise
    for _ in range(6):
        weighted = terms.T * weights * robust / scale**2
        covariance = np.linalg.inv(weighted @ terms + prior)
        found = mean + covariance @ weighted @ (values - terms @ mean)
        residuals = np.abs(values - terms @ found) * np.sqrt(weights)
        freedom = np.count_nonzero(weights > 0.2) - np.sum(covariance * (weighted @ terms))
        scale = np.sqrt((np.sum(robust * residuals**2) + 4 * noise**2) / (max(freedom, 0) + 4))
        robust = 1 / np.maximum(residuals / (2 * scale), 1)
    curvatures, directions = np.linalg.eigh(_symmetric(found[size + 1 : -size], size))
    along = _quadratic_terms(directions.T)
    odd, even = along[:, 1 : size + 1], 2 * along[:, size + 1 :]
    return Polynomial(
        found[0],
        directions,
        odd @ found[1 : size + 1],
        np.sqrt(np.sum(odd @ covariance[1 : size + 1, 1 : size + 1] * odd, 1)),
        curvatures,
        np.sqrt(np.sum(even @ covariance[size + 1 : -size, size + 1 : -size] * even, 1)),
    )


def _design(generator: np.random.Generator, size: int, pairs: int) -> np.ndarray:
    """Opposite pairs of points from random orthogonal frames. Pairs keep cubic terms out of the curvature.

    They are on the unit sphere, but for every third pair, which is at half the distance and so reveals the skew.
    """
    frames = np.linalg.qr(generator.normal(size=(-(-pairs // size), size, size)))[0].reshape(-1, size)[:pairs]
    frames[2::3] /= 2
    return np.vstack([frames, -frames])


def _rescaled(fit: Polynomial) -> np.ndarray:
    """The factor for each direction that would make its curvature 1, discounted by the noise in the curvatures."""
    excess = fit.curvatures - 1
    # Noise in the whole matrix spreads its eigenvalues.
    spread = (len(excess) + 1) / 2 * np.mean(fit.curvature_errors**2)
    trusted = 1 + excess * excess**2 / (excess**2 + spread)
    upwards = fit.curvatures < -4 * np.sqrt(spread)
    return np.clip(np.maximum(np.where(upwards, -trusted, trusted), 1e-6) ** -0.5, 1 / 8, 3)


def _newton_step(fit: Polynomial, radius: float) -> np.ndarray:
    """Along the directions, and inside the ellipsoid. Where the fit is flat, only a clear slope is followed."""
    clear = (fit.curvatures > 2 * fit.curvature_errors) | (np.abs(fit.slopes) > 3 * fit.slope_errors)
    step = clear * fit.slopes / np.maximum(np.abs(fit.curvatures), 2 * fit.curvature_errors)
    step = np.clip(step, -radius, radius)
    return step / max(np.linalg.norm(step) / radius, 1)


def fit_response(
    evaluate: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    widths: np.ndarray,
    logs: np.ndarray,
    generator: np.random.Generator,
    climbs: bool,
    affordable: float = 0.0,
) -> Response:
    """`evaluate` gives an independent estimate at each of many positions, and `widths` guesses the standard errors.

    If it `climbs`, the centre moves to the peak of each fit. Otherwise it stays at the start. It may take
    `affordable` points if that is more than it would by default.
    """
    size = len(start)
    terms = (size + 1) * (size + 2) // 2
    pairs, budget = max(2 * terms // 3, 10), max(_FEWEST_POINTS, _POINTS_PER_TERM * terms)
    repeats, widest = max(pairs // 3, 5), np.sqrt(scipy.special.chdtri(size, 0.01))
    # Positions are measured from the start, in widths.
    center, basis, points, values = np.zeros(size), np.eye(size), np.zeros((0, size)), np.zeros(0)
    variances: list[float] = []
    while True:
        here = evaluate(np.tile(start + widths * center, (repeats, 1)))
        if np.count_nonzero(np.isfinite(here)) < 2:
            return Response(start, np.diag(widths), logs & False, np.full(size, np.nan), np.inf)
        variances.append(np.var(here[np.isfinite(here)], ddof=1))
        noise = max(np.sqrt(np.mean(variances[-3:])), 1e-3)
        radius = float(np.clip(np.sqrt(1.5 * (size + 2) * noise), _SHORTEST_RADIUS, widest))
        lengths = radius * np.max(np.abs(widths[:, None] * basis)[logs], axis=0, initial=0.0)
        basis = basis / np.maximum(lengths / _LONGEST_STEP, 1)
        around = center + radius * _design(generator, size, pairs) @ basis.T
        points = np.vstack([points, np.tile(center, (repeats, 1)), around])
        values = np.concatenate([values, here, evaluate(start + widths * around)])

        local = np.linalg.solve(basis, (points - center).T).T
        weights = np.clip(np.linalg.norm(local, axis=1) / (1.2 * radius), 1, None) ** -8.0
        near = weights > 0.02
        floor = np.median(here[np.isfinite(here)]) - 25 * radius**2 - 10 * noise
        fit = _fitted(local[near], np.maximum(values[near], floor), weights[near], noise)
        axes, step, factors = basis @ fit.directions, climbs * _newton_step(fit, radius), _rescaled(fit)
        good = fit.curvatures > 2 * fit.curvature_errors
        errors = np.maximum(fit.curvature_errors, fit.slope_errors)[good] / fit.curvatures[good] / 2
        center, basis = center + axes @ step, axes * factors

        stretched = radius * np.max(np.abs(widths[:, None] * axes)[logs], axis=0, initial=0.0) > 0.7 * _LONGEST_STEP
        arrived = np.linalg.norm(step[good]) < radius / 2
        settled = arrived and np.where(stretched, factors > 0.6, good & (np.abs(np.log(factors)) < 0.5)).all()
        if len(values) >= max(budget if settled else 2 * budget, affordable) or (
            settled and (errors < _PRECISION).all()
        ):
            break
    scales = np.maximum(np.abs(fit.curvatures), 2 * fit.curvature_errors) ** -0.5
    slopes = fit.slopes - fit.curvatures * step
    slopes = np.where(good | (np.abs(slopes) > 3 * fit.slope_errors), slopes * scales, 0.0)
    if np.mean(values[-2 * pairs :] == -np.inf) > 0.1:
        slopes = slopes * np.nan
    return Response(start + widths * center, widths[:, None] * axes * scales, good, slopes, noise)
