"""The base of the SMC samplers: each chain is one run of the loop in `ssmppl.smc`."""

import abc
import dataclasses
import enum
import math
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel, workers
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import host_generator, substream, to_numpy
from ssmppl._src.lowering.gaussian import migrated
from ssmppl._src.parameters.samplers.base import Job, PosteriorSampler, Sampled
from ssmppl._src.parameters.samplers.particle_count import tune_particles
from ssmppl._src.parameters.smc.execution import OnHost
from ssmppl._src.parameters.smc.growing import Growing
from ssmppl._src.parameters.smc.loop import Population, first_population
from ssmppl._src.parameters.smc.moves import Kernel, Move, Stay, require
from ssmppl._src.parameters.smc.posteriors import ModelSequence
from ssmppl._src.parameters.smc.running import History, SamplerLoop, unfinished
from ssmppl._src.plan.memory import require_room
from ssmppl._src.plan.search import prior_positions
from ssmppl._src.plan.target import Target, evaluate
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.static import Static

_PRIOR_DRAWS = 16384


class PopulationStream(enum.IntEnum):
    """The children of an SMC sampler's random stream."""

    FILTER_TUNING = 0
    CHAINS = 1
    TUNING_POSITION = 2
    FILTER_GROWTH = 3
    FIXED_DENSITY = 4


class KeptDraws(NamedTuple):
    position: Any
    log_prior: Any
    log_likelihood: Any
    seed: Any

    def take(self, index: Any) -> "KeptDraws":
        return jax.tree.map(lambda column: column[index], self)


class PopulationRun(NamedTuple):
    population: Population
    kept: KeptDraws
    """The draws so far from the populations at the last level, concatenated."""
    stages: Any
    """The number of stages that it took to reach that level."""
    fewest: Any
    """The smallest effective sample size at any stage."""
    history: Any = None
    """The history of this call's stages, if the loop has an observer."""

    @staticmethod
    def at(sequence: ModelSequence, population: Population) -> "PopulationRun":
        return PopulationRun(population, draws_of(sequence, population).take(slice(0)), 0, population.effective_size)

    def recording(self, loop: SamplerLoop, history: History) -> "PopulationRun":
        if loop.observer is None:
            return self
        earlier = [] if self.history is None else [self.history]
        return self._replace(history=jax.tree.map(lambda *parts: np.concatenate(parts), *earlier, history))


@program
def _positions(sequence: ModelSequence, values: Any) -> Array:
    return jax.vmap(sequence.position)(values)


def draws_of(sequence: ModelSequence, population: Population) -> KeptDraws:
    return KeptDraws(np.array(_positions(sequence, population.particles.value)), *population.particles.memo[:3])


def tuned_filter(job: Job) -> tuple[Target, float]:
    """The target with enough particles in its filter, and the variance of its log-likelihood estimate."""
    if not job.target.filter.random:
        return job.target, 0.0
    if job.starts:
        position = max(job.starts, key=lambda start: start.log_density).position
    else:
        stream = substream(job.stream, PopulationStream.TUNING_POSITION)
        tried = np.asarray(prior_positions(job.target.parameters, stream, 128)[0])
        position = tried[np.argmax([evaluate(job.target, one, stream, i).sum() for i, one in enumerate(tried)])]
    return tune_particles(job.target, position[None], substream(job.stream, PopulationStream.FILTER_TUNING))


def _log_prior_of_fixed(job: Job) -> float:
    """The log marginal prior density of the fixed values.

    The targets' normalising constants include it, whereas the evidence is conditional on those values.
    """
    if not job.target.parameters.conditioned:
        return 0.0
    logs = np.asarray(
        prior_positions(job.target.parameters, substream(job.stream, PopulationStream.FIXED_DENSITY), _PRIOR_DRAWS)[1],
        float,
    )
    return float(logsumexp(np.nan_to_num(logs, nan=-np.inf)) - math.log(_PRIOR_DRAWS))


@dataclasses.dataclass(frozen=True)
class Particles(PosteriorSampler):
    """Each chain is an independent run with `particles` parameter values, so the evidence has a standard error.

    After reweighting, `kernel` moves each particle `steps` times. Left out, the kernel suits the parameters,
    and the steps go on until the particles have mostly forgotten their start. `move` replaces plain reweighting.
    """

    filter: Filter | None = dataclasses.field(default=None, kw_only=True)
    particles: int = 512
    steps: int | None = dataclasses.field(default=None, kw_only=True)
    kernel: Kernel | None = dataclasses.field(default=None, kw_only=True)
    move: Move | None = dataclasses.field(default=None, kw_only=True)
    jumps: ClassVar[bool] = True
    draws_afresh: ClassVar[bool] = False
    """Whether draws beyond the number of particles come from further stages at the last level, and not from repeats."""

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 8)
        if self.steps is not None:
            require_count("steps", self.steps)
        require(Move, self.move or Stay(), "move")
        if self.kernel is not None:
            require(Kernel, self.kernel, "kernel")

    def needs_starts(self, method: Filter) -> bool:
        return method.random

    @abc.abstractmethod
    def loop(self, job: Job) -> SamplerLoop: ...

    def _options(self, sequence: ModelSequence) -> dict[str, Any]:
        kernel, move = self.kernel or sequence.kernel, self.move or Stay()
        return {"particles": int(self.particles), "move": move, "kernel": kernel, "steps": self.steps}

    def _shares_particles(self, target: Target) -> bool:
        """Whether a population is divided among workers. Rounding depends on this, so it must not vary by machine."""
        return target.mesh is not None or not isinstance(target.filter, Static)

    def _begin(self, job: Job, loop: Any, streams: list[Stream]) -> tuple[SamplerLoop, list[PopulationRun]]:
        like = first_population.eval_shape(loop.settings, loop.sequence, loop.schedule.first, streams[0])
        require_room({"the sampler's particles": 3.0 * job.chains * sum(x.size for x in jax.tree.leaves(like))})
        begun = in_parallel(loop.begin, streams)
        return loop, [PopulationRun.at(loop.sequence, own.population).recording(loop, own.history) for own in begun]

    def _memory(self, job: Job, loop: Any) -> Any:
        """What `_between` keeps from one call to the next."""
        return None

    def _between(
        self, job: Job, loop: SamplerLoop, chains: list[PopulationRun], memory: Any
    ) -> tuple[SamplerLoop, list[PopulationRun], Any]:
        """A hook that may change the loop between chunks of stages."""
        return loop, chains, memory

    def _onward(self, job: Job, loop: Any, chain: PopulationRun, stream: Stream) -> PopulationRun:
        population = chain.population
        if len(chain.kept.position) or unfinished(loop.schedule, population):
            population, history = loop.next_chunk(population, stream)
            chain = chain._replace(fewest=np.minimum(chain.fewest, history.effective_size.min())).recording(
                loop, history
            )
        if population.log_evidence == -np.inf:
            where = "draws from the prior" if population.stage <= 1 else f"particles at the level {population.level:g}"
            raise MethodError(
                f"The likelihood was zero at all {self.particles} {where}. Narrow the priors, raise the particles, "
                "or use samplers.PMMH(), which searches for a start."
            )
        if unfinished(loop.schedule, population):
            return chain._replace(population=population)
        found = draws_of(loop.sequence, population)
        if not self.draws_afresh:
            points = (np.arange(job.draws) + host_generator(stream).uniform()) / job.draws
            sums = np.cumsum(np.exp(population.log_weights), dtype=float)
            found = found.take(np.searchsorted(sums / sums[-1], points))
        kept = jax.tree.map(lambda *parts: np.concatenate(parts), chain.kept, found)
        stages = chain.stages if len(chain.kept.position) else population.stage
        return chain._replace(population=population, kept=kept, stages=stages)

    def _chosen(self, kept: KeptDraws, count: int, stream: Stream) -> KeptDraws:
        if not self.draws_afresh:
            return kept
        # Resampling leaves particles with a common ancestor side by side. That order is kept so that the effective
        # sample size reflects their correlation.
        chosen = np.sort(host_generator(stream).permutation(len(kept.position))[:count])
        return kept.take(chosen[np.argsort(chosen % self.particles, kind="stable")])

    def sample(self, job: Job) -> Sampled:
        shared = OnHost()
        streams = [substream(job.stream, PopulationStream.CHAINS, chain) for chain in range(job.chains)]
        loop = self.loop(job)
        loop = dataclasses.replace(loop, shared=shared if self._shares_particles(job.target) else None)
        loop, chains = self._begin(job, loop, streams)
        chains, memory = migrated(job.checkpoint.restore("populations", (chains, self._memory(job, loop))))

        def onward(index: int) -> PopulationRun:
            return self._onward(job, loop, chains[index], streams[index])

        with phase("sampling", job.chains) as bar:
            while True:
                loop, chains, memory = self._between(job, loop, chains, memory)
                if not (active := [index for index, own in enumerate(chains) if len(own.kept.position) < job.draws]):
                    return self._sampled(job, loop, chains, streams, memory)
                # With fewer populations than workers, it is each one's particles that are divided among them.
                in_turn = loop.shared is not None and len(active) < workers()
                found = list(map(onward, active)) if in_turn else in_parallel(onward, active, shared.stop.set)
                for index, chain in zip(active, found, strict=True):
                    chains[index] = to_numpy(chain)
                job.checkpoint.record("populations", (chains, memory))
                done = sum(loop.schedule.progress(own.population.stage, own.population.level) for own in chains)
                bar.update(min(float(done), job.chains) - bar.n)

    def _sampled(self, job: Job, loop: Any, chains: list[PopulationRun], streams: list[Stream], memory: Any) -> Sampled:
        drawn = [self._chosen(own.kept, job.draws, stream) for own, stream in zip(chains, streams, strict=True)]
        points, last = jax.tree.map(lambda *columns: np.stack(columns), *drawn), [own.population for own in chains]
        stats = {
            "lp": points.log_prior + points.log_likelihood,
            "data_log_likelihood": points.log_likelihood,
            "acceptance_rate": np.repeat([[own.acceptance] for own in last], job.draws, axis=1),
        }
        tuning = {
            "stages": int(max(own.stages for own in chains)),
            "steps": int(max(own.steps for own in last)),
            "stalled": any(own.stalled for own in last),
            "least_effective_size": (fewest := float(min(own.fewest for own in chains))),
            "collapsed": fewest < min(job.target.size + 4, self.particles / 8),
            "log_likelihood_sd": math.sqrt(loop.sequence.noise),
        }
        log_given = _log_prior_of_fixed(job)
        if loop.sequence.differentiable:
            tuning["log_path_evidence"] = float(np.mean([own.log_path_evidence for own in last])) - log_given
        evidence = np.array([own.log_evidence for own in last], float) - log_given
        state = (last, memory, [own.history for own in chains]) if isinstance(loop.sequence, Growing) else None
        return Sampled(points.position, stats, loop.sequence.target.filter, tuning, evidence, points.seed, state)
