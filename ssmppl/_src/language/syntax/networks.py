"""`ssm.network`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro.distributions import Normal

from ssmppl._src.core.errors import DataError, ModelError
from ssmppl._src.language.syntax.extension import caller
from ssmppl._src.language.syntax.words import param


def _flattened(module: Any) -> tuple[jax.Array, Any]:
    arrays, rest = eqx.partition(module, eqx.is_inexact_array)
    with jax.ensure_compile_time_eval():
        flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), arrays))
    return flat, lambda weights: eqx.combine(unravel(weights), rest)


def network(name: str, module: Any, sd: float = 1.0) -> Any:
    """An Equinox module, or any pytree, whose floating-point arrays are one vector parameter.

    Their prior is normal around their present values, where `ssm.maximize` also starts.
    """
    flat, rebuild = _flattened(module)
    if not flat.size:
        raise ModelError(f"ssm.network({name!r}, ...) needs a module that holds floating-point arrays.", caller())
    return rebuild(param(name, Normal(flat, sd)))


def with_weights(module: Any, weights: Any) -> Any:
    """The module with the weights that were found for `ssm.network(name, module)`, in JAX's current precision."""
    flat, rebuild = _flattened(module)
    if jnp.shape(weights) != flat.shape:
        raise DataError(f"The module has {flat.size} weights, but these have shape {jnp.shape(weights)}.")
    return rebuild(jnp.asarray(weights, flat.dtype))
