"""Facts about densities: which exist, and which parts of the state are functions of the parameters."""

import jax.numpy as jnp

from ssmppl._src.analysis.structure import BLOCKS, per_graph, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site


@per_graph
def diffuse_site(graph: Graph) -> Site | None:
    return next((site for site in graph.initial.sites if site.family.name == "Diffuse"), None)


def noise_free_site(graph: Graph, integrated: int = 0) -> Site | None:
    """A noise-free observation of a continuous random quantity, which a particle matches with probability zero.

    An element that depends on the `integrated` origins does not count, since integrating those out gives it a density.
    """
    if all(site.family.name != "Delta" for site in graph.observed.values()):
        return None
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
            rounded = any(nonlinearity.jump for nonlinearity in term.nonlinearities)
            if term.origins & continuous and not rounded and not whole.origins & integrated:
                return site
    return None


@per_graph
def moving_parts(graph: Graph) -> tuple[str, ...]:
    """The parts of the state that change with the parameters when all the draws are held fixed."""
    facts = structure(graph)
    moving = facts.reached(sum(term.origins for term in facts.params.values()), facts.held)
    return tuple(
        name
        for (name, var), part in zip(graph.state.items(), facts.state, strict=True)
        if joined([part]).origins & moving and jnp.issubdtype(var.dtype, jnp.floating)
    )
