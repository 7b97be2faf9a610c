"""Finite bases. On each, a function of unit scale is  features(x) . loading w,  with w standard normal."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ssmppl._src.core.errors import ModelError
from ssmppl._src.core.numerics.linalg import cholesky, solve_upper
from ssmppl._src.language.gp.kernels import CovarianceFunction


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be an array of plain numbers. A basis cannot depend on a parameter.") from None
    if not array.size or not np.isfinite(array).all():
        raise ModelError(f"{what} must be finite numbers, and at least one.")
    return array


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of these coordinates, shaped (point, coordinate). The last coordinate runs fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def _outer(factors: Sequence[Array]) -> Array:
    """Products of one feature from each coordinate, in the order of `lattice`."""
    features = factors[0]
    for factor in factors[1:]:
        features = (features[..., :, None] * factor[..., None, :]).reshape(*factor.shape[:-1], -1)
    return features


def _factor(kernel: CovarianceFunction, points: np.ndarray) -> Array:
    """The lower Cholesky factor of the points' correlation matrix.

    Without the jitter, the matrix of a smooth kernel is numerically singular.
    """
    correlation = kernel.correlation(jnp.asarray(points[:, None], float), jnp.asarray(points, float))
    jitter = len(points) * float(jnp.finfo(correlation.dtype).eps) ** 0.8
    return cholesky(correlation + jitter * jnp.eye(len(points)), definite=True)


class Basis(abc.ABC):
    """Finitely many features whose standard normal weights approximate a Gaussian process."""

    size: int
    low: np.ndarray
    high: np.ndarray
    """The corners of the box that the basis is made for."""
    scalar: bool
    """An input is a number and not a vector."""
    bounded: bool = True
    """The basis is invalid outside the box, whatever its variance there."""
    derivatives: float = math.inf
    remedy: str

    @property
    def dimension(self) -> int:
        return len(self.low)

    @abc.abstractmethod
    def features(self, kernel: CovarianceFunction, x: Float[Array, "... input"]) -> Float[Array, "... size"]: ...

    @abc.abstractmethod
    def loading(self, kernel: CovarianceFunction) -> Array:
        """A factor of the coefficients' prior covariance. A diagonal factor is given as a vector."""

    def restated(self, coefficients: Array, old: CovarianceFunction, new: CovarianceFunction) -> Array:
        """The coefficients that give the same function with another kernel's features."""
        return coefficients

    def __repr__(self) -> str:
        box = " x ".join(f"[{low:g}, {high:g}]" for low, high in zip(self.low, self.high, strict=True))
        return f"{type(self).__name__}({self.size} weights on {box})"


class Inducing(Basis):
    """The process's mean given its values at `points`: the subset of regressors (Silverman, 1985).

    `points` is shaped (point,) or (point, coordinate). At the points the prior is exact, and far from them the
    function is 0. A squared exponential kernel needs them about one length scale apart.
    """

    bounded = False
    remedy = "Add inducing points there"

    def __init__(self, points: Any) -> None:
        points = _numbers(points, "The inducing points")
        if points.ndim not in (1, 2):
            raise ModelError(f"The inducing points must be shaped (point,) or (point, coordinate), not {points.shape}.")
        self.points, self.scalar, self.size = points.reshape(len(points), -1), points.ndim == 1, len(points)
        self.low, self.high = self.points.min(0), self.points.max(0)

    @staticmethod
    def grid(*axes: Any) -> "Inducing":
        """A point at every combination of these coordinates."""
        return Inducing(lattice([_numbers(axis, "A grid's coordinates").ravel() for axis in axes]))

    def features(self, kernel: CovarianceFunction, x: Array) -> Array:
        return kernel.correlation(x[..., None, :], jnp.asarray(self.points, float))

    def loading(self, kernel: CovarianceFunction) -> Array:
        return solve_upper(_factor(kernel, self.points).T, jnp.eye(self.size))

    def restated(self, coefficients: Array, old: CovarianceFunction, new: CovarianceFunction) -> Array:
        values, inverse = coefficients @ self.features(old, jnp.asarray(self.points, float)), self.loading(new)
        return values @ inverse @ inverse.T


class Bins(Basis):
    """Linear within each bin, with the exact prior at the edges (after Murphy, 2013, section 6.5).

    Give the increasing edges of each coordinate. A bin should be at most half a length scale wide. Beyond the outer
    edges the function is constant.
    """

    derivatives = 1
    remedy = "Use narrower bins"

    def __init__(self, *edges: Any) -> None:
        self.edges = [_numbers(own, "The bins' edges") for own in edges]
        if not edges or any(own.ndim != 1 or len(own) < 2 or (np.diff(own) <= 0).any() for own in self.edges):
            raise ModelError("Bins takes, for each coordinate, an array of at least two strictly increasing edges.")
        self.points, self.scalar = lattice(self.edges), len(edges) == 1
        self.size, self.low, self.high = len(self.points), self.points[0], self.points[-1]

    def features(self, kernel: CovarianceFunction, x: Array) -> Array:
        return _outer([self._hats(edges, x[..., axis, None]) for axis, edges in enumerate(self.edges)])

    @staticmethod
    def _hats(edges: np.ndarray, x: Array) -> Array:
        """The hat function of each edge: 1 there and 0 at the others. At an edge the slope is that of the bin above."""
        x = jnp.where(x < edges[0], edges[0], jnp.where(x > edges[-1], edges[-1], x))
        widths = np.diff(edges)
        # The last bin keeps its upper edge, and the first and last edges have no bin outside them.
        inner = edges[1:-1]
        starts, ends = np.r_[np.inf, edges[0], inner], np.r_[inner, np.inf, -np.inf]
        below = x < np.r_[edges[:-1], np.inf]
        rising = jnp.where(x >= starts, 1 + (x - edges) / np.r_[1.0, widths], 0.0)
        return jnp.where(below, rising, jnp.where(x < ends, 1 - (x - edges) / np.r_[widths, 1.0], 0.0))

    def loading(self, kernel: CovarianceFunction) -> Array:
        return _factor(kernel, self.points)


class Hilbert(Basis):
    """Sines with independent weights, whose variances are the kernel's spectrum (Solin and Särkkä, 2020).

    `low`, `high` and the `count` of sines are numbers, or have one for each coordinate. The sines vanish at boundaries
    that lie `margin` times the box's width beyond it, and that distance should be at least 1.5 length scales. The count
    should be at least the distance between the boundaries in length scales, and several times that for a Matern kernel.
    """

    remedy = "Use more sines if the length is short, or a wider margin if it is long"

    def __init__(self, low: Any, high: Any, count: Any, margin: float = 0.5) -> None:
        given = [_numbers(values, "A Hilbert basis's low, high and count") for values in (low, high, count)]
        if len({values.shape for values in given} - {()}) > 1 or any(values.ndim > 1 for values in given):
            raise ModelError("low, high and count must be numbers, or have one for each coordinate.")
        self.scalar = not any(values.ndim for values in given)
        self.low, self.high, counts = np.broadcast_arrays(*map(np.atleast_1d, given))
        if (self.low >= self.high).any() or (counts < 1).any() or (counts % 1).any() or not 0 < margin < math.inf:
            raise ModelError("A Hilbert basis needs low < high, a whole count of at least 1, and a positive margin.")
        self.wall, self.width = self.low - margin * (self.high - self.low), (1 + 2 * margin) * (self.high - self.low)
        self.frequencies = [np.pi * np.arange(1, n + 1) / width for n, width in zip(counts, self.width, strict=True)]
        self.size = int(counts.prod())

    def features(self, kernel: CovarianceFunction, x: Array) -> Array:
        return _outer([jnp.sin((x[..., i, None] - self.wall[i]) * own) for i, own in enumerate(self.frequencies)])

    def loading(self, kernel: CovarianceFunction) -> Array:
        lengths = jnp.broadcast_to(jnp.asarray(kernel.length, float), (self.dimension,))
        squares = jnp.sum((lattice(self.frequencies) * lengths) ** 2, -1)
        return jnp.exp((kernel.log_spectrum(squares, self.dimension) + jnp.sum(jnp.log(2 * lengths / self.width))) / 2)
