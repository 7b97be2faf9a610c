"""Subset simulation (Au and Beck, 2001): an SMC sampler over whole paths, whose targets are the model given V >= l.

The level l of the score V rises to the threshold, and the estimate is the product of the fractions that reach each
level. Only the order of the scores matters, so a heavy tail is no harder than a light one. A soft constraint weights
paths by about exp(a V), and under a heavy tail that target jumps from ordinary paths to the event with nothing in
between.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.errors import require_probability
from ssmppl._src.parameters.smc.loop import Population, Settings
from ssmppl._src.parameters.smc.moves import Metropolis, Stage, Stay
from ssmppl._src.parameters.smc.schedules import Schedule
from ssmppl._src.parameters.smc.sequence import Particle
from ssmppl._src.toolkits.rare.event import Event
from ssmppl._src.toolkits.rare.moves import Refresh
from ssmppl._src.toolkits.rare.noise import NoiseLayout
from ssmppl._src.toolkits.rare.pilot import ReplayedKernel
from ssmppl._src.toolkits.rare.sampler import Constraint, OverPaths


class _HardConstraint(Constraint):
    first_level: ClassVar[float] = -jnp.inf

    def log_constraint(self, level: Array, score: Array) -> Array:
        return jnp.where(score >= level, 0.0, -jnp.inf)


class _ByQuantile(Schedule):
    """The next level is the least score above those of the worst 1 - `keep` of the paths, so that ties go together."""

    scores: Array
    threshold: Array
    keep: Any

    @property
    def first(self) -> Any:
        return -jnp.inf

    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        cut = jnp.quantile(self.scores, 1 - self.keep, method="lower")
        above = jnp.min(self.scores, where=self.scores > cut, initial=jnp.inf)
        return jnp.minimum(jnp.where(jnp.any(self.scores > cut), above, cut), self.threshold)

    def progress(self, stage: Any, level: Any) -> Any:
        return 1.0 * (level >= self.threshold)


@dataclasses.dataclass(frozen=True)
class _RefreshRanks(Refresh):
    def travelled(self, stage: Stage, start: Particle, now: Particle, weights: Array) -> Array:
        """Measures decorrelation on the scores' ranks, so that a few large scores cannot dominate the variance."""
        order = jnp.sort(start.memo.score)

        def ranked(particle: Particle) -> Particle:
            ranks = sum(jnp.searchsorted(order, particle.memo.score, side) for side in ("left", "right"))
            return particle._replace(memo=particle.memo._replace(score=jnp.asarray(ranks, float)))

        return super().travelled(stage, ranked(start), ranked(now), weights)


@dataclasses.dataclass(frozen=True)
class SubsetSimulation(OverPaths):
    """Subset simulation (Au and Beck, 2001), for any event on paths of a fixed length, with light or heavy tails.

    It also estimates the score's density. A pilot run makes the choices that the other runs repeat, so that they are
    unbiased: a fraction `keep` of the paths reaches each level, and they then move by `rare.Refresh()` until their
    scores have decorrelated, or for `steps` steps.
    """

    keep: float = 0.25
    steps: int | None = None
    nested: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_probability("keep", self.keep)
        self.settings()

    def settings(self) -> Settings:
        return Settings(
            self.particles, Stay(), ReplayedKernel(Metropolis(_RefreshRanks())), self.steps, 1.0, "stratified"
        )

    def sequence(self, event: Event) -> Constraint:
        return _HardConstraint(event, NoiseLayout(event))

    def schedule(self, event: Event, now: Population) -> Schedule:
        return _ByQuantile(now.particles.memo.score, event.threshold, self.keep)

    def short(self, event: Event, now: Population) -> Any:
        return now.level < event.threshold
