"""The values of the variables that depend on constants alone."""

from collections.abc import Iterable, Mapping
from typing import Any

from ssmppl._src.language.graph import host
from ssmppl._src.language.graph.ir import Constant, Op, Program, Var


class Constants:
    """Maps a variable to its constant value, or to None if it has none. Values are computed on demand."""

    def __init__(self, programs: Iterable[Program], given: Mapping[Var, Any] | None = None) -> None:
        self._values: dict[Var, Any] = dict(given or {})
        self._makers: dict[Var, Op] = {}
        for node in (node for program in programs for node in program.walk()):
            if isinstance(node, Op) and all(map(self._is_constant, node.inputs)):
                self._makers.update(dict.fromkeys(node.outputs, node))

    def _is_constant(self, var: Var) -> bool:
        return isinstance(var, Constant) or var in self._makers or var in self._values

    def __call__(self, var: Var) -> Any:
        if isinstance(var, Constant):
            return var.value
        if var not in self._values and (op := self._makers.get(var)):
            self._values.update(zip(op.outputs, host.evaluate(op, list(map(self, op.inputs))), strict=True))
        return self._values.get(var)
