"""The same operation on every array of a pytree."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def at(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def either(flag: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(flag, first, second), yes, no)


def stacked(first: Any, rest: Any) -> Any:
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def zeros_of(tree: Any) -> Any:
    """The leaves need only a shape and a dtype, as a graph's variables have."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), tree)
