"""Importance sampling of whole paths."""

import dataclasses

import jax
from jax import Array, lax

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.importance import GROUP, estimate, guided_rows, paired_normals
from ssmppl._src.lowering.laplace import Passes, PathPlan, cold_mode
from ssmppl._src.lowering.system import System
from ssmppl._src.states.filters.laplace import gaussian_noise_refusal
from ssmppl._src.states.filters.loop import LoopSettings, normals_stream
from ssmppl._src.states.filters.particle import Default, ParticleFilter
from ssmppl._src.states.filters.twisted import Twisted

TOLERANCE = 1e-4
"""Of the search for the mode. Two searches from different starts then give nearly the same weights."""


def row_seeds(stream: Stream, rows: Row) -> Array:
    return jax.vmap(lambda number: normals_stream(stream, number).seed)(rows.number)


def _plan(system: System, rows: Row) -> PathPlan:
    system, rows = lax.stop_gradient((system, rows))
    return Passes(system, rows).safe_plan(cold_mode(system, rows, TOLERANCE))


@dataclasses.dataclass(frozen=True)
class Importance(Twisted):
    """Draw whole paths from the Laplace approximation, in antithetic pairs, and weight them exactly (Durbin and
    Koopman, 1997; Shephard and Pitt, 1997). The likelihood estimate is unbiased.

    Where that approximation is close, no unbiased filter is quicker. It never resamples, so its variance grows
    exponentially with the rows, and a long series needs `Twisted`. As there, the row-by-row results come from a
    bootstrap filter.
    """

    particles: int = Default(8 * GROUP)
    resample_below: float = dataclasses.field(default=0.0, init=False, repr=False)
    resampling: str = dataclasses.field(default="systematic", init=False, repr=False)
    resample_every: int = dataclasses.field(default=1, init=False, repr=False)

    def refusal(self, graph: Graph) -> str | None:
        return gaussian_noise_refusal(graph) or ParticleFilter.refusal(self, graph)

    @property
    def settings(self) -> LoopSettings:
        return super().settings._replace(normals=paired_normals)

    def lower(self, system: System, rows: Row) -> tuple[FeynmanKac, Row]:
        return guided_rows(system, rows, _plan(system, rows))

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        return estimate(Passes(system, rows), _plan(system, rows), row_seeds(stream, rows), int(self.particles))
