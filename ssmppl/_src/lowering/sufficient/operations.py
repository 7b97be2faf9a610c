"""JAX's primitives on operands that mix the parameters and the data. Any other primitive is inseparable."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.ir import Op
from ssmppl._src.language.syntax import extension
from ssmppl._src.lowering.sufficient.split import BOTH, CONSTANT, DATA, PARAMETERS, Choice, Inseparable, Split

_ARITHMETIC: dict[str, Callable[..., Split]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "exp": lambda x: x.exp(),
    "log": lambda x: x.log(),
    "square": lambda x: x.power(2),
    "sqrt": lambda x: x.power(0.5),
    "rsqrt": lambda x: x.power(-0.5),
    "abs": lambda x: x.power(1.0),
}
_FUNCTIONS = {"cos", "expm1", "log1p", "logistic", "sin", "tanh"}
"""These functions are separable only where they act on a `Choice` among parameters."""


def _dot(op: Op, left: Split, right: Split) -> Split:
    """A dot product, as a broadcast product with axes (batch, left, right, contracted), summed over the last."""
    contracted, batch = op.params["dimension_numbers"]
    own = [
        [i for i in range(len(x.shape)) if i not in (*c, *b)]
        for x, c, b in zip((left, right), contracted, batch, strict=True)
    ]

    def arranged(k: int, operand: Split) -> Split:
        first = len(batch[k]) + (len(own[0]) if k == 0 else 0)
        gaps = tuple(range(first, first + len(own[1 - k])))
        return operand.each(lambda x: jnp.expand_dims(jnp.transpose(x, (*batch[k], *own[k], *contracted[k])), gaps))

    product = arranged(0, left) * arranged(1, right)
    return product.sum(tuple(range(len(op.outputs[0].shape), len(product.shape))))


def _joined(op: Op, parts: list[Split]) -> Split:
    def padded(k: int, factor: Any) -> Any:
        operands = [factor if i == k else jnp.zeros(var.shape, float) for i, var in enumerate(op.inputs)]
        return extension.apply(op.equation, operands)[0]

    return Split.total(
        [p for k, x in enumerate(parts) for p in Split(BOTH, x.products).each(functools.partial(padded, k)).value]
    )


def _indexed(op: Op, operand: Split, indices: list[Split]) -> Split:
    def taken(factor: Any) -> Any:
        return extension.apply(op.equation, [factor, *(index.value for index in indices)])[0]

    side = functools.reduce(int.__or__, (index.side for index in indices), CONSTANT)
    if side == CONSTANT:
        return operand.each(taken)
    if side != DATA or operand.side != PARAMETERS:
        raise Inseparable
    size, flat = op.inputs[0].size, jnp.ravel(operand.value)
    selected = taken(np.arange(size, dtype=op.inputs[0].dtype).reshape(operand.shape))
    return Choice.among((selected == k, Split(PARAMETERS, flat[k])) for k in range(size))


def apply(op: Op, args: list[Split]) -> list[Split]:
    if not all(jnp.issubdtype(var.dtype, jnp.floating) for var in op.outputs):
        raise Inseparable
    if op.name in _ARITHMETIC:
        return [_ARITHMETIC[op.name](*args)]
    if op.name in primitives.REARRANGEMENTS:
        return [args[0].each(lambda x, k=k: extension.apply(op.equation, [x])[k]) for k in range(len(op.outputs))]  # type: ignore[misc]
    if op.name == "convert_element_type":
        return [args[0]]
    if op.name == "integer_pow":
        return [args[0].power(int(op.params["y"]))]
    if op.name == "pow" and (exponent := args[1].literal) is not None and not exponent.ndim:
        return [args[0].power(int(exponent) if exponent % 1 == 0 else float(exponent))]
    if op.name == "reduce_sum":
        return [args[0].sum(tuple(op.params["axes"]))]
    if op.name == "dot_general":
        return [_dot(op, *args)]
    if op.name in primitives.JOINS:
        return [_joined(op, args)]
    if op.name in primitives.LOOKUPS:
        return [_indexed(op, args[0], args[1:])]
    if op.name == "select_n" and args[0].side == DATA:
        return [Choice.among((args[0].value == k, case) for k, case in enumerate(args[1:]))]
    if op.name == "select_n":
        cases = [case.where(args[0].apply(lambda x, k=k: x == k)) for k, case in enumerate(args[1:])]  # type: ignore[misc]
        return [sum(cases[1:], cases[0])]
    if op.name in _FUNCTIONS:
        return [args[0].apply(lambda x: extension.apply(op.equation, [x])[0])]
    raise Inseparable
