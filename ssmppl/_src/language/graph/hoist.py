"""Moving what depends on the parameters alone out of the blocks, so that it runs once and not at every row."""

import dataclasses
from typing import Any

from ssmppl._src.language.graph.convert import pruned
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Constant, Loop, Node, Op, Program, Report, Site, Var

# These stay in the blocks: XLA folds them into whatever uses them, and a stored result would only be larger.
_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "squeeze", "transpose"}


def _pure(node: Node) -> bool:
    within = Program((), (node,), ()).walk()
    return not any(isinstance(n, Site | Report) or (isinstance(n, Op) and n.equation.effects) for n in within)


def _split(program: Program, known: set[Var], lifted: list[Node]) -> Program:
    """The program without the operations that use only `known` values, which join `lifted` and `known`."""
    kept: list[Node] = []
    for node in program.nodes:
        varying = [var for var in node.uses if not isinstance(var, Constant)]
        if varying and known.issuperset(varying) and _pure(node):
            lifted.append(node)
            known.update(node.outputs)
            if not (isinstance(node, Op) and node.name in _FREE):
                continue
        elif isinstance(node, Loop):
            node = dataclasses.replace(node, body=_split(node.body, known, lifted))
        kept.append(node)
    return pruned(program.inputs, kept, program.outputs)


def hoisted(graph: Graph) -> Graph:
    known, lifted = set(graph.setup.outputs), list(graph.setup.nodes)
    blocks = {name: _split(program, known, lifted) for name, program in graph.blocks.items()}
    proposals = {name: _split(program, known, lifted) for name, program in graph.proposals.items()}
    used = frozenset().union(*(program.free for program in (*blocks.values(), *proposals.values())))
    made = dict.fromkeys([*graph.setup.outputs, *(var for node in lifted for var in node.outputs)])
    setup = pruned((), lifted, [var for var in made if var in used])
    changes: dict[str, Any] = {"setup": setup, "proposals": proposals, "facts": {}, **blocks}
    return dataclasses.replace(graph, **changes)
