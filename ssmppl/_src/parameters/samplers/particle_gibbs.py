"""Samplers that draw the path and the parameters in turn."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ssmppl._src.analysis.arrivals import jump_obstacle
from ssmppl._src.analysis.densities import noise_free_site
from ssmppl._src.core.errors import MethodError, require_count, suggest
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import substream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import System
from ssmppl._src.parameters.samplers.base import Job, Sampled
from ssmppl._src.parameters.samplers.driver import MCMC, ChainStream
from ssmppl._src.parameters.samplers.interweaving import Interweaving
from ssmppl._src.parameters.samplers.particle_count import Tuned, tune_particles
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import Default, ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.smoothers.birth_death import MOVES, jump_step
from ssmppl._src.states.smoothers.conditional import (
    CUTS,
    conditional_filter,
    conditional_refusal,
    conditional_step,
    require_settings,
)


@dataclasses.dataclass(frozen=True)
class _ByParticles(Interweaving):
    cuts: int

    def new_path(self, target: Target, system: System, reference: Any, active: Array, stream: Stream) -> Any:
        assert isinstance(target.filter, ParticleFilter)
        return conditional_step(target.filter, system, target.rows, reference, stream, active, self.cuts)


@dataclasses.dataclass(frozen=True)
class _ByBirths(Interweaving):
    moves: int

    def new_path(self, target: Target, system: System, reference: Any, active: Array, stream: Stream) -> Any:
        return jump_step(system, target.rows, reference, stream, active, self.moves)


@dataclasses.dataclass(frozen=True)
class PathSampler(MCMC):
    """Each move of the parameters takes `steps` Metropolis steps.

    `given_states=True` moves them only with the states held fixed, and False only with the noise held fixed or the
    linear block integrated out. Names choose the first for those parameters and the second for the others. Left
    out, every parameter takes both.
    """

    steps: int = dataclasses.field(default=8, kw_only=True)
    given_states: bool | tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True)
    panels: ClassVar[bool] = False
    stuck: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps)
        names: Any = self.given_states
        if isinstance(names, str | list | tuple):
            object.__setattr__(self, "given_states", (names,) if isinstance(names, str) else tuple(names))
        elif not isinstance(names, bool | None):
            raise MethodError(f"given_states must be True, False or names of parameters, not {names!r}.")

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        for name in self.given_states if isinstance(self.given_states, tuple) else ():
            if name not in graph.params:
                return f"given_states names {name!r}, which is not a parameter. {suggest(name, graph.params)}".rstrip(
                    "."
                )
        if self.given_states and (site := noise_free_site(graph)):
            return f"{site} fixes the states exactly, so the parameters cannot move while the states are held fixed"
        return None

    def _moves(self, target: Target) -> tuple[int, tuple[str, ...] | None, int]:
        warmup, names = self.default_warmup(target.size) if self.warmup is None else self.warmup, self.given_states
        return (
            self.steps,
            tuple(target.parameters.free) * names if isinstance(names, bool) else names,
            int(0.9 * warmup),
        )

    def sample(self, job: Job) -> Sampled:
        name = f"samplers.{type(self).__name__}()"
        sampled = super().sample(job)
        if not np.isfinite(sampled.stats["lp"][:, 0]).all():
            raise MethodError(f"{name} found no path that fits the data. {self.stuck}")
        # States and forecasts come from fresh filter runs, which a handful of particles would bias.
        later = job.target.filter
        if isinstance(later, ParticleFilter):
            target = job.target.using(later.with_particles(Default(256)))
            later = tune_particles(
                target, sampled.positions[:4, -1], substream(job.stream, ChainStream.LATER_FILTER_TUNING)
            )[0].filter
        return sampled._replace(filter=later)


@dataclasses.dataclass(frozen=True)
class ParticleGibbs(PathSampler):
    """Particle Gibbs (Andrieu, Doucet and Holenstein, 2010) with backward sampling, exact with 2 particles or more.

    `filter` is a bootstrap or a Rao-Blackwellised one. Where the transition has no density, a path may change
    ancestor at `cuts` rows an iteration.
    """

    particles: int | None = dataclasses.field(default=None, kw_only=True)
    cuts: int = dataclasses.field(default=CUTS, kw_only=True)
    stuck: ClassVar[str] = "Use more particles."

    def __post_init__(self) -> None:
        super().__post_init__()
        require_settings(self.particles, self.cuts)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        return (
            conditional_refusal(self.filter)
            or conditional_filter(graph, self.filter, self.particles).refusal(graph)
            or super().refusal(graph, method)
        )

    def chain_kernel(self, target: Target) -> Interweaving:
        return _ByParticles(*self._moves(target), self.cuts)

    def tune_filter(self, target: Target, positions: np.ndarray, stream: Stream) -> Tuned:
        return Tuned(target.using(conditional_filter(target.graph, self.filter, self.particles)), 0.0)

    def sample(self, job: Job) -> Sampled:
        sampled, conditioned = super().sample(job), conditional_filter(job.target.graph, self.filter, self.particles)
        return sampled._replace(tuning=sampled.tuning | {"particles": int(conditioned.particles)})


@dataclasses.dataclass(frozen=True)
class BirthDeath(PathSampler):
    """Reversible jump MCMC over the times of jumps (Murphy, 2013), for a model that is linear and Gaussian given
    those. An iteration makes `moves` proposals at every gap. `filter` serves only the start and later results.
    """

    filter: Filter | None = RaoBlackwell()
    moves: int = dataclasses.field(default=MOVES, kw_only=True)
    stuck: ClassVar[str] = "Give start= values at which the data are possible."

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("moves", self.moves)

    def refusal(self, graph: Graph, method: Filter) -> str | None:
        return jump_obstacle(graph) or super().refusal(graph, method)

    def chain_kernel(self, target: Target) -> Interweaving:
        return _ByBirths(*self._moves(target), self.moves)

    def tune_filter(self, target: Target, positions: np.ndarray, stream: Stream) -> Tuned:
        return Tuned(target.using(RaoBlackwell()), 0.0)
