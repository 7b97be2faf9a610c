"""The first attempt of `ssm.maximize` by iterated filtering: short runs with no search, until two of them agree.

Scouts make a few passes with long steps. Half of them begin at the best of some points from the prior, and half with a
swarm that is spread over it. Only the best scouts go on to cool, and they need only reach the neighbourhood of the
peak, since a response surface does the rest.
"""

import numpy as np

from ssmppl._src.api.results.convergence import MOST_NOISE, on_one_hill
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import substream
from ssmppl._src.parameters.estimators.iterated import IF2, SwarmHistory, iterate
from ssmppl._src.parameters.estimators.surface import FinishedRun, Surface, log_mean
from ssmppl._src.plan.scales import SCATTERED
from ssmppl._src.plan.search import starting_points
from ssmppl._src.plan.target import Target, noise_variance
from ssmppl._src.states.filters.particle import Default, ParticleFilter

_PARTICLES, _MOST_PARTICLES = 1024, 16384
_CANDIDATES, _SCOUTS, _MOST_RUNS, _REPEATS = 12, 6, 4, 6
_HOT, _COOLING = 6, 30
"""The passes of a scout, and the further ones of a run."""
_POINTS, _VALUES, _STEPS, _RUNS, _END_VALUES = range(5)


def _with_particles(target: Target, count: int) -> Target:
    assert isinstance(target.filter, ParticleFilter)
    tuned = target.filter.with_particles(Default(count)) if target.filter.tunable else target.filter
    return IF2().sharing(target.using(tuned))


def _enough_particles(target: Target, variance: float) -> Target:
    if (excess := variance / MOST_NOISE**2) <= 1:
        return target
    # The variance falls more slowly than 1 / particles while it is this large.
    return _with_particles(target, int(min(_PARTICLES * 2 ** np.ceil(np.log2(3 * excess)), _MOST_PARTICLES)))


def short_runs(target: Target, given: np.ndarray | None, stream: Stream) -> tuple[Target, list[FinishedRun], bool]:
    """The target with enough particles to refine the runs, the runs, and whether the best two agree.

    If a start is `given`, there is one run. Its scouts differ in the elements that are NaN.
    """
    target = _with_particles(target, _PARTICLES)
    surface = Surface(target, substream(stream, _VALUES))
    with phase("search"):
        if given is None or np.isnan(given).any():
            points = starting_points(target.parameters, substream(stream, _POINTS))[0][:SCATTERED]
            points = points if given is None else np.where(np.isnan(given), points, given)
            best = points[np.argsort(-surface.estimates(points[:_CANDIDATES]))[: _SCOUTS // 2]]
            origins = [*best[:, None], *np.array_split(points, _SCOUTS // 2)]
        else:
            origins = [given[None]]
        steps = IF2().first_steps(target, origins[0][0], substream(stream, _STEPS))

    def scout(index: int) -> SwarmHistory:
        hot = np.tile(steps, (_HOT, 1, 1))
        return iterate(target, SwarmHistory.before(target, origins[index]), hot, substream(stream, _RUNS, index), bar)

    def finish(index: int) -> tuple[FinishedRun, float]:
        cooling = np.geomspace(0.7, IF2().cooling, _COOLING)[:, None, None] * steps
        found = iterate(target, scouts[index], cooling, substream(stream, _RUNS, index), bar).averaged(_COOLING // 4)
        ends = Surface(target, substream(stream, _END_VALUES, index)).estimates(np.tile(found.position, (_REPEATS, 1)))
        return FinishedRun(np.median(origins[index], 0), found, log_mean(ends)), noise_variance(ends)

    least = 2 if given is None else 1
    with phase("iterated filtering", len(origins) * _HOT + least * _COOLING) as bar:
        scouts = in_parallel(scout, range(len(origins)))
        order = np.argsort([-np.median(run.values[-3:]) for run in scouts])
        made: list[tuple[FinishedRun, float]] = []
        for count in range(least, _MOST_RUNS + 1 if given is None else 2):
            bar.total = len(origins) * _HOT + count * _COOLING
            made += in_parallel(finish, map(int, order[len(made) : count]))
            highest, variances = zip(*sorted(made, key=lambda pair: pair[0].at_end.value)[-2:], strict=True)
            ends = [(run.optimisation, run.at_end) for run in highest]
            if highest[0].at_end.value > -np.inf and (least == 1 or on_one_hill(surface, *ends)):
                return _enough_particles(target, min(variances)), [run for run, _ in made], True
    return target, [run for run, _ in made], False
