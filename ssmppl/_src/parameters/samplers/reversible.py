"""Reversible jump MCMC (Green, 1995): the kernels of `ssmppl.smc` in the MCMC driver."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ssmppl import smc
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import host_generator, substream
from ssmppl._src.parameters.adaptation import FROZEN
from ssmppl._src.parameters.samplers import chain
from ssmppl._src.parameters.samplers.base import Job
from ssmppl._src.parameters.samplers.chain import Point, Record, Stats, Tuning
from ssmppl._src.parameters.samplers.driver import MCMC, ChainStream
from ssmppl._src.parameters.samplers.population import draws_of, tuned_filter
from ssmppl._src.parameters.samplers.rounds import Chains
from ssmppl._src.parameters.smc.moves import require
from ssmppl._src.parameters.smc.posteriors import Scores, Tempered
from ssmppl._src.parameters.smc.running import SamplerLoop
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter

_PILOT_PARTICLES = 256


@dataclasses.dataclass(frozen=True)
class JumpKernel(chain.ChainKernel):
    """A point's `latent` holds the kernel's own tuning, and how many steps it has taken."""

    kernel: smc.Kernel

    def step(self, target: Target, tuning: Tuning, point: Point, stream: Stream) -> tuple[Point, Stats]:
        sequence, one, (own, turn) = Tempered(target), jnp.ones((), float), point.latent
        old = smc.Particle(
            target.parameters.split(point.position), Scores(point.log_prior, point.log_likelihood, point.seed)
        )
        new, trial = self.kernel.step(smc.Stage(sequence, one, one, turn, one, own), old, smc.Chance(stream))
        point = point._replace(
            position=sequence.position(new.value),
            log_prior=new.memo.log_prior,
            log_likelihood=new.memo.log_likelihood,
            seed=new.memo.seed,
            latent=(own, turn + 1),
        )
        return point, Stats(trial.acceptance, jnp.array(False), jnp.array(False), jnp.ones((), jnp.int32))


@dataclasses.dataclass(frozen=True)
class ReversibleJump(MCMC):
    """For models with collections or discrete parameters. `kernel` is an `smc.Kernel`, chosen if it is left out.

    A small tempered SMC run gives the chains their starts, and the kernel its scales, which then stay fixed.
    """

    thin: int = dataclasses.field(default=20, kw_only=True)
    kernel: smc.Kernel | None = dataclasses.field(default=None, kw_only=True)
    jumps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.thin is None:
            raise MethodError("samplers.ReversibleJump() cannot choose thin. Give it a number.")
        if self.kernel is not None:
            require(smc.Kernel, self.kernel, "kernel")

    def needs_starts(self, method: Filter) -> bool:
        return False

    def default_warmup(self, size: int) -> int:
        return 5000

    def chain_kernel(self, target: Target) -> JumpKernel:
        return JumpKernel(self.kernel or Tempered(target).kernel)

    def _begin(self, job: Job) -> Chains:
        sequence = Tempered(*tuned_filter(job))
        stream = substream(job.stream, ChainStream.STARTS)
        kernel = self.chain_kernel(sequence.target)
        settings = smc.Settings(_PILOT_PARTICLES, kernel=kernel.kernel, steps=20, resample_below=1.0)
        pilot = SamplerLoop(settings, sequence, sequence.schedule).finish(stream).population
        if pilot.log_evidence == -np.inf:
            raise MethodError(
                f"The likelihood was zero at all {_PILOT_PARTICLES} draws from the prior. Narrow the priors."
            )
        found, latent = draws_of(sequence, pilot), (pilot.kernel_tuning, np.zeros_like(pilot.steps))
        chosen = host_generator(stream).permutation(max(job.chains, _PILOT_PARTICLES))[: job.chains] % _PILOT_PARTICLES
        points = [
            jax.tree.map(
                np.asarray, Point(*start[:3], np.zeros_like(start.position), jnp.array(False), latent, start.seed)
            )
            for start in map(found.take, chosen)
        ]
        return Chains(kernel, sequence.target, Tuning(0.0, 0.0, 0.0, 0.0), points, sequence.noise, job.checkpoint)

    def _window(self, chains: Chains, window: int, length: int, stream: Stream, bar: Any) -> Record:
        return chains.run(f"window {window}", FROZEN, stream, length, 1, bar)
