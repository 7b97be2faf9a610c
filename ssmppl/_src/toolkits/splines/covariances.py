"""Covariance functions of two times. The covariances of velocities follow by differentiation."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.language.gp.kernels import CovarianceFunction


def require_positive(name: str, value: object, or_zero: bool = False) -> float:
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not (0 < number < np.inf or (or_zero and number == 0)):
        raise MethodError(f"{name} must be a finite number {'of at least' if or_zero else 'above'} 0, not {value!r}.")
    return float(number)


@dataclasses.dataclass(frozen=True)
class IntegratedWiener:
    """The prior of a smoothing spline that penalises derivative `order`: that derivative is white noise of this scale.

    This is its generalised covariance (Matheron, 1973), which has no origin and needs a flat polynomial `trend`.
    """

    scale: float
    order: int = 2

    def __post_init__(self) -> None:
        require_positive("scale", self.scale)
        require_count("order", self.order, 2)

    @property
    def trend(self) -> int:
        return self.order

    def __call__(self, s: Array, t: Array) -> Array:
        power = 2 * self.order - 1
        return (-1) ** self.order * self.scale**2 * jnp.abs(s - t) ** power / (2.0 * math.factorial(power))


@dataclasses.dataclass(frozen=True, eq=False)
class VaryingWiener:
    """The covariance of an integrated Wiener process: the integral of diffusion(u) (s - u) (t - u) up to min(s, t).

    `diffusion` holds the velocity's variance per unit of time on the step into each knot.
    """

    knots: np.ndarray
    diffusion: np.ndarray
    trend: int = 2

    def __call__(self, s: Array, t: Array) -> Array:
        knots, powers = self.knots - self.knots[0], np.arange(1, 4)
        s, t, starts = s - self.knots[0], t - self.knots[0], np.concatenate([[0.0], knots[:-1]])
        pieces = self.diffusion[:, None] * (knots[:, None] ** powers - starts[:, None] ** powers) / powers
        # At a tie, jnp.minimum would split the derivative between the two.
        first = jnp.where(s < t, s, t)
        step = jnp.minimum(jnp.searchsorted(knots, first), len(knots) - 1)
        before, start, rate = (jnp.asarray(x)[step] for x in (np.cumsum(pieces, 0) - pieces, starts, self.diffusion))
        totals = [before[k - 1] + rate * (first**k - start**k) / k for k in (1, 2, 3)]
        return s * t * totals[0] - (s + t) * totals[1] + totals[2]


def of_times(kernel: CovarianceFunction) -> Callable[[Array, Array], Array]:
    scale = require_positive("scale", kernel.scale)
    require_positive("length", kernel.length)
    if kernel.derivatives < 1:
        raise MethodError(f"The curves of {kernel} have no velocity. Choose a smoother kernel.")
    return lambda s, t: scale**2 * kernel.correlation(s[None], t[None])
