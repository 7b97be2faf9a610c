"""Whether a row's draws can be conditioned exactly on its observations, given the previous state."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssmppl._src.analysis.flow import Flow
from ssmppl._src.analysis.structure import BLOCKS, flat, origins_of, per_graph, structure
from ssmppl._src.analysis.terms import FIXED, ZERO, Terms, filled, joined, terms
from ssmppl._src.language.families.conjugacy import PAIRS, Pair
from ssmppl._src.language.graph import primitives
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Op, Program, Site, Var


class ConjugateLink(NamedTuple):
    draw: Site
    observation: Site
    pair: Pair
    owners: np.ndarray
    """For each element of the observation, the element of the draw that it depends on."""


@dataclasses.dataclass(frozen=True)
class Conjugacy:
    """An observation that is in neither `gaussian` nor `links` does not depend on the row's draws."""

    gaussian: tuple[str, ...]
    """The observations that are affine in the row's Gaussian noise."""
    normals: tuple[int, ...]
    """The positions of that noise among the standard normals of the row's two blocks, observations included."""
    links: tuple[ConjugateLink, ...]


def _arguments(graph: Graph, block: str, zeroed: Site | None = None) -> tuple[dict[Site, Sequence[Terms]], Terms]:
    """Each site's arguments and the observations' terms over one row, with the previous state held fixed."""
    facts, found = structure(graph), {}

    def run(block: str, state: Sequence[Terms]) -> Flow:
        def rule(site: Site, args: Sequence[Terms], position: tuple[int, ...]) -> Terms:
            found[site] = args
            if site.kind == "sample" and any(site.family.name == name for name, _ in PAIRS) and not site.loops:
                # Given its arguments, a draw that may be conjugate is an origin like any Gaussian noise.
                own = facts.noise[block][site.name] + terms(joined(args).nonlinear("its distribution", site.source))
                return terms(ZERO) if site is zeroed else own
            return facts.draw(facts.noise[block], site, args, position)

        return facts.trace(block, state, rule)

    moved = run(block, [filled(var.shape, FIXED) for var in graph.state.values()])
    return found, run("observation", moved.outputs).values


def _copied_from(program: Program, var: Var) -> Var:
    copies = primitives.REARRANGEMENTS | {"convert_element_type"}
    producers = {own: op for op in program.nodes if isinstance(op, Op) and op.name in copies for own in op.outputs}
    while var in producers:
        var = producers[var].inputs[0]
    return var


def _is_copy(graph: Graph, block: str, draw: Site, argument: Var) -> bool:
    var = _copied_from(graph.observation, argument)
    if var in graph.observation.inputs:
        program = graph.blocks[block]
        var = _copied_from(program, program.outputs[graph.observation.inputs.index(var)])
    return var is draw.value


def _link(graph: Graph, block: str, site: Site, args: Sequence[Terms], noise: int) -> ConjugateLink | None:
    facts = structure(graph)
    for where, draw in ((name, own) for name in (block, "observation") for own in graph.blocks[name].draws):
        pair = PAIRS.get((draw.family.name, site.family.name))
        if pair is None or draw.loops or site.loops or args[pair.argument].shape != site.shape:
            continue
        elements = {term.origins: i for i, term in enumerate(facts.noise[where][draw.name].flat)}
        owners = [elements.get(term.origins & noise) for term in args[pair.argument].flat]
        others = joined(arg for i, arg in enumerate(args) if i not in pair.free)
        if None in owners or others.origins & noise or joined([args[pair.argument]]).nonlinearity_within(noise):
            continue
        if pair.scaled:
            # An affine function of the draw that is zero at zero is a multiple of the draw.
            fits = all(term.zero for term in _arguments(graph, block, draw)[0][site][pair.argument].flat)
        else:
            fits = _is_copy(graph, block, draw, site.inputs[pair.argument])
        if fits:
            return ConjugateLink(draw, site, pair, np.array(owners, int))
    return None


def _conjugacy(graph: Graph, block: str) -> Conjugacy | str:
    facts, blocks = structure(graph), (block, "observation")
    sites = [(site, facts.noise[where][site.name]) for where in blocks for site in graph.blocks[where].sites]
    latent = joined(own for site, own in sites if site.kind == "sample").origins
    normal = joined(own for site, own in sites if site.family.gaussian).origins
    arguments, values = _arguments(graph, block)
    gaussian, links, used = [], [], 0
    for name, site in graph.observed.items():
        term = joined([values[name]])
        if not term.origins & latent:
            continue
        if not site.family.gaussian:
            if (link := _link(graph, block, site, arguments[site], latent)) is None:
                return f"the observation {site} is not conjugate to a draw of its row"
            links.append(link)
        elif other := next((s for s, own in sites if origins_of(own) & term.origins & ~normal), None):
            return f"the observation {site} depends on the draw {other}, which is not Gaussian"
        elif nonlinearity := term.nonlinearity_within(normal):
            return f"{nonlinearity} is not linear in the row's noise"
        else:
            gaussian.append(name)
            used |= term.origins
    normals = flat([own for site, own in sites if site.family.uses_normals])
    return Conjugacy(tuple(gaussian), tuple(i for i, term in enumerate(normals) if term.origins & used), tuple(links))


@per_graph
def conjugacy(graph: Graph) -> dict[str, Conjugacy | str]:
    """For the initial block and for the transition: how to condition the row's draws, or why that is impossible."""
    return {block: _conjugacy(graph, block) for block in BLOCKS[:2]}
