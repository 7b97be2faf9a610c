"""Finding where the posterior is, without gradients and with a noisy likelihood."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl.errors import MethodError
from ssmppl.filters.particle import Default, ParticleFilter
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Parameters
from ssmppl.parallel import in_parallel
from ssmppl.plan.scatter import scattered
from ssmppl.plan.target import Target, evaluate
from ssmppl.runtime import host_generator, substream

_SWEEPS = 24
_MOST_CANDIDATES = 256


class Start(NamedTuple):
    position: np.ndarray
    log_density: float
    scales: np.ndarray
    """Roughly the posterior's spread along each axis."""


class NoStart(MethodError):
    """No parameter values were found at which the data are possible."""

    def __init__(self, position: np.ndarray) -> None:
        super().__init__("The likelihood was zero at every starting point that was tried.")
        self.position = position


@jax.jit(static_argnums=2)
def prior_positions(parameters: Parameters, stream: Stream, count: int) -> tuple[Array, Array]:
    """Draws of the free parameters, and the log weights that condition them on the fixed ones."""

    def one(lane: Array) -> tuple[Array, Array]:
        params, log_weight = parameters.draw(stream.at(lane))
        return parameters.unconstrain(params), log_weight

    return jax.vmap(one)(jnp.arange(count))


def _candidates(target: Target, stream: Stream) -> np.ndarray:
    """Points from the prior alternate with points near the origin, since either may be far from the data's scale."""
    points = host_generator(stream).uniform(-2, 2, (_MOST_CANDIDATES, target.size))
    drawn = np.asarray(scattered(target.parameters, stream, _MOST_CANDIDATES // 2))
    points[::2] = np.where(np.isfinite(drawn), drawn, points[::2])
    return points


def _climb(target: Target, given: np.ndarray | None, stream: Stream) -> Start:
    """Take the best of some candidates, then sweep the axes with Metropolis steps that size themselves."""
    generator, calls = host_generator(substream(stream, 0)), iter(range(2**31))

    def log_density(position: np.ndarray) -> float:
        return float(evaluate(target, position, stream, 2 + next(calls)).sum())

    candidates = _candidates(target, substream(stream, 1))
    steps = np.clip(np.subtract(*np.percentile(candidates[::2], [75, 25], axis=0)) / 2, 1e-6, None)
    # In a panel all units move together, so that the search's length does not grow with their number.
    shared, own = target.parameters.blocks
    axes = [*shared[:, None], *own.T]
    candidates[:, own], steps[own] = candidates[:, own[:1]], steps[own[:1]]
    if given is not None:
        candidates = np.where(np.isnan(given), candidates, given)
    values: list[float] = []
    while len(values) < len(candidates) and np.isfinite(values).sum() < min(12 + 2 * len(axes), 40):
        values.append(log_density(candidates[len(values)]))
    position, current, noise = candidates[np.argmax(values)], max(values), 0.0
    if current == -np.inf:
        return Start(position, current, steps)

    for _ in range(_SWEEPS):
        if target.filter.random and np.isfinite(again := log_density(position)):
            # A lucky estimate would block every move, so the search forgets it.
            noise, current = 0.5 * noise + 0.5 * abs(again - current), again
        for axis in axes:
            trial = position.copy()
            trial[axis] += steps[axis] * generator.choice([-1, 1]) * generator.uniform(0.5, 1.5)
            change = log_density(trial) - current
            steps[axis] *= 1.6 if change > -1 - noise else 0.55
            if change > -generator.exponential():
                position, current = trial, current + change
    steps[own] *= np.sqrt(len(own))
    return Start(position, current, steps / np.sqrt(2 + 2 * noise))


def find_starts(target: Target, chains: int, stream: Stream, given: np.ndarray | None = None) -> list[Start]:
    """One start for each chain, each found by its own search. `given` fixes where it begins, NaN aside."""
    for _ in range(3):
        starts = in_parallel(functools.partial(_climb, target, given), [substream(stream, i) for i in range(chains)])
        best = max(starts, key=lambda start: start.log_density)
        if best.log_density > -np.inf:
            return [start if start.log_density > -np.inf else best for start in starts]
        if not (isinstance(target.filter, ParticleFilter) and target.filter.tunable):
            break
        target = target.using(target.filter.with_particles(Default(8 * target.filter.particles)))
    raise NoStart(best.position)
