"""Learners whose particles represent the joint posterior of the parameters and the state."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.resampling import SCHEMES
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.changing import changes
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Parameters, improper
from ssmppl._src.lowering.sufficient.statistics import Sufficient, largest_sufficient
from ssmppl._src.lowering.system import State, System
from ssmppl._src.parameters.estimators.em import filter_with_states, statistics_refusal
from ssmppl._src.parameters.online.base import Learner
from ssmppl._src.parameters.online.carriers import Carrying
from ssmppl._src.states.filters.base import Filter, Summary
from ssmppl._src.states.filters.loop import Cloud, LoopSettings, advance
from ssmppl._src.states.filters.particle import Auxiliary, Bootstrap, ParticleFilter, summarise
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell

_PARTICLES = 5000


@dataclasses.dataclass(frozen=True)
class _Bayesian(Learner):
    starts_at_a_point: ClassVar[bool] = False

    def default_filter(self, graph: Graph) -> Filter:
        method = filter_with_states(graph)
        return Auxiliary(_PARTICLES) if isinstance(method, Bootstrap) else method.with_particles(_PARTICLES)

    def obstacle(self, parameters: Parameters) -> str | None:
        if site := improper(parameters.graph, parameters.fixed):
            return f"the prior of {site} cannot be drawn from"
        if not isinstance(self.filter, ParticleFilter):
            return f"filters.{type(self.filter).__name__}() has no particles that could each carry their own parameters"
        if self.filter.resampling == "sorted":
            return "its particles carry parameters too, so they cannot be resampled in the order of their states"
        return super().obstacle(parameters)

    @abc.abstractmethod
    def model(self, system: System, parameters: Parameters) -> Carrying: ...

    def step(self, parameters: Parameters, start: Array, carry: Any, row: Row, stream: Stream) -> tuple[Any, Summary]:
        model = self.model(System.at(parameters.graph, parameters.constrain(start)[0]), parameters)
        settings = self.filter.settings
        if carry is not None:
            model, carry = model.prepared(carry, row, stream.child(row.number).child(SPARE))
        if model.adapts:
            scheme = SCHEMES[self.filter.resampling]
            settings = LoopSettings(
                self.particles, 1.0, lambda probabilities, stream, *_: scheme(probabilities, stream, self.particles)
            )
        step = advance(model, settings, carry, row, stream)
        cloud, summary = step.cloud, summarise(model, None, step)[1]
        if not model.found.names:
            return cloud, summary
        best = jax.tree.map(lambda leaf: leaf[jnp.argmax(cloud.weights)], cloud.particles)
        rounding = model.found.rounding(parameters.constrain(best.position)[0], best.statistics)
        return cloud, summary._replace(rounding=rounding)

    def draw_state(self, system: System, carry: Cloud, stream: Stream) -> State:
        return self.filter.draw_state(system, carry._replace(particles=carry.particles.inner), stream)

    def draw_proper(self, system: System, carry: Cloud, stream: Stream) -> tuple[State, Loading]:
        return self.filter.draw_proper(system, carry._replace(particles=carry.particles.inner), stream)


@dataclasses.dataclass(frozen=True)
class ParticleLearning(_Bayesian):
    """Each particle carries the sufficient statistics of its path, and draws its parameters anew from them at every
    row (Storvik, 2002; Carvalho, Johannes, Lopes and Polson, 2010). The log-likelihood is the log evidence.

    It is consistent as the number of particles grows. On a long series the paths coalesce, and the posterior comes out
    too narrow.
    """

    accuracy: ClassVar[str] = "unbiased"

    def obstacle(self, parameters: Parameters) -> str | None:
        return super().obstacle(parameters) or statistics_refusal(parameters, self.filter)

    def model(self, system: System, parameters: Parameters) -> Carrying:
        return Carrying(system, parameters, self.filter, Sufficient(system.graph, parameters.free), 0.0, False)


@dataclasses.dataclass(frozen=True)
class LiuWest(_Bayesian):
    """Kernel smoothing of the parameters (Liu and West, 2001), with bandwidth `jitter` on the unconstrained scale.
    It fits any model that can be simulated. It is approximate, since the kernel biases the posterior toward a normal.
    """

    jitter: float = dataclasses.field(default=0.1, kw_only=True)

    def __post_init__(self) -> None:
        if not 0 <= self.jitter <= 1:
            raise MethodError(
                f"jitter is a fraction of the posterior standard deviation, from 0 to 1, not {self.jitter}."
            )

    def model(self, system: System, parameters: Parameters) -> Carrying:
        return Carrying(
            system, parameters, self.filter, Sufficient(system.graph, (), parameters.free), self.jitter, False
        )


@dataclasses.dataclass(frozen=True)
class APE(LiuWest):
    """The adaptive parameter estimation filter (Nemeth, Fearnhead and Mihaylova, 2014).

    For parameters declared with `changes=`, each particle offers two candidates, one that keeps them and one that
    draws them anew, and N of the 2N are selected by how well they predict the row. Static parameters are learned as
    by `ParticleLearning` where they have sufficient statistics. All others are smoothed as by `LiuWest`.
    """

    def default_filter(self, graph: Graph) -> Filter:
        return Auxiliary(_PARTICLES) if changes(graph) else super().default_filter(graph)

    def obstacle(self, parameters: Parameters) -> str | None:
        if changes(parameters.graph) and not isinstance(self.filter, Auxiliary | Bootstrap):
            return "it chooses the changes itself, so its filter must be filters.Auxiliary() or filters.Bootstrap()"
        return super().obstacle(parameters)

    def model(self, system: System, parameters: Parameters) -> Carrying:
        graph, free = system.graph, parameters.free
        found = (
            Sufficient(graph, (), free) if isinstance(self.filter, RaoBlackwell) else largest_sufficient(graph, free)
        )
        return Carrying(system, parameters, self.filter, found, self.jitter, bool(changes(graph)))
