"""Gaussian process regression on values and derivatives (Solak et al., 2003), by dense algebra.

With K the covariance of the data z and T their polynomial trend, a prediction is w'z, where T'w matches the trend at
the new time and w has the least error. That is the limit of a vague prior on the trend, and needs K to be positive
definite only on the contrasts that are orthogonal to T.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.polynomial import legendre
from scipy import linalg

from ssmppl._src.core.errors import DataError, MethodError, require_count
from ssmppl._src.core.runtime import precision
from ssmppl._src.language.gp.kernels import CovarianceFunction
from ssmppl._src.plan.memory import require_room
from ssmppl._src.toolkits.splines.covariances import of_times, require_positive
from ssmppl._src.toolkits.splines.curve import Curve, Moments
from ssmppl._src.toolkits.splines.fixes import Columns, Fixes, read_fixes

Covariance = Callable[[Array, Array], Array]
_WORST_CONDITION = 1e13


def _covariances(function: Covariance, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariances of the values, and then the derivatives, at the times `first` with those at `second`.

    An extra last column holds the variances at `first`.
    """

    # At a tie, jnp.minimum and jnp.maximum would each give half of their derivative.
    nudge = 4 * np.spacing(max(np.abs(first).max(), np.abs(second).max(), 1e-100))

    def block(s: Array, t: Array) -> Any:
        mixed = jax.grad(jax.grad(function, 0), 1)(s, t + (s == t) * nudge)
        return jax.value_and_grad(function, 1)(s, t), (jax.grad(function, 0)(s, t), mixed)

    with precision("float64"):
        require_room({"the number of times": 24.0 * len(first) * len(second)})
        every, own = jax.vmap(jax.vmap(block, (None, 0)), (0, None)), jax.vmap(block)
        across, alone = jax.jit(lambda s, t: (every(s, t), own(s, s)))(first, second)
    return np.column_stack([np.block([list(row) for row in across]), np.concatenate([alone[0][0], alone[1][1]])])


def _trend(times: np.ndarray, data_times: np.ndarray, terms: int) -> np.ndarray:
    half = (data_times[-1] - data_times[0]) / 2 or 1.0
    scaled, series = (times - data_times[0]) / half - 1, np.eye(max(terms, 1))
    values, slopes = legendre.legval(scaled, series), legendre.legval(scaled, legendre.legder(series)) / half
    return np.concatenate([values, slopes], axis=1).T[:, :terms]


def _predictor(covariance: np.ndarray, trend: np.ndarray, values: np.ndarray) -> Callable[..., Any]:
    """A function from new points' covariances with the data, prior variances and trend to their posterior moments."""
    terms = trend.shape[1]
    if len(values) < max(terms, 1) or (terms and np.linalg.matrix_rank(trend) < terms):
        raise DataError(f"One coordinate has too few observations to fit a trend of {terms} terms.")
    basis, upper = np.linalg.qr(trend, mode="complete")
    contrasts = basis[:, terms:]
    variances, axes = np.linalg.eigh(contrasts.T @ covariance @ contrasts)
    if len(variances) and not variances[0] * _WORST_CONDITION > variances[-1]:
        raise MethodError(
            "The covariance of the data is not positive definite to working precision. Check the covariance "
            "function and its trend, or raise the noise."
        )
    white = contrasts @ axes / np.sqrt(variances)

    def predict(across: np.ndarray, own: np.ndarray, new_trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matching = linalg.solve_triangular(upper[:terms], new_trend.T, trans="T").T @ basis[:, :terms].T
        left = across - matching @ covariance
        gain = left @ white
        variance = own - np.sum(matching * (across + left), axis=1) - np.sum(gain**2, axis=1)
        return matching @ values + gain @ (white.T @ values), np.maximum(variance, 0.0)

    return predict


def regressed(fixes: Fixes, function: Covariance, noises: tuple[float, float], terms: int) -> Curve:
    """The posterior curve. `noises` are the sds of positions and velocities; with an infinite sd, data are ignored."""
    times = fixes.times
    prior, trend = _covariances(function, times, times)[:, :-1], _trend(times, times, terms)
    if not np.isfinite(prior).all() or np.abs(prior - prior.T).max() > 1e-8 * np.abs(prior).max():
        raise MethodError("The covariance function must be symmetric, with finite derivatives also at equal times.")
    # In units of each datum's noise, so that the unit of time does not decide the rounding.
    scales, predictors = 1 / np.repeat(noises, len(times)), []
    centres = np.nan_to_num(np.fmax.reduce(fixes.positions, axis=1, keepdims=True)) * bool(terms)
    for values in np.concatenate([fixes.positions - centres, fixes.velocities], axis=1):
        seen = ~np.isnan(values) & (scales > 0)
        own = scales[seen]
        covariance = prior[np.ix_(seen, seen)] * own * own[:, None] + np.eye(len(own))
        predictors.append((seen, _predictor(covariance, trend[seen] * own[:, None], values[seen] * own)))

    def moments(new: np.ndarray) -> Moments:
        found, new_trend = _covariances(function, new, times), _trend(new, times, terms)
        lines = [predict((found[:, :-1] * scales)[:, seen], found[:, -1], new_trend) for seen, predict in predictors]
        means, variances = (np.split(np.array(part), 2, axis=1) for part in zip(*lines, strict=True))
        return fixes.named(means[0] + centres, means[1]), fixes.named(*variances)

    return Curve(*moments(times), fixes.clock.labels, fixes, moments)


def gaussian_process(
    data: Any,
    covariance: Covariance | CovarianceFunction,
    *,
    position: Columns,
    noise: float,
    velocity: Columns = None,
    velocity_noise: float | None = None,
    trend: int | None = None,
    time: str | None = None,
    per: Any = None,
) -> Curve:
    """Regress each coordinate on time, given its noisy positions and velocities. The cost is cubic in the rows.

    `covariance` is a `gp.Kernel`, or a JAX function of two times that has a mixed second derivative. `noise` and
    `velocity_noise` are standard deviations. `trend` is the number of polynomial terms that get a flat prior: 1 is an
    unknown level, and 2 a line. Left out, it is the fewest that the covariance needs. The rest is as for `ssm.spline`.
    """
    covariance = of_times(covariance) if isinstance(covariance, CovarianceFunction) else covariance
    if not callable(covariance):
        raise MethodError(f"covariance must be a kernel of ssmppl.gp or a function of two times, not {covariance!r}.")
    if (velocity is None) != (velocity_noise is None):
        raise MethodError("Give velocity= and velocity_noise= together.")
    least = getattr(covariance, "trend", 0)
    require_count("trend", terms := least if trend is None else trend, least)
    velocity_sd = np.inf if velocity_noise is None else require_positive("velocity_noise", velocity_noise)
    fixes = read_fixes(data, position, velocity, time, per)[0]
    return regressed(fixes, covariance, (require_positive("noise", noise), velocity_sd), terms)
