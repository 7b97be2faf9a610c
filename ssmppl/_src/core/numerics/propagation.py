"""The exact step of dx = (A x + c) dt + B dW, by scaling and doubling (Van Loan, 1978).

Power series give F = exp(A h), its integral G and the noise's covariance Q over a short step h. Then

    F(2h) = F F,    G(2h) = G + F G,    Q(2h) = Q + F Q F'.

Nothing is diagonalised, so eigenvalues may repeat. Unlike the exponential of one block matrix, this never forms
exp(-A h), which overflows over a long gap. The recursion carries F - I, so that slow modes keep their precision.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.linalg import product

_TERMS = 18
"""Enough for float64, since |A| h is at most 1/2."""
_FEW_DOUBLINGS = 4
_MOST_DOUBLINGS = 48
_SPARE_DOUBLINGS = 16
"""Doublings beyond those that the growth rate needs. They make the series exact for a long chain of integrators too."""


class Propagator(NamedTuple):
    change: Array
    """F - I."""
    integral: Array
    covariance: Array


class TaylorSeries(NamedTuple):
    """The series' coefficients, in powers of `norm` h. They do not depend on the step, so they are made once."""

    norm: Array
    rate: Array
    terms: Propagator


def _rate(magnitudes: Array) -> Array:
    """A bound on the spectral radius, from the 64th power. Unlike a norm, it hardly depends on the elements' units."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.max(jnp.sum(power, 1))
        unit = power / jnp.where(norm > 0, norm, 1.0)
        return product(unit, unit), norm

    return jnp.prod(lax.scan(square, magnitudes, length=7)[1] ** (0.5 ** jnp.arange(7, dtype=magnitudes.dtype)))


def expand(matrix: Array, diffusion: Array) -> TaylorSeries:
    """The power series for the drift matrix A, which is `matrix`, and for B B', which is `diffusion`."""
    norm = lax.stop_gradient(jnp.maximum(*(jnp.max(jnp.sum(jnp.abs(matrix), axis)) for axis in (0, 1))))
    norm = jnp.maximum(norm, jnp.finfo(norm.dtype).eps)
    unit = matrix / norm

    def next_term(term: tuple[Array, Array], k: Array) -> tuple[Any, Propagator]:
        power, covariance = term
        next_power, drift_term = product(unit, power), product(unit, covariance)
        return (next_power / k, (drift_term + drift_term.T) / k), Propagator(product(matrix, power), power, covariance)

    start = jnp.eye(len(matrix), dtype=matrix.dtype), diffusion
    terms = lax.scan(next_term, start, jnp.arange(2, _TERMS + 2, dtype=matrix.dtype))[1]
    return TaylorSeries(norm, _rate(jnp.abs(lax.stop_gradient(matrix))), terms)


def _summed(terms: Array, norm: Array, step: Array) -> Array:
    return step * functools.reduce(lambda total, term: total * (norm * step) + term, [*terms][::-1])


def _doublings(expansion: TaylorSeries, span: Array) -> tuple[Array, Array]:
    """The number of doublings, and the fraction of the span that the power series cover."""
    span = lax.stop_gradient(span)
    size = jnp.minimum(2 * expansion.norm * span, 2.0**_SPARE_DOUBLINGS * jnp.maximum(2 * expansion.rate * span, 1.0))
    count = jnp.ceil(jnp.log2(jnp.maximum(size, 1.0)))
    count = jnp.where(count <= _MOST_DOUBLINGS, count, jnp.nan)
    return jnp.nan_to_num(count).astype(jnp.int32), 0.5**count


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeated(double: Callable[[Any], Any], count: Array, start: Any) -> Any:
    return lax.fori_loop(0, count, lambda _, value: double(value), start)


@_repeated.defjvp
def _repeated_jvp(double: Callable[[Any], Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """A loop of unknown length has no reverse derivative, so this runs one of two fixed lengths."""
    count = primals[0]

    def masked(length: int, start: Any) -> Any:
        def once(k: Array, value: Any) -> Any:
            # Doubling zeros in the unused iterations keeps an unstable flow from overflowing there.
            doubled = double(jax.tree.map(lambda leaf: jnp.where(k < count, leaf, 0.0), value))
            return jax.tree.map(lambda new, old: jnp.where(k < count, new, old), doubled, value)

        return lax.fori_loop(0, length, once, start)

    short, long = (functools.partial(masked, length) for length in (_FEW_DOUBLINGS, _MOST_DOUBLINGS))
    return jax.jvp(
        lambda start: lax.cond(count <= _FEW_DOUBLINGS, short, jax.checkpoint(long), start), primals[1:], tangents[1:]
    )


def _double_change(change: Array) -> Array:
    return 2 * change + product(change, change)


def _double_flow(flow: Propagator) -> Propagator:
    change, integral, covariance = flow
    half = covariance + product(change, covariance)
    whole = half + product(half, change.T)
    return Propagator(
        _double_change(change), 2 * integral + product(change, integral), covariance + (whole + whole.T) / 2
    )


def flow_over(expansion: TaylorSeries, span: Array) -> Propagator:
    count, step_fraction = _doublings(expansion, span)
    return _repeated(
        _double_flow,
        count,
        Propagator(*(_summed(terms, expansion.norm, span * step_fraction) for terms in expansion.terms)),
    )


def changes_within(expansion: TaylorSeries, span: Array, fractions: Array) -> Array:
    """F - I over each of these fractions of the span.

    All use the number of doublings of the whole span, so that the loop has the same length for every particle.
    """
    count, step_fraction = _doublings(expansion, span)

    def one(fraction: Array) -> Array:
        start = _summed(expansion.terms.change, expansion.norm, fraction * (span * step_fraction))
        return _repeated(_double_change, count, start)

    return jax.vmap(one)(fractions)
