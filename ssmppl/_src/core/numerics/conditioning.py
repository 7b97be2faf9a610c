"""Gaussian conditioning in square-root form, with singular noise and an exact diffuse part.

A vector is written as  mean + factor s + diffuse d,  where s is standard normal and d has a flat prior. Conditioning on
one element projects its row out of every other row: a step of modified Gram-Schmidt. Covariances are never formed, so
they cannot lose positive semi-definiteness. The diffuse step is the univariate treatment of Koopman and Durbin (2000).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.linalg import product, repeat


class Joint(NamedTuple):
    mean: Float[Array, " n"]
    factor: Float[Array, "n sources"]
    diffuse: Loading

    def rows(self, index: Any) -> "Joint":
        return Joint(self.mean[index], self.factor[index], self.diffuse.rows(index))


def stack(*parts: Joint) -> Joint:
    """The joint law of several vectors. A factor with fewer columns has no loading on the last elements of s."""
    width = max(part.factor.shape[1] for part in parts)
    return Joint(
        jnp.concatenate([part.mean for part in parts]),
        jnp.concatenate([jnp.pad(part.factor, ((0, 0), (0, width - part.factor.shape[1]))) for part in parts]),
        jax.tree.map(lambda *rows: jnp.concatenate(rows), *(part.diffuse for part in parts)),
    )


class Innovations(NamedTuple):
    """The log density, standardised innovation and value of each element, given the elements before it."""

    log_density: Float[Array, " p"]
    standardised: Float[Array, " p"]
    """NaN where the element is missing, determined or diffuse."""
    values: Float[Array, " p"]


def condition(
    joint: Joint,
    values: Float[Array, " p"],
    seen: Bool[Array, " p"],
    standard: bool = False,
    terms: Float[Array, " p"] | None = None,
) -> tuple[Joint, Innovations]:
    """Condition on the first p elements and return the law of the others.

    With `standard`, `values` are standard normals with which the elements are drawn. An element with no variance left
    has log density 0 if it agrees with its value and -inf if not. `terms` is the magnitude of the terms that were
    summed to give each mean, which bounds the mean's rounding error.
    """
    count, eps = len(values), float(jnp.finfo(joint.mean.dtype).eps)
    variance_floor = lax.stop_gradient((16 * eps) ** 2 * jnp.sum(joint.factor[:count] ** 2, axis=1))

    def condition_on(i: Any, carry: tuple[Joint, Innovations]) -> tuple[Joint, Innovations]:
        (mean, factor, diffuse), innovations = carry
        covariance = product(factor, factor[i])
        has_variance = covariance[i] > variance_floor[i]
        variance = jnp.where(has_variance, covariance[i], 1.0)
        error = jnp.where(has_variance, values[i] * jnp.sqrt(variance), 0.0) if standard else values[i] - mean[i]
        error = jnp.where(seen[i], error, 0.0)
        tolerance = eps**0.6 * (jnp.abs(mean[i]) + (0.0 if terms is None else terms[i])) + 1e3 * jnp.sqrt(
            variance_floor[i]
        )
        agrees = (jnp.abs(error) <= tolerance) & (tolerance < jnp.inf)
        log_density = -0.5 * (error * error / variance + jnp.log(2 * math.pi * variance))
        log_density = jnp.where(has_variance, log_density, jnp.where(agrees, 0.0, -jnp.inf))
        gain = jnp.where(has_variance, covariance / variance, 0.0)
        if diffuse.width and not standard:
            diffuse, flat, gain, log_norm = diffuse.given(i, seen[i], gain)
            log_density = jnp.where(flat, -log_norm, log_density)
            has_variance &= ~flat
        gain = jnp.where(seen[i], gain, 0.0)
        here = jnp.arange(count) == i
        innovations = Innovations(
            jnp.where(here & seen[i], log_density, innovations.log_density),
            jnp.where(here & seen[i] & has_variance, error * lax.rsqrt(variance), innovations.standardised),
            jnp.where(here, mean[i] + error, innovations.values),
        )
        return Joint(mean + gain * error, factor - jnp.outer(gain, factor[i]), diffuse), innovations

    zeros = jnp.zeros(count, joint.mean.dtype)
    joint, innovations = repeat(count, condition_on, (joint, Innovations(zeros, zeros + jnp.nan, zeros)))
    return joint.rows(slice(count, None)), innovations
