"""How the samplers adapt: step by step from the acceptance probability, and window by window from the draws.

In a Markov chain, adaptation ends before the draws that are kept, or it would change their distribution.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.numerics.linalg import cholesky, product
from ssmppl._src.core.runtime import as_floats

SCALAR_GOAL = 0.44
"""The best acceptance probability of a random walk in one dimension (Gelman, Roberts and Gilks, 1996)."""
WINDOWS = (0.08, 0.12, 0.2, 0.35, 0.25)
"""The windows' lengths as fractions of the warm-up. The last keeps the covariance fixed and tunes only the step."""
_MOST_THINNING = 10


def random_walk_goal(size: int) -> float:
    """Near the best acceptance probability, which falls from 0.44 to 0.234 as the dimension grows."""
    return 0.25 + 0.2 / size


def random_walk_step(size: int) -> float:
    """Near the best step for a Gaussian target, in units of its standard deviations."""
    return 2.4 / math.sqrt(size)


def gain(iteration: Any, delay: float = 1.0, decay: float = 0.6) -> Any:
    """The decreasing gain of stochastic approximation (Robbins and Monro, 1951). Iterations count from 0."""
    return (delay + iteration) ** -decay


def log_step_change(gain: Any, acceptance: Any, goal: Any) -> Any:
    """A step grows while proposals are accepted more often than the goal (Andrieu and Thoms, 2008)."""
    return gain * (acceptance - goal)


def reshaped(factor: Array, noise: Array, change: Array) -> Array:
    """Robust adaptive Metropolis (Vihola, 2012): the proposal's variance changes along the direction last tried."""
    update = change * jnp.outer(noise, noise) / product(noise, noise)
    return product(factor, cholesky(jnp.eye(len(noise)) + update, definite=True))


class Adaptation(NamedTuple):
    """Robbins-Monro adaptation of the log step. A `rate` of 0 freezes it."""

    goal: Any
    rate: Any
    lowest: Any
    highest: Any

    def typed(self) -> "Adaptation":
        return as_floats(self)

    def following(self, log_step: Array, iteration: Array, acceptance: Array, informative: Array) -> Array:
        """The next log step. An iteration is `informative` if its proposal depended on the step."""
        change = log_step_change(self.rate * gain(iteration, delay=10.0) * informative, acceptance, self.goal)
        return jnp.clip(log_step + change, self.lowest, self.highest)


FROZEN = Adaptation(0.0, 0.0, -np.inf, np.inf)


# From here on, an array holds a window of warm-up and is shaped (chain, iteration, ...).


def factor_of(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / np.outer(scales, scales)
    np.fill_diagonal(correlation, 1 + 1e-9)
    return scales[:, None] * np.linalg.cholesky(correlation)


def stragglers(log_densities: np.ndarray, size: int) -> np.ndarray:
    """The chains whose log density is so far below the best one's that their region holds no posterior mass."""
    level = np.median(log_densities[:, log_densities.shape[1] // 2 :], axis=1)
    return ~(level >= level.max() - 25 - 3 * size)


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
    weight = moves / (moves + 2 * size + 5)
    old = earlier @ earlier.T
    ratio = np.sqrt(np.clip(np.diag(covariance) / np.diag(old), 1e-2, 1e2))
    return center, factor_of(weight * covariance + (1 - weight) * old * np.outer(ratio, ratio))


def independent_fraction(positions: np.ndarray, local: np.ndarray, factor: np.ndarray) -> float:
    """The fraction of independence proposals: more of the kind with larger mean squared jumps, but some of each."""
    jumps = np.linalg.solve(factor, np.diff(positions, axis=1)[..., None])[..., 0]
    squared, local = np.sum(jumps**2, axis=-1), local[:, 1:]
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
