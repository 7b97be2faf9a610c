"""From any NumPyro distribution to its family."""

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args, Family
from ssmppl._src.language.families.draws import FAMILY_STREAM, NORMALS_STREAM
from ssmppl._src.language.families.generic import generic
from ssmppl._src.language.families.registry import RULES, register, unwrapped

__all__ = ["describe", "draw_from", "log_density_of", "register", "unwrapped"]


def describe(distribution: numpyro.Distribution) -> tuple[Family, Args]:
    """The family of a distribution and its arguments. One without a rule has the generic family."""
    shape, base = tuple(distribution.shape()), unwrapped(distribution)
    if type(base) in RULES:
        return RULES[type(base)](base, shape)
    return generic(base.expand(shape[: len(shape) - base.event_dim]), type(base).__name__)


def draw_from(distribution: numpyro.Distribution, stream: Stream) -> Array:
    family, args = describe(distribution)
    normals = stream.child(NORMALS_STREAM).normal(tuple(distribution.shape())) if family.uses_normals else None
    return jnp.asarray(family.draw(args, normals, stream.child(FAMILY_STREAM))).astype(
        int if family.discrete else float
    )


def log_density_of(distribution: numpyro.Distribution, value: Array) -> Array:
    """The log density summed over the batch; -inf outside the support or if the arguments are invalid."""
    family, args = describe(distribution)
    return jnp.sum(jnp.where(family.valid(args), family.log_density(args, value), -jnp.inf))
