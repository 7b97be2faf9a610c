"""Finding a starting point in the bulk of the posterior, without gradients and with a noisy likelihood."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.circular import wrap
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.programs import program
from ssmppl._src.core.runtime import host_generator, substream, substreams
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.plan import cuts
from ssmppl._src.plan.batches import evaluate_all, lanes
from ssmppl._src.plan.scales import SCATTERED, bounded, median_and_scale
from ssmppl._src.plan.scatter import scattered
from ssmppl._src.plan.target import Target, evaluate
from ssmppl._src.states.filters.particle import Default, ParticleFilter

_SWEEPS, _MOST_SWEEPS = 24, 240
_HUGE = 1e3
"""A change in the log density that shows a step or a position to be of the wrong order of magnitude."""
# The children of one search's stream. Each evaluation of the likelihood takes the next child from the last of these.
_STEPS, _CANDIDATES, _FIRST_EVALUATION = range(3)


class Start(NamedTuple):
    position: np.ndarray
    log_density: float
    scales: np.ndarray
    """Roughly the posterior's scale along each axis. For an angle, the circle is cut opposite the start."""
    factor: np.ndarray | None = None
    """If `position` is a peak of the posterior, a square root L of the covariance L L' that its curvature gives."""


Result = TypeVar("Result")
_Asking = Generator[np.ndarray, np.ndarray, Result]
"""A computation that yields positions, one in each row, and is sent their log densities."""


class NoStart(MethodError):
    """No parameter values were found at which the data are possible."""

    def __init__(self, position: np.ndarray) -> None:
        super().__init__("The likelihood was zero at every starting point that was tried.")
        self.position = position


@program(static_argnums=2)
def prior_positions(parameters: Parameters, stream: Stream, count: int) -> tuple[Array, Array]:
    """Draws of the free parameters, and the log weights that condition them on the fixed ones."""

    def one(lane: Array) -> tuple[Array, Array]:
        return parameters.draw_position(stream.at(lane))

    return jax.vmap(one)(jnp.arange(count))


def starting_points(parameters: Parameters, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    """Points to try in turn, and the scale of the prior.

    Points from the prior alternate with points near its median, since a vague prior is mostly far from the data. Points
    near the origin come last, and are tried only if most of the others have zero likelihood.
    """
    generator, shape = host_generator(stream), (SCATTERED, parameters.size)
    drawn = scattered(parameters, stream, SCATTERED)
    median, prior_scale = median_and_scale(drawn)
    shrunk = prior_scale * 10 ** (-3 * generator.uniform(size=(SCATTERED, 1)) ** 2)
    near = median + generator.uniform(-2, 2, shape) * np.where(
        bounded(parameters), np.minimum(4 * prior_scale, 1), shrunk
    )
    points = np.stack([np.where(np.isfinite(drawn), drawn, near[::-1]), near], 1).reshape(-1, parameters.size)
    points[SCATTERED:] = generator.uniform(-2, 2, shape)
    # In a panel all units move together, so that a search's length does not grow with their number.
    own = parameters.blocks[1]
    points[:, own], prior_scale[own] = points[:, own[:1]], prior_scale[own[:1]]
    return points, prior_scale


def _steps_converged(log_steps: np.ndarray) -> bool:
    """Whether the step sizes, given for each sweep, have settled on their order of magnitude."""
    recent = log_steps[-13:]
    outgrowing = (recent[-1] > log_steps[0] + np.log(100)) & (recent[-1] > recent[0] + np.log(5))
    return bool(np.ptp(recent, axis=0).max() < np.log(50) and not outgrowing.any())


def _parabolic_step(
    log_density: Callable[[np.ndarray], _Asking[float]],
    position: np.ndarray,
    current: float,
    move: np.ndarray,
    change: float,
) -> _Asking[tuple[np.ndarray, float, float] | None]:
    """The maximum of the parabola along `move`, the log density there, and a factor for the step size.

    None if the log density is not close to a concave parabola.
    """
    back = (yield from log_density(position - move)) - current
    if not 1e-12 * abs(current) < (curvature := -change - back) < np.inf:
        return None
    multiple = (change - back) / (2 * curvature)
    at_top = yield from log_density(top := position + multiple * move)
    predicted_gain = curvature * multiple * multiple / 2
    if not abs(at_top - current - predicted_gain) < 1e-3 * (curvature + predicted_gain):
        return None
    # The next step must change the log density by more than its rounding error, which is large while it is huge.
    return top, at_top, float(np.sqrt(max(1.0, 1e-6 * abs(at_top)) / curvature))


def _search(target: Target, given: np.ndarray | None, stream: Stream) -> _Asking[Start]:
    """Take the best of some candidates, and then sweep the axes by Metropolis steps of adaptive size.

    The search works on an angle itself, not on its unconstrained scale, and so can cross the cut in its circle.
    """
    generator = host_generator(substream(stream, _STEPS))
    angles = target.parameters.angles
    cut = angles & (not target.parameters.periodic)

    def to_position(point: np.ndarray) -> np.ndarray:
        return np.where(cut, cuts.element_of(point), np.where(angles, wrap(point), point)) if angles.any() else point

    def log_densities_of(points: np.ndarray) -> _Asking[np.ndarray]:
        positions = to_position(points)
        return (yield positions) - cuts.log_slope(positions[:, cut]).sum(1)

    def log_density(point: np.ndarray) -> _Asking[float]:
        return float((yield from log_densities_of(point[None]))[0])

    candidates, prior_scale = starting_points(
        dataclasses.replace(target.parameters, periodic=True) if cut.any() else target.parameters,
        substream(stream, _CANDIDATES),
    )
    steps = 2 / 3 * prior_scale
    shared, own = target.parameters.blocks
    axes = [*shared[:, None], *own.T]
    if given is not None:
        candidates = np.where(np.isnan(given), candidates, np.where(cut, cuts.angle_of(given), given))
    values: list[float] = []
    while len(values) < len(candidates) and (more := min(12 + 2 * len(axes), 40) - np.isfinite(values).sum()):
        values.extend((yield from log_densities_of(candidates[len(values) :][:more])).tolist())
    position, current, noise = candidates[np.argmax(values)], max(values), 0.0
    if current == -np.inf:
        return Start(to_position(position), current, steps)

    log_steps, log_densities = [], []
    linear = ~bounded(target.parameters)
    signs = generator.choice([-1, 1], len(axes))
    for sweep in range(_MOST_SWEEPS):
        log_steps.append(np.log(steps))
        log_densities.append(current)
        if (
            sweep >= _SWEEPS
            and _steps_converged(np.array(log_steps))
            and current - log_densities[-9] < 30 + 2 * len(axes) + 4 * noise
        ):
            break
        if target.filter.random and np.isfinite(again := (yield from log_density(position))):
            # An estimate that is high by luck would block every move, so it is replaced at each sweep.
            noise, current = 0.5 * noise + 0.5 * abs(again - current), again
        for number, axis in enumerate(axes):
            trial = position.copy()
            trial[axis] += steps[axis] * signs[number] * generator.uniform(0.5, 1.5)
            change = (at_trial := (yield from log_density(trial))) - current
            # A change that is lost in the rounding of a huge log density says only that the step is too short.
            change = change if abs(change) > 1e-12 * abs(current) else 0.0
            huge = linear[axis].all() and _HUGE < abs(change) < np.inf
            if huge and (
                found := (yield from _parabolic_step(log_density, position, current, trial - position, change))
            ):
                steps[axis] = found[2] * np.abs(trial - position)[axis].max()
                position, current = found[:2]
                continue
            # Steps in a random direction would shrink on a long slope, since half of them go downhill.
            signs[number] *= 1 if change > 1 + noise else -1 if change < -1 - noise else generator.choice([-1, 1])
            steps[axis] *= 1.6 if change > -1 - noise else 0.55
            if change > -generator.exponential():
                position, current = trial, at_trial
        steps[angles] = np.minimum(steps[angles], np.pi)
    steps[own] *= np.sqrt(len(own))
    steps[cut] *= 2 / np.pi
    return Start(to_position(position), current, steps / np.sqrt(2 + 2 * noise))


def _together(target: Target, given: np.ndarray | None, streams: list[Stream]) -> list[Start]:
    """A search for each stream, all in step, so that their positions are evaluated as one batch."""
    searches = [_search(target, given, stream) for stream in streams]
    numbers = [itertools.count(_FIRST_EVALUATION) for _ in streams]
    asked, starts = dict(enumerate(map(next, searches))), {}
    while asked:
        runs = [(position, streams[i], next(numbers[i])) for i, positions in asked.items() for position in positions]
        if _in_batches(target):
            seeds = [substream(stream, number).seed for _, stream, number in runs]
            values = np.add(*evaluate_all(target, [run[0] for run in runs], seeds))
        else:
            values = np.array([evaluate(target, *run).sum() for run in runs])
        for i, positions in list(asked.items()):
            own, values = values[: len(positions)], values[len(positions) :]
            try:
                asked[i] = searches[i].send(own)
            except StopIteration as end:
                starts[i] = end.value
                del asked[i]
    return [starts[i] for i in range(len(streams))]


def _in_batches(target: Target) -> bool:
    return target.filter.random and target.probe is None


def find_starts(target: Target, chains: int, stream: Stream, given: np.ndarray | None = None) -> list[Start]:
    """One start for each chain, each found by its own search. The searches begin at `given`, except where it is NaN."""
    for _ in range(3):
        streams = list(substreams(stream, chains))
        groups = [streams] if _in_batches(target) and lanes(target) > 1 else [[own] for own in streams]
        starts = list(itertools.chain(*in_parallel(functools.partial(_together, target, given), groups)))
        best = max(starts, key=lambda start: start.log_density)
        if best.log_density > -np.inf:
            return [start if start.log_density > -np.inf else best for start in starts]
        if not (isinstance(target.filter, ParticleFilter) and target.filter.tunable):
            break
        # A filter that resamples rarely loses every particle to an observation with a narrow support, however many.
        plain: Any = target.filter.row_by_row
        target = target.using(plain.with_particles(Default(8 * target.filter.particles)))
    raise NoStart(best.position)
