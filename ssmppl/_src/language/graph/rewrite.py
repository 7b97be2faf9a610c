"""Moving nodes from the model's body into its blocks, so that a parameter becomes a part of the state."""

import dataclasses
from collections.abc import Sequence

from ssmppl._src.language.graph.convert import pruned
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Node, Program, Site, Var


def following(nodes: Sequence[Node], start: set[Var]) -> list[Node]:
    """The nodes that depend on these variables."""
    reached, found = set(start), []
    for node in nodes:
        if node.uses & reached:
            found.append(node)
            reached.update(node.outputs)
    return found


def extended(program: Program, inputs: Sequence[Var], first: Sequence[Node], outputs: Sequence[Var]) -> Program:
    """The program with more inputs and outputs after its own, and more nodes before its own."""
    return pruned((*program.inputs, *inputs), (*first, *program.nodes), (*program.outputs, *outputs))


def with_parts(
    graph: Graph,
    sites: Sequence[Site],
    moved: Sequence[Node],
    blocks: dict[str, Program],
    proposals: dict[str, Program],
) -> Graph:
    """The graph with a part of the state for each site, these programs, and a body without the `moved` nodes."""
    kept = [node for node in graph.setup.nodes if node not in moved]
    used = frozenset().union(*(program.free for program in (*blocks.values(), *proposals.values())))
    return dataclasses.replace(
        graph,
        setup=pruned((), kept, [var for node in kept for var in node.outputs if var in used]),
        initial=blocks["initial"],
        transition=blocks["transition"],
        observation=blocks["observation"],
        state=graph.state | {site.name: Var(site.value.shape, site.value.dtype) for site in sites},
        proposals=proposals,
        facts={},
    )
