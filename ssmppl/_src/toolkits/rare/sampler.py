"""An SMC sampler over whole paths (Johansen, 2006, algorithm 5.3). With V the score and v the threshold,

    g_a(path) = p(path) sigmoid(a (V - v))

has the normalising constant 1/2 at a = 0, and tends to the law given the event as the sharpness a grows. With Z the
last normalising constant, the estimate is Z sum_i W_i 1(V_i >= v) (1 + exp(-a (V_i - v))). The thesis has the wrong
sign in that exponent.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from ssmppl._src.core.errors import MethodError, require_count, require_probability
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import each
from ssmppl._src.core.runtime import substream, to_numpy
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.smc.execution import InCompiledCode
from ssmppl._src.parameters.smc.loop import Population, Settings, advance, first_population
from ssmppl._src.parameters.smc.moves import Kernel, Metropolis, Move, Stay, require
from ssmppl._src.parameters.smc.schedules import Adaptive, Levels, Schedule
from ssmppl._src.parameters.smc.sequence import Particle, Sequence
from ssmppl._src.toolkits.rare.base import Method, Replication, Stages, inside, needs_steps
from ssmppl._src.toolkits.rare.event import Event, PathPoint
from ssmppl._src.toolkits.rare.moves import Refresh
from ssmppl._src.toolkits.rare.noise import NoiseLayout, tabulated
from ssmppl._src.toolkits.rare.pilot import PilotSchedule, ReplayedKernel, ReplayedSchedule, StageTuning

_ENOUGH_INSIDE = 0.4
_MOST_LEVELS = 300
_SHARPEST = 1e15


class Constraint(Sequence):
    """Targets that are the model's law times a function of the score.

    A particle's value is the vector of normals of a path, and its memo is the row that decides the event.
    """

    event: Event
    layout: NoiseLayout = eqx.field(static=True)
    first_level: ClassVar[float]
    """The level at which that function is constant."""

    @abc.abstractmethod
    def log_constraint(self, level: Array, score: Array) -> Array: ...

    def initial(self, level: Array, stream: Stream) -> tuple[Array, Array]:
        return stream.normal((self.layout.size,)), self.log_constraint(level, jnp.zeros(()))

    def remember(self, level: Array, value: Array, stream: Stream) -> PathPoint:
        return self.layout.walk(self.event, value)

    def log_density(self, level: Array, particle: Particle) -> Array:
        return self.log_constraint(level, particle.memo.score) - jnp.sum(particle.value**2) / 2


class SoftConstraint(Constraint):
    """The level is the sharpness."""

    first_level: ClassVar[float] = 0.0
    differentiable: ClassVar[bool] = True

    def log_constraint(self, level: Array, score: Array) -> Array:
        return jax.nn.log_sigmoid(jnp.where(level > 0, level * (score - self.event.threshold), 0.0))

    def slope(self, level: Array, particle: Particle) -> Array:
        excess = particle.memo.score - self.event.threshold
        return excess * jax.nn.sigmoid(-level * excess)


class _Gradual(Adaptive):
    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        # Where all the scores tie, the weights allow any rise, and the kernel would get no time to find a better one.
        return jnp.minimum(
            super().following(stage, level, weights, log_ratios), jnp.where(level > 0, 4 * level, jnp.inf)
        )


@dataclasses.dataclass(frozen=True)
class OverPaths(Method):
    """An SMC sampler on the normals of a path, whose levels and tuning a pilot run chooses."""

    doubt: ClassVar[str] = (
        "The paths hardly moved at some level, so the estimate may be far too low, however small its standard error. "
        "Try a smoother score, more steps or another method."
    )

    @abc.abstractmethod
    def settings(self) -> Settings: ...

    @abc.abstractmethod
    def sequence(self, event: Event) -> Constraint: ...

    @abc.abstractmethod
    def schedule(self, event: Event, now: Population) -> Schedule:
        """The schedule that chooses the level after this population's."""

    @abc.abstractmethod
    def short(self, event: Event, now: Population) -> Any:
        """Whether another level is needed."""

    @property
    def most_levels(self) -> int:
        return _MOST_LEVELS

    def refusal(self, event: Event) -> str | None:
        return needs_steps(event) or (None if NoiseLayout(event).size else "nothing in the model is random")

    def size(self, event: Event) -> float:
        return super().size(event) + 4.0 * NoiseLayout(event).size + 2.0 * self.most_levels

    def _blank(self, event: Event, stream: Stream) -> PilotSchedule:
        rows, sequence = self.most_levels + 1, self.sequence(event)
        stage_tuning = first_population.eval_shape(self.settings(), sequence, 0.0, stream).kernel_tuning
        tunings = stage_tuning and jax.tree.map(
            lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), stage_tuning.tuning
        )
        return PilotSchedule(jnp.array(True), jnp.zeros((), int), jnp.zeros(rows), jnp.zeros(rows, int), tunings)

    def run(self, event: Event, stream: Stream) -> Replication:
        """A run that adapts to its own particles."""
        return _perform(self, event, self._blank(event, stream), stream)[0]

    def runs(self, event: Event, stream: Stream, count: int) -> list[Replication]:
        event = tabulated(event)
        pilot, pilot_schedule = _perform(self, event, self._blank(event, stream), substream(stream, count))
        streams = [substream(stream, number) for number in range(count)]
        done = each("runs", lambda own: to_numpy(_perform(self, event, pilot_schedule, own)[0]), streams)
        return to_numpy([run._replace(unfinished=pilot.unfinished, doubtful=pilot.doubtful) for run in done])


@dataclasses.dataclass(frozen=True)
class Sampler(OverPaths):
    """An SMC sampler over whole paths under a sharpening soft constraint. It suits a score with light tails.

    It also estimates the score's density up to the threshold. A pilot run makes the choices that the other runs repeat,
    so that they are unbiased: each level keeps the effective sample size at a fraction `keep` of the particles, the
    `kernel` steps until the scores have decorrelated, and the run ends once 40% of the weight is in the event. Given
    `sharpness` and `stages`, the sharpness rises to that value in that many equal steps, as in Johansen (2006).

    `move` and `kernel` are any of `ssmppl.smc`, and act on a path's vector of standard normals.
    """

    keep: float = 0.7
    sharpness: float | None = None
    stages: int | None = None
    move: Move = Stay()
    kernel: Kernel | None = Metropolis(Refresh())
    steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_probability("keep", self.keep)
        if (self.sharpness is None) != (self.stages is None):
            raise MethodError("Give sharpness and stages together, or leave both to be found.")
        if self.sharpness is not None:
            require_count("stages", self.stages)
            if not 0 < self.sharpness < math.inf:
                raise MethodError(f"sharpness must be positive and finite, not {self.sharpness}.")
        if self.kernel is not None:
            require(Kernel, self.kernel, "kernel")
        self.settings()

    def settings(self) -> Settings:
        # Adaptive levels are far apart, so each needs all its particles.
        below = 1.0 if self.stages is None else 0.5
        return Settings(
            self.particles, self.move, self.kernel and ReplayedKernel(self.kernel), self.steps, below, "stratified"
        )

    def sequence(self, event: Event) -> Constraint:
        return SoftConstraint(event, NoiseLayout(event))

    @property
    def most_levels(self) -> int:
        return self.stages or _MOST_LEVELS

    def schedule(self, event: Event, now: Population) -> Schedule:
        if self.sharpness is None:
            return _Gradual(0.0, _SHARPEST, self.keep)
        return Levels(np.linspace(0, self.sharpness, self.most_levels + 1))

    def short(self, event: Event, now: Population) -> Any:
        if self.stages is not None:
            return now.stage < self.stages
        inner = jnp.sum(now.weights, where=now.particles.memo.score >= event.threshold)
        return (inner < _ENOUGH_INSIDE) & (now.level < _SHARPEST)


class _Record(NamedTuple):
    stages: Stages
    pilot: PilotSchedule
    fault: Array
    now: Population
    drift: Array


def _drift(sequence: Constraint, old: Population, new: Population) -> Array:
    """The probability, less 1/2, that a moved path's score exceeds that of an old path reweighted to the same level."""
    before, after = old.particles.memo.score, jnp.sort(new.particles.memo.score)
    log_ratios = sequence.log_constraint(new.level, before) - sequence.log_constraint(old.level, before)
    ranks = jnp.searchsorted(after, before, "left") + jnp.searchsorted(after, before, "right")
    return jnp.nan_to_num(0.5 - jnp.sum(jax.nn.softmax(log_ratios) * ranks) / (2 * len(after)))


@jax.jit(static_argnums=0)
def _perform(
    method: OverPaths, event: Event, pilot: PilotSchedule, stream: Stream
) -> tuple[Replication, PilotSchedule]:
    """One run, and the schedule that it followed."""
    sequence, settings, most = method.sequence(event), method.settings(), method.most_levels

    def log_relative_masses(now: Population) -> Array:
        """The log of the probability mass that each particle represents under the model, less the log evidence."""
        log_masses = now.log_weights - sequence.log_constraint(now.level, now.particles.memo.score)
        return jnp.where(now.log_weights > -jnp.inf, log_masses, -jnp.inf)

    def noted(record: _Record, now: Population) -> _Record:
        old, points = record.pilot, now.particles.memo
        new = Stages(points.score, now.log_evidence + log_relative_masses(now)), now.level, now.steps
        stages, *chosen = jax.tree.map(
            lambda kept, value: kept.at[now.stage].set(value),
            (record.stages, old.levels, old.turns, old.tunings),
            (*new, now.kernel_tuning and now.kernel_tuning.tuning),
        )
        fault = jnp.maximum(record.fault, jnp.max(points.fault))
        return _Record(stages, PilotSchedule(jnp.array(False), now.stage, *chosen), fault, now, record.drift)

    def going(record: _Record) -> Array:
        more = jnp.where(
            pilot.learning,
            (record.now.stage < most) & method.short(event, record.now),
            record.now.stage < pilot.length,
        )
        return more & (record.now.log_evidence > -jnp.inf)

    def stage(record: _Record) -> _Record:
        now = record.now
        if settings.kernel is not None:
            tuning, turn = jax.tree.map(lambda kept: kept[now.stage + 1], (pilot.tunings, pilot.turns))
            now = now._replace(
                kernel_tuning=either(pilot.learning, now.kernel_tuning, StageTuning(pilot.learning, tuning, turn))
            )
        schedule = ReplayedSchedule(jax.tree.map(jnp.asarray, method.schedule(event, now)), pilot)
        new = advance(settings, sequence, schedule, now, stream, InCompiledCode())
        equal_weights = settings.resample_below == 1 and isinstance(settings.move, Stay)
        return noted(record._replace(drift=record.drift + _drift(sequence, now, new)) if equal_weights else record, new)

    blank, first = (
        jnp.full((most + 1, method.particles), jnp.nan),
        first_population(settings, sequence, sequence.first_level, stream),
    )
    start = noted(_Record(Stages(blank, blank), pilot, jnp.zeros((), jnp.int32), first, jnp.zeros(())), first)
    stages, chosen, fault, last, drift = lax.while_loop(going, stage, start)
    log_masses = inside(event, last.particles.memo, log_relative_masses(last))
    unfinished = (last.stage == most) & method.short(event, last)
    by_path = (last.log_path_evidence if sequence.differentiable else last.log_evidence) + logsumexp(log_masses)
    run = Replication(
        last.particles.memo, last.log_evidence + log_masses, fault, unfinished, stages, by_path, last.stalled
    )
    return run._replace(drift=drift, beyond_reach=sequence.layout.beyond_reach(last.particles.value)), chosen
