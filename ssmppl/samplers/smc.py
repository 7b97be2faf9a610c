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
import numpy as np
from jax import Array, lax
from scipy.optimize import brentq
from scipy.special import logsumexp

from ssmppl.errors import MethodError, require_count
from ssmppl.filters.base import Filter
from ssmppl.kernels.resampling import systematic
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import improper
from ssmppl.parallel import in_parallel, workers
from ssmppl.plan.memory import require_room
from ssmppl.plan.search import prior_positions
from ssmppl.plan.target import Target
from ssmppl.runtime import host_generator, substream, to_numpy
from ssmppl.samplers.adaptation import factor_of
from ssmppl.samplers.base import Job, Sampled, Sampler
from ssmppl.samplers.chain import Point, Stats, Tuning
from ssmppl.samplers.metropolis import Metropolis
from ssmppl.samplers.particle_count import acceptance_ceiling, tune_particles

_MOST_MOVES = 40
_BLOCK = 64
"""Particles move in blocks of this many, the same however many devices share them out."""
_KERNEL = Metropolis()


@jax.jit
def move_block(target: Target, tuning: Tuning, points: Point, numbers: Array, stream: Stream) -> tuple[Point, Stats]:
    """One Metropolis step for each of these particles."""

    def one(inputs: tuple[Point, Array]) -> tuple[Point, Stats]:
        return _KERNEL.step(target, tuning, inputs[0], stream.child(inputs[1]))

    in_turn = target.mesh is not None or (target.filter.random and jax.default_backend() == "cpu")
    return lax.map(one, (points, numbers)) if in_turn else jax.vmap(one)((points, numbers))


def _move_all(
    target: Target, tuning: Tuning, points: Point, stream: Stream, stop: threading.Event
) -> tuple[Point, Stats]:
    count, tuning = len(points.position), tuning.typed()

    def block(first: int) -> tuple[Point, Stats]:
        if stop.is_set():
            raise KeyboardInterrupt
        numbers = np.minimum(np.arange(first, first + _BLOCK, dtype=np.uint32), count - 1)
        return to_numpy(move_block(target, tuning, _take(points, numbers), numbers, stream))

    blocks = in_parallel(block, range(0, count, _BLOCK), stop.set)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def _take(points: Point, index: Any) -> Point:
    return jax.tree.map(lambda column: column[index], points)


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
    """All that one population has reached."""

    points: Point
    tuning: Tuning
    kept: Point
    """The populations at temperature 1 so far, end to end."""
    log_evidence: float = 0.0
    stages: int = 0
    acceptance: float = 1.0
    stalled: bool = False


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
        return _take(points, ancestors)

    def _rejuvenated(self, target: Target, run: _Run, goal: float, stream: Stream, stop: threading.Event) -> _Run:
        points, start, size = run.points, np.asarray(run.points.position, float), target.size
        factor = factor_of(np.atleast_2d(np.cov(start.T)))
        tuning = run.tuning._replace(center=start.mean(0), factor=factor)
        for move in range(self.moves or _MOST_MOVES):
            points, stats = _move_all(target, tuning, points, substream(stream, move), stop)
            local, distant = stats.acceptance[stats.local], stats.acceptance[~stats.local]
            if len(local) and len(distant):
                share = np.clip(3 * distant.mean() / goal, 0.1, 0.8)
                tuning = tuning._replace(log_step=max(tuning.log_step + local.mean() - goal, -7.0), independent=share)
            # Independent draws would lie a mean square of 2 apart along each whitened axis.
            spread = np.mean(np.linalg.solve(factor, (points.position - start).T) ** 2, axis=1).min()
            if self.moves is None and spread > (1.4 if size <= 8 else 1.0):
                break
        stalled = bool(run.stalled or spread < 0.5)
        return run._replace(points=points, tuning=tuning, acceptance=stats.acceptance.mean(), stalled=stalled)

    def _from_prior(self, target: Target, stream: Stream) -> _Run:
        positions, log_weights = to_numpy(prior_positions(target.parameters, substream(stream, 0), self.particles))
        points, size = _KERNEL.begin(target, positions, stream, None), target.size
        if target.parameters.conditioned:
            points = self._resampled(points, np.nan_to_num(log_weights, nan=-np.inf), substream(stream, 1))
        tuning = Tuning(np.zeros(size), np.eye(size), math.log(_KERNEL.first_step(size)), 0.5, 0.0)
        return _Run(points, tuning, _take(points, slice(0)))

    def _stage(self, target: Target, noise: float, run: _Run, stream: Stream, stop: threading.Event) -> _Run:
        """Reweight, resample and move; or, at temperature 1, only move, for more draws."""
        own, temperature = substream(stream, 2, int(run.stages), len(run.kept.position)), float(run.tuning.temperature)
        if not run.stages:
            run = run._replace(points=_move_all(target, run.tuning, run.points, substream(own, 2), stop)[0])
        if temperature < 1:
            log_likelihood = np.asarray(run.points.log_likelihood, float)
            higher = next_temperature(log_likelihood, temperature, self.keep) if log_likelihood.max() > -np.inf else 1.0
            log_weights = (higher - temperature) * log_likelihood
            run = run._replace(
                points=self._resampled(run.points, log_weights, substream(own, 0)),
                tuning=run.tuning._replace(temperature=higher),
                log_evidence=run.log_evidence + logsumexp(log_weights) - math.log(self.particles),
                stages=run.stages + 1,
            )
        goal = _KERNEL.acceptance_goal(target.size) * acceptance_ceiling(noise * run.tuning.temperature**2)
        run = self._rejuvenated(target, run, goal, substream(own, 1), stop)
        if run.tuning.temperature < 1:
            return run
        return run._replace(kept=jax.tree.map(lambda *parts: np.concatenate(parts), run.kept, run.points))

    def _draws(self, run: _Run, count: int, stream: Stream) -> Point:
        # Resampling leaves relatives side by side, and that order is kept so that the effective size sees them.
        chosen = np.sort(host_generator(stream).permutation(len(run.kept.position))[:count])
        return _take(run.kept, chosen[np.argsort(chosen % self.particles, kind="stable")])

    def sample(self, job: Job) -> Sampled:
        target, noise, stop = job.target, 0.0, threading.Event()
        if site := improper(target.graph, target.parameters.fixed):
            raise MethodError(
                f"samplers.SMC() starts from the prior, and that of {site} is improper. Use samplers.PMMH()."
            )
        require_room({"the sampler's particles": 4.0 * job.chains * self.particles * (2 * target.size + 6)})
        if job.starts:
            best = max(job.starts, key=lambda start: start.log_density)
            target, noise = tune_particles(target, best.position[None], substream(job.stream, 0))
        streams = [substream(job.stream, 1, chain) for chain in range(job.chains)]
        runs = job.checkpoint.restore("tempering", [self._from_prior(target, stream) for stream in streams])

        def advance(chain: int) -> _Run:
            return self._stage(target, noise, runs[chain], streams[chain], stop)

        with job.bar("tempering", job.chains, bar_format="{l_bar}{bar}| {elapsed}") as bar:
            while active := [chain for chain, run in enumerate(runs) if len(run.kept.position) < job.draws]:
                # With fewer populations than workers, it is each one's particles that are shared out.
                advanced = in_parallel(advance, active, stop.set) if len(active) >= workers() else map(advance, active)
                for chain, run in zip(active, list(advanced), strict=True):
                    runs[chain] = to_numpy(run)
                job.checkpoint.record("tempering", runs)
                bar.update(sum(float(run.tuning.temperature) for run in runs) - bar.n)
        drawn = [self._draws(run, job.draws, stream) for run, stream in zip(runs, streams, strict=True)]
        points = jax.tree.map(lambda *columns: np.stack(columns), *drawn)
        stats = {
            "lp": points.log_prior + points.log_likelihood,
            "data_log_likelihood": points.log_likelihood,
            "acceptance_rate": np.repeat([[run.acceptance] for run in runs], job.draws, axis=1),
        }
        tuning = {
            "stages": int(max(run.stages for run in runs)),
            "stalled": any(run.stalled for run in runs),
            "log_likelihood_sd": math.sqrt(noise),
        }
        evidence = np.array([run.log_evidence for run in runs])
        return Sampled(points.position, stats, target.filter, tuning, evidence, points.seed)
