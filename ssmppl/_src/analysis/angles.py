"""Which elements of a model's quantities are angles, and so must not be averaged along a line.

An angle is a draw with a circular support, a result of `arctan2`, or a remainder after division by 2 pi. It stays one
when it is moved about, chosen by a condition, or shifted by a constant.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.core.numerics.circular import TURN, Centres, is_circular
from ssmppl._src.language.graph.ir import Branch, Constant, Graph, Loop, Op, Program, Report, Site, Var
from ssmppl._src.language.syntax import extension

_MOVES = {
    *("broadcast_in_dim", "concatenate", "copy", "copy_p", "expand_dims", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "tile", "transpose", "unstack"),
}
_INDEXED = {"dynamic_slice": (0,), "gather": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}
"""By primitive, the operands that are moved. The others are positions."""


class _Walk:
    """For each element of a variable: the middle of its range if it is an angle, and otherwise NaN."""

    def __init__(self, graph: Graph) -> None:
        self.centres: dict[Var, np.ndarray] = {}
        self.values: dict[Var, Any] = {}
        self.named: dict[str, np.ndarray] = {}
        self.makers = {
            var: node
            for program in (graph.setup, *graph.blocks.values())
            for node in program.walk()
            for var in node.outputs
        }

    def of(self, var: Var) -> np.ndarray:
        return self.centres[var] if var in self.centres else np.full(var.shape, np.nan)

    def constant(self, var: Var) -> Any:
        """Its value, if it follows from constants alone."""
        if var not in self.values:
            self.values[var] = var.value if isinstance(var, Constant) else self._computed(var)
        return self.values[var]

    def _computed(self, var: Var) -> Any:
        node = self.makers.get(var)
        if not isinstance(node, Op):
            return None
        args = [self.constant(operand) for operand in node.inputs]
        if any(value is None for value in args):
            return None
        return np.asarray(extension.apply(node.equation, args)[node.outputs.index(var)])

    def _operation(self, op: Op) -> Sequence[Any]:
        args = [self.of(var) for var in op.inputs]
        if op.name == "atan2":
            return [0.0]
        if op.name == "rem" and (divisor := self.constant(op.inputs[1])) is not None:
            return [np.where(np.isclose(divisor, TURN, rtol=1e-6), math.pi, np.nan)]
        if all(np.isnan(arg).all() for arg in args):
            return []
        if op.name in ("convert_element_type", "stop_gradient"):
            return args if op.outputs[0].dtype.kind == "f" else []
        if op.name == "select_n":
            # Wrapping chooses between an angle and that a turn further on, and means the range nearer to 0.
            return [np.clip(0.0, np.fmin.reduce(args[1:]), np.fmax.reduce(args[1:]))]
        if op.name in ("add", "sub"):
            first, second = map(self.constant, op.inputs)
            sign = 1 if op.name == "add" else -1
            if second is not None:
                return [args[0] + sign * second]
            return [] if first is None else [first + sign * args[1]]
        if op.name in _MOVES or op.name in _INDEXED:
            moved = _INDEXED.get(op.name, range(len(args)))
            operands = [args[i].astype(v.dtype) if i in moved else self.constant(v) for i, v in enumerate(op.inputs)]
            return [] if any(operand is None for operand in operands) else extension.apply(op.equation, operands)
        return []

    def _loop(self, loop: Loop) -> list[np.ndarray]:
        carry = [self.of(var) for var in loop.inputs[: loop.carried]]
        sliced = [self.of(var)[0] for var in loop.inputs[loop.carried :]]
        return self.settled(loop.body, carry, sliced) if loop.length else []

    def settled(self, program: Program, carry: list[np.ndarray], rest: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
        """The outputs of a program that is run again and again on its own first outputs."""
        while True:
            outputs = self.run(program, [*carry, *rest])
            wider = [np.where(np.isnan(old), new, old) for old, new in zip(carry, outputs, strict=False)]
            if all(np.array_equal(old, new, equal_nan=True) for old, new in zip(carry, wider, strict=True)):
                return outputs
            carry = wider

    def run(self, program: Program, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        self.centres.update(zip(program.inputs, inputs, strict=True))
        for node in program.nodes:
            found: Sequence[Any] = []
            if isinstance(node, Op):
                found = self._operation(node)
            elif isinstance(node, Site):
                found = [self.of(node.inputs[0])] if node.family.name == "Delta" else [0.0] * is_circular(node.support)
            elif isinstance(node, Loop):
                found = self._loop(node)
            elif isinstance(node, Branch):
                found = [np.fmin.reduce(own) for own in zip(*(self.run(case, ()) for case in node.cases), strict=True)]
            elif isinstance(node, Report):
                self.named[node.name] = self.of(node.inputs[0])
            for var, centres in zip(node.outputs, found, strict=False):
                self.centres[var] = np.broadcast_to(np.asarray(centres, float), var.shape)
        return [self.of(var) for var in program.outputs]


def _is_source(node: Any) -> bool:
    if isinstance(node, Site):
        return is_circular(node.support)
    return isinstance(node, Op) and node.name in ("atan2", "rem") and node.outputs[0].dtype.kind == "f"


def _only_angles(found: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: centres for name, centres in found.items() if not np.isnan(centres).all()}


@per_graph
def state_angles(graph: Graph) -> Centres:
    """Among the parts of the state and what the blocks derive."""
    if not any(_is_source(node) for program in graph.blocks.values() for node in program.walk()):
        return {}
    walk = _Walk(graph)
    with jax.ensure_compile_time_eval():
        state = walk.settled(graph.transition, walk.run(graph.initial, ()))
        walk.run(graph.observation, state)
    return _only_angles(dict(zip(graph.state, state, strict=True)) | walk.named)


def all_angles(graph: Graph) -> Centres:
    """With the observations, each of which hides a part of the state that has its name."""
    observed = {
        name: np.full(site.shape, 0.0 if is_circular(site.support) else np.nan) for name, site in graph.observed.items()
    }
    return _only_angles({**state_angles(graph), **observed})
