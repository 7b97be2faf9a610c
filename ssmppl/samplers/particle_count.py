"""Choosing the number of particles from the noise in the log-likelihood."""

import math

import numpy as np
from scipy.special import ndtr

from ssmppl.filters.particle import Bootstrap, Default, ParticleFilter
from ssmppl.kernels.streams import Stream
from ssmppl.parallel import in_parallel
from ssmppl.plan.target import Target, noise_variance, replicates
from ssmppl.runtime import substream

FEWEST, MOST = 32, 16384


def measure_noise(target: Target, positions: np.ndarray, stream: Stream) -> float:
    """The variance of the log-likelihood estimate, averaged over these positions."""
    if not target.filter.random:
        return 0.0
    count = max(48 // len(positions), 8)
    runs = in_parallel(lambda i: replicates(target, positions[i], substream(stream, i), count), range(len(positions)))
    return float(np.mean([min(noise_variance(run), 100.0) for run in runs]))


def tune_particles(target: Target, positions: np.ndarray, stream: Stream) -> tuple[Target, float]:
    """The target with enough particles, and the variance that they leave.

    A variance near 1 gives the most effective draws for the work (Doucet, Pitt, Deligiannidis and Kohn,
    2015). Counts are powers of 2 and change only when well off, since each one is compiled anew.
    """
    variance = measure_noise(target, positions, substream(stream, 0))
    for attempt in range(1, 4):
        method = target.filter
        if not (isinstance(method, ParticleFilter) and method.tunable):
            break
        # The other filters have a cost for each row that more particles hardly add to.
        goal, fewest = (0.9, 4 * FEWEST) if isinstance(method, Bootstrap) else (0.5, FEWEST)
        factor = min(variance / goal, 8.0)
        particles = int(np.clip(method.particles * 2.0 ** round(math.log2(max(factor, 1e-3))), fewest, MOST))
        if particles == method.particles or 0.3 < factor < 1.6:
            break
        target = target.using(method.with_particles(Default(particles)))
        variance = measure_noise(target, positions, substream(stream, attempt))
    return target, variance


def acceptance_ceiling(variance: float) -> float:
    """How often a pseudo-marginal chain accepts even a step of length zero, for Gaussian noise."""
    return float(2 * ndtr(-math.sqrt(min(variance, 8.0) / 2)))
