"""Stationary covariance functions and their spectra (Rasmussen and Williams, 2006, section 4.2)."""

import abc
import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ssmppl._src.core.errors import ModelError

# By smoothness: the polynomial in r that multiplies exp(-r), and the series in r^2 at 0 as far as it exists.
_MATERN = {0.5: ((1.0,), (1.0,)), 1.5: ((1.0, 1.0), (1.0, -1 / 2)), 2.5: ((1.0, 1.0, 1 / 3), (1.0, -1 / 6, 1 / 24))}


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    return sum((c * x**power for power, c in enumerate(coefficients) if power), jnp.full_like(x, coefficients[0]))


@dataclasses.dataclass(frozen=True)
class CovarianceFunction(abc.ABC):
    """k(a, b) = scale^2 profile(|(a - b) / length|^2). The scale and the length may be parameters.

    `scale` is the function's prior standard deviation: one number, or one for each function of a batch.
    `length` is the length scale: one number, or one for each coordinate of the input.
    """

    scale: Any = 1.0
    length: Any = 1.0

    @property
    def derivatives(self) -> float:
        """How many derivatives a draw has."""
        return math.inf

    @abc.abstractmethod
    def profile(self, square: Array) -> Array:
        """The correlation at this squared distance, in units of the length scale."""

    @abc.abstractmethod
    def log_spectrum(self, square: Array, dimension: int) -> Array:
        """The log of the profile's Fourier transform, at this squared angular frequency."""

    def correlation(self, first: Float[Array, "... input"], second: Float[Array, "... input"]) -> Array:
        return self.profile(jnp.sum(((first - second) / jnp.asarray(self.length)) ** 2, -1))


@dataclasses.dataclass(frozen=True)
class SquaredExponential(CovarianceFunction):
    """scale^2 exp(-r^2 / 2) at a distance of r length scales. Its draws are infinitely smooth."""

    def profile(self, square: Array) -> Array:
        return jnp.exp(-square / 2)

    def log_spectrum(self, square: Array, dimension: int) -> Array:
        return (dimension * math.log(2 * math.pi) - square) / 2


@dataclasses.dataclass(frozen=True)
class Matern(CovarianceFunction):
    """With `smoothness` 0.5, 1.5 or 2.5, a draw has no, one or two derivatives."""

    smoothness: float = 2.5

    def __post_init__(self) -> None:
        if not isinstance(self.smoothness, float) or self.smoothness not in _MATERN:
            raise ModelError(f"A Matern kernel's smoothness must be 0.5, 1.5 or 2.5, not {self.smoothness!r}.")

    @property
    def derivatives(self) -> float:
        return math.floor(self.smoothness)

    def profile(self, square: Array) -> Array:
        far, near = _MATERN[self.smoothness]
        square = 2 * self.smoothness * square
        # The square root has no derivative at 0, though the kernel has.
        apart = square > jnp.finfo(square.dtype).eps
        distance = jnp.sqrt(jnp.where(apart, square, 1.0))
        return jnp.where(apart, _polynomial(far, distance) * jnp.exp(-distance), _polynomial(near, square))

    def log_spectrum(self, square: Array, dimension: int) -> Array:
        nu, half = self.smoothness, dimension / 2
        constant = half * math.log(4 * math.pi) + math.lgamma(nu + half) - math.lgamma(nu) + nu * math.log(2 * nu)
        return constant - (nu + half) * jnp.log(2 * nu + square)
