"""Adapting in one run and repeating its choices in the others.

Levels and steps that are chosen from a run's own particles bias its estimate, by about as much as the standard error
of ten runs. Choices that are fixed beforehand do not. A flag tells the two kinds of run apart, so they share code.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.smc.moves import Kernel, Stage, Trial
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.schedules import Schedule
from ssmppl._src.parameters.smc.sequence import Particle


class StageTuning(NamedTuple):
    """What a kernel does at one stage."""

    learning: Array
    tuning: Any
    turn: Array
    """The number of steps in all at which it stops."""


class PilotSchedule(NamedTuple):
    """What a run chose. The arrays have a row for each stage."""

    learning: Array
    length: Array
    levels: Array
    turns: Array
    tunings: Any


class ReplayedSchedule(Schedule):
    own: Schedule
    script: PilotSchedule

    @property
    def first(self) -> Any:
        return self.own.first

    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        def chosen() -> Array:
            return self.own.following(stage, level, weights, log_ratios).astype(level.dtype)

        return lax.cond(self.script.learning, chosen, lambda: self.script.levels[stage + 1])

    def progress(self, stage: Any, level: Any) -> Any:
        return self.own.progress(stage, level)


@dataclasses.dataclass(frozen=True)
class ReplayedKernel(Kernel):
    """A kernel whose tuning is a `StageTuning`."""

    own: Kernel

    def _inner(self, stage: Stage) -> Stage:
        return stage.tuned(stage.tuning and stage.tuning.tuning)

    def _learnt(self, cue: StageTuning, tuning: Any) -> StageTuning:
        return cue._replace(tuning=either(cue.learning, tuning, cue.tuning))

    def tune(self, stage: Stage, particles: Particle, weights: Array) -> StageTuning:
        tuning = self.own.tune(self._inner(stage), particles, weights)
        return (
            StageTuning(jnp.array(True), tuning, stage.turn)
            if stage.tuning is None
            else self._learnt(stage.tuning, tuning)
        )

    def adapt(self, stage: Stage, trials: Trial) -> StageTuning:
        return self._learnt(stage.tuning, self.own.adapt(self._inner(stage), trials))

    def step(self, stage: Stage, particle: Particle, chance: Chance) -> tuple[Particle, Trial]:
        return self.own.step(self._inner(stage), particle, chance)

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        def own() -> Array:
            return self.own.travelled(self._inner(stage), start, now, weights).astype(float)

        return lax.cond(stage.tuning.learning, own, lambda: jnp.asarray(stage.turn + 1 >= stage.tuning.turn, float))

    def sweep(self, value: Any) -> int:
        return self.own.sweep(value)
