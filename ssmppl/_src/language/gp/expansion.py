"""An unknown function as a linear map of standard normal weights."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.language.gp.bases import Basis
from ssmppl._src.language.gp.kernels import CovarianceFunction


class CoefficientLaw(NamedTuple):
    """A Gaussian law for the coefficients of all the functions of a batch, in one vector."""

    mean: np.ndarray
    factor: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """f(x) = features(x) . c,  where c is `scale loading w` or, with what was `learned` before, `mean + factor w`."""

    kernel: CovarianceFunction
    basis: Basis
    batch: tuple[int, ...]
    tolerance: float
    """The largest relative error in the basis's prior variance, against the kernel's, that gives no warning."""
    learned: CoefficientLaw | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the weights, and of the coefficients."""
        return (*self.batch, self.basis.size)

    def using(self, scale: Any, length: Any) -> "Expansion":
        return dataclasses.replace(self, kernel=dataclasses.replace(self.kernel, scale=scale, length=length))

    def coefficients(self, weights: Array) -> Array:
        if self.learned is not None:
            mean, factor = (jnp.asarray(part, float) for part in self.learned)
            return (mean + jnp.matmul(factor, weights.ravel(), precision="highest")).reshape(self.shape)
        return jnp.asarray(self.kernel.scale)[..., None] * _loaded(weights, self.basis.loading(self.kernel).T)

    def value(self, coefficients: Array, x: Array) -> Array:
        """The function at `x`, whose last axis holds the coordinates and whose others broadcast with the batch."""
        return jnp.sum(self.basis.features(self.kernel, x) * coefficients, -1)

    def by_weight(self, features: Array) -> Array:
        """What each weight adds to the value under the kernel's prior. The batch comes before the last axis."""
        return jnp.asarray(self.kernel.scale)[..., None] * _loaded(features, self.basis.loading(self.kernel))

    def variance_error(self, x: Array) -> Array:
        """The relative error of the basis's prior variance against the kernel's, at each input."""
        loaded = self.using(1.0, self.kernel.length).by_weight(self.basis.features(self.kernel, x))
        return jnp.abs(jnp.sum(loaded**2, -1) - 1)

    def outside(self, x: np.ndarray) -> np.ndarray:
        slack = 1e-6 * (self.basis.high - self.basis.low)
        return ((x < self.basis.low - slack) | (x > self.basis.high + slack)).any(-1)


def _loaded(rows: Array, loading: Array) -> Array:
    return rows * loading if loading.ndim == 1 else jnp.matmul(rows, loading, precision="highest")
