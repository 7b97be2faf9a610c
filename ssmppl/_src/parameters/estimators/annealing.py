"""A global maximum by annealing replicated latents: with a population, or with one chain."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl import smc
from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.core.runtime import substream
from ssmppl._src.lowering.parameters import Parameters, improper
from ssmppl._src.parameters import adaptation
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation
from ssmppl._src.parameters.estimators.conditionals import Completed, Conditionals
from ssmppl._src.parameters.estimators.quasi_newton import QuasiNewton
from ssmppl._src.parameters.estimators.replicated import Collapsed, Renew, Replicated
from ssmppl._src.parameters.estimators.surface import Surface
from ssmppl._src.parameters.smc.running import SamplerLoop
from ssmppl._src.plan.scales import step_scales
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter

_TRACED = 200
_SETUP, _SAMPLER, _ESTIMATE, _POLISH = range(4)
"""The children of an optimisation run's stream."""


class _ByWholeLevels(smc.Adaptive):
    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        whole = jnp.minimum(jnp.floor(level) + 1, self.end)
        return jnp.minimum(
            super().following(stage, level, weights, lambda higher: log_ratios(jnp.minimum(higher, whole))), whole
        )


@dataclasses.dataclass(frozen=True)
class _AdaptiveWalk(smc.Proposal):
    """Robust adaptive Metropolis (Vihola, 2012) for one chain, in steps that shrink as the level rises."""

    adapting: int
    """The number of steps after which it stops adapting, so that the last draw follows its target distribution."""

    def tune(self, stage: smc.Stage, particles: smc.Particle, weights: Array) -> Array:
        sequence: Any = stage.sequence
        return jnp.diag(sequence.scales).astype(float) if stage.tuning is None else stage.tuning

    def propose(self, stage: smc.Stage, value: Any, chance: smc.Chance) -> smc.Proposed:
        noise = chance.stream().normal(value["position"].shape)
        position = value["position"] + stage.tuning @ noise / jnp.sqrt(jnp.maximum(stage.after, 1.0))
        return smc.Proposed(value | {"position": position}, jnp.zeros(()), noise)

    def adapt(self, stage: smc.Stage, trials: smc.Trial) -> Array:
        noise, size = trials.detail[0], len(stage.tuning)
        gain = jnp.minimum(1.0, size * adaptation.gain(stage.turn, decay=0.5)) * (stage.turn < self.adapting)
        return adaptation.reshaped(stage.tuning, noise, adaptation.log_step_change(gain, trials.acceptance[0], 0.2))


def _summary(sequence: Collapsed, population: smc.Population) -> tuple[Array, Array]:
    objectives = jax.vmap(lambda particle: sequence.objective(population.level, particle))(population.particles)
    return population.mean((population.particles.value["position"], objectives))


@dataclasses.dataclass(frozen=True)
class _Annealing(Estimator):
    _: dataclasses.KW_ONLY
    power: int | None = None
    """The last level: 64 if left out, or 8 with a particle filter, whose cost grows with it."""
    levels: Sequence[float] | None = None
    """All the levels, in place of `power`. Whole levels are put in between where the method needs them.

    With `conditionals`, a level above 1 is rounded up.
    """
    conditionals: Conditionals | None = None
    polish: bool = True
    """With an exact likelihood, go on from the estimate to the nearest maximum by quasi-Newton steps."""
    takes_prior: ClassVar[bool] = True
    remedy: ClassVar[str] = "Raise power, or give its filter more particles."

    def __post_init__(self) -> None:
        if self.power is not None:
            require_count("power", self.power)
        if self.conditionals is not None and not isinstance(self.conditionals, Conditionals):
            raise MethodError(f"conditionals must be an estimators.Conditionals, not {self.conditionals!r}.")
        if self.levels is not None:
            levels = smc.Levels(self.levels).levels
            if self.power is not None or levels[0] <= 0 or levels[-1] < 1:
                raise MethodError("levels must rise from above 0 to at least 1, and cannot be given with power.")
            object.__setattr__(self, "levels", tuple(levels.tolist()))

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        if self.conditionals is not None and (method.accuracy != "exact" or parameters.units):
            return "conditionals need one series with an exact likelihood. Leave them out"
        return None

    def tolerance(self, method: Filter) -> float | None:
        return None if self.polish and not method.random else 0.3

    def _last(self, method: Filter) -> float:
        return self.levels[-1] if self.levels else self.power or (8 if method.random else 64)

    def _schedule(self, method: Filter, levels: Any) -> smc.Schedule:
        if self.conditionals is not None:
            # A fractional replicate favours parameters that leave the latents vague. Above level 1 that undoes the
            # search: with the thesis's fractional levels, a mixture's components merge again.
            levels = np.where(
                np.less(levels, 1) & (self.conditionals.log_integral is not None), levels, np.ceil(levels)
            )
        missing: Any = np.setdiff1d(np.arange(1, math.floor(levels[-1]) + 1), levels) if method.random else []
        return smc.Levels(np.sort(np.r_[0.0, levels, missing]))

    def _sequence(self, target: Target, start: np.ndarray | None, stream: Stream) -> Collapsed:
        scales = None if start is None else 0.1 * step_scales(target, start, substream(stream, SPARE))
        most = math.ceil(self._last(target.filter))
        if self.conditionals is not None:
            return Completed(target, start, scales, most, self.conditionals)
        return (
            Replicated(target, start, scales, most, stream)
            if target.filter.random
            else Collapsed(target, start, scales)
        )

    def _kernel(self, method: Filter, proposal: smc.Proposal) -> smc.Kernel:
        return self.conditionals or (
            smc.Cycle((smc.Metropolis(proposal), Renew())) if method.random else smc.Metropolis(proposal)
        )

    @abc.abstractmethod
    def _loop(self, target: Target, start: np.ndarray, stream: Stream) -> SamplerLoop: ...

    def _estimate(self, loop: SamplerLoop, last: smc.Population, target: Target, stream: Stream) -> np.ndarray:
        return last.particles.value["position"][0]

    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Optimisation:
        loop = self._loop(target, start, substream(stream, _SETUP))
        last, history = loop.finish(substream(stream, _SAMPLER))
        if self.conditionals is not None and last.log_evidence > -np.inf and history.acceptance[1:].mean() < 0.1:
            raise MethodError("Nearly all that the conditionals draw is NaN or outside the prior's range. Check them.")
        position = self._estimate(loop, last, target, substream(stream, _ESTIMATE))
        if self.polish and not target.filter.random:
            position = QuasiNewton().climb(target, position, substream(stream, _POLISH)).position
        shown = np.unique(np.linspace(0, len(history.level) - 1, _TRACED).round().astype(int))
        positions, objectives = (np.asarray(part[shown], float) for part in history.observed)
        return Optimisation(position, positions, objectives)


@dataclasses.dataclass(frozen=True)
class Annealed(_Annealing):
    """An SMC sampler from the prior to the likelihood's highest peak (Johansen, 2006, algorithms 4.2 and 4.3).

    Left out, the levels each keep the effective sample size at 60% of the particles, and `steps` is as many as the
    kernel needs for the particles to mostly forget their start. The `estimate` is the particles' "mean", or the "best"
    of them where several peaks are equally high; None takes whichever is higher. A start is used only to choose the
    filter.
    """

    _: dataclasses.KW_ONLY
    particles: int | None = None
    """512 if left out, or 64 with a particle filter."""
    steps: int | None = None
    estimate: str | None = None
    from_start: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("particles", 2), ("steps", 1)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if self.estimate not in (None, "mean", "best"):
            raise MethodError(f'estimate must be "mean", "best" or None, not {self.estimate!r}.')

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        if site := improper(parameters.graph, parameters.fixed):
            return f"it begins with draws from the prior, and that of {site} is improper"
        return super().refusal(parameters, method)

    def _loop(self, target: Target, start: np.ndarray, stream: Stream) -> SamplerLoop:
        method, last = target.filter, self._last(target.filter)
        schedule: smc.Schedule = (_ByWholeLevels if method.random else smc.Adaptive)(0.0, last, 0.6)
        if self.levels or self.conditionals:
            gentle: Any = np.geomspace(0.01, 1, 20)[:-1] if self.conditionals and self.conditionals.log_integral else []
            schedule = self._schedule(method, self.levels or np.r_[gentle, np.arange(1, last + 1)])
        # Every step with a particle filter is expensive, and the estimate needs only particles that differ.
        steps = self.steps or (2 if method.random else None)
        particles = self.particles or (64 if method.random else 512)
        settings = smc.Settings(particles, kernel=self._kernel(method, smc.Gaussian()), steps=steps, resample_below=0.7)
        return SamplerLoop(settings, self._sequence(target, None, stream), schedule, _summary)

    def _estimate(self, loop: SamplerLoop, last: smc.Population, target: Target, stream: Stream) -> np.ndarray:
        weights, positions, memo = np.exp(last.log_weights), last.particles.value["position"], last.particles.memo
        objectives = memo.log_likelihood.reshape(len(weights), -1).mean(1) + memo.log_penalty
        found = {"mean": weights @ positions, "best": positions[np.argmax(np.where(weights > 0, objectives, -np.inf))]}
        if self.estimate is not None:
            return found[self.estimate]
        mean, best = (Surface(target, stream).log_likelihood(position) for position in found.values())
        return found[
            "best"
            if best.value - mean.value > 2 * math.hypot(mean.error, best.error) or mean.value == -np.inf
            else "mean"
        ]


@dataclasses.dataclass(frozen=True)
class SAME(_Annealing):
    """State augmentation for marginal estimation (Doucet, Godsill and Robert, 2002): one chain on the same targets.

    The whole levels rise evenly over the `iterations`, 2000 if left out. Given `levels`, there is one iteration at
    each. The estimate is the last draw, whose log-likelihood lies about parameters / (2 power) below a peak, and one
    chain may stay by a lower peak.
    """

    _: dataclasses.KW_ONLY
    iterations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.iterations is not None:
            require_count("iterations", self.iterations)
            if self.levels is not None:
                raise MethodError("There is one iteration for each of the levels. Leave out iterations.")

    def _loop(self, target: Target, start: np.ndarray, stream: Stream) -> SamplerLoop:
        method, count = target.filter, self.iterations or 2000
        rising = np.arange(1, count + 1) * self._last(method) / count
        settings = smc.Settings(
            1, kernel=self._kernel(method, _AdaptiveWalk(len(self.levels or rising) * 3 // 4)), resample_below=0.0
        )
        schedule = self._schedule(method, np.ceil(self.levels or rising))
        return SamplerLoop(settings, self._sequence(target, np.asarray(start, float), stream), schedule, _summary)
