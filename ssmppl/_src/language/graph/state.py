"""The structure of a model's state: its named parts, their shapes and their types."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from ssmppl._src.core.errors import ModelError, Source


def named_parts(state: Any, block: str, source: Source | None) -> dict[str, Array]:
    """The arrays of a state by name. A lone array is "x", and nested names are joined by dots."""
    if state is None:
        raise ModelError(f"The {block} function returns nothing. End it with `return` and the state.", source)
    parts = {}
    for path, leaf in jax.tree.flatten_with_path(state, is_leaf=lambda part: isinstance(part, Distribution))[0]:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"x.{name}".rstrip(".")
        try:
            parts[name] = jnp.asarray(leaf)
        except (TypeError, ValueError):
            raise ModelError(
                f"The {block} function returns a {type(leaf).__name__} as {name!r}. A state holds arrays; "
                "draw from a distribution with ssm.sample(name, distribution).",
                source,
            ) from None
    return parts


@dataclasses.dataclass
class StateType:
    structure: Any
    parts: dict[str, jax.ShapeDtypeStruct]

    def rebuild(self, parts: Any) -> Any:
        return jax.tree.unflatten(self.structure, parts)

    def conform(self, state: Any, source: Source | None) -> list[Array]:
        """The parts of a transition's result. Types widen: a part that starts as 0 may become a float."""
        parts = named_parts(state, "transition", source)
        if jax.tree.structure(state) != self.structure:
            raise ModelError(
                f"The transition returns a {_outline(state, parts)}, but the initial state is a "
                f"{_outline(self.rebuild(self.parts.values()), self.parts)}. Return the same parts from both.",
                source,
            )
        for name, part in parts.items():
            expected = self.parts[name]
            if part.shape != expected.shape:
                raise ModelError(
                    f"The transition changes the shape of {name!r} from {expected.shape} to {part.shape}. "
                    "Give the initial state that shape, or look for an unintended broadcast.",
                    source,
                )
            self.parts[name] = jax.ShapeDtypeStruct(part.shape, widest(expected.dtype, part.dtype))
        return list(parts.values())


def widest(*dtypes: Any) -> Any:
    """Bool, or the default integer or float type, whichever holds them all."""
    dtype = jnp.result_type(*dtypes)
    if dtype == jnp.bool_:
        return dtype
    return jnp.result_type(dtype, jnp.result_type(float if jnp.issubdtype(dtype, jnp.inexact) else int))


def _outline(state: Any, parts: dict[str, Any]) -> str:
    return "single array" if jax.tree_util.all_leaves([state]) else f"{type(state).__name__} of {list(parts)}"
