"""What JAX's primitives do, in the terms that the analyses share. Nothing is assumed of one that is not listed."""

from ssmppl._src.language.graph.ir import Op

IDENTITIES = frozenset({"copy", "name", "sharding_constraint"})
RESHAPES = IDENTITIES | {"broadcast_in_dim", "reshape", "squeeze"}
"""They add, drop or regroup axes, and so keep the elements in their order."""
REARRANGEMENTS = RESHAPES | {"rev", "slice", "split", "tile", "transpose", "unstack"}
"""They copy the elements of their one operand to places that their parameters fix."""
JOINS = frozenset({"concatenate", "stack"})
LOOKUPS = frozenset({"dynamic_slice", "gather"})
"""They copy elements of their first operand, at the indices that the others give."""
COPIED_OPERANDS = {
    **dict.fromkeys(REARRANGEMENTS | LOOKUPS, slice(1)),
    **dict.fromkeys(("dynamic_update_slice", "pad"), slice(2)),
    **dict.fromkeys(JOINS, slice(None)),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
"""The operands whose elements a primitive copies. Its other operands say where they go."""

SUMS = frozenset({"add", "add_any", "sub"})
COMPARISONS = frozenset({"ge", "gt", "le", "lt"})
ROUNDINGS = frozenset({"ceil", "floor", "round"})
CONTINUOUS = frozenset(
    {
        *("abs", "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "clamp", "cos", "cosh"),
        *("digamma", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "integer_pow", "lgamma", "log", "log1p"),
        *("logistic", "max", "min", "pow", "rsqrt", "sin", "sinh", "sqrt", "square", "stop_gradient", "tan", "tanh"),
    }
)
"""The nonlinear elementwise functions that are continuous, apart from poles and branch cuts."""
DISCONTINUOUS = COMPARISONS | ROUNDINGS | {"and", "eq", "ne", "not", "or", "rem", "sign", "xor"}
ELEMENTWISE = (IDENTITIES | SUMS | CONTINUOUS | DISCONTINUOUS) | {
    *("convert_element_type", "div", "is_finite", "mul", "neg", "select_n"),
}
REDUCTIONS = frozenset({"argmax", "argmin", *(f"reduce_{kind}" for kind in ("and", "max", "min", "or", "prod", "sum"))})


def copied_operands(op: Op) -> range:
    """The positions of the operands whose elements make up the result. It is empty if any element is computed."""
    applies_function = op.params.get("update_jaxpr") is not None
    return range(0) if applies_function else range(len(op.inputs))[COPIED_OPERANDS.get(op.name, slice(0))]
