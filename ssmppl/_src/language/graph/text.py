"""A graph as text."""

from collections.abc import Iterator, Mapping

import numpy as np

from ssmppl._src.language.families.generic import Generic
from ssmppl._src.language.graph.ir import Constant, Loop, Op, Program, Read, Report, Site, Var


def _power(op: Op) -> str:
    return f", {op.params['y']}" if op.name == "integer_pow" else ""


class _Printer:
    def __init__(self) -> None:
        self.names: dict[Var, str] = {}

    def name(self, var: Var) -> str:
        if isinstance(var, Constant):
            small = var.size == 1 and isinstance(var.value, np.ndarray)
            return f"{var.value.item():.6g}" if small else f"constant{list(var.shape)}"
        if isinstance(var, Read):
            return f"{var.kind}({var.column})"
        return self.names.setdefault(var, f"%{len(self.names)}")

    def join(self, variables: tuple[Var, ...]) -> str:
        return ", ".join(map(self.name, variables))

    def lines(self, program: Program, indent: str) -> Iterator[str]:
        for node in program.nodes:
            args = self.join(node.inputs)
            if isinstance(node, Site):
                self.names[node.value] = node.name
                shape = list(node.value.shape) or ""
                if isinstance(node.family, Generic):
                    args = self.join(tuple(var for var in node.inputs if not isinstance(var, Constant))) or "..."
                yield f"{indent}{node.kind} {node.name}{shape} ~ {node.family.name}({args})  # {node.source}"
            elif isinstance(node, Report):
                yield f"{indent}derived {node.name} = {args}  # {node.source}"
            elif isinstance(node, Op):
                yield f"{indent}{self.join(node.outputs)} = {node.name}({args}{_power(node)})"
            else:
                word = f"scan[{node.length}]" if isinstance(node, Loop) else "switch"
                yield f"{indent}{self.join(node.outputs)} = {word}({args})"
                for body in node.bodies:
                    yield f"{indent}  with ({self.join(body.inputs)}):"
                    yield from self.lines(body, indent + "    ")
        if program.outputs:
            yield f"{indent}return {self.join(program.outputs)}"


def render(name: str, state: Mapping[str, Var], setup: Program, blocks: Mapping[str, Program]) -> str:
    printer = _Printer()
    parts = ", ".join(f"{part}: {var.dtype}{list(var.shape) or ''}" for part, var in state.items())
    lines = [f"model {name}", f"state {parts}", "setup:", *printer.lines(setup, "  ")]
    for block, program in blocks.items():
        printer.names.update(zip(program.inputs, (f"state.{part}" for part in state), strict=False))
        lines += [f"{block}:", *printer.lines(program, "  ")]
    return "\n".join(lines)
