"""Whether a program is continuous where one of its comparisons turns.

`where(x > c, x - c, 0)` and `(e < 0) * e**2` hold a comparison and yet have no jump. The proof writes every value as a
polynomial in the terms that it cannot open, sets the two sides of the comparison equal, and runs the program with the
comparison true and then false. It is continuous if both runs give the same polynomials.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssmppl._src.language.graph.ir import Branch, Constant, Node, Op, Program, Site, Var

Form = frozenset[tuple[tuple[int, ...], float]]
"""A polynomial: the coefficient of each sorted product of numbered terms."""

COMPARISONS: dict[str, Any] = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_CONTINUOUS: dict[str, Callable[..., Any]] = {
    **{n: getattr(np, n) for n in ("abs", "exp", "expm1", "log", "log1p", "sqrt", "tanh", "sin", "cos")},
    **{"max": max, "min": min, "pow": np.power, "clamp": lambda low, x, high: np.clip(x, low, high)},
}
_MOST_PRODUCTS = 64


def _constant(value: Any) -> Form:
    return frozenset([((), float(value))] if value else [])


def _value(form: Form) -> float | None:
    return None if any(product for product, _ in form) else sum(coefficient for _, coefficient in form)


def _collected(products: Sequence[tuple[tuple[int, ...], float]]) -> Form:
    groups: dict[tuple[int, ...], list[float]] = {}
    for product, coefficient in products:
        groups.setdefault(product, []).append(coefficient)
    kept = ((p, sum(each)) for p, each in groups.items() if abs(sum(each)) > 1e-10 * max(map(abs, each)))
    return frozenset((product, float(f"{coefficient:.12g}")) for product, coefficient in kept)


def _times(left: Form, right: Form) -> Form:
    return _collected([(tuple(sorted(p + q)), a * b) for p, a in left for q, b in right])


def _less(left: Form, right: Form) -> Form:
    return _collected([*left, *((product, -coefficient) for product, coefficient in right)])


def _opened(op: Op, args: list[Form]) -> Form | None:
    """The polynomial of a primitive that acts element by element, if it has one."""
    name, values, kind = op.name, [_value(arg) for arg in args], op.outputs[0].dtype
    if name in ("add", "add_any"):
        return _collected([*args[0], *args[1]])
    if name in ("sub", "neg"):
        return _less(args[0] if name == "sub" else _constant(0), args[-1])
    if name == "mul" or (kind == np.bool_ and name == "and"):
        return _times(*args) if len(args[0]) * len(args[1]) <= _MOST_PRODUCTS else None
    if kind == np.bool_ and name == "not":
        return _less(_constant(1), args[0])
    if name == "square" or (name == "integer_pow" and op.params["y"] in (2, 3)):
        square = _times(args[0], args[0]) if len(args[0]) ** 2 <= _MOST_PRODUCTS else None
        return _times(square, args[0]) if square is not None and op.params.get("y") == 3 else square
    if name == "div" and jnp.issubdtype(kind, jnp.floating) and values[1] != 0:
        return _times(args[0], _constant(1 / values[1])) if values[1] else args[0] if not args[0] else None
    if name == "select_n":
        return args[1 + int(values[0])] if values[0] is not None else args[1] if len(set(args[1:])) == 1 else None
    if name == "convert_element_type" and not is_rounding(op):
        return args[0]
    if name in ("broadcast_in_dim", "reshape", "squeeze", "copy") and (op.inputs[0].size == 1 or values[0] is not None):
        return args[0]
    if None in values:
        return None
    if name in COMPARISONS and values[0] != values[1]:
        return _constant(COMPARISONS[name](*values))
    with np.errstate(all="ignore"):
        found = _CONTINUOUS[name](*values) if name in _CONTINUOUS else math.nan
    return _constant(found) if math.isfinite(found) else None


def is_rounding(op: Op) -> bool:
    """Whether this converts a float to a whole number or a flag."""
    kinds = (jnp.issubdtype(var.dtype, jnp.inexact) for var in (*op.inputs[:1], op.outputs[0]))
    return op.name == "convert_element_type" and tuple(kinds) == (True, False)


class _Algebra:
    def __init__(self) -> None:
        self.numbers: dict[Any, int] = {}
        self.solved: dict[int, Form] = {}
        """What some terms equal where the comparison turns."""

    def term(self, key: Any) -> Form:
        number = self.numbers.setdefault(key, len(self.numbers))
        return self.solved.get(number, frozenset([((number,), 1.0)]))

    def form(self, scope: dict[Var, Form], var: Var) -> Form:
        if var not in scope and isinstance(var, Constant) and isinstance(var.value, np.ndarray) and var.size:
            first = var.value.flat[0]
            if np.isreal(first) and np.isfinite(first) and np.all(var.value == first):
                return _constant(first)
        return scope[var] if var in scope else self.term(var)

    def node(self, node: Node, scope: dict[Var, Form]) -> list[Form]:
        args = [self.form(scope, var) for var in node.inputs]
        if isinstance(node, Site):
            return [self.term(node.value)]
        if isinstance(node, Branch) and (index := _value(args[0])) is not None:
            case = node.cases[int(index)]
            inner = self.run(case, scope)
            return [self.form(inner, var) for var in case.outputs]
        if isinstance(node, Op) and node.outputs and (form := _opened(node, args)) is not None:
            return [form]
        # The same function of the same arguments is the same term, wherever it is written.
        alike = isinstance(node, Op) and (node.name in _CONTINUOUS or node.name in ("div", "slice", "squeeze"))
        function = (node.name, str(node.params)) if isinstance(node, Op) and alike else node
        used = frozenset((var, self.form(scope, var)) for var in node.uses) if node.bodies else tuple(args)
        return [self.term((function, index, used)) for index in range(len(node.outputs))]

    def run(self, program: Program, given: dict[Var, Form]) -> dict[Var, Form]:
        scope = dict(given)
        for node in program.nodes:
            if not (node.outputs and node.outputs[0] in given):
                scope.update(zip(node.outputs, self.node(node, scope), strict=True))
        return scope

    def equate(self, left: Var, right: Form, scope: dict[Var, Form]) -> dict[Var, Form]:
        """Make `left` equal to `right` in later runs, which must start from the variables that this gives."""
        difference = _less(self.form(scope, left), right)
        factors = [number for product, _ in difference for number in product]
        lone = [(p[0], coefficient) for p, coefficient in difference if len(p) == 1 and factors.count(p[0]) == 1]
        if not lone:
            self.solved = {}
            return {var: right for var in (left, *scope) if self.form(scope, var) == self.form(scope, left)}
        number, coefficient = max(lone)
        rest = frozenset(item for item in difference if item[0] != (number,))
        self.solved = {number: _times(rest, _constant(-1 / coefficient))}
        return {}


def is_continuous(program: Program, comparison: Op) -> bool:
    """Whether all that the program gives, to its sites and as outputs, is proved not to jump at this comparison."""
    given_to_sites = (n.uses for n in program.nodes if isinstance(n, Site) or any(body.sites for body in n.bodies))
    ends, algebra = list(frozenset(program.outputs).union(*given_to_sites)), _Algebra()
    scope, sides = algebra.run(program, {}), comparison.inputs
    turns = [(sides[0], algebra.form(scope, sides[1]))]
    for node in program.nodes:
        if isinstance(node, Op) and node.name == "abs" and node.outputs[0] in sides:
            absolute, limit = node.outputs[0], sides[1 - sides.index(node.outputs[0])]
            turns = [(node.inputs[0], _times(algebra.form(scope, limit), _constant(sign))) for sign in (1, -1)]
    for left, right in turns:
        algebra.solved = {}
        given = algebra.equate(left, right, scope)
        if left not in sides:
            # Where x is b or -b on the way to |x| = b, every |x| is b.
            now = algebra.run(program, given)
            size, bound = (algebra.form(now, var) for var in (absolute, limit))
            algebra.solved |= {product[0]: bound for product, _ in size if product}
        runs = [algebra.run(program, given | {comparison.outputs[0]: _constant(truth)}) for truth in (False, True)]
        if any(algebra.form(runs[0], var) != algebra.form(runs[1], var) for var in ends):
            return False
    return True
