"""Tail probabilities and quantiles of NumPyro's distributions, for censoring and truncation.

NumPyro takes an upper tail as 1 - cdf and floors it at 1e-16. Here each tail of a common law has its own formula.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr, logsumexp, ndtri

from ssmppl._src.core.numerics import incomplete
from ssmppl._src.language.families.base import log_probability
from ssmppl._src.language.families.nested import (
    INFLATED,
    MIXTURES,
    TRUNCATED,
    TRUNCATED_GAMMA,
    components,
    is_foreign,
    map_over_values,
    steps_of,
    with_local_validation,
    wrapper_of,
)
from ssmppl._src.language.families.registry import RULES, family_by_rule
from ssmppl._src.language.families.supports import ends, has_atoms, support_of

_LOG_HALF = math.log(0.5)


def log_complement(log_probability: Array) -> Array:
    """log(1 - p), with derivative 0 where p is 0 or 1."""
    usual = (log_probability < 0) & (log_probability > -jnp.inf)
    found = jax.nn.log1mexp(-jnp.where(usual, log_probability, -1.0))
    return jnp.where(
        usual, found, jnp.where(log_probability >= 0, -jnp.inf, jnp.exp(lax.stop_gradient(log_probability)))
    )


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller)); -inf if that is not positive."""
    return larger + log_complement(smaller - jnp.where(larger == -jnp.inf, 0.0, larger))


def log_sum(terms: Array) -> Array:
    """logsumexp over the last axis, with derivative 0 where all terms are -inf."""
    none = jnp.all(terms == -jnp.inf, -1)
    return jnp.where(none, -jnp.inf, logsumexp(jnp.where(none[..., None], 0.0, terms), -1))


def log_weights(mixture: Any) -> Array:
    mixing = mixture.mixing_distribution
    if isinstance(mixing, numpyro.CategoricalLogits):
        return jax.nn.log_softmax(jnp.asarray(mixing.logits, float))
    return log_probability(jnp.asarray(mixing.probs, float))


def log_gates(d: Any) -> tuple[Array, Array]:
    """The log probability of a structural zero, and the log of its complement."""
    if "gate_logits" in vars(d):
        logits = jnp.asarray(d.gate_logits, float)
        return jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
    gate = jnp.asarray(d.gate, float)
    return log_probability(gate), jnp.where(gate == 1, -jnp.inf, jnp.log1p(-jnp.where(gate == 1, 0.0, gate)))


def limits(d: Any) -> tuple[Any, Any]:
    """The lower and upper limits of a truncated law."""
    return getattr(d, "low", -np.inf), getattr(d, "high", np.inf)


def _student(d: Any, z: Array) -> Array:
    freedom = jnp.asarray(d.df, float)
    # Near 0 the beta function's argument rounds to 1, and its slope there is infinite.
    near = jnp.abs(z) < jnp.finfo(z.dtype).eps ** 0.2
    tail = incomplete.beta(freedom / 2, 0.5, freedom / (freedom + jnp.where(near, 1.0, z) ** 2)) / 2
    peak = jnp.exp(gammaln((freedom + 1) / 2) - gammaln(freedom / 2)) / jnp.sqrt(math.pi * freedom)
    series = 0.5 + peak * z * (1 - (freedom + 1) / (6 * freedom) * z**2)
    return log_probability(jnp.where(near, series, jnp.where(z < 0, tail, 1 - tail)))


def _by_halves(lower: Callable[[Array], Array]) -> Callable[[Any, Array], Array]:
    """The log distribution function of a symmetric law, from its formula at negative values."""

    def whole(d: Any, z: Array) -> Array:
        tail = lower(jnp.where(z < 0, z, -z))
        return jnp.where(z < 0, tail, jnp.log1p(-jnp.exp(tail)))

    return whole


def _soft_laplace(z: Array) -> Array:
    near = jnp.exp(jnp.maximum(z, -20.0))
    return z + jnp.log(jnp.arctan(near) / near * (2 / math.pi))


def _normal_quantile(log_p: Array) -> Array:
    """The standard normal quantile at exp(log_p).

    Where that would underflow it is found by Newton's method, using that the slope of the log cdf is about -z.
    """
    least = 0.9 * math.log(jnp.finfo(log_p.dtype).tiny)
    square = -2 * jnp.minimum(log_p, least)
    z = -jnp.sqrt(square - jnp.log(2 * math.pi * square))
    for _ in range(2):
        z += (log_ndtr(z) + square / 2) / (z + 1 / z)
    return jnp.where(log_p < least, z, ndtri(jnp.exp(log_p)))


_LOG_CDF: dict[type, Callable[[Any, Array], Array]] = {
    numpyro.Normal: lambda d, z: log_ndtr(z),
    numpyro.Logistic: lambda d, z: jax.nn.log_sigmoid(z),
    numpyro.Cauchy: lambda d, z: jnp.log(jnp.arctan2(1.0, -z) / math.pi),
    numpyro.Laplace: _by_halves(lambda z: z + _LOG_HALF),
    numpyro.SoftLaplace: _by_halves(_soft_laplace),
    numpyro.StudentT: _student,
}
"""The log distribution functions of the symmetric laws, with location 0 and scale 1."""
_QUANTILE: dict[type, Callable[[Array], Array]] = {
    numpyro.Normal: _normal_quantile,
    numpyro.Logistic: lambda log_p: log_p - log_complement(log_p),
    numpyro.Cauchy: lambda log_p: -1 / jnp.tan(math.pi * jnp.exp(log_p)),
    numpyro.Laplace: lambda log_p: jnp.where(log_p < _LOG_HALF, log_p - _LOG_HALF, _LOG_HALF - log_complement(log_p)),
}


def is_symmetric(d: Any) -> bool:
    return type(d) in _LOG_CDF


def standardised(d: Any, value: Any) -> Array:
    """(value - loc) / scale, where the scale may be 0 and the value may be infinite."""
    usual = (jnp.asarray(d.scale) > 0) & jnp.isfinite(value)
    z = (jnp.where(usual, value, 0.0) - d.loc) / jnp.where(usual, d.scale, 1.0)
    return jnp.where(usual, z, jnp.where(value >= d.loc, jnp.inf, -jnp.inf))


def standard_log_cdf(d: Any, z: Array) -> Array:
    found = _LOG_CDF[type(d)](d, jnp.where(jnp.isinf(z), 0.0, z))
    return jnp.where(jnp.isinf(z), jnp.minimum(lax.stop_gradient(z), 0.0), found)


def standard_quantile(d: Any, log_p: Array) -> Array:
    if type(d) in _QUANTILE:
        return _QUANTILE[type(d)](log_p)
    return bisect_floats(lambda z: standard_log_cdf(d, z) >= log_p, log_p)


def bisect_floats(holds: Callable[[Array], Array], like: Array) -> Array:
    """The least number at which a monotone condition holds, by bisection over the ordered floating-point numbers."""
    bits = jnp.finfo(like.dtype).bits
    whole = jnp.dtype(f"int{bits}")

    def number(rank: Array) -> Array:
        return jnp.sign(rank).astype(like.dtype) * lax.bitcast_convert_type(jnp.abs(rank), like.dtype)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = holds(number(middle))
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

    top = lax.bitcast_convert_type(jnp.full(like.shape, jnp.finfo(like.dtype).max, like.dtype), whole)
    return number(lax.fori_loop(0, bits, halve, (-top, top))[1])


def _from_upper(log_upper: Callable[[Any, Array], Array]) -> Callable[[Any, Array, bool], Array]:
    return lambda d, x, upper: log_upper(d, x) if upper else log_complement(log_upper(d, x))


def _gamma(shape: Any, x: Array, upper: bool) -> Array:
    return log_probability((incomplete.upper_gamma if upper else incomplete.lower_gamma)(shape, x))


def _beta(a: Any, b: Any, x: Array, rest: Array, upper: bool) -> Array:
    return log_probability(incomplete.beta(b, a, rest) if upper else incomplete.beta(a, b, x))


def _gumbel(d: Any, x: Array, upper: bool) -> Array:
    lower = -jnp.exp((d.loc - x) / d.scale)
    return log_complement(lower) if upper else lower


_TAILS: dict[type, Callable[[Any, Array, bool], Array]] = {
    numpyro.Exponential: _from_upper(lambda d, x: -d.rate * x),
    numpyro.Weibull: _from_upper(lambda d, x: -((x / d.scale) ** d.concentration)),
    numpyro.Gompertz: _from_upper(lambda d, x: -d.concentration * jnp.expm1(d.rate * x)),
    numpyro.HalfNormal: _from_upper(lambda d, x: log_ndtr(-x / d.scale) - _LOG_HALF),
    numpyro.Gumbel: _gumbel,
    numpyro.Gamma: lambda d, x, upper: _gamma(d.concentration, d.rate * x, upper),
    numpyro.Chi2: lambda d, x, upper: _gamma(d.concentration, d.rate * x, upper),
    numpyro.Beta: lambda d, x, upper: _beta(d.concentration1, d.concentration0, x, 1 - x, upper),
}


def _count_tail(name: str, args: tuple[Array, ...], x: Array, upper: bool) -> Array:
    """The log tail probability of a Poisson or negative binomial law, whose mean may be 0."""
    empty, above = args[0] == 0, jnp.floor(x) + 1
    mean = jnp.where(empty, 1.0, args[0])
    if name == "Poisson":
        found = _gamma(above, mean, not upper)
    else:
        found = _beta(args[1], above, args[1] / (args[1] + mean), mean / (args[1] + mean), upper)
    return jnp.where(empty, -jnp.inf if upper else 0.0, found)


def _binomial_tail(args: tuple[Array, ...], x: Array, upper: bool) -> Array:
    trials, success, failure = args
    degenerate, above = (success == 0) | (failure == 0), jnp.floor(x) + 1
    success, rest = (jnp.where(degenerate, 0.5, probability) for probability in (success, failure))
    found = _beta(above, jnp.maximum(trials - above + 1, 1.0), success, rest, not upper)
    return jnp.where(degenerate, jnp.where((failure == 0) == upper, 0.0, -jnp.inf), found)


def _transformed_tail(d: Any, x: Array, upper: bool) -> Array:
    sign: Any = 1
    for step in reversed(steps_of(d.transforms)):
        sign, x = sign * step.sign, step.inv(x)
    return jnp.where(sign > 0, log_tail(d.base_dist, x, upper), log_tail(d.base_dist, x, not upper))


def _tail_within(d: Any, x: Array, upper: bool) -> Array:
    kind = wrapper_of(d)
    if type(d) in _TAILS:
        return _TAILS[type(d)](d, x, upper)
    if type(d) in RULES:
        family, args = family_by_rule(d, x.shape)
        if family.name in ("Poisson", "NegativeBinomial", "Geometric"):
            return _count_tail(family.name, args, x, upper)
        if family.name == "Binomial":
            return _binomial_tail(args, x, upper)
    if kind in (*TRUNCATED, *TRUNCATED_GAMMA):
        low, high = limits(d)
        return log_between(d.base_dist, *((x, high) if upper else (low, x))) - log_between(d.base_dist, low, high)
    if kind in INFLATED or (kind is numpyro.HurdleProbs and not d._is_discrete):
        log_zero, log_base = log_gates(d)
        terms = jnp.where((x < 0) == upper, log_zero, -jnp.inf), log_base + log_tail(d.base_dist, x, upper)
        return log_sum(jnp.stack(terms, -1))
    if kind is numpyro.ExpandedDistribution:
        return log_tail(d.base_dist, x, upper)
    if kind is numpyro.MixtureSameFamily:
        return log_sum(log_weights(d) + log_tail(d.component_distribution, x[..., None], upper))
    if kind in MIXTURES:
        return log_sum(log_weights(d) + jnp.stack([log_tail(part, x, upper) for part in components(d)], -1))
    if type(d).cdf is numpyro.TransformedDistribution.cdf and not has_atoms(d):
        return _transformed_tail(d, x, upper)
    if type(d).cdf is numpyro.Distribution.cdf:
        raise NotImplementedError(f"{type(d).__name__} has no distribution function")
    with with_local_validation(d) as law:
        below = jnp.clip(map_over_values(law.cdf, d, x) if is_foreign(d) else law.cdf(x), 0.0, 1.0)
    return log_probability(1 - below if upper else below)


def log_tail(d: Any, value: Any, upper: bool) -> Array:
    """log P(X > value) if `upper`, and otherwise log P(X <= value), at any value."""
    value = jnp.broadcast_to(jnp.asarray(value, float), jnp.broadcast_shapes(jnp.shape(value), tuple(d.batch_shape)))
    if is_symmetric(d):
        return standard_log_cdf(d, standardised(d, value) * (-1 if upper else 1))
    support = support_of(d)
    low, high = ends(support)
    before, after = (value < low) | (value == -jnp.inf) if has_atoms(d) else value <= low, value >= high
    point = jnp.nan_to_num(jnp.asarray(support.feasible_like(value), float))
    found = _tail_within(d, jnp.where(before | after, point, value), upper)
    return jnp.where(before | after, jnp.where(before == upper, 0.0, -jnp.inf), found)


def log_between(d: Any, low: Any, high: Any) -> Array:
    """log P(low < X <= high), from the tail in which the two probabilities differ most."""
    if is_symmetric(d):
        _, near, far = reflected(d, low, high)
        return log_difference(near, far)
    below = log_tail(d, low, False)
    in_upper = below > _LOG_HALF
    return log_difference(
        jnp.where(in_upper, log_tail(d, low, True), log_tail(d, high, False)),
        jnp.where(in_upper, log_tail(d, high, True), below),
    )


def reflected(d: Any, low: Any, high: Any) -> tuple[Array, Array, Array]:
    """Whether to reflect an interval of a symmetric law into the lower tail, and the log cdf at its ends.

    The ends are those after any reflection, and the upper one comes first.
    """
    first, last = standardised(d, low), standardised(d, high)
    mirror = first > 0
    return mirror, *(standard_log_cdf(d, jnp.where(mirror, -z, own)) for z, own in ((first, last), (last, first)))  # type: ignore[return-value]
