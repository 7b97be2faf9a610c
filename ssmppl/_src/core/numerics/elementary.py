"""Elementary functions as plain arithmetic. On a CPU, XLA vectorises these and not the C library's own."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.numerics.platform import on_cpu

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.uint64)
_ONE = np.float64(1.0).view(np.uint64)
_WHOLE = np.float64(2.0**52).view(np.uint64)
_FRACTION = np.uint64(2**52 - 1)


def horner(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.jit
def sine(angle: Array) -> Array:
    """sin(angle), accurate to rounding error, for an angle from -pi / 2 to pi / 2."""
    return angle * horner(angle * angle, _SINE)


@jax.custom_jvp
@jax.jit
def log_of_positive(x: Array) -> Array:
    """log(x) to rounding error, for x that is positive, finite and not subnormal.

    With x = 2^e m and m within a factor of sqrt(2) of 1, it is e log(2) + 2 atanh((m - 1) / (m + 1)).
    """
    if x.dtype != np.float64 or not on_cpu():
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, np.uint64) + (_ONE - _ROOT_HALF)
    exponent = lax.bitcast_convert_type((bits >> np.uint64(52)) | _WHOLE, np.float64)
    # The maximum is there so that XLA cannot merge the two constants and round the exponent away.
    exponent = jnp.maximum(exponent - (2.0**52 + 1023), -1024.0)
    mantissa = lax.bitcast_convert_type((bits & _FRACTION) + _ROOT_HALF, np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + ratio * horner(ratio * ratio, _ATANH)


log_of_positive.defjvps(lambda tangent, _, x: tangent / x)
