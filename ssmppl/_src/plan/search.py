"""Finding where the posterior is, without gradients and with a noisy likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.circular import wrap
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.runtime import host_generator, substream
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.plan import cuts
from ssmppl._src.plan.scales import SCATTERED, bounded, middle_and_spread
from ssmppl._src.plan.scatter import scattered
from ssmppl._src.plan.target import Target, evaluate
from ssmppl._src.states.filters.particle import Default, ParticleFilter

_SWEEPS, _MOST_SWEEPS = 24, 240
_HUGE = 1e3
"""A change in the log density that shows a step or a position to be of the wrong order of magnitude."""


class Start(NamedTuple):
    position: np.ndarray
    log_density: float
    scales: np.ndarray
    """Roughly the posterior's spread along each axis. For an angle, it is with the circle cut opposite the start."""


class NoStart(MethodError):
    """No parameter values were found at which the data are possible."""

    def __init__(self, position: np.ndarray) -> None:
        super().__init__("The likelihood was zero at every starting point that was tried.")
        self.position = position


@jax.jit(static_argnums=2)
def prior_positions(parameters: Parameters, stream: Stream, count: int) -> tuple[Array, Array]:
    """Draws of the free parameters, and the log weights that condition them on the fixed ones."""

    def one(lane: Array) -> tuple[Array, Array]:
        return parameters.draw_position(stream.at(lane))

    return jax.vmap(one)(jnp.arange(count))


def _candidates(parameters: Parameters, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    """Points to try in turn, and the prior's spread.

    Points from the prior alternate with points near its middle, since a vague prior is mostly far from the data.
    Points near the origin come last, and are tried only if most of those rule the data out.
    """
    generator, shape = host_generator(stream), (SCATTERED, parameters.size)
    drawn = np.asarray(scattered(parameters, stream, SCATTERED), float)
    middle, spread = middle_and_spread(drawn)
    shrunk = spread * 10 ** (-3 * generator.uniform(size=(SCATTERED, 1)) ** 2)
    near = middle + generator.uniform(-2, 2, shape) * np.where(bounded(parameters), np.minimum(4 * spread, 1), shrunk)
    points = np.stack([np.where(np.isfinite(drawn), drawn, near[::-1]), near], 1).reshape(-1, parameters.size)
    points[SCATTERED:] = generator.uniform(-2, 2, shape)
    return points, spread


def _settled(log_steps: np.ndarray) -> bool:
    """Whether the steps, given for each sweep, have found their order of magnitude."""
    recent = log_steps[-13:]
    outgrowing = (recent[-1] > log_steps[0] + np.log(100)) & (recent[-1] > recent[0] + np.log(5))
    return bool(np.ptp(recent, axis=0).max() < np.log(50) and not outgrowing.any())


def _leap(
    log_density: Callable[[np.ndarray], float], position: np.ndarray, current: float, move: np.ndarray, change: float
) -> tuple[np.ndarray, float, float] | None:
    """The top of the parabola along `move`, its height, and a factor for the step; or None if no parabola fits."""
    back = log_density(position - move) - current
    if not 1e-12 * abs(current) < (bend := -change - back) < np.inf:
        return None
    share = (change - back) / (2 * bend)
    height, promised = log_density(top := position + share * move), bend * share * share / 2
    if not abs(height - current - promised) < 1e-3 * (bend + promised):
        return None
    # The next step must stand out from the rounding of a log density that is still huge.
    return top, height, float(np.sqrt(max(1.0, 1e-6 * abs(height)) / bend))


def _climb(target: Target, given: np.ndarray | None, stream: Stream) -> Start:
    """Take the best of some candidates, then sweep the axes with Metropolis steps that size themselves.

    The search moves an angle itself, and so passes wherever its circle is cut.
    """
    generator, calls = host_generator(substream(stream, 0)), iter(range(2**31))
    angles = target.parameters.angles
    cut = angles & (not target.parameters.periodic)

    def placed(point: np.ndarray) -> np.ndarray:
        return np.where(cut, cuts.element_of(point), np.where(angles, wrap(point), point)) if angles.any() else point

    def log_density(point: np.ndarray) -> float:
        position = placed(point)
        return float(evaluate(target, position, stream, 2 + next(calls)).sum() - cuts.log_slope(position[cut]).sum())

    candidates, spread = _candidates(
        dataclasses.replace(target.parameters, periodic=True) if cut.any() else target.parameters, substream(stream, 1)
    )
    steps = 2 / 3 * spread
    # In a panel all units move together, so that the search's length does not grow with their number.
    shared, own = target.parameters.blocks
    axes = [*shared[:, None], *own.T]
    candidates[:, own], steps[own] = candidates[:, own[:1]], steps[own[:1]]
    if given is not None:
        candidates = np.where(np.isnan(given), candidates, np.where(cut, cuts.angle_of(given), given))
    values: list[float] = []
    while len(values) < len(candidates) and np.isfinite(values).sum() < min(12 + 2 * len(axes), 40):
        values.append(log_density(candidates[len(values)]))
    position, current, noise = candidates[np.argmax(values)], max(values), 0.0
    if current == -np.inf:
        return Start(placed(position), current, steps)

    earlier, heights, linear = [], [], ~bounded(target.parameters)
    signs = generator.choice([-1, 1], len(axes))
    for sweep in range(_MOST_SWEEPS):
        earlier.append(np.log(steps))
        heights.append(current)
        if sweep >= _SWEEPS and _settled(np.array(earlier)) and current - heights[-9] < 30 + 2 * len(axes) + 4 * noise:
            break
        if target.filter.random and np.isfinite(again := log_density(position)):
            # A lucky estimate would block every move, so the search forgets it.
            noise, current = 0.5 * noise + 0.5 * abs(again - current), again
        for number, axis in enumerate(axes):
            trial = position.copy()
            trial[axis] += steps[axis] * signs[number] * generator.uniform(0.5, 1.5)
            change = (height := log_density(trial)) - current
            # A change that is lost in the rounding of a huge log density says only that the step is too short.
            change = change if abs(change) > 1e-12 * abs(current) else 0.0
            huge = linear[axis].all() and _HUGE < abs(change) < np.inf
            if huge and (found := _leap(log_density, position, current, trial - position, change)):
                steps[axis] = found[2] * np.abs(trial - position)[axis].max()
                position, current = found[:2]
                continue
            # Steps in a random direction would shrink on a long slope, since half of them go down it.
            signs[number] *= 1 if change > 1 + noise else -1 if change < -1 - noise else generator.choice([-1, 1])
            steps[axis] *= 1.6 if change > -1 - noise else 0.55
            if change > -generator.exponential():
                position, current = trial, height
        steps[angles] = np.minimum(steps[angles], np.pi)
    steps[own] *= np.sqrt(len(own))
    steps[cut] *= 2 / np.pi
    return Start(placed(position), current, steps / np.sqrt(2 + 2 * noise))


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
