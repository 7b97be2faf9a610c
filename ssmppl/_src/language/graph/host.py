"""Evaluating a primitive on constants. NumPy does the common exact ones, since XLA would compile a program for each."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ssmppl._src.language.graph.ir import Op
from ssmppl._src.language.syntax import extension


def _broadcast(op: Op, operand: Any) -> Any:
    shape = [1] * len(op.outputs[0].shape)
    for size, axis in zip(operand.shape, op.params["broadcast_dimensions"], strict=True):
        shape[axis] = size
    return np.broadcast_to(operand.reshape(shape), op.outputs[0].shape)


def _slice(op: Op, operand: Any) -> Any:
    strides = op.params["strides"] or [1] * operand.ndim
    return operand[tuple(map(slice, op.params["start_indices"], op.params["limit_indices"], strides))]


LAYOUTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda op, a: a.transpose(op.params["dimensions"] or range(a.ndim)).reshape(op.outputs[0].shape),
    "squeeze": lambda op, a: a.reshape(op.outputs[0].shape),
    "transpose": lambda op, a: a.transpose(op.params["permutation"]),
    "rev": lambda op, a: np.flip(a, op.params["dimensions"]),
    "slice": _slice,
    "tile": lambda op, a: np.tile(a, op.params["reps"]),
    "concatenate": lambda op, *parts: np.concatenate(parts, op.params["dimension"]),
    "stack": lambda op, *parts: np.stack(parts, op.params["axis"]),
    "unstack": lambda op, a: list(np.moveaxis(a, op.params["axis"], 0)),
    "split": lambda op, a: np.split(a, np.cumsum(op.params["sizes"])[:-1], op.params["axis"]),
}
"""The primitives that move elements by their parameters alone. These work on arrays of any objects."""


def _pad(op: Op, operand: Any, filler: Any) -> Any:
    if any(min(low, high) < 0 for low, high, _ in op.params["padding_config"]):
        return None
    result, steps = np.full(op.outputs[0].shape, filler), zip(op.params["padding_config"], operand.shape, strict=True)
    result[tuple(slice(low, low + size * (gap + 1), gap + 1) for (low, _, gap), size in steps)] = operand
    return result


def _places(
    shape: Sequence[int], starts: Any, indexed: Sequence[int], dropped: Sequence[int], window: Sequence[int], size: Any
) -> tuple[Any, ...] | None:
    """For each element of a gather's result or a scatter's update, its index in an operand of this shape.

    `window` has the axes that run within a slice. None if any index is out of range, where the modes differ.
    """
    index = [np.zeros(size, int) for _ in shape]
    for axis, start in zip(indexed, np.moveaxis(starts, -1, 0), strict=True):
        index[axis] += np.expand_dims(start.astype(int), tuple(window))
    for axis, own in zip((axis for axis in range(len(shape)) if axis not in dropped), window, strict=True):
        index[axis] += np.indices(size, sparse=True)[own]
    inside = all(((own >= 0) & (own < length)).all() for own, length in zip(index, shape, strict=True))
    return tuple(index) if inside else None


def gathered_places(op: Op, starts: Any) -> tuple[Any, ...] | None:
    axes, shape, size = op.params["dimension_numbers"], op.inputs[0].shape, op.outputs[0].shape
    if axes.operand_batching_dims or not shape:
        return None
    return _places(shape, starts, axes.start_index_map, axes.collapsed_slice_dims, axes.offset_dims, size)


def scattered_places(op: Op, starts: Any) -> tuple[Any, ...] | None:
    axes, shape = op.params["dimension_numbers"], op.inputs[0].shape
    if axes.operand_batching_dims or not shape:
        return None
    layout = axes.scatter_dims_to_operand_dims, axes.inserted_window_dims, axes.update_window_dims
    return _places(shape, starts, *layout, op.inputs[2].shape)


def _gather(op: Op, operand: Any, starts: Any) -> Any:
    places = gathered_places(op, starts)
    return places and operand[places]


def scatter(op: Op, operand: Any, starts: Any, update: Any, add: bool = False) -> Any:
    if (op.params["update_jaxpr"] is not None and not add) or (places := scattered_places(op, starts)) is None:
        return None
    result = operand.copy()
    if add:
        np.add.at(result, places, update)
    else:
        result[places] = update
    return result


def _dynamic_slice(op: Op, operand: Any, *starts: Any) -> Any:
    sizes = op.outputs[0].shape
    first = np.clip(np.array(starts, int), 0, np.subtract(operand.shape, sizes))
    return operand[tuple(map(slice, first, first + sizes))]


def _convert(op: Op, operand: Any) -> Any:
    return operand if operand.dtype.kind in "biu" or operand.dtype == op.outputs[0].dtype else None


def _is_ordinary(array: Any) -> bool:
    """Whether NumPy and XLA round these numbers alike. XLA takes subnormal ones for 0."""
    if array.dtype not in (np.float32, np.float64):
        return array.dtype.kind in "biu"
    return not np.any((array != 0) & (np.abs(array) < np.finfo(array.dtype).tiny))


def _exactly(function: Callable[..., Any], op: Op, *args: Any) -> Any:
    """An operation that IEEE 754 defines to the last bit."""
    if not all(map(_is_ordinary, args)):
        return None
    with np.errstate(all="ignore"):
        result = function(*args)
    return result if result.dtype == op.outputs[0].dtype and _is_ordinary(result) else None


ARITHMETIC: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
ARITHMETIC |= {"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater}
ARITHMETIC |= {"ge": np.greater_equal, "neg": np.negative, "abs": np.abs, "not": np.invert, "and": np.bitwise_and}
ARITHMETIC |= {"or": np.bitwise_or}
RULES: dict[str, Callable[..., Any]] = {
    **LAYOUTS,
    **{name: functools.partial(_exactly, function) for name, function in ARITHMETIC.items()},
    "convert_element_type": _convert,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "iota": lambda op: np.indices(op.outputs[0].shape)[op.params["dimension"]],
    "pad": _pad,
    "reduce_and": lambda op, a: a.all(op.params["axes"]) if a.dtype == bool else None,
    "reduce_or": lambda op, a: a.any(op.params["axes"]) if a.dtype == bool else None,
    "scatter": scatter,
    "select_n": lambda op, pick, *cases: np.where(pick, cases[1], cases[0]) if pick.dtype == bool else None,
}


def evaluate(op: Op, args: Sequence[Any]) -> list[Any]:
    """The outputs of a primitive, also while something is being traced."""
    if op.name in RULES and all(isinstance(var.dtype, np.dtype) for var in (*op.inputs, *op.outputs)):
        found = RULES[op.name](op, *(np.asarray(arg, var.dtype) for arg, var in zip(args, op.inputs, strict=True)))
        if found is not None:
            results = found if isinstance(found, list) else [found]
            return [np.asarray(result).astype(var.dtype) for result, var in zip(results, op.outputs, strict=True)]
    with jax.ensure_compile_time_eval():
        return extension.apply(op.equation, args)
