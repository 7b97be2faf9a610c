"""The incomplete beta and gamma functions, with derivatives of any order in all of their arguments.

JAX has no derivatives in the beta function's shapes, and only the first in the gamma function's shape. Here the
derivatives in the shapes are central differences, which keep about two thirds of the digits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special


def _differentiable(function: Callable[..., Array], slope: Callable[..., Array]) -> Callable[..., Array]:
    """`function(*shapes, x)`, made differentiable in every argument. Its derivative in x is `slope`."""
    wrapped = jax.custom_jvp(lambda *args: function(*args))

    def rule(args: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        value = wrapped(*args)

        def derivative(index: int) -> Array:
            if index == len(args) - 1:
                return slope(*args)
            step = jax.lax.stop_gradient(args[index]) * jnp.finfo(value.dtype).eps ** (1 / 3)
            up, down = (wrapped(*args[:index], args[index] + move, *args[index + 1 :]) for move in (step, -step))
            return (up - down) / (2 * step)

        terms = [derivative(i) * t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return lambda *args: wrapped(*jnp.broadcast_arrays(*(jnp.asarray(arg, float) for arg in args)))


def _beta_density(a: Array, b: Array, x: Array) -> Array:
    constant = special.gammaln(a + b) - special.gammaln(a) - special.gammaln(b)
    return jnp.exp(constant + (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x))


def _gamma_density(a: Array, x: Array) -> Array:
    return jnp.exp((a - 1) * jnp.log(x) - x - special.gammaln(a))


beta = _differentiable(special.betainc, _beta_density)
lower_gamma = _differentiable(special.gammainc, _gamma_density)
upper_gamma = _differentiable(special.gammaincc, lambda a, x: -_gamma_density(a, x))
