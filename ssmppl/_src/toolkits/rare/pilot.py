"""Adapting in a pilot run, and replaying its choices in the other runs.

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
    """A kernel's tuning at one stage. `learning` is true in the pilot run, and false in a run that replays it."""

    learning: Array
    tuning: Any
    turn: Array
    """The total number of kernel steps, over all stages so far, at which this stage ends."""


class PilotSchedule(NamedTuple):
    """The levels, numbers of steps and tunings that a run chose. The arrays have an entry for each stage."""

    learning: Array
    length: Array
    levels: Array
    turns: Array
    tunings: Any


class ReplayedSchedule(Schedule):
    own: Schedule
    pilot: PilotSchedule

    @property
    def first(self) -> Any:
        return self.own.first

    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        def chosen() -> Array:
            return self.own.following(stage, level, weights, log_ratios).astype(level.dtype)

        return lax.cond(self.pilot.learning, chosen, lambda: self.pilot.levels[stage + 1])

    def progress(self, stage: Any, level: Any) -> Any:
        return self.own.progress(stage, level)


@dataclasses.dataclass(frozen=True)
class ReplayedKernel(Kernel):
    """A kernel whose tuning is a `StageTuning`."""

    own: Kernel

    def _inner(self, stage: Stage) -> Stage:
        return stage.tuned(stage.tuning and stage.tuning.tuning)

    def _learnt(self, recorded: StageTuning, tuning: Any) -> StageTuning:
        return recorded._replace(tuning=either(recorded.learning, tuning, recorded.tuning))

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
