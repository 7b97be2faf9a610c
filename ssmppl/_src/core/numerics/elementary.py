"""Elementary functions as plain arithmetic. On a CPU, XLA vectorises these and not the C library's own."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.numerics.platform import on_cpu

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_ATANH = [2 / (2 * k + 1) for k in range(16)]
_EXP = [1 / math.factorial(k) for k in range(14)]
_LOG_TWO = float.fromhex("0x1.62e42feep-1"), 1.90821492927058770002e-10
"""log(2) as a sum, whose first term has so few bits that its multiples are exact."""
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


def bounded_exp(x: Array) -> Array:
    """exp(x) to rounding error, with x held between -700 and 700. XLA's own is not vectorised in every loop.

    With x = k log(2) + r, it is 2^k times the Taylor series at r.
    """
    x = jnp.clip(x, -700, 700)
    if x.dtype != np.float64 or not on_cpu():
        return jnp.exp(x)
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG_TWO[0] - k * _LOG_TWO[1]
    power = lax.bitcast_convert_type(k + (2.0**52 + 1023), np.uint64) << np.uint64(52)
    return lax.bitcast_convert_type(power, np.float64) * (horner(r * r, _EXP[::2]) + r * horner(r * r, _EXP[1::2]))


def log_complement(x: Array) -> Array:
    """log(1 - x) to rounding error, for x from 0 to 1/2. It is -2 atanh(x / (2 - x))."""
    ratio = x / (2 - x)
    square = ratio * ratio
    # The even and the odd terms do not wait for each other.
    return -ratio * (horner(square * square, _ATANH[::2]) + square * horner(square * square, _ATANH[1::2]))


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
    return exponent * math.log(2) + ratio * horner(ratio * ratio, _ATANH[:10])


log_of_positive.defjvps(lambda tangent, _, x: tangent / x)
