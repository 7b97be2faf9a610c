"""Facts about densities: which exist, and which can be differentiated."""

import jax.numpy as jnp

from ssmppl.analyses.structure import BLOCKS, per_graph, structure
from ssmppl.analyses.terms import joined
from ssmppl.graph.ir import Graph, Site


@per_graph
def diffuse_site(graph: Graph) -> Site | None:
    return next((site for site in graph.initial.sites if site.family.name == "Diffuse"), None)


def noise_free_site(graph: Graph, integrated: int = 0) -> Site | None:
    """An observation without noise of something continuous and random, which no particle will ever hit.

    An element that depends on the `integrated` origins has a density after all.
    """
    facts = structure(graph)
    continuous = joined(
        facts.noise[block][site.name]
        for block in BLOCKS
        for site in graph.blocks[block].draws
        if not site.family.discrete
    ).origins
    continuous |= facts.reached(continuous, facts.held)
    for name, site in graph.observed.items():
        if site.family.name != "Delta" or not site.family.gaussian:
            continue
        held, drawn = (flows["observation"].values[name].flat for flows in (facts.held, facts.drawn))
        for term, whole in zip(held, drawn, strict=True):
            rounded = any(bend.jump for bend in term.bends)
            if term.origins & continuous and not rounded and not whole.origins & integrated:
                return site
    return None


@per_graph
def moving_parts(graph: Graph) -> tuple[str, ...]:
    """The parts of the state that move with the parameters while the draws stand still."""
    facts = structure(graph)
    moving = facts.reached(sum(term.origins for term in facts.params.values()), facts.held)
    return tuple(
        name
        for (name, var), part in zip(graph.state.items(), facts.state, strict=True)
        if joined([part]).origins & moving and jnp.issubdtype(var.dtype, jnp.floating)
    )


def score_obstacle(graph: Graph, names: frozenset[str], by_normals: bool = False) -> str | None:
    """Why Fisher's identity may miss part of the gradient in these parameters, if it may.

    With `by_normals`, what stands still of a Gaussian draw is its noise, so its value moves.
    """
    facts = structure(graph)
    flows = facts.held
    if by_normals:
        others = {b: [s.name for s in graph.blocks[b].sites if not s.family.gaussian] for b in BLOCKS}
        flows = {block: facts.flow(block, facts.state, others[block]) for block in BLOCKS}
    moving = sum(term.origins for name, term in facts.params.items() if name in names)
    moving |= facts.reached(moving, flows)
    random = facts.random | facts.all_noise
    for block in BLOCKS:
        flow = flows[block]
        for site in graph.blocks[block].sites:
            if site.family.moving_support and flow.arguments[site.name].origins & moving:
                return f"the support of {site} may move with the parameters"
        for term in (joined(flow.outputs), *flow.arguments.values()):
            for bend in sorted(term.bends, key=str):
                if bend.jump and bend.left & moving and bend.left & random:
                    return f"{bend} jumps at a point that moves with the parameters"
    return None
