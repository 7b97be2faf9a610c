"""The fully adapted auxiliary particle filter."""

import dataclasses

from ssmppl._src.analysis.conjugate import conjugacy
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.adapted import FullyAdapted
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.system import System
from ssmppl._src.states.filters.particle import Default, ParticleFilter


@dataclasses.dataclass(frozen=True)
class Adapted(ParticleFilter):
    """Resample by the exact predictive density of the row, and draw from the exact conditional distribution.

    Fits where each observation is conjugate to the row's draws, given the previous state.
    """

    particles: int = Default(256)

    def refusal(self, graph: Graph) -> str | None:
        found = conjugacy(graph)["transition"]
        if isinstance(found, str):
            return found
        if not found.gaussian and not found.links:
            return "no observation depends on a draw of its own row, so there is nothing to adapt"
        return super().refusal(graph)

    def lower(self, system: System, rows: Row) -> tuple[FeynmanKac, Row]:
        return FullyAdapted(system), rows
