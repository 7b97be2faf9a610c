"""A draw from any law as a monotone function of standard normals, so that nearby normals give nearby draws.

A scalar law takes one normal, and gives its quantile. A vector takes one for each element in turn, and a compound law
takes some for each of its stages.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array, lax
from jax.scipy.special import erfinv, log_ndtr, ndtri

from ssmppl._src.core.numerics import quantiles
from ssmppl._src.core.numerics.edges import from_log, from_logit
from ssmppl._src.core.numerics.quantiles import normal_tail
from ssmppl._src.language.families import nested, tails
from ssmppl._src.language.families.base import Args, Family
from ssmppl._src.language.families.densities import limits, log_gates, log_nonzero
from ssmppl._src.language.families.generic import Generic
from ssmppl._src.language.families.registry import RULES, family_by_rule

Shape = tuple[int, ...]

_KNOTS = 128
"""The number of knots in a table of quantiles, per unit of the standard normal."""
_LEAST_SHAPE = 1e-13


class Normals:
    """Hands out the elements of a vector in order. With no vector, it only counts them."""

    def __init__(self, vector: Array | None = None, table: Array | None = None) -> None:
        self.vector, self.table, self.used = vector, table, 0
        self.rounded = False
        """Whether some draw was computed from a rounded probability, and so is accurate only out to `reach`."""

    def take(self, shape: Shape) -> Array:
        first, self.used = self.used, self.used + math.prod(shape)
        return jnp.zeros(shape) if self.vector is None else self.vector[first : self.used].reshape(shape)


def reach(dtype: Any) -> float:
    """The normal value beyond which 1 - p, for the tail probability p, retains fewer than two digits of p."""
    return 7.5 if jnp.finfo(dtype).bits == 64 else 4.3


SHAPES = {"Gamma": (0,), "Beta": (0, 1), "StudentT": (2,)}
"""The arguments on which the costly part of a family's quantile depends."""


def _beta_shapes(name: str, shapes: list[Array]) -> tuple[Any, Any]:
    a, b = (
        jnp.clip(jnp.nan_to_num(shape), _LEAST_SHAPE, quantiles.gamma_limit_shape(shape))
        for shape in (shapes[0], shapes[-1])
    )
    return (a, quantiles.gamma_limit_shape(a)) if name == "Gamma" else (a / 2, a / 2) if name == "StudentT" else (a, b)


@jax.jit(static_argnums=0)
def tabulate(name: str, shapes: list[Array]) -> Array:
    """`_logit` and its derivative on a regular grid, for shapes that are the same on every path."""
    most = round(quantiles.largest_normal(shapes[0]) * _KNOTS)
    return jnp.stack(quantiles.beta_logit(*_beta_shapes(name, shapes), jnp.arange(-most, most + 1) / _KNOTS))


def _logit(name: str, shapes: list[Array], z: Array, table: Array | None = None) -> Array:
    """The logit of the beta variable of which a gamma, beta or t variable is a function."""
    if table is None:
        return quantiles.beta_logit(*_beta_shapes(name, shapes), z)[0]
    most = table.shape[1] // 2
    place = jnp.clip(z * _KNOTS, -most, most)
    left = jnp.minimum(jnp.floor(place), most - 1)
    (start, first), (end, last) = (table.at[:, left.astype(np.int32) + most + k].get(mode="clip") for k in (0, 1))
    t, rise = place - left, end - start
    return start + t * (rise + (1 - t) * ((1 - t) * (first / _KNOTS - rise) - t * (last / _KNOTS - rise)))


def _log_gamma(shape: Any, z: Array, table: Array | None = None) -> Array:
    return _logit("Gamma", [jnp.asarray(shape, float)], z, table) + math.log(quantiles.gamma_limit_shape(z))


def _student(freedom: Array, z: Array, table: Array | None = None) -> Array:
    return jnp.sqrt(freedom) * jnp.sinh(_logit("StudentT", [freedom], z, table) / 2)


def _exponential(z: Array) -> Array:
    tail = normal_tail(jnp.abs(z))
    return -jnp.where(z > 0, jnp.log(tail), jnp.log1p(-tail))


def _category(probabilities: Array, z: Array) -> Array:
    below, above = jnp.cumsum(probabilities, -1), jnp.cumsum(probabilities[..., ::-1], -1)
    tail = normal_tail(jnp.abs(z))[..., None] * below[..., -1:]
    return jnp.where(z > 0, jnp.sum(tail < above[..., :-1], -1), jnp.sum(below[..., :-1] < tail, -1))


def _multinomial(trials: Array, probabilities: Array, z: Array) -> Array:
    """Each count is binomial among the trials that the earlier ones left."""

    def split(left: Array, one: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, later, z = one
        total = jnp.where(own + later > 0, own + later, 1.0)
        count = quantiles.binomial(left, own / total, jnp.where(own > 0, later / total, 1.0), z)
        return left - count, count

    cells = jnp.moveaxis(probabilities, -1, 0)
    left, counts = lax.scan(split, trials, (cells[:-1], lax.cumsum(cells[1:], reverse=True), jnp.moveaxis(z, -1, 0)))
    return jnp.moveaxis(jnp.concatenate([counts, left[None]]), 0, -1)


def _fewer(shape: Shape) -> Shape:
    return (*shape[:-1], shape[-1] - 1)


def _of_family(family: Family, args: Args, shape: Shape, normals: Normals) -> Array:
    name, unused = family.name, None
    if name == "Delta":
        return args[0]
    if family.discrete:
        # Arguments that are out of range are reported separately, and must not prolong a search.
        valid = family.valid(args)
        args = tuple(jnp.where(nested.over_event(valid, arg.ndim - valid.ndim), arg, 1.0) for arg in args)
    if name == "Multinomial":
        return _multinomial(*args, normals.take(_fewer(shape)))  # type: ignore[call-arg]
    if name == "DirichletMultinomial":
        return _multinomial(args[0], _dirichlet(args[1], shape[:-1], normals), normals.take(_fewer(shape)))
    if name == "BetaBinomial":
        logit = _logit("Beta", [args[1][..., 0], args[1][..., 1]], normals.take(shape))
        return quantiles.binomial(args[0], jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit), normals.take(shape))
    z = normals.take(shape)
    if family.normals_only:
        return family.draw(args, z, unused)  # type: ignore[arg-type]
    match name:
        case "Bernoulli":
            return jnp.where(z > 0, normal_tail(z) < args[0], normal_tail(-z) > args[1])
        case "Categorical":
            return _category(args[0], z)
        case "Poisson":
            return quantiles.poisson(*args, z)
        case "Geometric":
            return jnp.floor(_exponential(z) / jnp.log1p(1 / args[0]))
        case "NegativeBinomial":
            return quantiles.negative_binomial(*args, z)
        case "Binomial":
            return quantiles.binomial(*args, z)
        case "Exponential":
            return _exponential(z) / args[0]
        case "Gamma":
            return from_log(_log_gamma(args[0], z, normals.table) - jnp.log(args[1]))
        case "Beta":
            return from_logit(_logit(name, list(args), z, normals.table))
        case "StudentT":
            return args[0] + args[1] * _student(args[2], z, normals.table)
        case "MultivariateStudentT":
            scales = jnp.exp((jnp.log(args[2] / 2) - _log_gamma(args[2] / 2, -normals.take(shape[:-1]))) / 2)
            return args[0] + jnp.sum(args[1] * z[..., None, :], -1) * scales[..., None]
        case "Poisson arrivals":
            return jnp.minimum(jnp.cumsum(_exponential(-z), -1) / args[0][..., None], 1.0)
    raise NotImplementedError


def _symmetric(upper: Callable[[Array], Array]) -> Callable[[Any, Array], Array]:
    """The formula for a symmetric law, from its standard quantile at an upper tail probability below 1/2."""
    return lambda d, z: d.loc + d.scale * jnp.sign(z) * upper(normal_tail(jnp.abs(z)))


def _half_normal(z: Array) -> Array:
    tail = normal_tail(jnp.abs(z))
    return jnp.where(z > 0, -ndtri(tail / 2), math.sqrt(2) * erfinv(tail))


def _asymmetric_laplace(d: Any, z: Array) -> Array:
    left, right = log_ndtr(z) + jnp.log1p(d.asymmetry**-2.0), log_ndtr(-z) + jnp.log1p(d.asymmetry**2)
    return d.loc + jnp.where(left < 0, d.left_scale * left, -d.right_scale * right)


def _uniform(low: Any, high: Any, z: Array) -> Array:
    part = (high - low) * normal_tail(jnp.abs(z))
    return jnp.where(z > 0, high - part, low + part)


_FORMULAS: dict[type, Callable[[Any, Array], Array]] = {
    numpyro.Uniform: lambda d, z: _uniform(d.low, d.high, z),
    numpyro.DiscreteUniform: lambda d, z: jnp.minimum(jnp.floor(_uniform(d.low, d.high + 1, z)), d.high),
    numpyro.Cauchy: _symmetric(lambda p: 1 / jnp.tan(math.pi * p)),
    numpyro.Laplace: _symmetric(lambda p: -jnp.log(2 * p)),
    numpyro.SoftLaplace: _symmetric(lambda p: -jnp.log(jnp.tan(math.pi / 2 * p))),
    numpyro.Logistic: _symmetric(lambda p: jnp.log1p(-p) - jnp.log(p)),
    numpyro.HalfNormal: lambda d, z: d.scale * _half_normal(z),
    numpyro.HalfCauchy: lambda d, z: (
        d.scale * jnp.tan(math.pi / 2 * normal_tail(jnp.abs(z))) ** jnp.where(z > 0, -1, 1.0)
    ),
    numpyro.Levy: lambda d, z: d.loc + d.scale / _half_normal(-z) ** 2,
    numpyro.Gumbel: lambda d, z: d.loc - d.scale * jnp.log(_exponential(-z)),
    numpyro.Weibull: lambda d, z: d.scale * _exponential(z) ** (1 / d.concentration),
    numpyro.Gompertz: lambda d, z: jnp.log1p(_exponential(z) / d.concentration) / d.rate,
    numpyro.Dagum: lambda d, z: d.scale * jnp.expm1(_exponential(-z) / d.concentration) ** (-1 / d.sharpness),
    numpyro.Kumaraswamy: lambda d, z: (-jnp.expm1(-_exponential(z) / d.concentration0)) ** (1 / d.concentration1),
    numpyro.LowerTruncatedPowerLaw: lambda d, z: d.low * jnp.exp(-_exponential(z) / (1 + d.alpha)),
    numpyro.AsymmetricLaplace: _asymmetric_laplace,
    numpyro.AsymmetricLaplaceQuantile: lambda d, z: _asymmetric_laplace(d._ald, z),
}


def _normal_of(log_lower: Array, log_upper: Array) -> Array:
    """The standard normal value that has these two log tail probabilities."""
    size = -ndtri(jnp.exp(jnp.minimum(log_lower, log_upper)))
    return jnp.where(log_lower < log_upper, -size, size)


def _within(base: Any, below: Any, mass: Array, above: Any, z: Array) -> Array:
    """The quantile of a scalar law in an interval, given the logs of the probabilities below, in and above that."""
    z = _normal_of(jnp.logaddexp(below, mass + log_ndtr(z)), jnp.logaddexp(above, mass + log_ndtr(-z)))
    return of_law(base, z.shape, Normals(z.ravel()))


def _dirichlet(concentration: Any, batch: Shape, normals: Normals) -> Array:
    return jax.nn.softmax(_log_gamma(concentration, normals.take((*batch, jnp.shape(concentration)[-1]))))


def _of_wrapper(d: Any, kind: type, batch: Shape, normals: Normals) -> Array:
    if kind in (*nested.RESHAPED, numpyro.MaskedDistribution):
        return of_law(d.base_dist, nested.base_batch(d, batch), normals)
    if kind in nested.MIXTURES:
        axis = -d.event_dim - 1
        chosen = nested.over_event(of_law(d.mixing_distribution, batch, normals).astype(int), -axis)
        if kind is numpyro.MixtureSameFamily:
            values = of_law(d.component_distribution, (*batch, d.mixture_size), normals)
        else:
            values = jnp.stack([of_law(part, batch, normals) for part in d.component_distributions], axis)
        return jnp.squeeze(jnp.take_along_axis(values, chosen, axis), axis)
    if kind in (*nested.TRUNCATED, *nested.TRUNCATED_GAMMA):
        base, (low, high) = d.base_dist, limits(d)
        ends = tails.log_tail(base, low, False), tails.log_between(base, low, high), tails.log_tail(base, high, True)
        return jnp.clip(_within(base, *ends, normals.take(batch)), low, high)
    if kind in (*nested.INFLATED, numpyro.HurdleProbs):
        if kind is numpyro.HurdleProbs and d.support.is_discrete:
            rest = log_nonzero(d.base_dist, batch)
            value = jnp.maximum(
                _within(d.base_dist, tails.log_complement(rest), rest, -jnp.inf, normals.take(batch)), 1
            )
        else:
            value = of_law(d.base_dist, batch, normals)
        return jnp.where(log_ndtr(-normals.take(batch)) < log_gates(d)[1], value, 0)
    raise NotImplementedError


def _by_probability(d: Any, z: Array) -> Array:
    """The quantile by the law's own `icdf`, or else by bisection of its `cdf`."""
    tail = normal_tail(jnp.abs(z))
    probability = jnp.where(z > 0, 1 - jnp.maximum(tail, jnp.finfo(z.dtype).eps), tail)
    if not d.support.is_discrete:
        try:
            with nested.with_local_validation(d) as law:
                return nested.map_over_values(law.icdf, d, probability)
        except (NotImplementedError, ImportError):
            pass
    whole = jnp.floor if d.support.is_discrete else jnp.asarray
    return whole(tails.bisect_floats(lambda x: tails.log_tail(d, whole(x), False) >= jnp.log(probability), z))


def of_law(d: Any, batch: Shape, normals: Normals) -> Array:
    """One value for each element of a batch against which a NumPyro law broadcasts."""
    kind, shape = nested.wrapper_of(d), (*batch, *d.event_shape)
    if type(d) in RULES:
        return _of_family(*family_by_rule(d, batch), shape, normals)
    if type(d) in _FORMULAS:
        return _FORMULAS[type(d)](d, normals.take(shape))
    if type(d).sample is numpyro.TransformedDistribution.sample:
        value = of_law(d.base_dist, nested.base_batch(d, batch), normals).astype(float)
        for step in d.transforms:
            value = step(value)
        return value
    if kind is not None:
        return _of_wrapper(d, kind, batch, normals)
    match type(d):
        case numpyro.OrderedLogistic:
            return _category(jnp.broadcast_to(d.probs, (*batch, d.probs.shape[-1])), normals.take(batch))
        case numpyro.Dirichlet:
            return _dirichlet(d.concentration, batch, normals)
        case numpyro.GaussianRandomWalk:
            return jnp.cumsum(normals.take(shape), -1) * jnp.asarray(d.scale)[..., None]
    if d.event_shape:
        raise NotImplementedError
    normals.rounded = True
    return _by_probability(d, normals.take(shape))


def draw(family: Family, args: Args, shape: Shape, normals: Normals) -> Array:
    """A site's value of this shape. Raises NotImplementedError if no such function is known."""
    if not isinstance(family, Generic):
        return _of_family(family, args, shape, normals)
    counted = Normals()
    jax.eval_shape(lambda args: family.apply(lambda d: of_law(d, tuple(d.batch_shape), counted), args), args)
    normals.rounded |= counted.rounded
    own = normals.take((*shape[: family.depth], counted.used))
    return family.apply(lambda d, own: of_law(d, tuple(d.batch_shape), Normals(own)), args, own)
