"""Simpler forms of operations that have some known operands. XLA compiles them into fewer kernels.

A value is known if it is a NumPy array. No form changes a result, other than by the order of a sum or a zero's sign.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ssmppl._src.language.graph import host
from ssmppl._src.language.graph.ir import Op

_NEUTRAL = {"add": 0, "add_any": 0, "mul": 1, "and": True, "or": False}
_MOST_MASKED = 2**15
"""The most pairs of a place and an update for which a masked sum is about as quick as a scatter."""


def is_known(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def _single_value(value: Any) -> Any:
    """What every element equals, if that is known. Otherwise None."""
    if not is_known(value) or not value.size or value.dtype.kind not in "biuf":
        return None
    first = value.flat[0]
    return first if (value == first).all() and (np.signbit(value) == np.signbit(first)).all() else None


def operand(value: Any) -> Any:
    """The value for XLA. An array of equal elements is a broadcast, which is fused into whatever uses it."""
    single = _single_value(value) if np.ndim(value) else None
    return value if single is None else lax.full(value.shape, single, value.dtype)


def _with_neutral(op: Op, *args: Any) -> Any:
    output = op.outputs[0]
    if (output.dtype == bool) != (op.name in ("and", "or")):
        return None
    for one, other in (args, args[::-1]):
        if (single := _single_value(one)) is not None and single == _NEUTRAL[op.name]:
            return other
        if single is not None and output.dtype == bool:
            return np.full(output.shape, single)
    return None


def _selected(op: Op, pick: Any, *cases: Any) -> Any:
    single = _single_value(pick)
    return cases[int(single)] if single is not None and 0 <= single < len(cases) else None


def _is_a_range(places: np.ndarray) -> bool:
    return bool(places.size and (np.diff(places.ravel()) == 1).all())


def _gathered(op: Op, array: Any, starts: Any) -> Any:
    places = host.gathered_places(op, starts) if is_known(starts) else None
    if places is None or not _is_a_range(flat := np.ravel_multi_index(places, array.shape)):
        return None
    return lax.slice(jnp.ravel(array), (int(flat.min()),), (int(flat.max()) + 1,)).reshape(flat.shape)


def _scattered(op: Op, array: Any, starts: Any, update: Any) -> Any:
    places = host.scattered_places(op, starts) if is_known(starts) and array.dtype.kind == "f" else None
    if places is None:
        return None
    flat, zero = np.ravel_multi_index(places, array.shape).ravel(), np.zeros((), array.dtype)
    if _is_a_range(flat):
        added = lax.pad(jnp.ravel(update), zero, [(int(flat[0]), array.size - 1 - int(flat[-1]), 0)])
    elif array.size * update.size <= _MOST_MASKED:
        added = jnp.sum(jnp.where(np.arange(array.size)[:, None] == flat, jnp.ravel(update), zero), 1)
    else:
        return None
    return added.reshape(array.shape) if _single_value(array) == 0 else added.reshape(array.shape) + array


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_NEUTRAL, _with_neutral),
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), lambda op, value: value),
    "gather": _gathered,
    "scatter-add": _scattered,
    "select_n": _selected,
}


def shortcut(op: Op, args: list[Any]) -> Any:
    """The one output of an operation by a simpler form, or None if there is none."""
    found = _RULES[op.name](op, *args) if op.name in _RULES else None
    fits = found is not None and (found.shape, found.dtype) == (op.outputs[0].shape, op.outputs[0].dtype)
    return found if fits else None
