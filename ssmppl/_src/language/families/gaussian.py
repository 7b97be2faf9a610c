"""Gaussian families, their limits with zero and with infinite variance, and the multivariate t."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array, lax
from jax.scipy.special import gammaln

from ssmppl._src.core.numerics import linalg, variates
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Conditions, Family, floats
from ssmppl._src.language.families.table import register

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _agree(value: Array, center: Array) -> Array:
    """Whether the value equals the centre up to rounding, and so lies in the support of a point mass there."""
    return jnp.abs(value - center) <= 8 * jnp.finfo(center.dtype).eps * jnp.abs(center)


def _with_derivative_of(value: Array, center: Array) -> Array:
    """`value`, with the derivative of `center`."""
    return value + (center - lax.stop_gradient(center))


class Normal(Family):
    """Arguments: location and scale. A scale of 0 is a point mass."""

    name = "Normal"
    gaussian = uses_normals = True

    def conditions(self, args: Args) -> Conditions:
        return {
            "a finite loc": jnp.isfinite(args[0]),
            "a finite scale of at least 0": (args[1] >= 0) & (args[1] < jnp.inf),
        }

    def log_density(self, args: Args, value: Array) -> Array:
        center, scale = args
        # These guards change derivatives only, so XLA can still simplify log(exp(x)).
        guarded_scale, error = (jnp.where(scale > 0, x, lax.stop_gradient(x)) for x in (scale, value - center))
        # The maximum keeps XLA from turning a division by exp(x) into a second exponential.
        smooth = -0.5 * (error / jnp.maximum(guarded_scale, 0.0)) ** 2 - jnp.log(guarded_scale) - LOG_ROOT_TWO_PI
        return jnp.where(scale > 0, smooth, jnp.where(_agree(value, center), 0.0, -jnp.inf))

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return args[0] + args[1] * normals

    def mean(self, args: Args) -> Array:
        return args[0]

    def hold(self, args: Args, value: Array) -> Array:
        return jnp.where(args[1] > 0, value, _with_derivative_of(value, args[0]))


class PointMass(Family):
    """`dist.Delta`. Argument: the value."""

    name = "Delta"

    def __init__(self, discrete: bool) -> None:
        self.discrete, self.gaussian = discrete, not discrete

    def valid(self, args: Args) -> Array:
        return jnp.isfinite(args[0])

    def log_density(self, args: Args, value: Array) -> Array:
        return jnp.where(value == args[0] if self.discrete else _agree(value, args[0]), 0.0, -jnp.inf)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return args[0]

    def mean(self, args: Args) -> Array:
        return args[0]

    def hold(self, args: Args, value: Array) -> Array:
        return args[0]


class Diffuse(numpyro.Distribution):
    """An initial state about which nothing is known: Normal(0, k) as the variance k grows without bound.

    The likelihood is the limit of log p(y) + (q / 2) log(2 pi k), where q counts the diffuse elements
    that the data determine. That is the convention of KFAS; statsmodels' is lower by q log(2 pi) / 2.
    """

    support = numpyro.constraints.real

    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        super().__init__(batch_shape=tuple(np.atleast_1d(shape).tolist()))


class Flat(Normal):
    """`dist.Diffuse`, as a standard normal whose noise the Kalman filter gives infinite variance."""

    name = "Diffuse"


def _whiten(factor: Array, residual: Array) -> tuple[Array, Array, Array]:
    """Solve factor z = residual, skipping zero pivots. Gives z, the pivots, and the residual left at zero pivots."""
    pivots = jnp.diagonal(factor)
    solved = linalg.solve_lower(factor + jnp.diag(jnp.where(pivots == 0, 1.0, 0.0)), residual)
    return jnp.where(pivots == 0, 0.0, solved), jnp.abs(pivots), jnp.where(pivots == 0, solved, 0.0)


def _distance(center: Array, factor: Array, value: Array) -> tuple[Array, Array, Array]:
    """The squared Mahalanobis distance (inf off the support), log det of the factor, and its rank."""
    white, pivots, unexplained = _whiten(factor, value - center)
    # The tolerance covers an element's own rounding error and that of the elements that determine it, in its units.
    sizes = jnp.abs(value) + jnp.abs(center)
    sizes += linalg.product(jnp.abs(factor), sizes / jnp.where(pivots == 0, jnp.inf, pivots))
    tolerance = jnp.finfo(white.dtype).eps ** 0.75 * sizes
    distance = jnp.where(jnp.all(jnp.abs(unexplained) <= tolerance), jnp.sum(white * white), jnp.inf)
    return distance, jnp.sum(jnp.log(jnp.where(pivots == 0, 1.0, pivots))), jnp.sum(pivots > 0)


def _seen_distance(center: Array, factor: Array, value: Array, seen: Array) -> tuple[Array, Array, Array]:
    """`_distance` under the marginal law of the seen elements."""
    kept = jnp.where(seen[:, None], factor, 0.0)
    marginal = jnp.where(jnp.all(seen), factor, linalg.cholesky(linalg.product(kept, kept.T)))
    return _distance(jnp.where(seen, center, 0.0), marginal, jnp.where(seen, value, 0.0))


class MultivariateNormal(Family):
    """Arguments: location and a lower factor of the covariance, which may be singular."""

    name = "MultivariateNormal"
    event_ndim = 1
    gaussian = uses_normals = has_marginals = True

    def conditions(self, args: Args) -> Conditions:
        return {
            "a finite loc": jnp.all(jnp.isfinite(args[0]), -1),
            "a matrix that is finite and positive semi-definite": jnp.all(jnp.isfinite(args[1]), (-2, -1)),
        }

    def _log_density(self, args: Args, distance: Array, log_det: Array, rank: Array) -> Array:
        return -0.5 * distance - log_det - rank * LOG_ROOT_TWO_PI

    def log_density(self, args: Args, value: Array) -> Array:
        measure = jnp.vectorize(_distance, signature="(n),(n,n),(n)->(),(),()")
        return self._log_density(args, *measure(args[0], args[1], value))

    def log_marginal(self, args: Args, value: Array, seen: Array) -> Array:
        measure = jnp.vectorize(_seen_distance, signature="(n),(n,n),(n),(n)->(),(),()")
        return self._log_density(args, *measure(args[0], args[1], value, seen))

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return args[0] + jnp.vectorize(linalg.product, signature="(n,n),(n)->(n)")(args[1], normals)

    def mean(self, args: Args) -> Array:
        return args[0]

    def hold(self, args: Args, value: Array) -> Array:
        def one(center: Array, factor: Array, value: Array) -> Array:
            white, pivots, _ = _whiten(factor, value - center)
            return jnp.where(pivots == 0, _with_derivative_of(value, center + linalg.product(factor, white)), value)

        return jnp.vectorize(one, signature="(n),(n,n),(n)->(n)")(args[0], args[1], value)


class MultivariateT(MultivariateNormal):
    """Arguments: location, a lower factor of the scale matrix, and the degrees of freedom."""

    name = "MultivariateStudentT"
    gaussian = False

    @property
    def normals_only(self) -> bool:
        return False

    def conditions(self, args: Args) -> Conditions:
        return super().conditions(args) | {"a finite df above 0": (args[2] > 0) & (args[2] < jnp.inf)}

    def _log_density(self, args: Args, distance: Array, log_det: Array, rank: Array) -> Array:
        freedom = args[2]
        half = (freedom + rank) / 2
        constant = gammaln(half) - gammaln(freedom / 2) - rank / 2 * jnp.log(freedom * math.pi)
        return constant - log_det - half * jnp.log1p(distance / freedom)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        half = jnp.where(args[2] > 0, args[2], 1.0) / 2
        return super().draw(args, normals * lax.rsqrt(variates.gamma(stream, half) / half)[..., None], stream)


@register(numpyro.Normal)
def _normal(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Normal(), floats(shape, d.loc, d.scale)


@register(Diffuse)
def _diffuse(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Flat(), floats(shape, 0.0, 1.0)


@register(numpyro.Delta)
def _delta(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    if isinstance(d.log_density, Array) or d.log_density != 0:
        raise ValueError("dist.Delta's log_density is not supported; observe a distribution instead.")
    return PointMass(not jnp.issubdtype(jnp.result_type(d.v), jnp.floating)), floats(shape, d.v)


@register(numpyro.MultivariateNormal, numpyro.LowRankMultivariateNormal)
def _multivariate_normal(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    if "covariance_matrix" in vars(d):
        # NumPyro's own factor is NaN for a singular covariance.
        covariance = jnp.asarray(d.covariance_matrix, float)
        factor = jnp.vectorize(linalg.cholesky, signature="(n,n)->(n,n)")(covariance)
    else:
        factor = jnp.tril(d.scale_tril)
    return MultivariateNormal(), floats(shape, d.loc) + floats(shape + shape[-1:], factor)


@register(numpyro.MultivariateStudentT)
def _multivariate_t(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    factor = floats(shape + shape[-1:], jnp.tril(d.scale_tril))
    return MultivariateT(), floats(shape, d.loc) + factor + floats(shape[:-1], d.df)
