"""The Rao-Blackwellised particle filter."""

import dataclasses
from typing import Any

from ssmppl._src.analysis.densities import diffuse_site, noise_free_site
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import flat, origins_of, structure
from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.resampling import multinomial
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.gaussian_moments import draw_proper, draw_state
from ssmppl._src.lowering.marginalised import GuidedMarginalised, Marginalised, guiding
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import at
from ssmppl._src.states.filters.loop import Cloud
from ssmppl._src.states.filters.particle import FINAL_PARTICLE, FINAL_STATE, Default, ParticleFilter


@dataclasses.dataclass(frozen=True)
class RaoBlackwell(ParticleFilter):
    """Integrate out the largest linear Gaussian block that the compiler finds, and draw only the rest.

    With `guided`, the drawn elements whose distribution depends on that block are drawn given the row's Gaussian
    observations.
    """

    particles: int = Default(256)
    guided: bool = dataclasses.field(default=False, kw_only=True)

    def refusal(self, graph: Graph) -> str | None:
        part, facts = partition(graph), structure(graph)
        if not part.state:
            return f"no part of the state is linear and Gaussian given the rest: {part.obstacle or 'none is random'}"
        if site := diffuse_site(graph):
            diffuse = sum(
                origins_of(facts.noise["initial"][s.name]) for s in graph.initial.sites if s.family.name == "Diffuse"
            )
            reached = facts.reached(diffuse, facts.drawn) & origins_of(flat(facts.state))
            if (diffuse | reached) & ~part.origins:
                return f"{site} has infinite variance, and it reaches a part of the state that must be drawn"
        if site := noise_free_site(graph, part.origins):
            return f"{site} observes a value that must be drawn without noise, which no particle would match"
        if self.guided and not (part.pinned and guiding(graph)):
            return (
                "guided=True needs a drawn state that depends on the integrated one, and a Gaussian observation of it"
            )
        return None

    def lower(self, system: System, rows: Row) -> tuple[FeynmanKac, Row]:
        return (GuidedMarginalised if self.guided else Marginalised)(system), rows

    def state_of(self, system: System, particle: Any, stream: Stream) -> State:
        return draw_state(system.graph, partition(system.graph), particle, stream)

    def draw_proper(self, system: System, carry: Cloud, stream: Stream) -> tuple[State, Loading]:
        belief = at(carry.particles, multinomial(carry.weights, stream.child(FINAL_PARTICLE), 1)[0])
        return draw_proper(system.graph, partition(system.graph), belief, stream.child(FINAL_STATE)), belief.loading
