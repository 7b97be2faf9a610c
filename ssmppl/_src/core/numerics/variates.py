"""Exact binomial, Poisson, multinomial and gamma draws, as floats. Arguments must be valid.

Counts with a mean below 10 are drawn by inversion, and the others by transformed rejection: BTRS
(Hörmann, 1993, "The generation of binomial random variates") and PTRS (Hörmann, 1993, "The transformed
rejection method for generating Poisson random variables"). Gamma draws follow Marsaglia and Tsang (2000).
The papers' squeeze tests are left out, because vectorised code makes the full test for every lane anyway.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma

from ssmppl._src.core.numerics.elementary import log_of_positive
from ssmppl._src.core.numerics.rejection import MOST_ATTEMPTS, Attempt, ElementStreams, elementwise, until_accepted
from ssmppl._src.core.numerics.saddle import deviance, negative_exponent
from ssmppl._src.core.numerics.streams import Stream

_SMALL_MEAN = 10
_USUAL_TERMS, _ALL_TERMS = 24, 50
"""With a small mean, the probabilities of counts this large are below 2e-4 and 1e-18."""
_POWER_LAW = -40.0
"""Below the exponential of this, a gamma distribution function is a power law to within rounding."""


def _search(point: Array, first: Array, slope: Array, offset: Array, terms: int, unroll: bool) -> tuple[Array, Array]:
    """Sum the masses f(0) = first, f(k) = f(k - 1) (slope / k - offset), up to `terms` of them.

    Gives the count at which the sum reaches `point`, and whether it does.
    """

    def term(carry: tuple[Array, ...], k: Any) -> tuple[tuple[Array, ...], None]:
        remaining, mass, count = carry
        mass *= slope * (1 / k) - offset
        return (remaining - mass, mass, jnp.where(remaining > 0, k, count)), None

    carry: tuple[Array, ...] = (point - first, first, jnp.zeros_like(first))
    if unroll:
        for k in range(1, terms):
            carry = term(carry, k)[0]
    else:
        carry = lax.scan(term, carry, jnp.arange(1, terms, dtype=first.dtype))[0]
    return carry[2], carry[0] <= 0


def _invert(sources: ElementStreams, needed: Array, most: Array, *recursion: Array) -> Array:
    """Counts by inversion. The first search is short enough to be one fused loop, and seldom leaves any unfinished."""

    def attempt(number: Any, terms: int, unroll: bool) -> Array:
        first, slope, offset = recursion
        count, found = _search(sources.draw(Stream.uniform, 3 * number + 2), first, slope, offset, terms, unroll)
        return jnp.where(found & (count <= most), count, jnp.nan)

    # The long search starts with the same uniform draw, and takes another only if rounding runs it off the end.
    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, counts = carry
        return number + 1, jnp.where(jnp.isnan(counts), attempt(number, _ALL_TERMS, False), counts)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return jnp.any(jnp.isnan(carry[1])) & (carry[0] < MOST_ATTEMPTS)

    return lax.while_loop(unfinished, again, (jnp.uint32(0), jnp.where(needed, attempt(0, _USUAL_TERMS, True), 0.0)))[1]


def _propose(u: Array, a: Array, b: Array, shift: Array) -> tuple[Array, Array]:
    """Hörmann's floor(G(u) + shift) and G'(u), where G(u) = (2 a / (1/2 - |u|) + b) u and |u| < 1/2."""
    inverse = 1 / (0.5 - jnp.abs(u))
    return jnp.floor((2 * a * inverse + b) * u + shift), a * inverse * inverse + b


def poisson_proposal(u: Array, rate: Array) -> tuple[Array, Array]:
    """The count that PTRS proposes from u, and its acceptance probability."""
    b, base = 0.931 + 2.53 * jnp.sqrt(rate), jnp.floor(rate)
    step, slope = _propose(u, 0.02483 * b - 0.059, b, rate - base + 0.43)
    count = base + step
    prefactor = jnp.sqrt((count + 1) / (2 * math.pi)) / rate
    mass = prefactor * jnp.exp(-negative_exponent(count + 1, rate, step + 1 + (base - rate)))
    # The published envelope is up to 0.6% below the mass at some rates near 13, so it is raised by 1%.
    return count, jnp.where(count >= 0, mass * slope / (1.01 * (1.1239 + 1.1328 / (b - 3.4))), 0.0)


def binomial_proposal(u: Array, trials: Array, probability: Array) -> tuple[Array, Array]:
    """The count that BTRS proposes from u, and its acceptance probability. `probability` is at most 1/2."""
    mean = trials * probability
    variance, base = mean * (1 - probability), jnp.floor(mean)
    b = 1.15 + 2.53 * jnp.sqrt(variance)
    step, slope = _propose(u, 0.0248 * b - 0.0873 + 0.01 * probability, b, mean - base + 0.5)
    # The mass is proportional to a product of two Poisson masses. The paper divides it by the mass at the mode,
    # and this code by a bound on that, (1 + 0.05 / variance) / sqrt(2 pi variance), which is cheaper and as exact.
    successes, failures, excess = base + step + 1, trials - base - step + 1, step + 1 + (base - mean)
    exponent = negative_exponent(successes, mean, excess) + negative_exponent(failures, trials - mean, 2 - excess)
    mass_ratio = jnp.sqrt(successes * (failures / trials)) * jnp.exp(-exponent) / (variance + 0.05)
    return base + step, jnp.where((successes > 0) & (failures > 0), mass_ratio * slope / (2.83 + 5.1 / b), 0.0)


def _transformed(proposal: Attempt, sources: ElementStreams, needed: Array, counts: Array, *arguments: Array) -> Array:
    """`counts`, with those that are `needed` drawn by transformed rejection."""

    def attempt(sources: ElementStreams, number: Array, *arguments: Array) -> tuple[Array, Array]:
        # The divisor is always 1. It keeps XLA from making the draw again for each use of it.
        centred = (sources.draw(Stream.uniform, 3 * number) - 0.5) / jnp.where(number <= MOST_ATTEMPTS, 1.0, 2.0)
        count, acceptance = proposal(centred, *arguments)
        return count, sources.draw(Stream.uniform, 3 * number + 1) < acceptance

    return until_accepted(attempt, sources, arguments, jnp.where(needed, jnp.nan, counts))


@elementwise
def poisson(sources: ElementStreams, rate: Array) -> Array:
    small, large = (rate > 0) & (rate < _SMALL_MEAN), (rate >= _SMALL_MEAN) & (rate < jnp.inf)

    def invert() -> Array:
        return _invert(sources, small, jnp.array(jnp.inf), jnp.exp(-rate), rate, jnp.zeros(()))

    counts = jnp.where(rate < jnp.inf, lax.cond(jnp.any(small), invert, lambda: jnp.zeros_like(rate)), rate)
    return _transformed(poisson_proposal, sources, large, counts, rate)


@elementwise
def _binomial(sources: ElementStreams, trials: Array, probability: Array) -> Array:
    mean = trials * probability
    small = (mean > 0) & (mean < _SMALL_MEAN)

    def invert() -> Array:
        odds, mass_at_zero = probability / (1 - probability), jnp.exp(-deviance(trials, trials - mean, mean) - mean)
        return _invert(sources, small, trials, mass_at_zero, (trials + 1) * odds, odds)

    counts = lax.cond(jnp.any(small), invert, lambda: jnp.zeros_like(mean))
    return _transformed(binomial_proposal, sources, mean >= _SMALL_MEAN, counts, trials, probability)


def binomial(stream: Stream, trials: Array, success: Array, failure: Array | None = None) -> Array:
    """Binomial draws. `failure` is 1 - `success`, for a caller who knows it more accurately than by subtraction."""
    failure = 1 - success if failure is None else failure
    rarer = _binomial(stream, trials, jnp.minimum(success, failure))
    return jnp.where(success <= failure, rarer, lax.stop_gradient(trials) - rarer)


def multinomial(stream: Stream, trials: Array, weights: Array) -> Array:
    """Counts along the last axis of `weights`, each a binomial draw from the trials that remain."""
    weights = jnp.moveaxis(lax.stop_gradient(weights), -1, 0)
    later = lax.cumsum(weights[1:], reverse=True)

    def split(remaining: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, own, others = level
        total = jnp.where(own + others > 0, own + others, 1.0)
        count = binomial(stream.child(index), remaining, own / total, others / total)
        return remaining - count, count

    trials = jnp.broadcast_to(lax.stop_gradient(jnp.asarray(trials, float)), weights.shape[1:])
    last, counts = lax.scan(split, trials, (jnp.arange(len(later), dtype=jnp.uint32), weights[:-1], later))
    return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)


def _marsaglia_tsang(sources: ElementStreams, number: Array, d: Array) -> tuple[Array, Array]:
    """One attempt: d (1 + z / sqrt(9 d))^3 for a normal z. Accepted values are gamma with shape d + 1/3."""
    z = sources.draw(Stream.normal, 3 * number)
    w = z * lax.rsqrt(9 * d)
    value = d * (1 + w) ** 3
    acceptance = jnp.exp(z * z / 2 - deviance(d, value, -d * w * (3 + w * (3 + w))))
    return value, (value > 0) & (sources.draw(Stream.uniform, 3 * number + 1) < acceptance)


def _boosted_gamma(sources: ElementStreams, shape: Array) -> Array:
    """Gamma draws in which a shape below 1 is increased by 1. Gamma(a) is then Gamma(a + 1) U^(1/a)."""
    return until_accepted(_marsaglia_tsang, sources, (jnp.where(shape < 1, shape + 1, shape) - 1 / 3,), jnp.nan * shape)


def _log_unboosted(sources: ElementStreams, shape: Array, boosted: Array) -> Array:
    logs = log_of_positive(boosted)
    return logs + jnp.where(shape < 1, log_of_positive(sources.draw(Stream.uniform, 2)) / shape, 0.0)


@elementwise
def _gamma(sources: ElementStreams, shape: Array, rate: Array) -> Array:
    boosted = _boosted_gamma(sources, shape)

    def unboosted() -> Array:
        # The rate is applied on the log scale, since a small rate may rescue a draw that would otherwise underflow.
        return jnp.where(shape < 1, jnp.exp(_log_unboosted(sources, shape, boosted) - jnp.log(rate)), boosted / rate)

    return lax.cond(jnp.any(shape < 1), unboosted, lambda: boosted / rate)


@elementwise
def _log_gamma(sources: ElementStreams, shape: Array) -> Array:
    boosted = _boosted_gamma(sources, shape)
    return lax.cond(
        jnp.any(shape < 1), lambda: _log_unboosted(sources, shape, boosted), lambda: log_of_positive(boosted)
    )


def _log_slope(shape: Array, logs: Array) -> Array:
    """The derivative of a draw's logarithm in the shape, at a fixed quantile (Figurnov, Mohamed and Mnih, 2018)."""
    value = jnp.exp(jnp.maximum(logs, _POWER_LAW))
    slope = jnp.where(
        logs > _POWER_LAW, lax.random_gamma_grad(shape, value) / value, (digamma(shape + 1) - logs) / shape
    )
    return jnp.where(jnp.isfinite(slope), slope, 0.0)


@jax.custom_jvp
def _at_fixed_quantile(shape: Array, rate: Array, value: Array) -> Array:
    return value


@_at_fixed_quantile.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    shape, rate, value = primals
    return value, value * _log_slope(shape, jnp.log(value) + jnp.log(rate)) * tangents[0] - value / rate * tangents[1]


@jax.custom_jvp
def _log_at_fixed_quantile(shape: Array, logs: Array) -> Array:
    return logs


_log_at_fixed_quantile.defjvps(lambda tangent, logs, shape, _: _log_slope(shape, logs) * tangent, None)


def gamma(stream: Stream, concentration: Array, rate: Any = 1.0) -> Array:
    """Gamma draws, whose derivative holds the quantile fixed. A draw that underflows is 0."""
    shape, rate = jnp.broadcast_arrays(jnp.asarray(concentration, float), jnp.asarray(rate, float))
    return _at_fixed_quantile(shape, rate, _gamma(stream, shape, rate))


def log_gamma(stream: Stream, concentration: Array) -> Array:
    """The logarithm of `gamma`, which does not underflow when the concentration is small."""
    shape = jnp.asarray(concentration, float)
    return _log_at_fixed_quantile(shape, _log_gamma(stream, shape))
