"""Quantiles of gamma, beta and count laws as increasing functions of a standard normal z, accurate in both tails.

All rest on the incomplete beta function, whose limit at a huge second shape is the incomplete gamma function. Each
quantile is found from the nearer tail on the log scale, since the normal distribution function rounds to 1. JAX's own
incomplete functions underflow, and take a number of steps that grows with the shapes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from ssmppl._src.core.numerics.elementary import horner, log_of_positive
from ssmppl._src.core.numerics.saddle import deviance

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LARGE = 1000.0
"""Above this shape, Temme's (1992) expansion is used near the mean. Its relative error there is about 1e-6."""
_MOST_STEPS = 100
_BLOCK = 8
_LOCAL_STEPS = 4
_MOST_SUMMED = 160
_Carry = tuple[Array, Array, Array, Array]


def gamma_limit_shape(like: Array) -> float:
    """A second shape at which a beta variable times that shape is a gamma variable, to rounding."""
    return 1e30 if jnp.finfo(like.dtype).bits == 64 else 1e18


def largest_normal(like: Any) -> float:
    """The largest standard normal value whose tail probability does not underflow."""
    return 37.0 if jnp.finfo(like.dtype).bits == 64 else 12.5


def normal_tail(z: Array) -> Array:
    """P(Z > z)."""
    return erfc(jnp.minimum(z, largest_normal(z)) * math.sqrt(0.5)) / 2


def _log(x: Array) -> Array:
    return log_of_positive(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


def _stirling(x: Array) -> Array:
    """The error of Stirling's formula: log Gamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2)."""
    small = jnp.minimum(x, 8.0)
    raised, rising = jnp.where(x < 8, small + 8, x), math.prod((small + k for k in range(2, 8)), start=small + 1)
    steps = (small + 7.5) * _log(small + 8) - (small + 0.5) * _log(small) - 8 - _log(rising)
    return horner(1 / (raised * raised), _STIRLING) / raised + jnp.where(x < 8, steps, 0.0)


def _log_density_at_mode(a: Array, b: Array) -> Array:
    """The log density of the logit of a beta variable at its mode."""
    return _log(a * (b / (a + b))) / 2 - _LOG_ROOT_TWO_PI + _stirling(a + b) - _stirling(a) - _stirling(b)


def _continued_fraction(a: Array, b: Array, x: Array, y: Array, skip: Array) -> Array:
    """I_x(a, b) divided by x^a y^b / B(a, b), by the continued fraction of DiDonato and Morris (1992).

    It is evaluated backwards from its last term, which XLA compiles into one kernel. The number of terms gives nine
    digits at the worst x.
    """
    excess, depth = a * y - b * x, 9 + 1.7 * jnp.sqrt(jnp.minimum(jnp.minimum(a, b), _LARGE))

    def earlier_terms(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        m, rest = carry
        for _ in range(_BLOCK):
            inverse, part = 1 / (a + (2 * m - 1)), m * ((b - m) * x)
            numerator = (a + (m - 1)) * inverse * ((a + b + (m - 1)) * x * inverse) * part
            denominator = m + part * inverse + (a + m) / (a + 2 * m + 1) * (excess + 1 + m * (1 + y))
            m, rest = m - 1, numerator / (denominator + rest)
        return m, rest

    start = jnp.where(skip, 0.0, _BLOCK * jnp.ceil(depth / _BLOCK)), jnp.zeros_like(x)
    return 1 / (a / (a + 1) * (excess + 1) + lax.while_loop(lambda carry: carry[0] > 0, earlier_terms, start)[1])


class _Tail(NamedTuple):
    log_probability: Array
    log_density: Array
    """The log density of the logit."""


def _beta_tail(a: Array, b: Array, x: Array, y: Array, upper: Any, log_peak: Array, extra_drop: Any = 0.0) -> _Tail:
    """The upper or lower tail of Beta(a, b) at x = 1 - y.

    `log_peak` is the log density of the logit at its mode. `extra_drop` is subtracted from the log density, for a point
    so far out that x or y would underflow.
    """
    total, excess, large = a + b, a * y - b * x, jnp.minimum(a, b) > _LARGE
    log_drop = deviance(a, total * x, excess) + deviance(b, total * y, -excess) + extra_drop
    root, scale = jnp.sqrt(2 * jnp.maximum(log_drop, 0.0)), jnp.sqrt(a * (b / total))
    central, lower = large & (root < 4), jnp.where(large, excess > 0, x * (b + 3) < y * (a + 3))
    (first, second), (near, far) = ((jnp.where(lower, p, q), jnp.where(lower, q, p)) for p, q in ((a, b), (x, y)))
    skew = jnp.where(root < 0.02, (first - second) / total / (3 * scale), 1 / root - scale / jnp.abs(excess))
    log_near_tail = jnp.where(
        central,
        _log(normal_tail(root) - skew * jnp.exp(-log_drop - _LOG_ROOT_TWO_PI)),
        log_peak - log_drop + _log(_continued_fraction(first, second, near, far, central)),
    )
    return _Tail(jnp.where(lower == upper, _log(-jnp.expm1(log_near_tail)), log_near_tail), log_peak - log_drop)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(lambda *args: jnp.vectorize(function)(*(jnp.asarray(arg, float) for arg in args)))


@_elementwise
def beta_logit(a: Array, b: Array, z: Array) -> tuple[Array, Array]:
    """The logit of the quantile of Beta(a, b), and its derivative in z.

    Minus the log of the tail is convex in the logit. Each step solves for the exponential curve that has the same
    value, slope and curvature, which is exact far out in either tail.
    """
    sign, z = jnp.where(z < 0, -1.0, 1.0), jnp.minimum(jnp.abs(z), largest_normal(z))
    a, b = jnp.where(sign < 0, b, a), jnp.where(sign < 0, a, b)
    log_target, log_peak, limits = _log(normal_tail(z)), _log_density_at_mode(a, b), jnp.finfo(z.dtype)
    bound = -0.9 * math.log(limits.tiny)

    def improve(carry: _Carry) -> _Carry:
        logit, _, _, steps = carry
        clipped = jnp.clip(logit, -bound, bound)
        odds = jnp.exp(clipped)
        x, y = odds / (1 + odds), 1 / (1 + odds)
        tail = _beta_tail(a, b, x, y, True, log_peak, jnp.where(logit > 0, b, -a) * (logit - clipped))
        hazard = jnp.exp(jnp.maximum(tail.log_density - tail.log_probability, -bound))
        error, curvature = tail.log_probability - log_target, jnp.maximum(a * y - b * x + hazard, 0.0)
        ratio = curvature * error / hazard
        step = jnp.where(jnp.abs(ratio) < 1e-12, error / hazard, jnp.log1p(jnp.maximum(ratio, -0.95)) / curvature)
        return logit + step, hazard * (1 + ratio), jnp.abs(error) > limits.eps**0.22, steps + 1

    start = _log(a) - _log(b) + _log(1 + z * jnp.sqrt(1 / a + 1 / b) + z * z / (3 * a)) + z * z / (1.5 * b)
    first = (start, jnp.ones_like(z), jnp.array(True), jnp.zeros((), jnp.int32))
    logit, hazard, *_ = lax.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_STEPS), improve, first)
    return sign * logit, jnp.exp(-z * z / 2 - _LOG_ROOT_TWO_PI - log_target) / hazard


def _sum_from_zero(probability: Array, mass: Array, first: Array, growth: Array, wanted: Array) -> tuple[Array, Array]:
    """The count at which the masses, summed from `mass` at 0, reach this probability; and whether they did."""

    def add(carry: _Carry) -> _Carry:
        k, count, remaining, mass = carry
        for _ in range(_BLOCK):
            remaining -= mass
            k, count, mass = k + 1, count + (remaining > 0), mass * jnp.maximum(first + growth * k, 0.0) / (k + 1)
        return k, count, remaining, mass

    start = (jnp.zeros_like(mass), jnp.zeros_like(mass), probability, mass)
    _, count, remaining, _ = lax.while_loop(
        lambda carry: wanted & (carry[2] > 0) & (carry[0] < _MOST_SUMMED), add, start
    )
    return count, wanted & (remaining <= 0)


def _count(z: Array, first: Array, growth: Array, most: Array, beta: Callable[[Array], tuple[Array, ...]]) -> Array:
    """The quantile of a count law with P(k + 1) / P(k) = (first + growth k) / (k + 1), and values up to `most`.

    `beta(k)` gives b, x and 1 - x such that P(X > k) = I_x(k + 1, b).

    A small count that is not far in a tail is found by summing from 0. Any other search starts from a Cornish-Fisher
    guess. Each round computes one tail probability and steps a few counts towards the target. If that does not reach
    it, Newton's method on the log of the tail gives the next guess, within a bracket.
    """
    z = jnp.clip(z, -largest_normal(z), largest_normal(z))
    tail, limits = normal_tail(jnp.abs(z)), jnp.finfo(z.dtype)
    log_target = _log(tail)

    def improve(carry: _Carry) -> _Carry:
        low, high, k, rounds = carry
        k = jnp.clip(k, low, high - 1)
        b, x, y = beta(k)
        tail = _beta_tail(k + 1, b, x, y, z <= 0, _log_density_at_mode(k + 1, b))
        log_next = tail.log_density - _log((k + 1) * jnp.where(growth < 0, y, 1.0))
        log_own, error = log_next + _log(k + 1) - _log(first + growth * k), tail.log_probability - log_target
        # `gap` is the distance of the distribution function from the target, and `mass` is the probability that one
        # step crosses. Both are in units of the target.
        down = jnp.where(z > 0, error <= 0, error >= 0)
        gap, mass, at = jnp.abs(jnp.expm1(error)), jnp.exp(jnp.where(down, log_own, log_next) - log_target), k + ~down
        for _ in range(_LOCAL_STEPS):
            gap -= jnp.maximum(mass, 0.0)
            mass *= jnp.where(down, at, first + growth * at) / jnp.where(down, first + growth * (at - 1), at + 1)
            mass = jnp.where(gap > 0, mass, 0.0)
            at += (gap > 0) * jnp.where(down, -1, 1)
        # Steps from a tail probability far above the target lose the target to rounding.
        found = (gap <= 0) & (error < -0.3 * math.log(limits.eps))
        low, high = jnp.where(down, low, k + 1), jnp.where(down, k, high)
        slope = jax.nn.softplus(jnp.where(z > 0, log_own, log_next) - tail.log_probability)
        guess = jnp.round(k + jnp.where(down, -1, 1) * jnp.minimum(jnp.abs(error) / slope, 16 * (k + 1)))
        halve = ((guess < low) | (guess > high)) & (rounds % 2 == 1) & (high < jnp.inf)
        at, guess = jnp.clip(at, low, high), jnp.where(halve, jnp.floor((low + high) / 2), guess)
        return jnp.where(found, at, low), jnp.where(found, at, high), guess, rounds + 1

    def unfinished(carry: _Carry) -> Array:
        return (carry[0] < carry[1] * (1 - 2 * limits.eps)) & (carry[3] < _MOST_STEPS)

    b, x, y = beta(jnp.zeros_like(z))
    guess = (first + z * jnp.sqrt(first) + (1 + growth) * (z * z - 1) / 6) / jnp.where(growth > 0, y, 1 - growth)
    log_zero = b * jnp.where(x < 0.5, jnp.log1p(-x), _log(y))
    small = (guess < _MOST_SUMMED / 2) & (log_zero > -_MOST_SUMMED / 2) & (log_target > 0.55 * math.log(limits.eps))
    count, summed = _sum_from_zero(jnp.where(z > 0, 1 - tail, tail), jnp.exp(log_zero), first, growth, small)
    low, high = jnp.where(summed, jnp.minimum(count, most), 0.0), jnp.where(first > 0, most, 0.0)
    start = (low, jnp.where(summed, low, high), jnp.round(guess - 0.5), jnp.zeros((), jnp.int32))
    low, high, guess, _ = lax.while_loop(unfinished, improve, start)
    return jnp.clip(guess, low, high)


@_elementwise
def poisson(mean: Array, z: Array) -> Array:
    size, x = (
        jnp.full_like(mean, gamma_limit_shape(z)),
        jnp.maximum(mean / gamma_limit_shape(z), jnp.finfo(z.dtype).tiny),
    )
    return _count(z, mean, jnp.zeros_like(x), jnp.full_like(x, jnp.inf), lambda k: (size, x, jnp.ones_like(x)))


@_elementwise
def negative_binomial(mean: Array, size: Array, z: Array) -> Array:
    x, y = mean / (mean + size), size / (mean + size)
    return _count(z, size * x, x, jnp.full_like(x, jnp.inf), lambda k: (size, x, y))


@_elementwise
def binomial(trials: Array, success: Array, failure: Array, z: Array) -> Array:
    rare, x, y = success <= failure, jnp.minimum(success, failure), jnp.maximum(success, failure)
    found = _count(jnp.where(rare, z, -z), trials * x / y, -x / y, trials, lambda k: (trials - k, x, y))
    return jnp.where(rare, found, trials - found)
