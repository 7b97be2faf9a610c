"""Exact binomial, Poisson, multinomial and gamma draws, as floats. Arguments must be valid.

Counts with a mean below 6 are drawn by inversion. The others are drawn by rejection from a transformed normal, as
Marsaglia and Tsang (2000) draw gamma variates: a cheap lower bound on the acceptance probability, the squeeze, settles
nearly every draw in one pass over the batch, and only the rest get the full test.

For a binomial with mean m, variance v and p <= 1/2, the transform of a normal z is that of Cornish and Fisher (1938):

    x(z) = m + sqrt(v) z + (1 - 2 p) (z^2 - 1) / 6,    and the count k is x rounded.

The target is the density f(k) (1 + s(k) (x - k)), where f is the mass function and |s| <= 2. It has the mass f(k)
around k whatever s is, and with s near the slope of log f it is within O(1 / v) of the proposal's density.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma

from ssmppl._src.core.numerics.elementary import bounded_exp, log_complement, log_of_positive
from ssmppl._src.core.numerics.rejection import (
    MOST_ATTEMPTS,
    ElementStreams,
    computed_once,
    elementwise,
    until_accepted,
)
from ssmppl._src.core.numerics.saddle import deviance, negative_exponent
from ssmppl._src.core.numerics.streams import Stream

_SMALL_MEAN = 6
_USUAL_TERMS, _ALL_TERMS = 12, 40
"""With a small mean, the probabilities of counts this large are below 0.021 and 1e-19."""
_ENVELOPE = 0.2
"""The target is at most 1 + this / variance times the proposal. The least such constant is about 0.15."""
_SQUEEZE = 0.35, 0.06
"""The acceptance probability is at least 1 - (a + b z^4) / variance. The tests check this bound and the envelope."""
_POWER_LAW = -40.0
"""Below the exponential of this, a gamma distribution function is a power law to within rounding."""


def _inverted(point: Array, trials: Array, probability: Array, needed: Array | None = None) -> tuple[Array, Array]:
    """The count at which the sum of the binomial masses reaches `point`, and whether it does.

    The sum has the usual number of terms, or else it goes on for as long as a count that is `needed` takes.
    """
    odds = probability / (1 - probability)
    first, slope = bounded_exp(trials * log_complement(probability)), (trials + 1) * odds

    def term(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, remaining, mass, count = carry
        mass *= slope * (1 / k) - odds
        return k + 1, remaining - mass, mass, jnp.where(remaining > 0, k, count)

    carry: tuple[Any, ...] = (1.0, point - first, first, jnp.zeros_like(first))
    if needed is None:
        for _ in range(1, _USUAL_TERMS):
            carry = term(carry)
    else:
        carry = lax.while_loop(lambda own: (own[0] < _ALL_TERMS) & jnp.any(needed & (own[1] > 0)), term, carry)
    return carry[3], (carry[1] <= 0) & (carry[3] <= trials)


def _proposed(z: Array, trials: Array, probability: Array) -> tuple[Array, Array]:
    """x(z) + 1/2 as a whole number and the rest, so that a huge mean rounds none of the rest away."""
    mean = trials * probability
    base = jnp.floor(mean)
    return base, mean - base + 0.5 + jnp.sqrt(mean * (1 - probability)) * z + (1 - 2 * probability) * (z * z - 1) / 6


def binomial_proposal(z: Array, trials: Array, probability: Array) -> tuple[Array, Array]:
    """The count that a normal z proposes, and its acceptance probability. `probability` is at most 1/2."""
    base, rest = _proposed(z, trials, probability)
    mean, step = trials * probability, jnp.floor(rest)
    variance = mean * (1 - probability)
    # The mass is proportional to a product of two Poisson masses. Up to a factor near 1, this is v f(k) / phi(z).
    successes, failures, excess = base + step + 1, trials - base - step + 1, step + 1 + (base - mean)
    exponent = negative_exponent(successes, mean, excess) + negative_exponent(failures, trials - mean, 2 - excess)
    mass_over_normal = jnp.sqrt(successes * (failures / trials)) * bounded_exp(z * z / 2 - exponent)
    up, down = (failures - 0.5) * probability, (successes - 0.5) * (1 - probability)
    tilt = 1 + 2 * (up - down) / (up + down) * (rest - step - 0.5)
    jacobian = jnp.sqrt(variance) + (1 - 2 * probability) * z / 3
    possible = (successes > 0) & (failures > 0) & (jacobian > 0)
    return base + step, jnp.where(possible, mass_over_normal * tilt * jacobian / (variance + _ENVELOPE), 0.0)


def binomial_squeeze(z: Array, trials: Array, probability: Array) -> Array:
    """A lower bound on the acceptance probability."""
    return 1 - (_SQUEEZE[0] + _SQUEEZE[1] * (z * z) ** 2) / (trials * probability * (1 - probability))


def _normal_and_uniform(sources: ElementStreams, number: Any) -> tuple[Array, Array]:
    z = computed_once(sources.draw(Stream.normal, 3 * number), number <= MOST_ATTEMPTS)
    return z, sources.draw(Stream.uniform, 3 * number + 1)


def _binomial_attempt(sources: ElementStreams, number: Array, trials: Array, probability: Array) -> tuple[Array, Array]:
    """The first attempt has the random numbers of the first pass. Inversion needs another only through rounding."""
    (z, point), small = _normal_and_uniform(sources, number), trials * probability < _SMALL_MEAN
    inverted, found = _inverted(point, trials, probability, small)
    count, acceptance = binomial_proposal(z, trials, probability)
    return jnp.where(small, inverted, count), jnp.where(small, found, point < acceptance)


@elementwise
def _binomial(sources: ElementStreams, trials: Array, probability: Array) -> Array:
    mean = trials * probability
    small, large = (mean > 0) & (mean < _SMALL_MEAN), mean >= _SMALL_MEAN

    def squeezed() -> Array:
        z, point = _normal_and_uniform(sources, 0)
        base, rest = _proposed(z, trials, probability)
        settled = point < binomial_squeeze(z, trials, probability)
        return jnp.where(large, jnp.where(settled, base + jnp.floor(rest), jnp.nan), 0.0)

    def inverted() -> Array:
        count, found = _inverted(_normal_and_uniform(sources, 0)[1], trials, probability)
        # In another type the result cannot overwrite an input, which would keep XLA from vectorising the loop.
        return jnp.where(small, jnp.where(found, count, jnp.nan), 0.0).astype(jnp.float32)

    counts = lax.cond(jnp.any(large), squeezed, lambda: jnp.zeros_like(mean))
    counts += lax.cond(jnp.any(small), inverted, lambda: jnp.zeros_like(mean, jnp.float32)).astype(counts.dtype)
    return until_accepted(_binomial_attempt, sources, (trials, probability), counts)


def poisson_as_binomial(rate: Array) -> tuple[Array, Array, Array]:
    """The arguments of a binomial whose masses are those of this Poisson distribution, to within rounding.

    The two differ in total variation by less than the probability of success. A rate too large for that many trials
    has a standard deviation far below its own rounding error, and is returned as it is.
    """
    rate = lax.stop_gradient(jnp.asarray(rate, float))
    many = 2.0 ** (jnp.finfo(rate.dtype).nmant + 8)
    trials, huge = jnp.maximum(rate, 1.0) * many, rate > many**3
    success = jnp.where(huge, 1.0, jnp.minimum(rate, 1.0) / many)
    return jnp.where(huge, rate, trials), success, 1 - success


def poisson(stream: Stream, rate: Array) -> Array:
    return binomial(stream, *poisson_as_binomial(rate))


def binomial(stream: Stream, trials: Array, success: Array, failure: Array | None = None) -> Array:
    """Binomial draws. `failure` is 1 - `success`, for a caller who knows it more accurately than by subtraction."""
    failure = 1 - success if failure is None else failure
    rarer = _binomial(stream, trials, jnp.minimum(success, failure))
    return jnp.where(success <= failure, rarer, lax.stop_gradient(trials) - rarer)


def binomials(stream: Stream, children: Sequence[Any], arguments: Sequence[Any], chained: Sequence[bool]) -> Array:
    """`binomial` for these children of the stream, in a loop so that the sampler is compiled once.

    Each child has three arguments, all of one shape. If it is `chained`, its trials are multiplied by the number of
    failures in the draw before it.
    """
    arguments = [[lax.stop_gradient(jnp.asarray(value, float)) for value in own] for own in arguments]
    # The smaller probability, with a minus sign if it is that of failure.
    signed = [jnp.where(success <= failure, jnp.abs(success), -jnp.abs(failure)) for _, success, failure in arguments]

    def draw(failures: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        # Stacking the arguments would keep XLA from vectorising the arithmetic that makes them.
        child, trials, rare = (lax.select_n(step[0], *own) for own in (children, [a[0] for a in arguments], signed))
        trials = jnp.where(step[1], trials * failures, trials) if any(chained) else trials
        trials, rare = (computed_once(own, step[0] >= 0) for own in (trials, rare))
        rarer = _binomial(stream.child(child), trials, jnp.abs(rare))
        successes = jnp.where(jnp.signbit(rare), trials - rarer, rarer)
        return trials - successes, successes

    steps = jnp.arange(len(children), dtype=jnp.int32), jnp.array(chained)
    return lax.scan(draw, jnp.zeros_like(signed[0]), steps)[1]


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


def gamma_proposal(z: Array, d: Array) -> tuple[Array, Array]:
    """d (1 + z / sqrt(9 d))^3, and its acceptance probability. Accepted values are gamma with shape d + 1/3."""
    w = z * lax.rsqrt(9 * d)
    value = d * (1 + w) ** 3
    return value, jnp.where(value > 0, bounded_exp(z * z / 2 - deviance(d, value, -d * w * (3 + w * (3 + w)))), 0.0)


def gamma_squeeze(z: Array, d: Array) -> Array:
    """The published squeeze is 1 - 0.0331 z^4, which is tight at d = 2/3. Bernoulli's inequality extends it to this."""
    return 1 - 0.0221 * (z * z) ** 2 / d


def _gamma_attempt(sources: ElementStreams, number: Array, d: Array) -> tuple[Array, Array]:
    z, point = _normal_and_uniform(sources, number)
    value, acceptance = gamma_proposal(z, d)
    return value, point < acceptance


def _boosted_gamma(sources: ElementStreams, shape: Array) -> Array:
    """Gamma draws in which a shape below 1 is increased by 1. Gamma(a) is then Gamma(a + 1) U^(1/a)."""
    d, (z, point) = jnp.where(shape < 1, shape + 1, shape) - 1 / 3, _normal_and_uniform(sources, 0)
    values = computed_once(gamma_proposal(z, d)[0], point < gamma_squeeze(z, d))
    return until_accepted(_gamma_attempt, sources, (d,), values)


def _log_unboosted(sources: ElementStreams, shape: Array, boosted: Array) -> Array:
    logs = log_of_positive(boosted)
    return logs + jnp.where(shape < 1, log_of_positive(sources.draw(Stream.uniform, 2)) / shape, 0.0)


@elementwise
def _gamma(sources: ElementStreams, shape: Array, rate: Array) -> Array:
    boosted = _boosted_gamma(sources, shape)

    def unboosted() -> Array:
        # The rate is applied on the log scale, since a small rate may rescue a draw that would otherwise underflow.
        logs = _log_unboosted(sources, shape, boosted) - log_of_positive(rate)
        return jnp.where(shape < 1, jnp.exp(logs), boosted / rate)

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
