"""A picture of the posterior as a mixture of t distributions, to propose from and to screen by."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from ssmppl._src.core.numerics.streams import Stream

FREEDOM = 10
_FITTED = 3
_DEFENSIVE = 0.06
"""The share of one more component, twice as wide as the posterior, which covers the tails."""


class StudentMixture(NamedTuple):
    """Every field has the components in front."""

    shares: Any
    centers: Any
    factors: Any
    inverses: Any
    log_heights: Any
    """The log of the share over the factor's determinant."""

    @staticmethod
    def of(shares: Any, centers: Any, factors: Any) -> "StudentMixture":
        log_dets = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        fields = (shares, centers, factors, np.linalg.inv(factors), np.log(shares) - log_dets)
        return StudentMixture(*(np.asarray(field, float) for field in fields))

    def log_density(self, position: Any, xp: Any = jnp) -> Any:
        """Up to a constant, over any leading axes of `position`."""
        white = xp.sum(self.inverses * (position[..., None, None, :] - self.centers[:, None, :]), axis=-1)
        terms = self.log_heights - (FREEDOM + white.shape[-1]) / 2 * xp.log1p(xp.sum(white * white, axis=-1) / FREEDOM)
        top = xp.max(terms, axis=-1)
        return top + xp.log(xp.sum(xp.exp(terms - top[..., None]), axis=-1))

    def draw(self, normals: Array, stream: Stream) -> Array:
        uniforms = stream.uniform((1 + FREEDOM // 2,))
        which = jnp.sum(uniforms[0] > jnp.cumsum(self.shares)[:-1])
        spread = -2 * jnp.sum(jnp.log(uniforms[1:])) / FREEDOM
        return self.centers[which] + jnp.sum(self.factors[which] * normals, axis=1) / jnp.sqrt(spread)


def _clusters(white: np.ndarray, count: int, moves: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Gaussian mixture by EM, with each covariance shrunk toward the identity by a few draws' worth."""
    total, size = white.shape
    # The start cuts the draws along the direction in which they are most skewed.
    order = np.argsort(white @ (np.sum(white**2, axis=1) @ white + 1e-9))
    belonging = np.eye(count)[np.argsort(order) * count // total]
    prior = (size + 2) * total / moves
    for _ in range(40):
        counts = belonging.sum(0) + prior
        centers = belonging.T @ white / counts[:, None]
        deviations = white - centers[:, None]
        scatter = (deviations * belonging.T[..., None]).transpose(0, 2, 1) @ deviations
        factors = np.linalg.cholesky((scatter + prior * np.eye(size)) / counts[:, None, None])
        distances = np.sum((deviations @ np.linalg.inv(factors).transpose(0, 2, 1)) ** 2, axis=-1)
        belonging = softmax(np.log(counts / np.linalg.det(factors)) - distances.T / 2, axis=1)
    return counts / counts.sum(), centers, factors


def fit_mixture(center: np.ndarray, factor: np.ndarray, positions: np.ndarray | None = None) -> StudentMixture:
    """From draws shaped (chain, iteration, parameter), with as many components as they can pin down."""
    size, count, moves = len(center), 1, 0
    shares, centers, factors = np.ones(1), np.zeros((1, size)), np.eye(size)[None]
    if positions is not None:
        moves = int(np.any(np.diff(positions, axis=1) != 0, axis=-1).sum())
        count = min(moves // (10 * size * (size + 3)), _FITTED)
    if positions is not None and count > 1:
        white = np.linalg.solve(factor, (np.asarray(positions, float).reshape(-1, size) - center).T).T
        shares, centers, factors = _clusters(white[:: math.ceil(len(white) / 5000)], count, moves)
    # Components are repeated to fill a fixed number of places, so that a new mixture compiles nothing.
    places = np.arange(_FITTED) % len(shares)
    shares = np.append((1 - _DEFENSIVE) * (shares / np.bincount(places))[places], _DEFENSIVE)
    centers = np.vstack([centers[places], np.zeros(size)])
    return StudentMixture.of(
        shares, center + centers @ factor.T, factor @ np.stack([*factors[places], 2 * np.eye(size)])
    )
