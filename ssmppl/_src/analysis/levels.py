"""Which integer values (levels) an array can take, whatever the parameters and the data."""

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro.distributions import constraints

from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Branch, Constant, Loop, Node, Op, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker

Levels = frozenset[int] | None
"""The values that any element of an array can take. None means that they are not known."""

MOST_LEVELS = 256

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "and": operator.and_,
    "or": operator.or_,
    "max": max,
    "min": min,
    "sign": np.sign,
    "clamp": lambda low, value, high: min(max(value, low), high),
    "rem": lambda top, bottom: math.fmod(top, bottom) if bottom else math.nan,
}
_KEEP_WHOLE_NUMBERS = {*primitives.ROUNDINGS, "convert_element_type", "reduce_max", "reduce_min", "stop_gradient"}


def _whole(values: Iterable[Any]) -> Levels:
    """The values as levels, if they are a few small integers. Arithmetic on those is exact in 32 bits or more."""
    found = set(values[: MOST_LEVELS + 1] if isinstance(values, range) else values)
    small = len(found) <= MOST_LEVELS and all(abs(value) < 2**24 and value == int(value) for value in found)
    return frozenset(map(int, found)) if small else None


def _either(*options: Levels) -> Levels:
    known = [option for option in options if option is not None]
    return _whole(frozenset().union(*known)) if len(known) == len(options) else None


def _table(function: Callable[..., Any], *args: Any) -> Levels:
    if None in args or math.prod(map(len, args)) > MOST_LEVELS**2:
        return None
    return _whole(itertools.starmap(function, itertools.product(*args)))


def _typed(levels: Levels, dtype: Any) -> Levels:
    """The levels of a value once it is stored in this type, allowing for overflow."""
    if dtype == np.bool_:
        return frozenset({0, 1} if levels is None else (int(level != 0) for level in levels))
    unsigned = jnp.issubdtype(dtype, jnp.unsignedinteger)
    return None if levels is None or dtype.itemsize < 4 or (unsigned and min(levels, default=0) < 0) else levels


def _of_op(op: Op, args: Sequence[Levels]) -> Levels:
    name = op.name
    if name in _ARITHMETIC:
        return _table(_ARITHMETIC[name], *args)
    if name in _KEEP_WHOLE_NUMBERS:
        return args[0]
    if name == "select_n":
        cases = args[1:]
        proper = args[0] is not None and args[0] <= set(range(len(cases)))
        return _either(*([cases[index] for index in args[0] or ()] if proper else cases))
    if name == "gather" and op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        return None
    if copied := primitives.copied_operands(op):
        return _either(*(args[position] for position in copied))
    if name == "not" and op.outputs[0].dtype == np.bool_:
        return _table(operator.not_, args[0])
    if name == "iota":
        return _whole(range(op.outputs[0].shape[op.params["dimension"]]))
    if name in ("argmax", "argmin", "reduce_sum"):
        count = math.prod(op.inputs[0].shape[axis] for axis in op.params["axes"])
        total: Levels = frozenset({0})
        for _ in range(count if name == "reduce_sum" else 0):
            total = _table(operator.add, total, args[0])
        return total if name == "reduce_sum" else _whole(range(count))
    return None


def _of_site(site: Site, args: Sequence[Levels]) -> Levels:
    family, support = site.family, getattr(site.support, "base_constraint", site.support)
    if family.name == "Delta":
        return args[0]
    if family.levels is not None:
        return frozenset(range(family.levels))
    if family.name == "Binomial" and args[0]:
        return _whole(range(max(*args[0], 0) + 1))
    if isinstance(support, type(constraints.integer_interval(0, 1))):
        return _whole(range(int(np.min(support.lower_bound)), int(np.max(support.upper_bound)) + 1))
    return frozenset({0, 1}) if support is constraints.boolean else None


class _WholeNumbers(Walker[Levels]):
    def __init__(self) -> None:
        self.draws: dict[str, Levels] = {}

    def unbound(self, var: Var) -> Levels:
        if isinstance(var, Constant) and isinstance(var.value, np.ndarray) and var.value.dtype.kind in "biuf":
            return _whole(np.unique(var.value).tolist())
        return None

    def node(self, node: Node, args: list[Levels], place: Place) -> list[Levels]:
        results = super().node(node, args, place)
        return [_typed(found, var.dtype) for var, found in zip(node.outputs, results, strict=True)]

    def operation(self, op: Op, args: list[Levels], place: Place) -> list[Levels]:
        return [_of_op(op, args)] * len(op.outputs)

    def site(self, site: Site, args: list[Levels], place: Place) -> Levels:
        if site.kind != "sample":
            return None
        found = _of_site(site, args)
        self.draws[site.name] = _either(self.draws.get(site.name, frozenset()), found)
        return found

    def loop(self, loop: Loop, args: list[Levels], place: Place) -> list[Levels]:
        carry, by_output = self.unrolled(loop, args, place)
        return [*carry, *(_either(*values) for values in by_output)]

    def branch(self, branch: Branch, index: Levels, place: Place) -> list[Levels]:
        return [_either(*options) for options in self.cases(branch, place)]

    def widened(self, old: Levels, new: Levels) -> Levels:
        """A set that exceeds `MOST_LEVELS` becomes None, so the fixed-point iteration ends."""
        return old if (both := _either(old, new)) == old else both


@per_graph
def levels(graph: Graph) -> tuple[dict[str, Levels], dict[str, dict[str, Levels]]]:
    """The levels of each part of the state over all rows, and the levels of each block's draws."""
    outer = dict(zip(graph.setup.outputs, _WholeNumbers().run(graph.setup, {}), strict=True))
    walkers = {block: _WholeNumbers() for block in graph.blocks}
    state, _ = walkers["transition"].fixed_point(graph.transition, outer, walkers["initial"].run(graph.initial, outer))
    walkers["observation"].run(graph.observation, outer, state)
    return dict(zip(graph.state, state, strict=True)), {block: walker.draws for block, walker in walkers.items()}
