"""Choosing the number of particles from the noise in the log-likelihood."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ssmppl._src.core.numerics.streams import BLOCKS, Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.runtime import host_generator, host_seeds, substream
from ssmppl._src.plan.choose import TARGET_VARIANCE
from ssmppl._src.plan.target import Target, noise_variance, replicates
from ssmppl._src.states.filters.particle import Bootstrap, Default, ParticleFilter

FEWEST, MOST = 32, 16384
_CORRELATION = 0.8
_FIRST_MEASUREMENT = 0
"""The child of the tuning stream for the initial particle count. Attempt k to change the count uses child k."""


class Tuned(NamedTuple):
    target: Target
    noise: float
    """Half the variance of the log ratio of two likelihood estimates that the chain compares."""
    correlation: float = 0.0


def measure_noise(target: Target, positions: np.ndarray, stream: Stream) -> float:
    """The variance of the log-likelihood estimate, averaged over these positions."""
    if not target.filter.random:
        return 0.0
    count = max(48 // len(positions), 8)
    runs = in_parallel(lambda i: replicates(target, positions[i], substream(stream, i), count), range(len(positions)))
    return float(np.mean([min(noise_variance(run), 100.0) for run in runs]))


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

    variance, relative = np.mean(np.minimum(in_parallel(pairs, range(len(positions))), 100.0), axis=0)
    return float(variance), float(relative)


def _tune(target: Target, stream: Stream, measure: Callable[[Target, Stream], float]) -> tuple[Target, float]:
    """A variance near 1 gives the most effective draws for the work (Doucet, Pitt, Deligiannidis and Kohn, 2015).

    Counts are powers of 2, and change only when the variance is far from its goal, since each count is compiled anew.
    """
    variance = measure(target, substream(stream, _FIRST_MEASUREMENT))
    for attempt in range(1, 4):
        method = target.filter
        if not (isinstance(method, ParticleFilter) and method.tunable):
            break
        # The other filters have a cost for each row that more particles hardly add to.
        goal, fewest = (
            (0.9, 4 * FEWEST) if isinstance(method, Bootstrap) else (TARGET_VARIANCE, min(FEWEST, method.particles))
        )
        factor = min(variance / goal, 8.0)
        particles = int(np.clip(method.particles * 2.0 ** round(math.log2(max(factor, 1e-3))), fewest, MOST))
        if particles == method.particles or 0.3 < factor < 1.6:
            break
        target = target.using(method.with_particles(Default(particles)))
        variance = measure(target, substream(stream, attempt))
    return target, variance


def tune_particles(target: Target, positions: np.ndarray, stream: Stream) -> tuple[Target, float]:
    """The target with enough particles, and the variance of the log-likelihood estimate with that many."""
    return _tune(target, stream, lambda target, stream: measure_noise(target, positions, stream))


def tune_correlated(target: Target, positions: np.ndarray, stream: Stream, correlation: float | None) -> Tuned:
    """As `tune_particles`, for a chain that keeps a fraction `correlation` of its random numbers.

    With None, some are kept only where that reduces the noise enough.
    """
    used: list[float] = []

    def measure(target: Target, stream: Stream) -> float:
        variance, relative = _ratio_noise(target, positions, stream, correlation or _CORRELATION)
        pays = correlation is not None or (relative < 0.55 * variance and variance > 0.4)
        used.append((correlation or _CORRELATION) if pays else 0.0)
        # The kept numbers change slowly, so the chain mixes badly if an estimate's own error is far above 1.
        return max(relative, variance / 4) if pays else variance

    return Tuned(*_tune(target, stream, measure), used[-1])


def acceptance_ceiling(variance: float) -> float:
    """How often a pseudo-marginal chain accepts even a step of length zero, for Gaussian noise."""
    return float(2 * ndtr(-math.sqrt(min(variance, 8.0) / 2)))
