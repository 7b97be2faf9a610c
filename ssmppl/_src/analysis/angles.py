"""Finds the elements of a model's quantities that are angles, and so need a circular mean.

An angle is a draw with a circular support, a result of `arctan2`, or a remainder after division by 2 pi. It stays an
angle when it is rearranged, selected by a condition, or shifted by a constant.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.core.numerics.circular import TURN, Centres, is_circular
from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.constants import Constants
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Branch, Loop, Node, Op, Report, Site, Var
from ssmppl._src.language.graph.walker import Place, Walker
from ssmppl._src.language.syntax import extension


class _Angles(Walker[Any]):
    """For each element of a variable: the middle of its range if it is an angle, and otherwise NaN."""

    def __init__(self, graph: Graph) -> None:
        self.constants = Constants([graph.setup, *graph.blocks.values()])
        self.derived: dict[str, np.ndarray] = {}

    def unbound(self, var: Var) -> np.ndarray:
        return np.full(var.shape, np.nan)

    def node(self, node: Node, args: list[Any], place: Place) -> list[np.ndarray]:
        """A rule that returns an empty list means that none of the node's outputs is an angle."""
        found = super().node(node, args, place) or [np.nan] * len(node.outputs)
        return [np.broadcast_to(np.asarray(own, float), v.shape) for v, own in zip(node.outputs, found, strict=True)]

    def operation(self, op: Op, args: list[Any], place: Place) -> Sequence[Any]:
        if op.name == "atan2":
            return [0.0]
        if op.name == "rem" and (divisor := self.constants(op.inputs[1])) is not None:
            return [np.where(np.isclose(divisor, TURN, rtol=1e-6), math.pi, np.nan)]
        if all(np.isnan(arg).all() for arg in args):
            return []
        if op.name in ("convert_element_type", "stop_gradient"):
            return args if op.outputs[0].dtype.kind == "f" else []
        if op.name == "select_n":
            # Wrapping selects either an angle or that angle plus 2 pi. The range that is meant is the one nearer to 0.
            return [np.clip(0.0, np.fmin.reduce(args[1:]), np.fmax.reduce(args[1:]))]
        if op.name in ("add", "sub"):
            first, second = map(self.constants, op.inputs)
            sign = 1 if op.name == "add" else -1
            if second is not None:
                return [args[0] + sign * second]
            return [] if first is None else [first + sign * args[1]]
        if copied := primitives.copied_operands(op):
            operands = [args[i].astype(v.dtype) if i in copied else self.constants(v) for i, v in enumerate(op.inputs)]
            return [] if any(operand is None for operand in operands) else extension.apply(op.equation, operands)
        return []

    def site(self, site: Site, args: list[Any], place: Place) -> Any:
        if site.family.name == "Delta":
            return args[0]
        return 0.0 if is_circular(site.support) else np.nan

    def report(self, report: Report, value: Any) -> None:
        self.derived[report.name] = value

    def loop(self, loop: Loop, args: list[Any], place: Place) -> Sequence[Any]:
        if not loop.length:
            return []
        first = [arg[0] for arg in args[loop.carried :]]
        return self.fixed_point(loop.body, place.scope, args[: loop.carried], first)[1]

    def branch(self, branch: Branch, index: Any, place: Place) -> Sequence[Any]:
        return [np.fmin.reduce(options) for options in self.cases(branch, place)]

    def widened(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        gained = np.isnan(old) & ~np.isnan(new)
        return np.where(gained, new, old) if gained.any() else old


def _is_source(node: Any) -> bool:
    if isinstance(node, Site):
        return is_circular(node.support)
    return isinstance(node, Op) and node.name in ("atan2", "rem") and node.outputs[0].dtype.kind == "f"


def _only_angles(found: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: centres for name, centres in found.items() if not np.isnan(centres).all()}


@per_graph
def state_angles(graph: Graph) -> Centres:
    """The angles among the parts of the state and the derived quantities of the blocks."""
    if not any(_is_source(node) for program in graph.blocks.values() for node in program.walk()):
        return {}
    walker = _Angles(graph)
    with jax.ensure_compile_time_eval():
        state = walker.fixed_point(graph.transition, {}, walker.run(graph.initial, {}))[1]
        walker.run(graph.observation, {}, state)
    return _only_angles(dict(zip(graph.state, state, strict=True)) | walker.derived)


def all_angles(graph: Graph) -> Centres:
    """`state_angles` and the observed angles. An observation takes precedence over a state of the same name."""
    observed = {
        name: np.full(site.shape, 0.0 if is_circular(site.support) else np.nan) for name, site in graph.observed.items()
    }
    return _only_angles({**state_angles(graph), **observed})
