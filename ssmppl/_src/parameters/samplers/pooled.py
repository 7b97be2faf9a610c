"""PMMH in batches: one proposal is learned for all the chains, and only the filter is compiled."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmppl._src.core.errors import warn
from ssmppl._src.core.numerics import mixing
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import workers
from ssmppl._src.core.progress import Phase, phase
from ssmppl._src.core.runtime import as_floats, host_generator, substream
from ssmppl._src.parameters.samplers.base import Job, Sampled
from ssmppl._src.parameters.samplers.cuts import recut, translated
from ssmppl._src.parameters.samplers.driver import first_factor
from ssmppl._src.parameters.samplers.importance import Evaluated, Pool
from ssmppl._src.parameters.samplers.independence import STEPS, BatchedKernel, ChainDraws, spread
from ssmppl._src.parameters.samplers.particle_count import Demand, cost_of, tune_particles
from ssmppl._src.parameters.samplers.proposal import ProposalMixture
from ssmppl._src.plan.batches import evaluate_all, lanes
from ssmppl._src.plan.search import Start
from ssmppl._src.states.filters.particle import Default, ParticleFilter

MOST_PARAMETERS = 32
"""With more, importance sampling takes longer to learn a covariance than a random walk does."""
_ENOUGH_EFFECTIVE, _FEWEST_JUDGED = 440, 100
_MOST_THINNING = 12
_MOST_NOISE = 2.5
"""With a larger variance of the log-likelihood estimate, chains stick whatever the proposal."""
_INDEPENDENT = (0.875, 0.875, 0.5)
"""The fraction of independence proposals in each attempt at sampling."""
_ATTEMPTS = len(_INDEPENDENT)
_BURN_IN, _LONGEST_BLOCK, _SECONDS_A_BLOCK = 16, 256, 1.0
_MOST_REUSED = 6000
"""So many proposals of an attempt that fails are added to the pool."""
# The children of the sampler's stream. The compiled chain, which may take over, has the lower numbers.
_ROUNDS, _TUNING, _STARTS, _BLOCKS, _REUSE, _HANDING_OVER = range(16, 22)


class _WarmUp(NamedTuple):
    pool: Pool
    particles: Any
    noise: Any
    """The variance of the log-likelihood estimate."""
    tunings: Any
    """How often the particles have been tuned: at the starts, in the bulk, and when the mixture is final."""


class _Run(NamedTuple):
    done: Any
    """The number of draws so far."""
    draws: ChainDraws
    """The burn-in as one draw, and then those that are kept. Those still to come have only their `iterations`."""
    tried: Evaluated

    @staticmethod
    def of(draws: ChainDraws, lengths: np.ndarray, tried: Evaluated) -> "_Run":
        """With room for further draws of these numbers of iterations."""
        done = len(draws.iterations) - 1
        draws = draws.take(np.minimum(np.arange(1 + done + len(lengths)), done))
        draws.iterations[1 + done :] = lengths[:, None]
        return _Run(done, draws, tried)

    @property
    def kept(self) -> ChainDraws:
        return self.draws.take(slice(1, 1 + self.done))


class Pooled:
    """One fit. The settings that are None are chosen."""

    def __init__(self, job: Job, warmup: int | None, thin: int | None, independent: float | None) -> None:
        self.job, self.warmup, self.thin, self.independent = job, warmup, thin, independent
        positions = np.array([start.position for start in job.starts], float)
        self.target = recut(job.target, positions, job.checkpoint, "first cuts")
        positions = translated(positions, job.target.parameters, self.target.parameters)
        levels = np.array([start.log_density for start in job.starts])
        good = np.flatnonzero(~(levels < levels.max() - 25 - 3 * self.target.size))
        good = good[np.unique(positions[good], axis=0, return_index=True)[1]]
        # A search's scales are conditional ones, which are too narrow.
        factors = [
            first_factor(job.starts[i], self.target) * (1.5 if job.starts[i].factor is None else 1) for i in good
        ]
        self.starts = ProposalMixture.of(np.full(len(good), 1 / len(good)), positions[good], np.array(factors))
        self.state = _WarmUp(Pool.empty(self.starts), getattr(self.target.filter, "particles", 1), 0.0, 0)
        self.wanted = min(_ENOUGH_EFFECTIVE, job.chains * job.draws / 9)
        self.changes: list[str] = []

    @property
    def _described(self) -> str:
        return f"PMMH with {self.target.filter}"

    def _generator(self, *path: int) -> np.random.Generator:
        return host_generator(substream(self.job.stream, *path))

    def _seeds(self, count: int, generator: np.random.Generator) -> np.ndarray:
        like = np.asarray(self.job.stream.seed)
        return generator.integers(np.iinfo(like.dtype).max, size=(count, *like.shape), dtype=like.dtype, endpoint=True)

    def _evaluate(self, bar: Phase | None, positions: np.ndarray, seeds: np.ndarray) -> Evaluated:
        rounded = as_floats(positions).astype(float)
        found = np.array(evaluate_all(self.target, rounded, seeds, bar))
        return Evaluated(rounded, seeds, *np.where(np.isfinite(found).all(0), found, -np.inf))

    def _adopt(self, state: _WarmUp, attempt: int) -> None:
        self.state, method = state, self.target.filter
        if isinstance(method, ParticleFilter) and method.tunable:
            self.target = self.target.using(method.with_particles(Default(state.particles)))
        self.job.checkpoint.record(f"pool {attempt}", state)

    def _autocorrelation_time(self, noise: float) -> float:
        """What to expect with this much noise. The pool's estimate of the efficiency is a hopeful one."""
        pool = self.state.pool
        noiseless = min(pool.efficiency * math.exp(min(self.state.noise, 3.0)), 1.0) if pool.located else 0.4
        return 1.2 * (2 * math.exp(min(1.15 * noise, 100)) / noiseless - 1)

    def _tuned(self, tunings: int, rounds_left: float) -> _WarmUp:
        """The state with the particles tuned. At the starts, only a noise that would stall warm-up is acted on."""
        pool, job = self.state.pool, self.job
        stream: Stream = substream(job.stream, _TUNING, pool.total, tunings)

        def runs(noise: float) -> float:
            needed = 2 * self.wanted * self._autocorrelation_time(noise)
            return rounds_left * math.exp(min(noise, 100) / 2) + max(job.chains * job.draws * (self.thin or 1), needed)

        positions = pool.chosen(8, host_generator(stream)) if pool.effective else self.starts.centers[:8]
        compiled = (getattr(job.target.filter, "particles", 1),)
        demand = Demand(runs, _MOST_NOISE, compiled) if pool.total else Demand(lambda noise: runs(noise) / 8, 4.0)
        target, noise = tune_particles(self.target, positions, stream, demand)
        return _WarmUp(pool, getattr(target.filter, "particles", 1), noise, tunings)

    def _warm_up(self, attempt: int) -> None:
        """Add rounds until the mixture has settled, or for as long as the user said."""
        size, before = self.target.size, self.state.pool.total
        most = self.warmup * self.job.chains if self.warmup else 2000 + 100 * size + 10 * size**2
        least, most = (before + most // 8, before + most // 2) if attempt else (most if self.warmup else 0, most)
        self._adopt(self.job.checkpoint.restore(f"pool {attempt}", self.state), attempt)
        with phase("warm-up", method=self._described) as bar:

            def evaluate(positions: np.ndarray, generator: np.random.Generator) -> Evaluated:
                return self._evaluate(bar, positions, self._seeds(len(positions), generator))

            while (tunings := int(self.state.tunings)) < 3:
                pool, bar.method = self.state.pool, self._described
                limit = most + (most - before) // 2 if self.warmup is None and pool.surprised else most
                if pool.total >= limit or (pool.total >= least and pool.settled):
                    state = self._tuned(3, 0)
                elif tunings == 0 or (tunings == 1 and (pool.total > most / 4 or pool.effective > 40 + 4 * size)):
                    state = self._tuned(tunings + 1, (limit - pool.total) / 3)
                else:
                    count = min(32 * max(2 + size // 4, pool.total // 256), max(most // 5, 8), limit - pool.total)
                    generator = self._generator(_ROUNDS, len(pool.gains))
                    state = self.state._replace(pool=pool.after_round(count, self.starts, evaluate, generator))
                self._adopt(state, attempt)

    def _planned_thinning(self) -> float:
        """Enough for the effective draws that are wanted. Beyond that, iterations are added while they raise the
        effective draws a second and cost less than the compiling did.
        """
        cost, time = cost_of(self.target), self._autocorrelation_time(self.state.noise)
        total, correlation = self.job.chains * self.job.draws, (time - 1) / (time + 1)
        once = total * cost.run(self.state.particles)

        def rate(thin: int) -> float:
            return (1 - correlation**thin) / (1 + correlation**thin) / (2 * cost.compiling + thin * once)

        cheap = max(range(1, int(np.clip(cost.compiling / once, 1, 4)) + 1), key=rate)
        return min(max(self.wanted * time / total, cheap), _MOST_THINNING / 2)

    def _advanced(self, run: _Run, kernel: BatchedKernel, attempt: int) -> _Run:
        """After one more block of draws. Its length follows from the filter's cost, and not from a clock."""
        seconds = self.job.chains * cost_of(self.target).run(self.state.particles)
        length = np.clip(_SECONDS_A_BLOCK / seconds, 8, _LONGEST_BLOCK)
        iterations, done = run.draws.iterations[:, 0], int(run.done)
        block = slice(done + 1, done + 1 + max(int(length // iterations[done + 1]), 1))
        lengths, first = iterations[block], int(iterations[: done + 1].sum())
        generator = self._generator(_BLOCKS, attempt, first)
        draws, tried = kernel.run(run.draws.points.take(done), first, int(lengths.sum()), generator)
        for whole, part in zip(*map(jax.tree.leaves, (run.draws, draws.merged(lengths))), strict=True):
            whole[block] = part
        tried = run.tried.followed_by(tried) if len(run.tried.position) < _MOST_REUSED else run.tried
        return _Run(done + len(lengths), run.draws, tried)

    def _begun(self, kernel: BatchedKernel, attempt: int) -> _Run:
        """Chains that begin at draws from the pool, and so are in equilibrium but for their estimates' noise."""
        job, pool, generator = self.job, self.state.pool, self._generator(_STARTS, attempt)
        positions = pool.chosen(job.chains, generator) if pool.effective else self.starts.centers[[0] * job.chains]
        draws, tried = kernel.run(
            kernel.evaluate(positions, self._seeds(job.chains, generator)), 0, _BURN_IN, generator
        )
        iterations = round(job.draws * (self.thin or self._planned_thinning()))
        return _Run.of(draws.merged(np.array([_BURN_IN])), spread(iterations, job.draws), tried)

    def _lengthened(self, run: _Run, factor: float) -> _Run:
        """The run with its draws thinned, to make room for those of further iterations."""
        draws, kept = self.job.draws, max(int(self.job.draws / factor), 1)
        more = math.ceil(run.kept.iterations[:, 0].sum() * (draws - kept) / kept)
        return _Run.of(run.draws.merged(np.append(1, spread(draws, kept))), spread(more, draws - kept), run.tried)

    def _begins_again(self, shortfall: float, attempt: int) -> bool:
        return shortfall > 2 and attempt + 1 < _ATTEMPTS and self.state.noise <= _MOST_NOISE

    def _sample(self, independent: float, attempt: int) -> tuple[_Run, float]:
        """The run, and the factor by which its effective draws are too few. It is lengthened if that is enough."""
        job, width = self.job, lanes(self.target)
        judged = self.thin is None and job.draws >= _FEWEST_JUDGED
        with phase("sampling", method=self._described) as bar:
            evaluate, batch = functools.partial(self._evaluate, bar), width * workers() if width > 1 else 1
            kernel = BatchedKernel(self.state.pool.mixture.defended(), independent, evaluate, self._seeds, batch)
            run = job.checkpoint.restore(f"sampling {attempt}", self._begun(kernel, attempt))
            bar.update(run.kept.iterations.sum() + job.chains * _BURN_IN - bar.n)
            try:
                while True:
                    bar.total = run.draws.iterations.sum()
                    while run.done < job.draws:
                        run = self._advanced(run, kernel, attempt)
                        job.checkpoint.record(f"sampling {attempt}", run)
                    shortfall = self.wanted / _least_effective(run.kept.points.position) if judged else 0.0
                    room = _MOST_THINNING / run.kept.iterations.mean()
                    if shortfall <= 1 or room < 1.1 or self._begins_again(shortfall, attempt):
                        return run, shortfall
                    run = self._lengthened(run, min(1.15 * shortfall, room, 3))
            except KeyboardInterrupt:
                if not run.done:
                    raise
                warn(f"Interrupted: each chain has {run.done} of its {job.draws} draws.")
                return run, 0.0

    def sample(self) -> Sampled | None:
        """Gives None if no mixture serves, so that a random walk should take over."""
        for attempt in range(_ATTEMPTS):
            self._warm_up(attempt)
            pool = self.state.pool
            if self.independent is None and not pool.located and self.state.noise <= _MOST_NOISE:
                self.changes.append(
                    f"Of {pool.total} independence proposals in warm-up, only {pool.effective:.0f} were effective. So "
                    "the sampler turned to a random walk."
                )
                return None
            independent = self.independent or _INDEPENDENT[attempt]
            run, shortfall = self._sample(independent, attempt)
            if not self._begins_again(shortfall, attempt):
                break
            self.changes.append(
                f"After {run.kept.iterations.sum()} iterations, only {self.wanted / shortfall:.0f} "
                "draws were effective. So the sampler refitted its proposals, and began again."
            )
            pool = pool.joined_by(run.tried, pool.mixture.defended(), self._generator(_REUSE, attempt))
            self.state = self.state._replace(pool=pool, tunings=2)
        return self._result(run.kept, independent)

    def _result(self, draws: ChainDraws, independent: float) -> Sampled:
        points, thin = Evaluated(*(np.swapaxes(field, 0, 1) for field in draws.points)), float(draws.iterations.mean())
        stats = as_floats(
            {
                "lp": points.log_density,
                "data_log_likelihood": points.log_likelihood,
                "acceptance_rate": (draws.acceptance / draws.iterations).T,
            }
        ) | {"diverging": np.zeros(points.log_prior.shape, bool), "n_steps": draws.iterations.T.astype(np.int32)}
        tuning = {
            "warmup": math.ceil(self.state.pool.total / self.job.chains),
            "thin": int(thin) if thin.is_integer() else round(thin, 2),
            "step": math.sqrt(math.prod(STEPS)),
            "independent": independent,
            "correlation": 0.0,
            "screen": None,
            "log_likelihood_sd": math.sqrt(self.state.noise),
            "components": len(self.state.pool.mixture.weights),
            "changes": self.changes,
        }
        positions = translated(as_floats(points.position), self.target.parameters, self.job.target.parameters)
        return Sampled(positions, stats, self.target.filter, tuning, seeds=points.seed)

    def remaining_job(self) -> Job:
        """The job with the tuned filter, and with starts from the pool."""
        pool, job = self.state.pool, self.job
        if not pool.effective or job.target.parameters.circular:
            return job._replace(target=job.target.using(self.target.filter))
        factor = pool.mixture.factors[np.argmax(pool.mixture.weights)]
        positions, scales = pool.chosen(job.chains, self._generator(_HANDING_OVER)), np.linalg.norm(factor, axis=1)
        return job._replace(target=self.target, starts=[Start(own, 0.0, scales, factor) for own in positions])


def _least_effective(positions: np.ndarray) -> float:
    """Of draws shaped (draw, chain, parameter). Chains that never moved have one."""
    return min(mixing.bulk_size(own) if np.ptp(own) else 1.0 for own in positions.T)
