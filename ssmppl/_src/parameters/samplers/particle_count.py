"""Choosing the number of particles from the noise in the log-likelihood."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ssmppl._src.core.numerics.streams import BLOCKS, Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.runtime import host_generator, host_seeds, substream
from ssmppl._src.plan.batches import evaluate_all
from ssmppl._src.plan.costs import MANY_RUNS, TARGET_VARIANCE, Cost, filter_cost
from ssmppl._src.plan.guided import is_guided
from ssmppl._src.plan.target import Target, noise_variance, replicates
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import Default, ParticleFilter

FEWEST, MOST = 32, 16384
_CORRELATION = 0.8
_MEASURABLE, _HOPELESS = 3.0, 100.0
_HELPS = 1.5
"""More particles are kept only if they divide the variance by this much."""
_FIRST_MEASUREMENT = 0
"""The child of the tuning stream for the initial particle count. Attempt k to change the count uses child k."""


class Tuned(NamedTuple):
    target: Target
    noise: float
    """Half the variance of the log ratio of two likelihood estimates that the chain compares."""
    correlation: float = 0.0


def _acceptance(runs: np.ndarray) -> np.ndarray:
    """How often a chain would accept a new estimate at the same position, over all positions but the worst."""
    (positions, count), top = runs.shape[-2:], runs.max(-1, keepdims=True)
    ratios = np.exp(np.sort(runs) - np.where(np.isfinite(top), top, 0.0))
    smaller = ratios @ np.arange(count - 1, -1, -1) / (count * (count - 1) / 2)
    return np.sort(smaller / np.maximum(ratios.mean(-1), 1e-300))[..., int(positions > 2) :].mean(-1)


def typical_noise(runs: np.ndarray) -> float:
    """The variance of the log-likelihood estimate, from several estimates in a row for each position.

    An estimate that is far too low only costs a rejection, but it would dominate a sample variance, and so would one
    bad position. So this is the variance of the Gaussian noise for which so many runs show the same acceptance. That
    cannot be measured where next to nothing is accepted, and there it is the median of the sample variances.
    """
    sds, normals = np.linspace(_MEASURABLE**0.5, 0, 16), np.random.default_rng(0).standard_normal((32, *runs.shape))
    expected, found = _acceptance(np.multiply.outer(sds, normals)).mean(1), _acceptance(runs)
    if found > expected[0]:
        return float(np.interp(found, expected, sds) ** 2)
    return float(np.clip(np.sort([noise_variance(run) for run in runs])[(len(runs) - 1) // 2], _MEASURABLE, _HOPELESS))


def measure_noise(target: Target, positions: np.ndarray, stream: Stream) -> float:
    """The typical variance of the log-likelihood estimate at these positions."""
    if not target.filter.random:
        return 0.0
    count = max(48 // len(positions), 8)
    if target.probe is None:
        repeated = np.repeat(positions, count, axis=0)
        runs: Any = evaluate_all(target, repeated, host_seeds(stream, 0, len(repeated)))[1]
    else:
        runs = in_parallel(
            lambda i: replicates(target, positions[i], substream(stream, i), count), range(len(positions))
        )
    return typical_noise(np.reshape(runs, (-1, count)))


def _ratio_noise(target: Target, positions: np.ndarray, stream: Stream, correlation: float) -> tuple[float, float]:
    """The variance of a log-likelihood estimate, and half that of its difference from one at the next position."""

    def pairs(i: int) -> tuple[float, float]:
        own, found = substream(stream, i), []
        generator = host_generator(own)
        for run in range(max(32 // len(positions), 8)):
            first, fresh = host_seeds(own, 2 * run, BLOCKS), host_seeds(own, 2 * run + 1, BLOCKS)
            second = np.where(generator.random(BLOCKS) < correlation, first.T, fresh.T).T
            ends = (positions[i], first), (positions[(i + 1) % len(positions)], second)
            found.append([target.probe(target, *end)[1] for end in ends])
        here, there = np.transpose(found)
        with np.errstate(invalid="ignore"):
            return (noise_variance(here) + noise_variance(there)) / 2, noise_variance(there - here) / 2

    variance, relative = np.median(np.minimum(in_parallel(pairs, range(len(positions))), _HOPELESS), axis=0)
    return float(variance), float(relative)


def slowdown(variance: float) -> float:
    """Roughly the factor by which noise lengthens a chain's autocorrelation time (Pitt et al., 2012)."""
    return 2 * math.exp(1.15 * min(variance, _HOPELESS)) - 1


class Demand(NamedTuple):
    """What a job asks of its filter."""

    runs: Callable[[float], float] = lambda variance: MANY_RUNS * slowdown(variance) / slowdown(TARGET_VARIANCE)
    """How often it will run the filter, given the variance of the log-likelihood estimate."""
    most_variance: float = 1.5
    compiled: tuple[int, ...] = ()
    """Counts for which the filter has been compiled already."""


def cost_of(target: Target) -> Cost:
    return filter_cost(target.filter, target.graph, target.rows.number.size)  # type: ignore[arg-type]


def _best_count(measured: dict[int, float], latest: int, cost: Cost, demand: Demand) -> int:
    """The count that finishes the job soonest. One that has not been measured must still be compiled.

    Without a cost for compiling or for each row, it gives a variance near 1 (Doucet et al., 2015).
    """
    fewest = max(min(FEWEST, *measured), latest / 8)
    counts = [2**k for k in range(MOST.bit_length()) if fewest <= 2**k <= 8 * latest]
    # With fewer particles, the variance often grows faster than in proportion.
    variances = {n: measured[latest] * latest / n * (1.5 if n < latest else 1) for n in counts} | measured

    def seconds(count: int) -> float:
        is_new = count not in (*measured, *demand.compiled)
        return cost.compiling * is_new + demand.runs(variances[count]) * cost.run(count)

    allowed = [n for n, own in variances.items() if own <= demand.most_variance * (1 if n in measured else 0.8)]
    return min(allowed, key=seconds) if allowed else max(variances)


def _tune(
    target: Target, stream: Stream, measure: Callable[[Target, Stream], float], demand: Demand
) -> tuple[Target, float]:
    method, variance = target.filter, measure(target, substream(stream, _FIRST_MEASUREMENT))
    if not (isinstance(method, ParticleFilter) and method.tunable):
        return target, variance
    count, cost = int(method.particles), cost_of(target)
    measured, cost = {count: variance}, cost._replace(compiling=0.0) if is_guided(target) else cost
    for attempt in range(1, 4):
        earlier, count = count, _best_count(measured, count, cost, demand)
        if count in measured:
            break
        measured[count] = measure(target.using(method.with_particles(Default(count))), substream(stream, attempt))
        if count >= 4 * earlier and _HOPELESS > measured[count] > measured[earlier] / _HELPS:
            break
    if measured[count] > demand.most_variance:
        tolerable = max(_HELPS * min(measured.values()), demand.most_variance)
        count = min(n for n, own in measured.items() if own <= tolerable)
    return target.using(method.with_particles(Default(count))), measured[count]


def tune_particles(
    target: Target, positions: np.ndarray, stream: Stream, demand: Demand | None = None
) -> tuple[Target, float]:
    """The target with the best number of particles, and the variance of the log-likelihood estimate with that many."""
    return _tune(target, stream, lambda target, stream: measure_noise(target, positions, stream), demand or Demand())


def tune_correlated(target: Target, positions: np.ndarray, stream: Stream, correlation: float | None) -> Tuned:
    """As `tune_particles`, for a chain that keeps a fraction `correlation` of its random numbers.

    With None, some are kept only where that reduces the noise enough.
    """
    used: dict[Filter, float] = {}

    def measure(target: Target, stream: Stream) -> float:
        variance, relative = _ratio_noise(target, positions, stream, correlation or _CORRELATION)
        pays = correlation is not None or (relative < 0.55 * variance and variance > 0.4)
        used[target.filter] = (correlation or _CORRELATION) if pays else 0.0
        # The kept numbers change slowly, so the chain mixes badly if an estimate's own error is far above 1.
        return max(relative, variance / 4) if pays else variance

    target, noise = _tune(target, stream, measure, Demand())
    return Tuned(target, noise, used[target.filter])


def acceptance_ceiling(variance: float) -> float:
    """How often a pseudo-marginal chain accepts even a step of length zero, for Gaussian noise."""
    return float(2 * ndtr(-math.sqrt(min(variance, 8.0) / 2)))
