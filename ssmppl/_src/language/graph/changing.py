"""Parameters that change abruptly, which the graph holds as parts of the state.

`ssm.param(name, prior, changes=p)` leaves in the model's body

    value = where(sample(name.changed, Bernoulli(p)), sample(name.new, prior), the value at the row before)

Here those nodes move into the transition, and whatever the body computes from the value moves into each block.
"""

import dataclasses
from typing import NamedTuple

from ssmppl._src.core.errors import ModelError
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Program, Report, Site
from ssmppl._src.language.graph.rewrite import extended, following, with_parts


class Change(NamedTuple):
    """The draws of the transition by which one parameter changes."""

    flag: Site
    new: Site


def changes(graph: Graph) -> dict[str, Change]:
    """By the name of the parameter, which is also that of its part of the state."""
    sites = {site.name: site for site in graph.transition.draws}
    names = [name for name in graph.state if f"{name}.changed" in sites and f"{name}.new" in sites]
    return {name: Change(sites[f"{name}.changed"], sites[f"{name}.new"]) for name in names}


def into_state(graph: Graph) -> Graph:
    """The graph with each changing parameter as a part of the state, after the model's own."""
    nodes = graph.setup.nodes
    changing = [site for site in graph.setup.sites if site.kind == "changing"]
    if not changing:
        return graph
    for site in changing:
        if site.loops or site.name in graph.state:
            cause = "is declared inside lax.scan" if site.loops else "has the name of a part of the state"
            raise ModelError(f"The changing parameter {site.name!r} {cause}.", site.source)
    marks = [next(n for n in nodes if isinstance(n, Report) and n.name == f"{site.name}.now") for site in changing]
    values, draws = [mark.inputs[0] for mark in marks], [site for site in graph.setup.sites if site.kind == "sample"]
    moving = [node for node in following(nodes, {site.value for site in (*changing, *draws)}) if node not in marks]
    dependents = [node for node in following(nodes, set(values)) if node not in marks]
    for site in Program((), tuple(dependents), ()).sites:
        raise ModelError(
            f"The prior of {site.name.partition('.')[0]!r} depends on a parameter that changes. Give it a prior that "
            "does not, and scale its value afterwards.",
            site.source,
        )
    unreported = [node for node in dependents if not isinstance(node, Report)]
    starts = [dataclasses.replace(site, kind="sample", outputs=(v,)) for site, v in zip(changing, values, strict=True)]
    steps = [node for node in moving if not isinstance(node, Report)]
    blocks = {
        "initial": extended(graph.initial, (), (*starts, *unreported), values),
        "transition": extended(graph.transition, [site.value for site in changing], (*draws, *steps), values),
        # What the body derives from the value is now reported row by row.
        "observation": extended(graph.observation, values, dependents, ()),
    }
    proposals = {}
    for block, program in graph.proposals.items():
        # A proposal runs before the row's change is drawn, so it sees the previous row's value.
        if block == "initial" and program.free & {var for node in moving for var in node.outputs}:
            raise ModelError("An initial proposal cannot read a parameter that changes.", changing[0].source)
        proposals[block] = program if block == "initial" else extended(program, values, unreported, ())
    return with_parts(graph, changing, (*changing, *draws, *marks, *moving), blocks, proposals)
