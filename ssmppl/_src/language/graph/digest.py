"""A digest of what a graph computes. Source lines and the model's name do not count."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ssmppl._src.language.families.generic import contents
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Constant, Loop, Op, Program, Read, Report, Site, Var


def digest(*parts: Any) -> str:
    """A digest of strings, numbers and arrays."""
    total = hashlib.sha256()
    for part in parts:
        numeric = isinstance(part, np.ndarray) and part.dtype != object
        total.update(f"{part.dtype}{part.shape}".encode() + part.tobytes() if numeric else f"{part!r};".encode())
    return total.hexdigest()[:24]


def _plain(value: Any) -> Any:
    """A digest of an array, or else the value's repr without any memory addresses and file names."""
    if isinstance(value, np.ndarray | jax.Array) and isinstance(value.dtype, np.dtype):
        return digest(np.asarray(value))
    return re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", repr(value))


def _parts(program: Program, numbers: dict[Var, int]) -> Iterator[Any]:
    def name(var: Var) -> Any:
        if isinstance(var, Constant):
            return _plain(var.value)
        return (var.key if isinstance(var, Read) else numbers.setdefault(var, len(numbers)), var.shape, str(var.dtype))

    yield [name(var) for var in program.inputs]
    for node in program.nodes:
        yield [name(var) for var in (*node.inputs, *node.outputs)]
        if isinstance(node, Op):
            # The precision of matrix products is not part of the model.
            params = sorted((k, None if k == "precision" else v) for k, v in node.params.items())
            yield node.name, [(k, _plain(v)) for k, v in params if "_fun" not in k and "thunk" not in k]
        elif isinstance(node, Site):
            held = contents(node.family.template) if hasattr(node.family, "template") else []
            yield node.kind, node.name, node.family.name, [_plain(value) for value in held]
        elif isinstance(node, Report):
            yield node.name
        elif isinstance(node, Loop):
            yield node.length, node.reverse, node.carried
        for body in node.bodies:
            yield from _parts(body, numbers)
    yield [name(var) for var in program.outputs]


def graph_digest(graph: Graph) -> str:
    """A digest that is the same in every process, for one version of JAX and of ssmppl."""
    numbers: dict[Var, int] = {}
    programs = (graph.setup, *graph.blocks.values(), *graph.proposals.values())
    return digest(list(graph.state), str(graph.start_time), *(part for p in programs for part in _parts(p, numbers)))
