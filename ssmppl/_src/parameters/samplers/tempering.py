"""SMC samplers that temper the likelihood: the targets are prior * likelihood^temperature."""

import dataclasses
from typing import ClassVar

import numpy as np

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.parameters.samplers.base import Job
from ssmppl._src.parameters.samplers.population import Particles, tuned_filter
from ssmppl._src.parameters.smc.loop import Settings
from ssmppl._src.parameters.smc.posteriors import Tempered
from ssmppl._src.parameters.smc.proposals import Gaussian, Importance, Marginal
from ssmppl._src.parameters.smc.running import SamplerLoop
from ssmppl._src.parameters.smc.schedules import Adaptive, Levels, Schedule


def _ladder(temperatures: int | tuple[float, ...]) -> Schedule:
    if np.ndim(temperatures) == 0:
        require_count("temperatures", temperatures)
        # The mean log-likelihood changes fastest near 0 (Friel and Pettitt, 2008).
        return Levels(np.linspace(0, 1, np.add(temperatures, 1)) ** 4)
    if np.ravel(temperatures)[-1:].tolist() != [1]:
        raise MethodError("The temperatures must rise to exactly 1.")
    return Levels(np.append(0.0, temperatures))


@dataclasses.dataclass(frozen=True)
class SMC(Particles):
    """The tempered SMC sampler (Del Moral, Doucet and Jasra, 2006).

    Each stage raises the temperature until the effective sample size falls to a fraction `keep` of the particles, and
    then resamples and moves them. Left out, `keep` is 0.6. `temperatures`, a number of them or a list, fixes them in
    advance instead.
    """

    keep: float | None = dataclasses.field(default=None, kw_only=True)
    temperatures: int | tuple[float, ...] | None = dataclasses.field(default=None, kw_only=True)
    draws_afresh: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.temperatures is not None and np.ndim(self.temperatures):
            object.__setattr__(self, "temperatures", tuple(np.ravel(self.temperatures).tolist()))
        if self.keep is not None and self.temperatures is not None:
            raise MethodError("keep chooses the temperatures, so it needs temperatures=None.")
        self._schedule()

    def _schedule(self) -> Schedule:
        if self.temperatures is not None:
            return _ladder(self.temperatures)
        return Adaptive() if self.keep is None else Adaptive(keep=self.keep)

    def _settings(self, sequence: Tempered) -> Settings:
        return Settings(**self._options(sequence), resample_below=1.0)

    def loop(self, job: Job) -> SamplerLoop:
        sequence = Tempered(*tuned_filter(job))
        return SamplerLoop(self._settings(sequence), sequence, self._schedule())


@dataclasses.dataclass(frozen=True)
class WasteFree(SMC):
    """Waste-free SMC (Dau and Chopin, 2022): a few ancestors each move `steps` times, and every state is kept."""

    particles: int = 8192
    steps: int = dataclasses.field(default=63, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps)
        if self.particles % (self.steps + 1):
            raise MethodError(f"particles must be a multiple of steps + 1 = {self.steps + 1}, not {self.particles}.")

    def _settings(self, sequence: Tempered) -> Settings:
        return Settings(**self._options(sequence), resample_below=1.0, waste_free=True)


@dataclasses.dataclass(frozen=True)
class AIS(SMC):
    """Annealed importance sampling (Neal, 2001): the particles are never resampled until the draws are taken."""

    steps: int | None = dataclasses.field(default=2, kw_only=True)
    temperatures: int | tuple[float, ...] | None = dataclasses.field(default=256, kw_only=True)
    draws_afresh: ClassVar[bool] = False

    def _settings(self, sequence: Tempered) -> Settings:
        return Settings(**self._options(sequence), resample_below=0.0)


@dataclasses.dataclass(frozen=True)
class PMC(SMC):
    """Population Monte Carlo (Cappé, Guillin, Marin and Robert, 2004): importance sampling, with no rejection.

    Each particle is drawn around an earlier one or around their mean. Tempering leads it to the posterior, since
    draws from a vague prior would leave one survivor. With `marginal`, a weight has the whole population's proposal
    in its denominator, which costs O(N^2) and has less variance.
    """

    particles: int = 2048
    marginal: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps is not None and self.kernel is None:
            raise MethodError("steps is for a kernel, and samplers.PMC() has none unless kernel= gives one.")
        if self.marginal and self.move is not None:
            raise MethodError("marginal is for the default move. For your own, give move=smc.Marginal(proposal).")

    def _settings(self, sequence: Tempered) -> Settings:
        move = self.move or (Marginal if self.marginal else Importance)(Gaussian(0.5, 0.7))
        return Settings(int(self.particles), move, self.kernel, self.steps, resample_below=1.0)
