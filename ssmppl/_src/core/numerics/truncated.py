"""Exact draws from truncated normal, gamma and beta laws, however far into a tail the interval lies.

On a suitable scale each law has a concave log density f. The rejection envelope equals f(mode) between two points near
where f has fallen by 1, and follows the tangents of f beyond them (Devroye, 1986, chapter 7). No distribution function
is evaluated, so none can underflow.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.edges import edges_of, from_logit
from ssmppl._src.core.numerics.rejection import ElementStreams, elementwise, until_accepted
from ssmppl._src.core.numerics.streams import Stream

LogRatio = Callable[..., Array]
"""(step, *arguments) -> f(mode + step) - f(mode)."""


def _around_mode(log_ratio: LogRatio, sources: ElementStreams, low: Array, high: Array, *arguments: Array) -> Array:
    """Draw the displacement from the mode, which lies between `low` <= 0 and `high` >= 0."""

    def with_slope(step: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda step: log_ratio(step, *arguments), (step,), (jnp.ones_like(step),))

    zero = jnp.zeros_like(low)
    (_, slope), (_, curvature) = jax.jvp(with_slope, (zero,), (zero + 1,))
    width = 2 / (jnp.abs(slope) + jnp.hypot(slope, jnp.sqrt(2 * jnp.abs(curvature))))

    def side(end: Array, sign: int) -> tuple[Array, ...]:
        def steep(edge: Array) -> Array:
            return log_ratio(edge, *arguments) < -3

        edge = jax.lax.while_loop(
            lambda edge: jnp.any(steep(edge) & jnp.isfinite(edge) & (edge != 0)),
            lambda edge: jnp.where(steep(edge), edge / 2, edge),
            sign * jnp.minimum(width, jnp.abs(end)),
        )
        log_height, slope = with_slope(edge)
        rate = jnp.maximum(-sign * slope, jnp.finfo(edge.dtype).tiny ** 0.5)
        tail_fraction = -jnp.expm1(-rate * jnp.abs(end - edge))
        return edge, log_height, sign * rate, tail_fraction, jnp.exp(log_height) * tail_fraction / rate

    def attempt(sources: ElementStreams, number: Array, *constants: Array) -> tuple[Array, Array]:
        left, right = constants[:5], constants[5:10]
        middle = right[0] - left[0]
        point = sources.draw(Stream.uniform, 3 * number) * (middle + left[4] + right[4])
        edge, log_height, rate, tail_fraction, _ = (
            jnp.where(point < middle + left[4], *p) for p in zip(left, right, strict=True)
        )
        drop = jnp.log1p(-tail_fraction * sources.draw(Stream.uniform, 3 * number + 1))
        step = jnp.where(point < middle, left[0] + point, edge - drop / rate)
        log_envelope = jnp.where(point < middle, 0.0, log_height + drop)
        uniform = sources.draw(Stream.uniform, 3 * number + 2)
        return step, uniform < jnp.exp(log_ratio(step, *constants[10:]) - log_envelope)

    return until_accepted(attempt, sources, (*side(low, -1), *side(high, 1), *arguments), jnp.nan * zero)


@elementwise
def normal(sources: ElementStreams, linear: Array, precision: Array, low: Array, high: Array) -> Array:
    """Draws with density proportional to exp(linear x - precision x^2 / 2).

    On a finite interval the precision may be 0.
    """
    mode = jnp.clip(jnp.where(linear == 0, 0.0, linear / precision), low, high)

    def log_ratio(step: Array, slope: Array, precision: Array) -> Array:
        return step * (slope - precision * step / 2)

    step = _around_mode(log_ratio, sources, low - mode, high - mode, linear - precision * mode, precision)
    return jnp.clip(mode + step, low, high)


@elementwise
def gamma(sources: ElementStreams, shape: Array, rate: Array, low: Array, high: Array) -> Array:
    """Draws with density proportional to x^(shape - 1) exp(-rate x). If `low` is positive, the shape need not be."""
    mode = jnp.clip(jnp.where(shape > 0, shape / rate, 0.0), low, high)

    def log_ratio(step: Array, shape: Array, scaled_rate: Array) -> Array:
        return shape * step - jnp.where(scaled_rate > 0, scaled_rate * jnp.expm1(step), 0.0)

    step = _around_mode(log_ratio, sources, jnp.log(low / mode), jnp.log(high / mode), shape, rate * mode)
    return jnp.clip(jnp.maximum(mode * jnp.exp(step), edges_of(mode).floor), low, high)


@elementwise
def beta(sources: ElementStreams, first: Array, second: Array, low: Array, high: Array) -> Array:
    """Draws with density proportional to x^(first - 1) (1 - x)^(second - 1)."""
    logit = jax.scipy.special.logit
    mode = jnp.clip(jnp.log(first / second), logit(low), logit(high))

    def log_ratio(step: Array, first: Array, second: Array, mode: Array) -> Array:
        return first * step - (first + second) * (jax.nn.softplus(mode + step) - jax.nn.softplus(mode))

    step = _around_mode(log_ratio, sources, logit(low) - mode, logit(high) - mode, first, second, mode)
    return jnp.clip(from_logit(mode + step), low, high)
