"""The exact step of dx = (A x + c) dt + B dW, by scaling and doubling (Van Loan, 1978).

Power series give F = exp(A h), its integral G and the noise's covariance Q over a short step h. Then

    F(2h) = F F,    G(2h) = G + F G,    Q(2h) = Q + F Q F'.

Nothing is diagonalised, so eigenvalues may repeat. Unlike the exponential of one block matrix, this never forms
exp(-A h), which overflows over a long gap. F - I is what is carried, so that slow modes keep their digits.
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
"""Beyond those that the rate of growth needs. They make the series exact for a long chain of integrators too."""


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


def _rate(sizes: Array) -> Array:
    """A bound on the spectral radius, from the 64th power. Unlike a norm, it hardly depends on the elements' units."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.max(jnp.sum(power, 1))
        unit = power / jnp.where(norm > 0, norm, 1.0)
        return product(unit, unit), norm

    return jnp.prod(lax.scan(square, sizes, length=7)[1] ** (0.5 ** jnp.arange(7, dtype=sizes.dtype)))


def expand(matrix: Array, spread: Array) -> TaylorSeries:
    """`spread` is B B'."""
    norm = lax.stop_gradient(jnp.maximum(*(jnp.max(jnp.sum(jnp.abs(matrix), axis)) for axis in (0, 1))))
    norm = jnp.maximum(norm, jnp.finfo(norm.dtype).eps)
    unit = matrix / norm

    def following(term: tuple[Array, Array], k: Array) -> tuple[Any, Propagator]:
        power, covariance = term
        moved, turned = product(unit, power), product(unit, covariance)
        return (moved / k, (turned + turned.T) / k), Propagator(product(matrix, power), power, covariance)

    start = jnp.eye(len(matrix), dtype=matrix.dtype), spread
    terms = lax.scan(following, start, jnp.arange(2, _TERMS + 2, dtype=matrix.dtype))[1]
    return TaylorSeries(norm, _rate(jnp.abs(lax.stop_gradient(matrix))), terms)


def _summed(terms: Array, norm: Array, step: Array) -> Array:
    return step * functools.reduce(lambda total, term: total * (norm * step) + term, [*terms][::-1])


def _doublings(expansion: TaylorSeries, span: Array) -> tuple[Array, Array]:
    """How many there are, and the share of the span that the series cover."""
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
            # Doubling zeros in the idle turns keeps an unstable flow from overflowing there.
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
    count, share = _doublings(expansion, span)
    return _repeated(
        _double_flow, count, Propagator(*(_summed(terms, expansion.norm, span * share) for terms in expansion.terms))
    )


def changes_within(expansion: TaylorSeries, span: Array, fractions: Array) -> Array:
    """F - I over each of these fractions of the span. All take the span's doublings, so particles stay in step."""
    count, share = _doublings(expansion, span)

    def one(fraction: Array) -> Array:
        start = _summed(expansion.terms.change, expansion.norm, fraction * (span * share))
        return _repeated(_double_change, count, start)

    return jax.vmap(one)(fractions)
