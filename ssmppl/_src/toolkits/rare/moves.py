"""Moves for `rare.Sampler`, whose particle is the vector of standard normals that drives a path."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.parameters.smc.candidates import Candidates, Line
from ssmppl._src.parameters.smc.moves import Proposal, Proposed, Stage, Trial
from ssmppl._src.parameters.smc.randomness import Chance
from ssmppl._src.parameters.smc.sequence import Particle
from ssmppl._src.states.filters.loop import weighted_mean

_ACCEPTANCE = 0.35


class Nudge(NamedTuple):
    """The tuning of the preconditioned Crank-Nicolson step of `Refresh`."""

    center: Array
    log_step: Array


@dataclasses.dataclass(frozen=True)
class Refresh(Proposal):
    """A fraction `nudges` of the proposals move every normal a little. The rest redraw a block of random length.

    With m the particles' mean and e standard normal, a nudge is the preconditioned Crank-Nicolson step
    u' = m + sqrt(1 - s^2) (u - m) + s e (Cotter, Roberts, Stuart and White, 2013). The `step` s is tuned if left out.
    """

    nudges: float = 0.6
    step: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.nudges < 1:
            raise MethodError(f"nudges is a fraction of the proposals, at least 0 and below 1, not {self.nudges}.")
        if self.step is not None and not 0 < self.step <= 1:
            raise MethodError(f"step must be above 0 and at most 1, not {self.step}.")

    def tune(self, stage: Stage, particles: Particle, weights: Array) -> Nudge:
        sequence: Any = stage.sequence
        mean = sequence.layout.smooth * weighted_mean(weights, particles.value)
        # With many normals the mean is mostly noise, so it is shrunk by what noise alone would give.
        noise = 2 * sequence.layout.smooth.sum() * jnp.sum(weights**2)
        log_step = jnp.asarray(math.log(self.step or 0.6), float) if stage.tuning is None else stage.tuning.log_step
        return Nudge(mean * jnp.maximum(1 - noise / (jnp.sum(mean**2) + 1e-30), 0.0), log_step)

    def adapt(self, stage: Stage, trials: Trial) -> Nudge:
        acceptance_error = jnp.sum((trials.acceptance - _ACCEPTANCE) * trials.detail) / (jnp.sum(trials.detail) + 1)
        return (
            stage.tuning
            if self.step
            else stage.tuning._replace(log_step=jnp.clip(stage.tuning.log_step + acceptance_error, -12.0, 0.0))
        )

    def propose(self, stage: Stage, value: Array, chance: Chance) -> Proposed:
        sequence: Any = stage.sequence
        size, smooth, fresh = len(value), sequence.layout.smooth, chance.stream().normal(value.shape)
        nudging, step = chance.flip(jnp.asarray(self.nudges * smooth.any())), jnp.exp(stage.tuning.log_step)
        first, length = chance.index(size, size), (size + 1.0) ** chance.stream().uniform()
        redrawn = jnp.where((jnp.arange(size) - first) % size + 1 <= length, fresh, value)
        center = nudging * stage.tuning.center
        nudged = center + jnp.sqrt(1 - step**2) * (value - center) + step * fresh
        new = jnp.where(nudging, jnp.where(smooth, nudged, value), redrawn)
        return Proposed(new, jnp.sum((new - center) ** 2 - (value - center) ** 2) / 2, nudging)

    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        """Reaches 1 when the correlation between the scores before and after the moves has fallen to 0.3."""
        first, last = start.memo.score, now.memo.score
        weights = jnp.where(jnp.isfinite(first + last), weights, 0.0)
        variance = weighted_mean(weights, (first - weighted_mean(weights, first) / jnp.sum(weights)) ** 2)
        varied = jnp.max(first, where=weights > 0, initial=-jnp.inf) > jnp.min(
            first, where=weights > 0, initial=jnp.inf
        )
        return jnp.where(varied, weighted_mean(weights, (last - first) ** 2) / (1.4 * variance), 1.0)

    def sweep(self, value: Array) -> int:
        return 4


@dataclasses.dataclass(frozen=True)
class Reflect(Candidates):
    """Choose between one normal and its negative. For a fair coin that is a Gibbs step.

    Successive steps take the normals in turn, or with `in_order=False` at random. `smc.NearOptimal(Reflect())` is the
    Gibbs move of Johansen (2006, section 5.3.4), whose printed weights are biased.
    """

    in_order: bool = True

    def line(self, stage: Stage, value: Array, chance: Chance) -> tuple[Line, int, bool]:
        site = stage.turn % len(value) if self.in_order else chance.index(len(value), len(value))
        return lambda offset: jnp.where((jnp.arange(len(value)) == site) & (offset == 1), -value, value), 1, True

    def sweep(self, value: Array) -> int:
        return len(value)
