"""JAX's common primitives in NumPy. Unlike those of `host.py`, the results may differ from XLA's in their rounding."""

import functools
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from ssmppl._src.language.graph import host
from ssmppl._src.language.graph.ir import Op

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **host.ARITHMETIC,
    **{name: getattr(np, name) for name in ("ceil", "cos", "cosh", "exp", "expm1", "floor", "log", "log1p", "sign")},
    **{name: getattr(np, name) for name in ("nextafter", "sin", "sinh", "sqrt", "square", "tan", "tanh")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh")},
    **dict.fromkeys(("copy", "stop_gradient"), np.asarray),
    "add_any": np.add,
    "clamp": lambda low, value, high: np.minimum(np.maximum(value, low), high),
    "is_finite": np.isfinite,
    "max": np.maximum,
    "min": np.minimum,
    "one_minus_square": lambda value: (1 + value) * (1 - value),
    "polynomial": lambda value, *terms: functools.reduce(lambda total, term: total * value + term, terms[::-1], 0),
    "pow": np.power,
    "rsqrt": lambda value: 1 / np.sqrt(value),
    "xor": np.bitwise_xor,
}
_SPECIAL = {"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "lgamma": "gammaln", "logistic": "expit"}
_SPECIAL |= {"bessel_i0e": "i0e", "bessel_i1e": "i1e", "digamma": "digamma"}
_REDUCTIONS: dict[str, np.ufunc] = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}


def _divided(op: Op, left: Any, right: Any) -> Any:
    if left.dtype.kind == "f":
        return left / right
    return (left - np.fmod(left, right)) // right if (right > 0).all() else None


def _convert(op: Op, operand: Any) -> Any:
    """NumPy and XLA differ in what whole number they make of a float that is out of range."""
    whole = operand.dtype.kind == "f" and op.outputs[0].dtype.kind in "iu"
    return None if whole and not ((operand >= 0) & (operand < 127)).all() else operand


def _away_from_zero(value: Any) -> Any:
    whole = np.trunc(value)
    return whole + np.where(np.abs(value - whole) >= 0.5, np.sign(value), 0)


def _reduced(function: np.ufunc, op: Op, operand: Any) -> Any:
    return function.reduce(operand, op.params["axes"]) if operand.size or function.identity is not None else None


def _accumulated(function: np.ufunc, op: Op, operand: Any) -> Any:
    axis = op.params["axis"]
    flipped = (axis,) if op.params["reverse"] else ()
    return np.flip(function.accumulate(np.flip(operand, flipped), axis), flipped)


def _dot(op: Op, left: Any, right: Any) -> Any:
    summed, batched = (dict(zip(own[1], own[0], strict=True)) for own in op.params["dimension_numbers"])
    first, unused = string.ascii_letters[: left.ndim], string.ascii_letters[left.ndim :]
    second = "".join(first[k] if (k := (summed | batched).get(i)) is not None else unused[i] for i in range(right.ndim))
    result = [first[k] for k in batched.values()] + [c for c in first + second if (c in first) != (c in second)]
    dtype = op.outputs[0].dtype
    return np.einsum(f"{first},{second}->{''.join(result)}", left.astype(dtype), right.astype(dtype))


def _shifted(function: np.ufunc, op: Op, operand: Any, by: Any) -> Any:
    return function(operand, by) if operand.dtype.kind == "u" and (by < 8 * operand.itemsize).all() else None


def _bitcast(op: Op, operand: Any) -> Any:
    return operand.view(op.outputs[0].dtype) if operand.shape == op.outputs[0].shape else None


def _select(op: Op, pick: Any, *cases: Any) -> Any:
    return np.where(pick, cases[1], cases[0]) if pick.dtype == bool else np.choose(pick, cases, mode="clip")


RULES: dict[str, Callable[..., Any]] = {
    **host.RULES,
    **{name: lambda op, *args, own=own: own(*args) for name, own in _ELEMENTWISE.items()},
    **{name: lambda op, value, own=own: getattr(scipy.special, own)(value) for name, own in _SPECIAL.items()},
    **{f"reduce_{name}": functools.partial(_reduced, own) for name, own in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_accumulated, own) for name, own in _REDUCTIONS.items()},
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "div": _divided,
    "dot_general": _dot,
    "integer_pow": lambda op, value: value ** op.params["y"],
    "rem": lambda op, left, right: np.fmod(left, right) if left.dtype.kind == "f" or (right > 0).all() else None,
    "round": lambda op, value: np.rint(value) if op.params["rounding_method"] else _away_from_zero(value),
    "scatter-add": functools.partial(host.scatter, add=True),
    "select_n": _select,
    "shift_left": functools.partial(_shifted, np.left_shift),
    "shift_right_logical": functools.partial(_shifted, np.right_shift),
}


def covers(op: Op) -> bool:
    """Whether there is a rule for this operation. It may still decline some operands."""
    types = [var.dtype for var in (*op.inputs, *op.outputs)]
    return op.name in RULES and all(isinstance(own, np.dtype) and own.kind in "biuf" for own in types)


def computed(op: Op, args: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The outputs of an operation that is covered, or None if its rule declines. NumPy may warn of overflow."""
    if (found := RULES[op.name](op, *args)) is None:
        return None
    results = found if isinstance(found, list) else [found]
    return [np.asarray(result, var.dtype) for result, var in zip(results, op.outputs, strict=True)]
