"""The tempered SMC sampler (Del Moral, Doucet and Jasra, 2006).

The targets are prior * likelihood^temperature. With an estimated likelihood, each particle keeps its estimate
and the power is taken of that. The sequence then lives on the space extended by the filter's random numbers,
and still ends at the exact posterior and the exact evidence (Duan and Fulop, 2015).
"""

import dataclasses
import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import brentq
from scipy.special import logsumexp

from ssmppl.errors import MethodError, require_count
from ssmppl.filters.base import Filter
from ssmppl.kernels.resampling import systematic
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import improper
from ssmppl.plan.search import prior_positions
from ssmppl.plan.target import Target
from ssmppl.runtime import host_generator, in_parallel, substream, to_numpy
from ssmppl.samplers.adaptation import factor_of
from ssmppl.samplers.base import Job, Sampled, Sampler
from ssmppl.samplers.chain import Point, Stats, Tuning
from ssmppl.samplers.metropolis import Metropolis
from ssmppl.samplers.particle_count import acceptance_ceiling, tune_particles

_MOST_MOVES = 40
_KERNEL = Metropolis()


@jax.jit
def move_all(target: Target, tuning: Tuning, points: Point, stream: Stream) -> tuple[Point, Stats]:
    """One Metropolis step for every particle."""
    batch = None if target.filter.random and jax.default_backend() == "cpu" else 256

    def one(inputs: tuple[Point, Array]) -> tuple[Point, Stats]:
        return _KERNEL.step(target, tuning, inputs[0], stream.child(inputs[1]))

    count = len(points.position)
    # A batch that divides the population leaves no remainder to compile separately.
    batch = batch and max(size for size in range(1, batch + 1) if count % size == 0)
    return lax.map(one, (points, jnp.arange(count)), batch_size=batch)


_resample = jax.jit(systematic)


def next_temperature(log_likelihood: np.ndarray, temperature: float, keep: float) -> float:
    """The highest temperature up to 1 that keeps this share of the possible particles effective."""
    possible = log_likelihood[np.isfinite(log_likelihood)]
    possible = possible - possible.max()

    def surplus(log_rise: float) -> float:
        weights = np.exp(math.exp(log_rise) * possible)
        return weights.sum() ** 2 / (weights**2).sum() - keep * len(possible)

    if surplus(math.log(1 - temperature)) >= 0:
        return 1.0
    return temperature + math.exp(brentq(surplus, -740, math.log(1 - temperature)))


class _Run(NamedTuple):
    points: Point
    acceptance: float
    log_evidence: float
    stages: int
    stalled: bool


@dataclasses.dataclass(frozen=True)
class SMC(Sampler):
    """Each chain is an independent run with `particles` parameter vectors, which gives the evidence an error.

    Each stage raises the temperature until a share `keep` of the particles is effective, resamples, and makes
    `moves` Metropolis steps. Left out, the steps go on until the particles have mostly forgotten their start.
    """

    filter: Filter | None = dataclasses.field(default=None, kw_only=True)
    particles: int = 512
    keep: float = dataclasses.field(default=0.6, kw_only=True)
    moves: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_count("particles", self.particles, 8)
        if self.moves is not None:
            require_count("moves", self.moves)
        if not 0 < self.keep < 1:
            raise MethodError(f"keep must lie between 0 and 1, not {self.keep}.")

    def needs_starts(self, method: Filter) -> bool:
        return method.random

    def _resampled(self, points: Point, log_weights: np.ndarray, stream: Stream) -> Point:
        if not np.isfinite(log_weights).any():
            raise MethodError(
                f"The likelihood was zero at all {self.particles} draws from the prior. Narrow the priors, raise "
                "the particles, or use samplers.PMMH(), which searches for a start."
            )
        weights = np.exp(log_weights - logsumexp(log_weights)).astype(points.position.dtype)
        ancestors = np.asarray(_resample(weights, stream))
        return jax.tree.map(lambda column: column[ancestors], points)

    def _rejuvenated(
        self, target: Target, tuning: Tuning, points: Point, goal: float, stream: Stream, stop: threading.Event
    ) -> tuple[Point, Tuning, float, bool]:
        """The moved particles, the tuning for next time, the acceptance rate, and whether they hardly moved."""
        start, size = np.asarray(points.position, float), target.size
        factor = factor_of(np.atleast_2d(np.cov(start.T)))
        tuning = tuning._replace(center=start.mean(0), factor=factor)
        for move in range(self.moves or _MOST_MOVES):
            if stop.is_set():
                raise KeyboardInterrupt
            points, stats = to_numpy(move_all(target, tuning.typed(), points, substream(stream, move)))
            local, distant = stats.acceptance[stats.local], stats.acceptance[~stats.local]
            if len(local) and len(distant):
                share = np.clip(3 * distant.mean() / goal, 0.1, 0.8)
                tuning = tuning._replace(log_step=max(tuning.log_step + local.mean() - goal, -7.0), independent=share)
            # Independent draws would lie a mean square of 2 apart along each whitened axis.
            spread = np.mean(np.linalg.solve(factor, (points.position - start).T) ** 2, axis=1).min()
            if self.moves is None and spread > 1.4 * (1 - 0.3 * (size > 8)):
                break
        return points, tuning, float(stats.acceptance.mean()), bool(spread < 0.5)

    def _run(self, target: Target, noise: float, draws: int, stream: Stream, bar: Any, stop: threading.Event) -> _Run:
        positions, log_weights = to_numpy(prior_positions(target.parameters, substream(stream, 0), self.particles))
        points = Point.at(positions)
        if target.parameters.conditioned:
            points = self._resampled(points, np.nan_to_num(log_weights, nan=-np.inf), substream(stream, 1))
        size = target.size
        tuning = Tuning(np.zeros(size), np.eye(size), math.log(_KERNEL.first_step(size)), 0.5)
        points = to_numpy(move_all(target, tuning.typed(), points, substream(stream, 2))[0])

        temperature, log_evidence, stages, stalled = 0.0, 0.0, 0, False
        kept: list[Point] = []
        while len(kept) * self.particles < draws:
            own = substream(stream, 3, stages + len(kept))
            if temperature < 1:
                log_likelihood = np.asarray(points.log_likelihood, float)
                higher = (
                    next_temperature(log_likelihood, temperature, self.keep)
                    if np.isfinite(log_likelihood).any()
                    else 1.0
                )
                log_weights = (higher - temperature) * log_likelihood
                points = self._resampled(points, log_weights, substream(own, 0))
                log_evidence += float(logsumexp(log_weights)) - math.log(self.particles)
                bar.update(higher - temperature)
                temperature, stages = higher, stages + 1
            goal = _KERNEL.acceptance_goal(size) * acceptance_ceiling(noise * temperature**2)
            tuning = tuning._replace(temperature=temperature)
            points, tuning, acceptance, stuck = self._rejuvenated(target, tuning, points, goal, substream(own, 1), stop)
            stalled |= stuck
            kept += [points] * (temperature == 1)
        # Resampling leaves relatives side by side, and that order is kept so that the effective size sees them.
        chosen = np.sort(host_generator(stream).permutation(len(kept) * self.particles)[:draws])
        chosen = chosen[np.argsort(chosen % self.particles, kind="stable")]
        points = jax.tree.map(lambda *columns: np.concatenate(columns)[chosen], *kept)
        return _Run(points, acceptance, log_evidence, stages, stalled)

    def sample(self, job: Job) -> Sampled:
        target, noise, stop = job.target, 0.0, threading.Event()
        if site := improper(target.graph, target.parameters.fixed):
            raise MethodError(
                f"samplers.SMC() starts from the prior, and that of {site} is improper. Use samplers.PMMH()."
            )
        if job.starts:
            best = max(job.starts, key=lambda start: start.log_density)
            target, noise = tune_particles(target, best.position[None], substream(job.stream, 0))
        with job.bar("tempering", job.chains, bar_format="{l_bar}{bar}| {elapsed}") as bar:
            runs = in_parallel(
                lambda chain: self._run(target, noise, job.draws, substream(job.stream, 1, chain), bar, stop),
                range(job.chains),
                on_interrupt=stop.set,
            )
        points = jax.tree.map(lambda *columns: np.stack(columns), *(run.points for run in runs))
        stats = {
            "lp": points.log_prior + points.log_likelihood,
            "data_log_likelihood": points.log_likelihood,
            "acceptance_rate": np.repeat([[run.acceptance] for run in runs], job.draws, axis=1),
        }
        tuning = {
            "stages": max(run.stages for run in runs),
            "stalled": any(run.stalled for run in runs),
            "log_likelihood_sd": math.sqrt(noise),
        }
        return Sampled(points.position, stats, target.filter, tuning, np.array([run.log_evidence for run in runs]))
