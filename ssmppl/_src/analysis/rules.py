"""How each primitive acts on terms. A primitive without a rule is nonlinear in all its inputs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmppl._src.analysis.terms import FIXED, ZERO, Terms, each, filled, joined, terms
from ssmppl._src.language.graph import host, primitives
from ssmppl._src.language.graph.ir import Op, Var
from ssmppl._src.language.syntax import extension

Known = Callable[[Var], Any]
"""The value of a variable that depends on constants alone, or None."""

_ADDING_SCATTERS = {"scatter-add", "scatter_add", "scatter-sub", "scatter_sub"}
_EXACT_PRODUCT_LIMIT = 50_000


def _product(op: Op, left: Terms, right: Terms) -> Terms:
    return each(lambda a, b: a.times(b, op.source), left, right)


def _dot(op: Op, left: Terms, right: Terms) -> Terms:
    (left_inner, right_inner), (left_batch, right_batch) = op.params["dimension_numbers"]

    def arranged(array: Terms, batch: Sequence[int], inner: Sequence[int]) -> Terms:
        free = [axis for axis in range(array.ndim) if axis not in (*batch, *inner)]
        sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, inner)]
        return array.transpose([*batch, *free, *inner]).reshape(sizes)

    left, right = arranged(left, left_batch, left_inner), arranged(right, right_batch, right_inner)
    if left.size * right.shape[1] > _EXACT_PRODUCT_LIMIT:
        left, right = left.sum(-1, keepdims=True), right.sum(-1, keepdims=True)
    return _product(op, left[:, :, None], right[:, None]).sum(-1, initial=ZERO).reshape(op.outputs[0].shape)


def _cumulative_sum(op: Op, operand: Terms) -> Terms:
    axis = op.params["axis"]
    return np.flip(np.cumsum(np.flip(operand, axis), axis), axis) if op.params["reverse"] else operand.cumsum(axis)


def _chosen(op: Op, selector: Any, options: Any, what: str) -> Terms:
    """The term of a selection among `options`. It is affine in whatever `selector` does not depend on."""
    return each(
        lambda index, option: index.nonlinear(what, op.source).times(option, op.source, what), selector, options
    )


def _convert(op: Op, operand: Terms) -> Terms:
    new = op.outputs[0].dtype
    if all(
        np.can_cast(var.dtype, new) or (jnp.issubdtype(var.dtype, jnp.integer) and jnp.issubdtype(new, jnp.floating))
        for var in op.inputs
    ):
        return operand
    jump = not jnp.issubdtype(new, jnp.inexact)
    return each(lambda term: term.nonlinear(f"rounding to {new}", op.source, jump), operand)


def _divide(op: Op, numerator: Terms, denominator: Terms) -> Terms:
    if jnp.issubdtype(op.outputs[0].dtype, jnp.integer):
        return each(lambda term: term.nonlinear("a whole-number division", op.source, True), numerator + denominator)
    return _chosen(op, denominator, numerator, "a division")


def solve(op: Op, matrix: Sequence[Terms], right: Sequence[Terms]) -> list[Terms]:
    term = joined(matrix).nonlinear("a linear solve", op.source).times(joined(right), op.source)
    return [filled(output.shape, term) for output in op.outputs]


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(primitives.SUMS, lambda op, a, b: a + b),
    **dict.fromkeys(("neg", *primitives.IDENTITIES), lambda op, a: a),
    "mul": _product,
    "div": _divide,
    "dot_general": _dot,
    "conv_general_dilated": lambda op, a, b: joined([a]).times(joined([b]), op.source),
    "convert_element_type": _convert,
    "select_n": lambda op, selector, *cases: _chosen(op, selector, sum(cases[1:], cases[0]), "a choice"),
    "reduce_sum": lambda op, a: a.sum(tuple(op.params["axes"]), initial=ZERO),
    "cumsum": _cumulative_sum,
    **host.LAYOUTS,
    "triangular_solve": lambda op, a, b: solve(op, [a], [b]),
}


def _rearranged(op: Op, args: Sequence[Terms], moved: Sequence[int], known: Known) -> Terms:
    """The terms of a primitive that copies elements of the operands `moved`. Its other operands are indices."""
    positions = [None if i in moved else known(var) for i, var in enumerate(op.inputs)]
    dtype = op.outputs[0].dtype
    pool = np.concatenate([[FIXED], *(args[i].ravel() for i in moved)])
    unknown = any(value is None for i, value in enumerate(positions) if i not in moved)
    if unknown or dtype.itemsize < 4 or len(pool) >= 2**24 or _fills_with_number(op):
        selector = joined(arg for i, arg in enumerate(args) if i not in moved)
        return filled(op.outputs[0].shape, _chosen(op, selector, joined([pool]), "an index").item())
    start = 1
    for i in moved:
        positions[i] = np.arange(start, start + args[i].size).reshape(args[i].shape).astype(dtype)
        start += args[i].size
    if op.name in _ADDING_SCATTERS:
        with jax.ensure_compile_time_eval():
            return _accumulated(op, args, positions)
    origin = np.asarray(host.evaluate(op, positions)[0])
    origin = np.where((origin >= 0) & (origin < start), origin, 0).astype(int)
    if op.name != "scatter":
        return pool[origin]
    # Which of several updates to one element wins is up to the device.
    overwritten = joined([pool[np.setdiff1d(np.arange(1 + args[0].size, start), origin)]])
    return np.where(origin > args[0].size, terms(pool[origin]) + terms(overwritten), terms(pool[origin]))


def _fills_with_number(op: Op) -> bool:
    """Whether an index out of range gives a fill value that could be mistaken for a position."""
    fill = op.params.get("fill_value")
    return fill is not None and bool(fill > 0)


def _accumulated(op: Op, args: Sequence[Terms], positions: list[Any]) -> Terms:
    """The terms of a scatter that adds. Its transpose tells which element each update is added to."""
    if not jnp.issubdtype(op.outputs[0].dtype, jnp.floating):
        return args[0] + joined([args[2]])
    _, transpose = jax.vjp(lambda new: extension.apply(op.equation, [*positions[:2], new])[0], positions[2])
    targets = np.abs(np.asarray(transpose(positions[0])[0])).astype(int).ravel()
    result = np.concatenate([[ZERO], args[0].ravel()])
    np.add.at(result, targets, args[2].ravel())
    return result[1:].reshape(args[0].shape)


def apply(op: Op, args: Sequence[Terms], known: Known) -> list[Terms]:
    """The terms of a primitive's outputs."""
    result: Any
    if op.name == "select_n" and (selector := known(op.inputs[0])) is not None:
        cases = np.stack(args[1:])
        chosen = np.broadcast_to(np.clip(np.asarray(selector, int), 0, len(cases) - 1), cases.shape[1:])
        result = np.take_along_axis(cases, chosen[None], 0)[0]
    elif op.name == "convert_element_type" and op.inputs[0].dtype == bool and (mask := known(op.inputs[0])) is not None:
        result = np.where(mask, terms(FIXED), terms(ZERO))
    elif op.name in ("mul", "dot_general", "conv_general_dilated"):
        # A product can round its own result.
        result = _convert(op, terms(_RULES[op.name](op, *args)))
    elif op.name in _RULES:
        result = _RULES[op.name](op, *args)
    elif op.name == "integer_pow" and op.params["y"] == 1:
        result = args[0]
    elif op.name in primitives.CONTINUOUS or op.name in primitives.DISCONTINUOUS:
        # Two floats are equal only at single points, as in a guard against an infinite value.
        isolated = op.name in ("eq", "ne") and jnp.issubdtype(op.inputs[0].dtype, jnp.floating)
        jump = op.name in primitives.DISCONTINUOUS and not isolated
        result = each(lambda term: term.nonlinear(op.name, op.source, jump), sum(args[1:], args[0]))
    elif copied := primitives.copied_operands(op):
        result = _rearranged(op, args, copied, known)
    elif op.name in _ADDING_SCATTERS:
        result = _rearranged(op, args, (0, 2), known)
    elif op.name in ("sort", "top_k"):
        # The first output holds the keys in order. The others are permuted by them, and so jump where two cross.
        term = joined(args)
        result = [filled(var.shape, term.nonlinear(op.name, op.source, i > 0)) for i, var in enumerate(op.outputs)]
    else:
        what = "a function with its own derivative" if op.name.startswith("custom_") else op.name
        term = joined(args).nonlinear(what, op.source, op.name in ("argmax", "argmin"))
        result = [filled(output.shape, term) for output in op.outputs]
    results = result if isinstance(result, list) else [result]
    return [np.broadcast_to(terms(value), var.shape) for value, var in zip(results, op.outputs, strict=True)]
