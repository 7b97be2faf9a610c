"""The driver of every MCMC sampler: warm-up in windows, then sampling with the tuning frozen."""

import abc
import dataclasses
import enum
import math
from typing import Any

import jax
import numpy as np

from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import substream
from ssmppl._src.parameters import adaptation
from ssmppl._src.parameters.adaptation import FROZEN, Adaptation
from ssmppl._src.parameters.samplers.base import Job, PosteriorSampler, Sampled
from ssmppl._src.parameters.samplers.chain import ChainKernel, Record, Tuning
from ssmppl._src.parameters.samplers.cuts import recut, translated
from ssmppl._src.parameters.samplers.particle_count import Tuned, acceptance_ceiling, measure_noise, tune_particles
from ssmppl._src.parameters.samplers.rounds import Chains
from ssmppl._src.plan.cuts import log_slope
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import described
from ssmppl._src.states.filters.particle import ParticleFilter

_ITERATIONS, _RETUNING, _RESTARTS = range(3)
"""The children of a warm-up window's stream."""


class ChainStream(enum.IntEnum):
    """The children of an MCMC sampler's random stream."""

    FILTER_TUNING = 0
    STARTS = 1
    WARMUP = 2
    SAMPLING = 3
    FINAL_NOISE = 4
    LATER_FILTER_TUNING = 5


def _quick(target: Target) -> bool:
    """Whether a filter run is so short that compiling it is much of the wait."""
    steps = target.rows.number.size * target.graph.substeps
    return isinstance(target.filter, ParticleFilter) and target.filter.particles * steps <= 2e4


def first_factor(start: Start, target: Target) -> np.ndarray:
    """The Cholesky factor of a first guess at the covariance. A curvature does not survive the move of a cut."""
    if start.factor is None or target.parameters.circular:
        return np.diag(start.scales)
    return adaptation.factor_of(start.factor @ start.factor.T)


def statistics(record: Record) -> dict[str, np.ndarray]:
    return {
        "lp": record.log_prior + record.log_likelihood,
        "data_log_likelihood": record.log_likelihood,
        "acceptance_rate": record.stats.acceptance,
        "diverging": record.stats.diverging,
        "n_steps": record.stats.evaluations,
    }


def _recut(chains: Chains, record: Record, positions: np.ndarray, phase: str) -> Record:
    """Move the cuts of the circular parameters away from these positions. Gives the record on the new scale."""
    old, chains.target = chains.target.parameters, recut(chains.target, positions, chains.checkpoint, phase)
    new = chains.target.parameters
    chains.points = [point._replace(position=translated(point.position, old, new)) for point in chains.points]
    moved = translated(record.position, old, new)
    change = log_slope(moved[..., old.angles]) - log_slope(record.position[..., old.angles])
    return record._replace(position=moved, log_prior=record.log_prior + change.sum(-1))


@dataclasses.dataclass(frozen=True)
class MCMC(PosteriorSampler):
    """`warmup` is the number of iterations that each chain spends tuning. `thin` is the number of iterations
    for each kept draw. Left out, both are chosen.
    """

    warmup: int | None = dataclasses.field(default=None, kw_only=True)
    thin: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.warmup is not None:
            require_count("warmup", self.warmup, 0)
        if self.thin is not None:
            require_count("thin", self.thin)

    @abc.abstractmethod
    def chain_kernel(self, target: Target) -> ChainKernel: ...

    def default_warmup(self, size: int) -> int:
        return 500 + 100 * size

    def independent_share(self, kernel: ChainKernel) -> float | None:
        """The fraction of proposals that are independence proposals, or None to tune it in warm-up."""
        return 0.0

    def probed(self, target: Target) -> Target:
        """The target, with its `probe` set if the tuning of the filter can reuse the chain's compiled code."""
        return target

    def tune_filter(self, target: Target, positions: np.ndarray, stream: Stream) -> Tuned:
        return Tuned(*tune_particles(target, positions, stream))

    def _begin(self, job: Job) -> Chains:
        positions = np.array([start.position for start in job.starts])
        target = recut(job.target, positions, job.checkpoint, "first cuts")
        positions = translated(positions, job.target.parameters, target.parameters)
        index = int(np.argmax([start.log_density for start in job.starts]))
        best = job.starts[index]._replace(position=positions[index])
        nearby = np.stack([best.position, best.position + best.scales / 2])
        target, noise, correlation = self.tune_filter(
            self.probed(target), nearby, substream(job.stream, ChainStream.FILTER_TUNING)
        )
        target = self.probed(target)
        kernel = self.chain_kernel(target)
        factor = first_factor(best, target)
        tuning = Tuning(best.position, factor, math.log(kernel.first_step(target.size)), 0.0)
        tuning = kernel.fit_proposal(tuning._replace(correlation=correlation), None, noise)
        points = [
            kernel.begin(target, p, substream(job.stream, ChainStream.STARTS, i), None) for i, p in enumerate(positions)
        ]
        return Chains(kernel, target, tuning, points, noise, job.checkpoint)

    def _window(self, chains: Chains, window: int, length: int, stream: Stream, bar: Any) -> Record:
        """Run one warm-up window, and update the tuning from its draws."""
        kernel, size, last = chains.kernel, chains.target.size, window == len(adaptation.WINDOWS) - 1
        nominal = math.log(kernel.first_step(size))
        goal = kernel.acceptance_goal(size) * acceptance_ceiling(chains.noise)
        rule = Adaptation(goal, 1.5 if last else 3.0, nominal - kernel.step_range, nominal + 2.0)
        record = chains.run(f"window {window}", rule, substream(stream, _ITERATIONS), length, 1, bar)
        straggling = adaptation.stragglers(record.log_prior + record.log_likelihood, size)
        if window < 3 and chains.target.parameters.circular:
            record = _recut(chains, record, record.position[~straggling, length // 2 :], f"cuts {window}")
        kept = jax.tree.map(lambda column: column[~straggling], record)
        tuning = chains.tuning._replace(log_step=kept.log_step[:, length // 2 :].mean())
        fraction = self.independent_share(kernel)
        if fraction is None:
            fraction = adaptation.independent_fraction(kept.position, kept.stats.local, tuning.factor)
        chains.history = [*chains.history, kept] if window > 2 else [kept]
        if last:
            chains.tuning = kernel.fit_proposal(tuning, chains.recent(), chains.noise)._replace(independent=fraction)
            return record

        center, factor = adaptation.gaussian_fit(kept.position[:, length // 4 * (window < 2) :], tuning.factor)
        tuning = tuning._replace(
            center=center,
            factor=factor,
            log_step=tuning.log_step if window == len(adaptation.WINDOWS) - 2 else nominal,
            independent=fraction if self.independent_share(kernel) is not None else max(fraction, 0.3),
        )
        chains.tuning = kernel.fit_proposal(tuning, chains.recent() if window > 1 else None, chains.noise)
        origins = np.where(
            straggling, np.resize(np.flatnonzero(~straggling), len(straggling)), np.arange(len(straggling))
        )
        if window in (0, 2):
            tuned = self.tune_filter(chains.target, kept.position[:4, -1], substream(stream, _RETUNING))
            chains.target, chains.noise = tuned.target, tuned.noise
            chains.tuning = chains.tuning._replace(correlation=tuned.correlation)
        chains.points = [
            kernel.begin(
                chains.target, record.position[origin, -1], substream(stream, _RESTARTS, chain), chains.points[origin]
            )
            for chain, origin in enumerate(origins)
        ]
        return record

    def sample(self, job: Job) -> Sampled:
        shared, own = job.target.parameters.blocks
        warmup = self.default_warmup(len(shared) + own.shape[1]) if self.warmup is None else self.warmup
        lengths = [max(round(fraction * warmup), 4) for fraction in adaptation.WINDOWS] if warmup else []
        thin = self.thin or 1
        with phase("warm-up", sum(lengths) * job.chains) as bar:
            chains = self._begin(job)
            for window, length in enumerate(lengths):
                bar.method = described(self, chains.target.filter)
                record = self._window(chains, window, length, substream(job.stream, ChainStream.WARMUP, window), bar)
                thin = self.thin or adaptation.thinning(record.position, job.draws, _quick(chains.target))
        with phase("sampling", job.draws * thin * job.chains, described(self, chains.target.filter)) as bar:
            record = chains.run(
                "sampling",
                FROZEN,
                substream(job.stream, ChainStream.SAMPLING),
                job.draws,
                thin,
                bar,
                interruptible=True,
            )
        noise = chains.noise
        if noise and record.position.shape[1] == job.draws:
            noise = measure_noise(
                chains.target, record.position[:4, -1], substream(job.stream, ChainStream.FINAL_NOISE)
            )
        tuning = {
            "warmup": sum(lengths),
            "thin": thin,
            "step": float(np.exp(chains.tuning.log_step)),
            "independent": float(chains.tuning.independent),
            "correlation": float(chains.tuning.correlation),
            "screen": chains.kernel.screen_in_use(chains.tuning),
            "log_likelihood_sd": math.sqrt(noise),
        } | chains.kernel.findings(chains.points)
        positions = translated(record.position, chains.target.parameters, job.target.parameters)
        sampled = Sampled(positions, statistics(record), chains.target.filter, tuning, seeds=record.seed)
        return self._finish(chains, record, sampled)

    def _finish(self, chains: Chains, record: Record, sampled: Sampled) -> Sampled:
        """The result, with whatever the sampler reads from the chains' last states."""
        return sampled
