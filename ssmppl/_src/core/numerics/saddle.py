"""Poisson masses in the saddle-point form of Loader (2000), in arithmetic that vectorises.

    mean^k e^-mean / k! = sqrt(x / 2 pi) / mean * exp(-deviance(x, mean) - stirling(x)),   x = k + 1

No large terms cancel in it, so it is accurate to rounding for any mean, and it calls neither log nor lgamma.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.elementary import horner

_ATANH = [2 / (2 * k + 3) for k in range(11)]
"""(2 atanh(s) - 2 s) / s^3 in powers of s^2, to rounding for |s| < 0.21."""
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_SERIES_FROM = 9


def deviance(x: Array, mean: Array, excess: Array) -> Array:
    """x log(x / mean) - excess, for positive x and mean. The caller supplies an accurate `excess` = x - mean."""
    limits = jnp.finfo(x.dtype)
    whole = jnp.int64 if limits.bits == 64 else jnp.int32
    # The bits of a float are nearly its logarithm. So x / mean is 2^power times a number between 0.66 and 1.51,
    # whose logarithm is 2 atanh(s).
    bits = lax.bitcast_convert_type(mean, whole)
    power = (lax.bitcast_convert_type(x, whole) - bits + (1 << limits.nmant - 1)) >> limits.nmant
    scaled = lax.bitcast_convert_type(bits + (power << limits.nmant), x.dtype)
    exponent = power.astype(jnp.int32).astype(x.dtype)
    s = jnp.where(exponent == 0, excess, x - scaled) / (x + scaled)
    leading = jnp.where(exponent == 0, excess * s, x * (exponent * math.log(2) + 2 * s) - excess)
    return leading + x * s * s * s * horner(s * s, _ATANH)


def stirling(x: Array) -> Array:
    """The error of Stirling's formula, log Gamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2), for whole x from 1."""
    inverse = 1 / x
    error = inverse * horner(inverse * inverse, _STIRLING)
    for k in range(1, _SERIES_FROM):
        error = jnp.where(x == k, math.lgamma(k) - (k - 0.5) * math.log(k) + k - math.log(2 * math.pi) / 2, error)
    return error


def negative_exponent(x: Array, mean: Array, excess: Array) -> Array:
    """Minus the exponent in the saddle-point form of the Poisson mass."""
    return deviance(x, mean, excess) + stirling(x)
