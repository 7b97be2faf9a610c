"""Which parameters the likelihood can be differentiated in, and which act at the first row only."""

from ssmppl.analyses.densities import score_obstacle
from ssmppl.analyses.structure import BLOCKS, structure
from ssmppl.analyses.terms import Term, joined
from ssmppl.graph.ir import Graph

_ROUNDINGS = ("round", "floor", "ceil", "sign")


def _everything(graph: Graph, block: str) -> Term:
    flow = structure(graph).held[block]
    return sum(flow.arguments.values(), joined(flow.outputs))


def rounding(graph: Graph, names: tuple[str, ...]) -> str | None:
    """Where one of these parameters is rounded, which makes its derivative 0 whatever its effect."""
    bends = sorted({bend for block in BLOCKS for bend in _everything(graph, block).bends}, key=str)
    for name in names:
        for bend in bends:
            if bend.jump and bend.what.startswith(_ROUNDINGS) and bend.left & structure(graph).params[name].origins:
                return f"{name!r} acts through {bend}, which has no useful derivative"
    return None


def gradient_obstacle(graph: Graph, names: tuple[str, ...], by_normals: bool = False) -> str | None:
    """Why a particle score may miss part of the gradient in these parameters, if it may."""
    return rounding(graph, names) or score_obstacle(graph, frozenset(names), by_normals)


def initial_only(graph: Graph) -> frozenset[str]:
    """The parameters that neither the transition nor the observation reads."""
    later = (_everything(graph, "transition") + _everything(graph, "observation")).origins
    return frozenset(name for name, term in structure(graph).params.items() if not term.origins & later)
