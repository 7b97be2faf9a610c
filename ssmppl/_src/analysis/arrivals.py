"""Whether a model is linear and Gaussian given the times of its jumps."""

from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import BLOCKS, flat, origins_of, per_graph, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.language.families.gaps import InGap
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site


def arrival_sites(graph: Graph) -> list[Site]:
    return [site for site in graph.transition.draws if isinstance(site.family, InGap)]


@per_graph
def jump_obstacle(graph: Graph) -> str | None:
    """Why the model is not linear and Gaussian given its jump times, or None if it is.

    The arrivals must be the only draws that cannot be integrated out, and the past may affect later rows only through
    the integrated part of the state and through the distribution of later arrivals.
    """
    sites, facts, part = arrival_sites(graph), structure(graph), partition(graph)
    if not sites:
        return "the model has no ssm.Jumps"
    if any(len(site.shape) > 1 for site in sites):
        return "the jumps are within sub-steps or a vmap"
    if site := noise_free_site(graph):
        return f"{site} fixes part of the state exactly"
    for block in BLOCKS:
        for site in graph.blocks[block].draws:
            own = origins_of(facts.noise[block][site.name])
            if own & ~part.origins and site not in sites and site.family.name != "Delta":
                return f"the draw {site} cannot be integrated out, even given the times of the jumps"
    if part.pinned or not part.state:
        return "the state is not linear and Gaussian given the times of the jumps"
    made = flat(facts.flow("transition", facts.state, held=[site.name for site in sites]).outputs)
    reached = joined([made[list(part.state)], *facts.drawn["observation"].values.values()]).origins
    if others := reached & facts.random & ~part.origins:
        return f"{', '.join(facts.describe(others))} depends on earlier jumps, and the rest of the model reads it"
    return None
