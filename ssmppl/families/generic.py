"""The family of any NumPyro distribution, through its own methods."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from ssmppl.families.base import Args, Family
from ssmppl.kernels.streams import Stream

_CONTAINERS = (Distribution, transforms.Transform, constraints.Constraint)


@dataclasses.dataclass(frozen=True)
class _Slot:
    index: int


def _rewrite(node: Any, change: Callable[[Any], Any]) -> Any:
    """Copy a distribution with `change` applied to what it holds.

    NumPyro's pytree rule is not used: it drops undeclared fields of a user's class, and its order
    changes from one process to the next.
    """
    if isinstance(node, _CONTAINERS):
        # A transform's cached inverse points back at the transform; an inverse's own `_inv` is its content.
        cached = "_inv" if type(node).__name__ != "_InverseTransform" else None
        fields = {name: _rewrite(value, change) for name, value in sorted(vars(node).items()) if name != cached}
        if all(value is vars(node)[name] for name, value in fields.items()):
            return node  # NumPyro compares some constraints by identity
        clone = object.__new__(type(node))
        vars(clone).update(dict.fromkeys(vars(node)) | fields)
        return clone
    if isinstance(node, dict) or jax.tree_util.all_leaves([node]):
        return change(node)
    parts, structure = jax.tree.flatten(node, is_leaf=lambda part: part is not node)
    changed = [_rewrite(part, change) for part in parts]
    return node if all(map(operator.is_, parts, changed)) else jax.tree.unflatten(structure, changed)


def holds_tracer(node: Any) -> bool:
    return _rewrite(node, lambda leaf: None if isinstance(leaf, jax.core.Tracer) else leaf) is not node


def contents(node: Any) -> list[Any]:
    """Everything that a distribution holds, at any depth."""
    found: list[Any] = []

    def note(leaf: Any) -> Any:
        found.append(leaf)
        return leaf

    _rewrite(node, note)
    return found


def arguments_valid(distribution: Distribution) -> Array:
    valid = jnp.array(True)
    for name, value in vars(distribution).items():
        constraint = distribution.arg_constraints.get(name)
        if isinstance(value, Distribution):
            valid &= arguments_valid(value)
        elif constraint is not None and value is not None and not constraints.is_dependent(constraint):
            valid &= jnp.all(constraint(value))
    return valid


@dataclasses.dataclass(frozen=True, eq=False)
class Generic(Family):
    """A distribution with its arrays taken out. `depth` counts the `vmap`s around the site."""

    name: str
    template: Distribution
    event_ndim: int
    discrete: bool
    moving_support: bool
    depth: int = 0

    def apply(self, function: Callable[..., Any], args: Args, *values: Any) -> Any:
        """`function(distribution, *values)`, mapped over the site's `vmap` axes."""

        def call(args: Args, *values: Any) -> Any:
            filled = _rewrite(self.template, lambda x: args[x.index] if isinstance(x, _Slot) else x)
            return function(filled, *values)

        for _ in range(self.depth):
            call = jax.vmap(call)
        return call(args, *values)

    def mapped(self) -> "Generic":
        return dataclasses.replace(self, depth=self.depth + 1)

    def valid(self, args: Args) -> Array:
        return self.apply(lambda d: jnp.broadcast_to(arguments_valid(d), d.batch_shape), args)

    def log_density(self, args: Args, value: Array) -> Array:
        return self.apply(lambda d, x: jnp.where(d.support(x), d.log_prob(x), -jnp.inf), args, value)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        outer = args[-1].shape
        keys = jax.random.split(stream.key(), math.prod(outer)).reshape(outer) if outer else stream.key()
        return self.apply(lambda d, key: d.sample(key), args, keys)

    def mean(self, args: Args) -> Array:
        def central(d: Any) -> Array:
            fallback = d.support.feasible_like(jnp.zeros(d.shape()))
            try:
                return jnp.where(jnp.isfinite(d.mean), d.mean, fallback)
            except (NotImplementedError, ZeroDivisionError):
                return jnp.asarray(fallback)

        return self.apply(central, args)


def generic(distribution: Any, name: str) -> tuple[Generic, Args]:
    arrays: list[Any] = []

    def take(value: Any) -> Any:
        if not isinstance(value, jax.Array | np.ndarray):
            return value
        arrays.append(value)
        return _Slot(len(arrays) - 1)

    template = _rewrite(distribution, take)
    discrete = bool(distribution.support.is_discrete)
    moving = not discrete and holds_tracer(distribution.support)
    # The last argument only records the `vmap` axes, for a distribution that holds no array.
    args = (*map(jnp.asarray, arrays), jnp.zeros(()))
    return Generic(name, template, distribution.event_dim, discrete, moving), args
