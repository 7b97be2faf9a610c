"""Which primitives keep every element of an array a power of one element t of a variable."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.ir import Constant, Op


class Form(NamedTuple):
    """The form c t^power, where c does not depend on the variable. If `exactly` is set, it is that expression."""

    power: float
    exactly: str = ""


FREE, ZERO, COPY, FLIPPED = Form(0), Form(0, "0"), Form(1, "t"), Form(1, "1 - t")
Forms = frozenset[Form] | None
"""The forms that any element of an array can have. None means an arbitrary function."""

_EXPONENTS = {"abs": 1, "neg": 1, "rsqrt": -0.5, "sqrt": 0.5, "square": 2}


def vanishes(op: Op, zeros: Sequence[bool]) -> bool:
    """Whether the result is zero throughout, given which operands are."""
    if op.name in ("mul", "dot_general"):
        return any(zeros)
    if copied := primitives.copied_operands(op):
        return all(zeros[position] for position in copied)
    return op.name in (*primitives.SUMS, "convert_element_type", "neg", "reduce_sum") and all(zeros)


def either(*options: Forms) -> Forms:
    known = [option for option in options if option is not None]
    return frozenset().union(*known) if len(known) == len(options) else None


def powers_of(forms: Forms) -> set[float] | None:
    """The powers of the elements that are not zero, if all are multiples of powers."""
    return None if forms is None or FLIPPED in forms else {form.power for form in forms - {ZERO}}


def _literal(op: Op, position: int) -> float | None:
    var = op.inputs[position]
    return float(var.value) if isinstance(var, Constant) and not var.shape else None


def _exponent(op: Op, single: bool) -> float | None:
    if op.name == "pow":
        return _literal(op, 1)
    if op.name == "cholesky":
        return 0.5 if single else None
    return op.params["y"] if op.name == "integer_pow" else _EXPONENTS.get(op.name)


def apply(op: Op, args: Sequence[Forms], aligned: bool, single: bool) -> Forms:
    """The forms of a primitive's results.

    `aligned` says that the elements which the primitive combines depend on the same t. `single` says that all elements
    do.
    """
    if moved := primitives.copied_operands(op):
        placed = all(forms in ({FREE}, {ZERO}) for i, forms in enumerate(args) if i not in moved)
        return either(*(args[i] for i in moved)) if placed else None
    if op.name == "convert_element_type":
        old, new = op.inputs[0].dtype, op.outputs[0].dtype
        whole = jnp.issubdtype(old, jnp.integer) and jnp.issubdtype(new, jnp.floating)
        return args[0] if whole or np.can_cast(old, new) else None
    if op.name == "sub" and _literal(op, 0) == 1 and args[1] is not None:
        flips = {COPY: FLIPPED, FLIPPED: COPY, FREE: FREE, ZERO: FREE}
        return frozenset(flips[form] for form in args[1]) if args[1] <= flips.keys() else None
    each = [found for found in map(powers_of, args) if found is not None]
    if len(each) < len(args) or not jnp.issubdtype(op.outputs[0].dtype, jnp.floating):
        return None
    found = _powers(op, each, aligned, single)
    return None if found is None else frozenset(map(Form, found or {0}))


def _powers(op: Op, each: list[set[float]], aligned: bool, single: bool) -> set[float] | None:
    alike = len(set().union(*each)) == 1
    if (exponent := _exponent(op, single and alike)) is not None:
        return {power * exponent for power in each[0]}
    if op.name in ("mul", "div") and (aligned or any(own <= {0} for own in each)):
        return {left + right * (1 if op.name == "mul" else -1) for left in each[0] for right in each[1]}
    if (op.name in primitives.SUMS and aligned and alike) or (op.name == "reduce_sum" and single and alike):
        return set().union(*each)
    if op.name == "dot_general" and single and all(len(own) == 1 for own in each):
        return {sum(map(sum, each))}
    return None
