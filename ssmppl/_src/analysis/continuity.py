"""Whether a program is continuous at the threshold of one of its comparisons.

`where(x > c, x - c, 0)` and `(e < 0) * e**2` contain a comparison and yet have no jump. The proof writes every value as
a polynomial in symbols, which stand for the expressions that it cannot expand. It sets the two sides of the comparison
equal, and runs the program with the comparison true and then false. The program is continuous if both runs give the
same polynomials.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Node, Op, Program, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker

Form = frozenset[tuple[tuple[int, ...], float]]
"""A polynomial: the coefficient of each monomial, which is a sorted tuple of numbered symbols."""

_COMPARE: dict[str, Any] = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_CONTINUOUS: dict[str, Callable[..., Any]] = {
    **{n: getattr(np, n) for n in ("abs", "exp", "expm1", "log", "log1p", "sqrt", "tanh", "sin", "cos")},
    **{"max": max, "min": min, "pow": np.power, "clamp": lambda low, x, high: np.clip(x, low, high)},
}
_MOST_MONOMIALS = 64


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


def _difference(left: Form, right: Form) -> Form:
    return _collected([*left, *((product, -coefficient) for product, coefficient in right)])


def _expanded(op: Op, args: list[Form]) -> Form | None:
    """The polynomial of a primitive that acts element by element, if it has one."""
    name, values, kind = op.name, [_value(arg) for arg in args], op.outputs[0].dtype
    if name in ("add", "add_any"):
        return _collected([*args[0], *args[1]])
    if name in ("sub", "neg"):
        return _difference(args[0] if name == "sub" else _constant(0), args[-1])
    if name == "mul" or (kind == np.bool_ and name == "and"):
        return _times(*args) if len(args[0]) * len(args[1]) <= _MOST_MONOMIALS else None
    if kind == np.bool_ and name == "not":
        return _difference(_constant(1), args[0])
    if name == "square" or (name == "integer_pow" and op.params["y"] in (2, 3)):
        square = _times(args[0], args[0]) if len(args[0]) ** 2 <= _MOST_MONOMIALS else None
        return _times(square, args[0]) if square is not None and op.params.get("y") == 3 else square
    if name == "div" and jnp.issubdtype(kind, jnp.floating) and values[1] != 0:
        return _times(args[0], _constant(1 / values[1])) if values[1] else args[0] if not args[0] else None
    if name == "select_n":
        return args[1 + int(values[0])] if values[0] is not None else args[1] if len(set(args[1:])) == 1 else None
    if name == "convert_element_type" and not is_rounding(op):
        return args[0]
    # A form may hold for the element at the threshold alone, so it cannot follow a change of order.
    if name in primitives.RESHAPES and (op.inputs[0].size == 1 or values[0] is not None):
        return args[0]
    if None in values:
        return None
    if name in _COMPARE and values[0] != values[1]:
        return _constant(_COMPARE[name](*values))
    with np.errstate(all="ignore"):
        found = _CONTINUOUS[name](*values) if name in _CONTINUOUS else math.nan
    return _constant(found) if math.isfinite(found) else None


def is_rounding(op: Op) -> bool:
    """Whether the primitive converts a float to an integer or a Boolean."""
    kinds = (jnp.issubdtype(var.dtype, jnp.inexact) for var in (*op.inputs[:1], op.outputs[0]))
    return op.name == "convert_element_type" and tuple(kinds) == (True, False)


class _Algebra(Walker[Form]):
    def __init__(self) -> None:
        self.numbers: dict[Any, int] = {}
        self.solved: dict[int, Form] = {}
        """The values that some symbols take at the comparison's threshold."""
        self.assumed: dict[Var, Form] = {}

    def term(self, key: Any) -> Form:
        number = self.numbers.setdefault(key, len(self.numbers))
        return self.solved.get(number, frozenset([((number,), 1.0)]))

    def unbound(self, var: Var) -> Form:
        if isinstance(var, Constant) and isinstance(var.value, np.ndarray) and var.size:
            first = var.value.flat[0]
            if np.isreal(first) and np.isfinite(first) and np.all(var.value == first):
                return _constant(first)
        return self.term(var)

    def node(self, node: Node, args: list[Form], place: Place) -> Sequence[Form]:
        if node.outputs and node.outputs[0] in self.assumed:
            return [self.value(var, self.assumed) for var in node.outputs]
        found = super().node(node, args, place)
        return [self.assumed.get(var, form) for var, form in zip(node.outputs, found, strict=True)]

    def operation(self, op: Op, args: list[Form], place: Place) -> list[Form]:
        if len(op.outputs) == 1 and (form := _expanded(op, args)) is not None:
            return [form]
        # The same function of the same arguments is the same symbol, wherever it is written.
        alike = op.name in _CONTINUOUS or op.name in ("div", "slice", "squeeze")
        function = (op.name, str(op.params)) if alike else op
        return [self.term((function, index, tuple(args))) for index in range(len(op.outputs))]

    def site(self, site: Site, args: list[Form], place: Place) -> Form:
        return self.term(site.value)

    def _as_symbols(self, node: Node, place: Place) -> list[Form]:
        used = frozenset((var, self.value(var, place.scope)) for var in node.uses)
        return [self.term((node, index, used)) for index in range(len(node.outputs))]

    def loop(self, loop: Loop, args: list[Form], place: Place) -> list[Form]:
        return self._as_symbols(loop, place)

    def branch(self, branch: Branch, index: Form, place: Place) -> list[Form]:
        case = _value(index)
        return self._as_symbols(branch, place) if case is None else self.run(branch.cases[int(case)], place.scope)

    def assuming(self, program: Program, given: dict[Var, Form]) -> dict[Var, Form]:
        """The polynomials of all the variables, assuming that those in `given` have the polynomials given there."""
        self.assumed = given
        return self.scope_after(program, given)

    def equate(self, left: Var, right: Form, scope: dict[Var, Form]) -> dict[Var, Form]:
        """Impose `left` = `right` on later runs, which must assume the polynomials that this returns."""
        difference = _difference(self.value(left, scope), right)
        factors = [number for product, _ in difference for number in product]
        lone = [(p[0], coefficient) for p, coefficient in difference if len(p) == 1 and factors.count(p[0]) == 1]
        if not lone:
            self.solved = {}
            return {var: right for var in (left, *scope) if self.value(var, scope) == self.value(left, scope)}
        number, coefficient = max(lone)
        rest = frozenset(item for item in difference if item[0] != (number,))
        self.solved = {number: _times(rest, _constant(-1 / coefficient))}
        return {}


def is_continuous(program: Program, comparison: Op) -> bool:
    """Whether the program's outputs and its sites' arguments are proved to have no jump at this comparison."""
    given_to_sites = (n.uses for n in program.nodes if isinstance(n, Site) or any(body.sites for body in n.bodies))
    results, algebra = list(frozenset(program.outputs).union(*given_to_sites)), _Algebra()
    scope, sides = algebra.assuming(program, {}), comparison.inputs
    thresholds = [(sides[0], algebra.value(sides[1], scope))]
    for node in program.nodes:
        if isinstance(node, Op) and node.name == "abs" and node.outputs[0] in sides:
            absolute, limit = node.outputs[0], sides[1 - sides.index(node.outputs[0])]
            thresholds = [(node.inputs[0], _times(algebra.value(limit, scope), _constant(sign))) for sign in (1, -1)]
    for left, right in thresholds:
        algebra.solved = {}
        given = algebra.equate(left, right, scope)
        if left not in sides:
            # The threshold |x| = b is reached at x = b or x = -b. In either case every occurrence of |x| equals b.
            now = algebra.assuming(program, given)
            size, bound = (algebra.value(var, now) for var in (absolute, limit))
            algebra.solved |= {product[0]: bound for product, _ in size if product}
        runs = [algebra.assuming(program, given | {comparison.outputs[0]: _constant(truth)}) for truth in (False, True)]
        if any(algebra.value(var, runs[0]) != algebra.value(var, runs[1]) for var in results):
            return False
    return True
