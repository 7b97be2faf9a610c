"""An SMC sampler over whole paths (Johansen, 2006, algorithm 5.3). With V the score and v the threshold,

    g_a(path) = p(path) sigmoid(a (V - v))

has the total 1/2 at a = 0, and tends to the law given the event as the sharpness a grows. With Z the last total, the
estimate is Z sum_i W_i 1(V_i >= v) (1 + exp(-a (V_i - v))). The thesis has the wrong sign in that exponent.
"""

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

from ssmppl.errors import MethodError, require_count, require_probability
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.trees import either
from ssmppl.rare.base import Method, Run, Stages, inside, needs_steps
from ssmppl.rare.event import Event, Walker
from ssmppl.rare.moves import Refresh
from ssmppl.rare.noise import Layout
from ssmppl.rare.rehearsal import Cue, Cued, Script, Scripted
from ssmppl.runtime import substream, to_numpy
from ssmppl.smc import Adaptive, Kernel, Levels, Metropolis, Move, Particle, Population, Sequence, Settings, Stay
from ssmppl.smc.loop import advance, first_population
from ssmppl.smc.moves import require
from ssmppl.smc.spreading import Compiled

_ENOUGH_INSIDE = 0.4
_MOST_LEVELS = 300
_SHARPEST = 1e15


class SoftConstraint(Sequence):
    """The level is the sharpness, a value is the normals that drive a path, and its memo is the deciding row."""

    event: Event
    layout: Layout = eqx.field(static=True)
    differentiable: ClassVar[bool] = True

    def initial(self, level: Array, stream: Stream) -> tuple[Array, Array]:
        """The first level is 0."""
        return stream.normal((self.layout.size,)), jnp.asarray(-math.log(2))

    def remember(self, level: Array, value: Array, stream: Stream) -> Walker:
        return self.layout.walk(self.event, value)

    def log_constraint(self, level: Array, score: Array) -> Array:
        return jax.nn.log_sigmoid(jnp.where(level > 0, level * (score - self.event.threshold), 0.0))

    def log_density(self, level: Array, particle: Particle) -> Array:
        return self.log_constraint(level, particle.memo.score) - jnp.sum(particle.value**2) / 2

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
class Sampler(Method):
    """It fits any event of a fixed length, and estimates the score's density up to the threshold on the way.

    A pilot run makes the choices that the others repeat, so that they are unbiased: each level keeps a share `keep`
    of the particles effective, the `kernel` steps until the scores are renewed, and the end comes once 40% of the
    weight is in the event. Given `sharpness` and `stages`, the sharpness rises to that in so many equal steps, as in
    the thesis.

    `move` and `kernel` are any of `ssmppl.smc`, and act on a path's vector of standard normals.
    """

    keep: float = 0.7
    sharpness: float | None = None
    stages: int | None = None
    move: Move = Stay()
    kernel: Kernel | None = Metropolis(Refresh())
    steps: int | None = None
    doubt: ClassVar[str] = "The particles hardly moved at some level. Try a smoother score, another kernel or method."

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
        self._settings()

    def _settings(self) -> Settings:
        # Adaptive levels are far apart, so each needs all its particles.
        below = 1.0 if self.stages is None else 0.5
        return Settings(self.particles, self.move, self.kernel and Cued(self.kernel), self.steps, below, "stratified")

    def refusal(self, event: Event) -> str | None:
        return needs_steps(event) or (None if Layout(event).size else "nothing in the model is random")

    def size(self, event: Event) -> float:
        return super().size(event) + 4.0 * Layout(event).size + 2.0 * (self.stages or _MOST_LEVELS)

    def _blank(self, event: Event, stream: Stream) -> Script:
        rows, sequence = (self.stages or _MOST_LEVELS) + 1, SoftConstraint(event, Layout(event))
        cue = first_population.eval_shape(self._settings(), sequence, 0.0, stream).kernel_tuning
        tunings = cue and jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), cue.tuning)
        return Script(jnp.array(True), jnp.zeros((), int), jnp.zeros(rows), jnp.zeros(rows, int), tunings)

    def run(self, event: Event, stream: Stream) -> Run:
        """A run that adapts to its own particles."""
        return _perform(self, event, self._blank(event, stream), stream)[0]

    def runs(self, event: Event, stream: Stream, count: int) -> list[Run]:
        pilot, script = _perform(self, event, self._blank(event, stream), substream(stream, count))
        done = [_perform(self, event, script, substream(stream, number))[0] for number in range(count)]
        return to_numpy([run._replace(unfinished=pilot.unfinished, doubtful=pilot.doubtful) for run in done])


class _Record(NamedTuple):
    stages: Stages
    script: Script
    fault: Array
    now: Population


@jax.jit(static_argnums=0)
def _perform(method: Sampler, event: Event, script: Script, stream: Stream) -> tuple[Run, Script]:
    """One run, and what it chose."""
    sequence, settings, most = SoftConstraint(event, Layout(event)), method._settings(), len(script.levels) - 1
    own = (
        _Gradual(0.0, _SHARPEST, method.keep)
        if method.sharpness is None
        else Levels(np.linspace(0, method.sharpness, most + 1))
    )
    schedule = Scripted(jax.tree.map(jnp.asarray, own), script)

    def log_shares(now: Population) -> Array:
        """Times the total, what each particle stands for under the model."""
        shares = now.log_weights - sequence.log_constraint(now.level, now.particles.memo.score)
        return jnp.where(now.log_weights > -jnp.inf, shares, -jnp.inf)

    def noted(record: _Record, now: Population) -> _Record:
        old, walkers = record.script, now.particles.memo
        new = Stages(walkers.score, now.log_evidence + log_shares(now)), now.level, now.steps
        stages, *chosen = jax.tree.map(
            lambda kept, value: kept.at[now.stage].set(value),
            (record.stages, old.levels, old.turns, old.tunings),
            (*new, now.kernel_tuning and now.kernel_tuning.tuning),
        )
        fault = jnp.maximum(record.fault, jnp.max(walkers.fault))
        return _Record(stages, Script(jnp.array(False), now.stage, *chosen), fault, now)

    def short(now: Population) -> Any:
        inner = jnp.sum(now.weights, where=now.particles.memo.score >= event.threshold)
        return method.stages is not None or (inner < _ENOUGH_INSIDE) & (now.level < _SHARPEST)

    def going(record: _Record) -> Array:
        more = jnp.where(
            script.learning, (record.now.stage < most) & short(record.now), record.now.stage < script.length
        )
        return more & (record.now.log_evidence > -jnp.inf)

    def stage(record: _Record) -> _Record:
        now = record.now
        if settings.kernel is not None:
            tuning, turn = jax.tree.map(lambda kept: kept[now.stage + 1], (script.tunings, script.turns))
            now = now._replace(
                kernel_tuning=either(script.learning, now.kernel_tuning, Cue(script.learning, tuning, turn))
            )
        return noted(record, advance(settings, sequence, schedule, now, stream, Compiled()))

    blank, first = jnp.full((most + 1, method.particles), jnp.nan), first_population(settings, sequence, 0.0, stream)
    start = noted(_Record(Stages(blank, blank), script, jnp.zeros((), jnp.int32), first), first)
    stages, chosen, fault, last = lax.while_loop(going, stage, start)
    shares = inside(event, last.particles.memo, log_shares(last))
    unfinished = method.stages is None and (last.stage == most) & short(last)
    by_path = last.log_path_evidence + logsumexp(shares)
    run = Run(last.particles.memo, last.log_evidence + shares, fault, unfinished, stages, by_path, last.stalled)
    return run, chosen
