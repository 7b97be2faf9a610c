"""What warm-up learns from a window of draws. Every array is shaped (chain, iteration, ...)."""

import math

import numpy as np

from ssmppl._src.parameters.samplers.chain import Record

WINDOWS = (0.08, 0.12, 0.2, 0.35, 0.25)
"""Shares of the warm-up. The last window keeps the covariance and settles the step."""
_MOST_THINNING = 10


def factor_of(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / np.outer(scales, scales)
    np.fill_diagonal(correlation, 1 + 1e-9)
    return scales[:, None] * np.linalg.cholesky(correlation)


def stragglers(record: Record) -> np.ndarray:
    """The chains that sit so far below the best one that their region holds no posterior mass."""
    level = np.median((record.log_prior + record.log_likelihood)[:, record.log_prior.shape[1] // 2 :], axis=1)
    return ~(level >= level.max() - 25 - 3 * record.position.shape[-1])


def gaussian_fit(positions: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance's factor, shrunk toward an earlier factor when there were few moves."""
    positions = np.asarray(positions, float)
    size, center = positions.shape[-1], positions.mean((0, 1))
    means = positions.mean(1)
    deviations = (positions - means[:, None]).reshape(-1, size)
    within = deviations.T @ deviations / len(deviations)
    between = (means - center).T @ (means - center) / len(means)
    # Chains in different modes would inflate the covariance beyond use in either.
    covariance = within + between if (np.diag(between) <= 4 * np.diag(within)).all() else within
    moves = np.any(np.diff(positions, axis=1) != 0, axis=-1).sum()
    trust = moves / (moves + 2 * size + 5)
    old = earlier @ earlier.T
    ratio = np.sqrt(np.clip(np.diag(covariance) / np.diag(old), 1e-2, 1e2))
    return center, factor_of(trust * covariance + (1 - trust) * old * np.outer(ratio, ratio))


def independent_share(record: Record, factor: np.ndarray) -> float:
    """Favour whichever kind of proposal carried the chains further, but keep some of each."""
    jumps = np.linalg.solve(factor, np.diff(record.position, axis=1)[..., None])[..., 0]
    squared, local = np.sum(jumps**2, axis=-1), record.stats.local[:, 1:]
    if local.all() or not local.any():
        return 0.3
    return float(np.clip(squared[~local].mean() / (squared[~local].mean() + squared[local].mean() + 1e-30), 0.05, 0.85))


def thinning(positions: np.ndarray, draws: int, quick: bool) -> int:
    """Iterations for each kept draw, so that a default fit ends with some hundreds of effective draws.

    Where iterations are `quick`, a few more of them make most of the draws effective.
    """
    jumps = np.mean(np.diff(positions, axis=1) ** 2, axis=(0, 1)) / (np.var(positions, axis=(0, 1)) + 1e-300)
    # The autocorrelation time of an AR(1) with these jumps, doubled since real chains have a slower tail.
    # A direct estimate from so short a window is too noisy.
    slowest = 2 * max(4 / max(jumps.min(), 1e-6) - 1, 1.0)
    total = len(positions) * draws
    least = min(math.ceil(slowest / 2), 4) if quick else 1
    return int(np.clip(math.ceil(min(800, total / 5) * slowest / total), least, _MOST_THINNING))
