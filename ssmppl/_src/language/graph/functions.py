"""Unknown functions in the graph: their weights as a static part of the state, and their labelled values."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ssmppl._src.core.errors import ModelError
from ssmppl._src.language.families.gaussian import Normal
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Constant, Loop, Node, Op, Program, Report, Shape, Site
from ssmppl._src.language.graph.rewrite import extended, following, with_parts


def weights_in_state(graph: Graph) -> list[str]:
    """The functions whose weights are the last parts of the state, and the first draws of the initial block."""
    return [name for name in graph.state if name in graph.functions]


def check_functions(graph: Graph) -> None:
    taken = {*graph.state, *graph.observed}
    for block in graph.blocks.values():
        taken |= {site.name for site in block.sites} | {report.name for report in block.reports}
    for name in graph.functions:
        site = graph.params[name]
        if name in taken:
            raise ModelError(f"The name {name!r} is already in use. Give the function another.", site.source)
        if site.shape != graph.functions[name].shape:
            raise ModelError("ssm.function cannot be inside lax.scan or vmap. Use its shape= instead.", site.source)


def movable(graph: Graph, name: str) -> bool:
    """Whether the weights can move into the state: no prior, and nothing derived in the body, uses the function."""
    users = Program((), tuple(following(graph.setup.nodes, {graph.params[name].value})), ())
    return not users.sites and not users.reports


def _as_draw(site: Site) -> Site:
    """The weights as a standard normal draw, since the analyses can read a draw's family but not a parameter's."""
    shape, dtype = site.value.shape, site.value.dtype
    inputs = tuple(Constant(shape, dtype, np.full(shape, value, dtype)) for value in (0, 1))
    return dataclasses.replace(site, kind="sample", family=Normal(), inputs=inputs)


def with_weights_in_state(graph: Graph, names: Sequence[str]) -> Graph:
    """The same model, in which these weights are drawn at the start and then stay constant.

    Proposals are left out: no filter that integrates the weights out runs them.
    """
    sites: list[Site] = [graph.params[name] for name in names]
    values = tuple(site.value for site in sites)
    users = following(graph.setup.nodes, set(values))
    draws = list(map(_as_draw, sites))
    blocks = {
        "initial": extended(graph.initial, (), (*draws, *users), values),
        "transition": extended(graph.transition, values, users, values),
        "observation": extended(graph.observation, values, users, ()),
    }
    return with_parts(graph, sites, (*sites, *users), blocks, {})


def reporting(program: Program, labels: Sequence[str]) -> Program:
    """The program, changed to report the nth value that has one of these labels as the derived quantity "label#n"."""
    counts = dict.fromkeys(labels, 0)

    def reported(program: Program, loops: Shape) -> Program:
        nodes: list[Node] = []
        for node in program.nodes:
            if isinstance(node, Loop):
                node = dataclasses.replace(node, body=reported(node.body, (*loops, node.length)))
            nodes.append(node)
            if isinstance(node, Op) and node.name == "name" and (label := node.params["name"]) in counts:
                nodes.append(Report(node.outputs, (), node.source, f"{label}#{counts[label]}", loops))
                counts[label] += 1
        return dataclasses.replace(program, nodes=tuple(nodes))

    return reported(program, ())
