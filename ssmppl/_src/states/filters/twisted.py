"""The twisted particle filter."""

import dataclasses
from typing import Any

from ssmppl._src.core.numerics.streams import FALLBACK, Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.noise_path import guided_positions
from ssmppl._src.lowering.system import System
from ssmppl._src.lowering.twisted import twisted_rows
from ssmppl._src.states.filters.base import Filtered
from ssmppl._src.states.filters.particle import Bootstrap, Default, ParticleFilter


@dataclasses.dataclass(frozen=True)
class Twisted(ParticleFilter):
    """Guide the particles by a Laplace approximation of the whole path. However poor that approximation is, the
    likelihood estimate is unbiased.

    The particles follow the smoothing distribution, which makes them a poor sample of the filtering distribution. So
    the row-by-row results come from a bootstrap filter of at least 1024 particles that runs alongside.
    """

    particles: int = Default(128)

    def refusal(self, graph: Graph) -> str | None:
        for site in graph.transition.draws:
            if not site.family.normals_only and site.family.name != "Delta":
                return f"the draw {site} is not Gaussian"
        for site in graph.observation.draws:
            return f"the observation block draws {site}, so its density is not a function of the state"
        if not guided_positions(graph):
            return "the state has no continuous random part"
        return super().refusal(graph)

    def lower(self, system: System, rows: Row) -> tuple[FeynmanKac, Row]:
        return twisted_rows(system, rows)

    @property
    def row_by_row(self) -> Bootstrap:
        return Bootstrap(max(int(self.particles), 1024), resampling=self.resampling)

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        result = self.row_by_row.run(system, rows, stream.child(FALLBACK), carry)
        if carry is not None:
            return result
        return result._replace(log_likelihood=self.log_likelihood(system, rows, stream))
