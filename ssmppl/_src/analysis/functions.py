"""Which unknown functions enter a model linearly, so that their weights can be integrated out."""

from collections.abc import Collection

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import origins_of, structure
from ssmppl._src.language.graph.functions import movable, with_weights_in_state
from ssmppl._src.language.graph.graph import Graph


def _drawn(graph: Graph, names: list[str]) -> list[str]:
    """The named parts of the state that a Kalman filter cannot integrate out entirely."""
    origins = dict(zip(graph.state, map(origins_of, structure(graph).state), strict=True))
    return [name for name in names if origins[name] & ~partition(graph).origins]


def integrated(graph: Graph, given: Collection[str]) -> Graph:
    """The graph with the weights of each linear function moved into the state, unless the function is `given`."""
    names = [name for name in graph.functions if name in graph.params and name not in given and movable(graph, name)]
    while names:
        key = (integrated, tuple(names))
        if key not in graph.facts:
            graph.facts[key] = with_weights_in_state(graph, names)
            # Compiled code holds only the new graph. The next call finds that through the traced one, which must stay.
            graph.facts[key].facts[integrated] = graph
        if not (nonlinear := _drawn(graph.facts[key], names)):
            return graph.facts[key]
        names = [name for name in names if name not in nonlinear]
    return graph
