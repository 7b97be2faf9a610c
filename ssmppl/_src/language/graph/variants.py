"""The variants of a graph that some data call for.

Each is an ordinary graph that reads a flag from the row, so every analysis and method applies to it as it stands.

`TIED` marks a row that has the time of the row before. The transition then returns its input state unchanged. Its
draws are still made, over the gap that led to that time, so they keep their densities. Nothing uses them, so they
integrate to one. `unknown_key` marks a row at which a derived quantity reads a covariate that is missing.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmppl._src.language.families.guard import Guarded
from ssmppl._src.language.graph.convert import Converter
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Loop, Node, Program, Read, Report, Site, Var

TIED = "tied"
_UNKNOWN = "unknown "


def unknown_key(report: str) -> str:
    return _UNKNOWN + report


def is_flag(key: str) -> bool:
    return key == TIED or key.startswith(_UNKNOWN)


def _flag(key: str) -> Read:
    return Read((), np.dtype(bool), key, "", None)


def _apply(nodes: list[Node], function: Callable[..., Any], *inputs: Var) -> Var:
    """Append the nodes of a function of these variables, and give its result."""
    converter = Converter({})
    closed = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(var.shape, var.dtype) for var in inputs))
    (result,) = converter.inline(closed, inputs, None)
    nodes.extend(converter.nodes)
    return result


def _masked_by_flags(program: Program, flags: dict[str, Read], idle: Read | None = None) -> Program:
    """The program with each derived quantity NaN where its flag is set, and no guard failing where `idle` is set."""
    nodes: list[Node] = []
    for node in program.nodes:
        if isinstance(node, Loop):
            node = dataclasses.replace(node, body=_masked_by_flags(node.body, flags, idle))
        elif isinstance(node, Report) and node.name in flags:
            value = _apply(nodes, lambda flag, x: jnp.where(flag, jnp.nan, x), flags[node.name], node.inputs[0])
            node = dataclasses.replace(node, inputs=(value,))
        elif idle is not None and isinstance(node, Site) and isinstance(node.family, Guarded):
            failed = _apply(nodes, lambda flag, x: jnp.where(flag, jnp.zeros_like(x), x), idle, node.inputs[0])
            node = dataclasses.replace(node, inputs=(failed,))
        nodes.append(node)
    return Program(program.inputs, tuple(nodes), program.outputs)


def _identity_when_tied(transition: Program) -> Program:
    tied = _flag(TIED)
    nodes = list(_masked_by_flags(transition, {report.name: tied for report in transition.reports}, tied).nodes)
    outputs = [
        old if new is old else _apply(nodes, jnp.where, tied, old, new)
        for old, new in zip(transition.inputs, transition.outputs, strict=True)
    ]
    return Program(transition.inputs, tuple(nodes), tuple(outputs))


def moves(graph: Graph) -> bool:
    """Whether the transition does anything."""
    return graph.transition.inputs != graph.transition.outputs


def original(graph: Graph) -> Graph:
    """The graph as the model was written."""
    return graph.facts.get(original, graph)


def variant(graph: Graph, reads: Collection[str]) -> Graph:
    """The variant for rows that have these reads. It is the same object every time."""
    graph, flags = original(graph), frozenset(filter(is_flag, reads))
    if not flags:
        return graph
    if (variant, flags) not in graph.facts:
        unknown = {r.name: _flag(key) for r in graph.observation.reports if (key := unknown_key(r.name)) in flags}
        graph.facts[variant, flags] = dataclasses.replace(
            graph,
            transition=_identity_when_tied(graph.transition) if TIED in flags else graph.transition,
            observation=_masked_by_flags(graph.observation, unknown),
            facts={original: graph},
        )
    return graph.facts[variant, flags]
