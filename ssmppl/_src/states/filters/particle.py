"""Particle filters: each is a Feynman-Kac model that is run by the common particle loop."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.angles import state_angles
from ssmppl._src.analysis.densities import diffuse_site, noise_free_site
from ssmppl._src.core.errors import MethodError, require_count, suggest
from ssmppl._src.core.numerics.circular import Centres
from ssmppl._src.core.numerics.ordering import hilbert_order
from ssmppl._src.core.numerics.resampling import SCHEMES, effective_size, multinomial, systematic
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.functions import weights_in_state
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac, LookAhead, UserProposal
from ssmppl._src.lowering.flags import FlagCounts
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import at
from ssmppl._src.states.filters.base import Filter, Filtered, Summary
from ssmppl._src.states.filters.loop import (
    Cloud,
    FilterStep,
    LoopSettings,
    gather,
    last_cloud,
    mixture_moments,
    run_particles,
)

FINAL_PARTICLE, FINAL_STATE = range(2)
"""The streams of a draw of the last state: one selects a particle, and the other draws what that integrates out."""


class Default(int):
    """A particle count that the user did not choose, and that a sampler may therefore tune."""


def _moments(weights: Array, means: State, variances: State, angles: Centres) -> tuple[State, State]:
    """`mixture_moments`, with the scalars side by side so that their sums are compiled once."""
    scalars = [name for name, value in means.items() if value.ndim == 1 and name not in angles]
    if len(scalars) < 3:
        return mixture_moments(weights, means, variances, angles)
    others = {name: value for name, value in means.items() if name not in scalars}
    mean, variance = mixture_moments(weights, others, variances, angles)
    centres, spreads = ({"": jnp.stack([parts[name] for name in scalars], 1)} for parts in (means, variances))
    for found, table in zip((mean, variance), mixture_moments(weights, centres, spreads), strict=True):
        found.update(zip(scalars, table[""], strict=True))
    return mean, variance


def summarise(model: FeynmanKac, carry: None, step: FilterStep) -> tuple[None, Summary]:
    weights, move = step.cloud.weights, step.move
    mean, variance = _moments(weights, *jax.vmap(model.moments)(move), state_angles(model.system.graph))
    alive = step.increment > -jnp.inf
    return None, Summary(
        step.increment,
        mean,
        variance,
        {name: jnp.all(value == -jnp.inf) for name, value in move.log_densities.items()},
        FlagCounts.of(move.invalid),
        jnp.where(alive, effective_size(weights), 0.0),
        step.resampled,
    )


def _systematic(probabilities: Array, stream: Stream, particles: Any, row: Row, **options: int) -> Array:
    return systematic(probabilities, stream, **options)


def _sorted_systematic(probabilities: Array, stream: Stream, particles: Any) -> Array:
    """Systematic resampling in Hilbert order, so that a small change in the weights selects nearby ancestors."""
    parts = jax.tree.leaves(getattr(particles, "state", particles))
    order = hilbert_order(
        jnp.concatenate([part.reshape(len(probabilities), -1).astype(probabilities.dtype) for part in parts], 1)
    )
    return gather(order, systematic(gather(probabilities, order), stream))


@dataclasses.dataclass(frozen=True)
class ParticleFilter(Filter):
    """A row resamples when the effective sample size is below `resample_below` times `particles`; 1 means always.

    With `resample_every=k`, only every k-th row may resample. That is quicker when the weights change slowly.
    """

    particles: int = Default(1024)
    resample_below: float = 0.5
    resampling: str = "systematic"
    resample_every: int = dataclasses.field(default=1, kw_only=True)
    accuracy: ClassVar[str] = "unbiased"
    random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_count("particles", self.particles)
        require_count("resample_every", self.resample_every)
        if not 0 <= self.resample_below <= 1:
            raise MethodError(f"resample_below is a fraction of the particles, from 0 to 1, not {self.resample_below}.")
        if self.resampling not in (known := [*SCHEMES, "sorted"]):
            raise MethodError(f"There is no {self.resampling!r} resampling. {suggest(self.resampling, known)}")

    @property
    def tunable(self) -> bool:
        return isinstance(self.particles, Default)

    def with_particles(self, particles: int) -> "ParticleFilter":
        return dataclasses.replace(self, particles=particles)

    @property
    def settings(self) -> LoopSettings:
        def resample(probabilities: Array, stream: Stream, particles: Any, row: Row) -> Array:
            if self.resampling == "sorted":
                return _sorted_systematic(probabilities, stream, particles)
            return SCHEMES[self.resampling](probabilities, stream)

        chosen = _systematic if self.resampling == "systematic" else resample
        return LoopSettings(int(self.particles), self.resample_below, chosen, every=self.resample_every)

    def _settings_for(self, graph: Graph) -> LoopSettings:
        """Beside sub-steps, resampling takes little time, so it gets the form that is quickest to compile."""
        settings = self.settings
        brief = settings.resample is _systematic and graph.substeps > 1
        return settings._replace(resample=functools.partial(_systematic, unroll=1)) if brief else settings

    def lower(self, system: System, rows: Row) -> tuple[FeynmanKac, Row]:
        """The Feynman-Kac model, and the rows with any guiding information that it has computed for them."""
        return FeynmanKac(system), rows

    def refusal(self, graph: Graph) -> str | None:
        if names := weights_in_state(graph):
            return f"the function {names[0]!r} is unknown, and particles would never renew their draws of it"
        if site := diffuse_site(graph):
            return f"{site} has infinite variance, so particles cannot be drawn from it"
        if site := noise_free_site(graph):
            return f"{site} observes a continuous value without noise, which no particle would match"
        return None

    def run(self, system: System, rows: Row, stream: Stream, carry: Any = None) -> Filtered:
        model, rows = self.lower(system, rows)
        start = None if carry is None else (carry._replace(log_likelihood=jnp.zeros(())), None)
        cloud, _, summary = run_particles(
            model, self._settings_for(system.graph), rows, stream, functools.partial(summarise, model), start
        )
        return Filtered(cloud.log_likelihood, summary, cloud)

    def final(self, system: System, rows: Row, stream: Stream) -> Cloud:
        model, rows = self.lower(system, rows)
        return last_cloud(model, self._settings_for(system.graph), rows, stream)

    def log_likelihood(self, system: System, rows: Row, stream: Stream) -> Array:
        return self.final(system, rows, stream).log_likelihood

    def draw_state(self, system: System, carry: Cloud, stream: Stream) -> State:
        index = multinomial(carry.weights, stream.child(FINAL_PARTICLE), 1)[0]
        return self.state_of(system, at(carry.particles, index), stream.child(FINAL_STATE))

    def state_of(self, system: System, particle: Any, stream: Stream) -> State:
        """A draw of the state from the distribution that one particle represents."""
        return particle


@dataclasses.dataclass(frozen=True)
class Bootstrap(ParticleFilter):
    """Propose from the transition (Gordon, Salmond and Smith, 1993). Fits any model that can be simulated."""


@dataclasses.dataclass(frozen=True)
class Auxiliary(ParticleFilter):
    """Resample by how well each particle's expected next state fits the row (Pitt and Shephard, 1999)."""

    def lower(self, system: System, rows: Row) -> tuple[FeynmanKac, Row]:
        return LookAhead(system), rows


@dataclasses.dataclass(frozen=True)
class Guided(ParticleFilter):
    """Propose from the model's `@ssm.proposal` blocks. Their support must contain that of the transition."""

    def lower(self, system: System, rows: Row) -> tuple[FeynmanKac, Row]:
        return UserProposal(system), rows

    def refusal(self, graph: Graph) -> str | None:
        return super().refusal(graph) if graph.proposals else "the model has no @ssm.proposal block"
