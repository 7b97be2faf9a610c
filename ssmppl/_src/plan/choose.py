"""Which filter to use. A choice may cost only a share of the job that it serves, as `costs.py` counts it."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmppl import filters
from ssmppl._src.analysis.structure import structure
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import host_seeds
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.plan import costs
from ssmppl._src.plan.batches import evaluate_all
from ssmppl._src.plan.costs import TARGET_VARIANCE, Cost, filter_cost
from ssmppl._src.plan.target import Target, noise_variance
from ssmppl._src.states.filters.base import Filter, Summary
from ssmppl._src.states.filters.particle import Default, ParticleFilter
from ssmppl._src.states.smoothers.direct import Backward

EXACT: tuple[Filter, ...] = (filters.Static(), filters.Kalman(), filters.Forward())
UNBIASED: tuple[ParticleFilter, ...] = (
    filters.Guided(),
    filters.Twisted(),
    filters.RaoBlackwell(),
    filters.Adapted(),
    filters.SQMC(),
    filters.Bootstrap(),
)
BY_REQUEST: tuple[Filter, ...] = (
    filters.Auxiliary(),
    filters.Importance(),
    filters.Laplace(),
    filters.ExtendedKalman(),
    filters.UnscentedKalman(),
    filters.EnsembleKalman(),
    filters.IMM(),
)

_PILOT_PARTICLES, _SMOOTHING_PARTICLES = 32, 1024
_TWISTED_IN_BLOCKS = filters.Twisted(resample_every=32)
"""Several times faster than allowing resampling at every row, and as accurate if the Laplace approximation is close."""


class Pilot(NamedTuple):
    """The estimates of the log-likelihood in a filter's pilot runs."""

    filter: ParticleFilter
    mean: float
    variance: float
    error: float
    """The standard error of the mean."""
    cost: Cost

    @property
    def work(self) -> float:
        """The cost of one run with the variance that a sampler aims for."""
        ratio = self.variance / TARGET_VARIANCE
        if isinstance(self.filter, filters.SQMC) and ratio < 1:
            # The variance of SQMC can fall as 1 / particles^2, so it loses its advantage with fewer particles.
            ratio = math.sqrt(ratio)
        return self.cost.run(max(ratio * self.filter.particles, costs.FEWEST_PARTICLES))


@dataclasses.dataclass(frozen=True)
class FilterPlan:
    filter: Filter
    reason: str
    trials: tuple[Pilot, ...] = ()
    needs_new_search: bool = False
    """Whether the first candidate, which was used to find the position for the pilot runs, proved inaccurate there."""
    untried: tuple[Filter, ...] = ()
    """The filters that fit, but would have cost more to try than they could save."""


def name_of(method: object) -> str:
    return f"filters.{type(method).__name__}()"


def require_fit(method: object, graph: Graph) -> Filter:
    """The method, if it fits the model. Otherwise an error that gives the reason and what does fit."""
    if not isinstance(method, Filter):
        hint = (
            f" Call it: filters.{method.__name__}()." if isinstance(method, type) and issubclass(method, Filter) else ""
        )
        raise MethodError(f"Expected a filter such as filters.Bootstrap(), not {method!r}.{hint}")
    if (reason := method.refusal(graph)) is None:
        return method
    fitting = [
        name_of(other) + " (approximate)" * (other.accuracy == "approximate")
        for other in (*EXACT, *UNBIASED, *BY_REQUEST)
        if other.refusal(graph) is None
    ]
    raise MethodError(
        f"{name_of(method)} does not fit this model: {reason}. These fit: {', '.join(fitting) or 'none'}."
    )


def candidates(graph: Graph) -> list[Filter]:
    """One exact filter if there is one; else the user's proposal; else every unbiased filter that fits."""
    for method in (*EXACT, UNBIASED[0]):
        if method.refusal(graph) is None:
            return [method]
    fitting: list[Filter] = [method for method in UNBIASED if method.refusal(graph) is None]
    if not fitting:
        raise MethodError(
            f"No filter fits this model. The Kalman filter does not, because {filters.Kalman().refusal(graph)}; "
            f"a particle filter does not, because {filters.Bootstrap().refusal(graph)}."
        )
    facts = structure(graph)
    if len(facts.positions(facts.random)) > 2:
        fitting = [method for method in fitting if not isinstance(method, filters.SQMC)]
    return [_TWISTED_IN_BLOCKS, *fitting] if isinstance(fitting[0], filters.Twisted) else fitting


def forced_plan(graph: Graph) -> FilterPlan | None:
    """The plan, if there is nothing to choose."""
    first, *others = candidates(graph)
    if isinstance(first, filters.Guided):
        return FilterPlan(first, "the model has its own proposal")
    why = "it is exact" if first.accuracy == "exact" else "no other kind of filter fits"
    return None if others else FilterPlan(first, why)


def _particle_filters(graph: Graph) -> list[ParticleFilter]:
    return [method for method in candidates(graph) if isinstance(method, ParticleFilter)]


def _by_structure(options: list[ParticleFilter]) -> tuple[ParticleFilter, str]:
    """The filter that does most of its work exactly, with the reason. It relies on no approximation."""
    reasons = {
        filters.RaoBlackwell(): "it integrates out a part of the state",
        filters.Adapted(): "it draws each state given its row, exactly",
        filters.Bootstrap(): "it is the quickest to compile",
    }
    return next((method, why) for method, why in reasons.items() if method in options)


class TrialRun(NamedTuple):
    """One run of a filter, by the program that the job itself would use."""

    log_likelihood: float
    variance: float
    resamplings: int

    @staticmethod
    def of(log_likelihood: float, summary: Summary, particles: int) -> "TrialRun":
        """Each row adds to the variance what it adds to 1 / (effective size).

        That leaves out the lasting effects of resampling, so it is too low for a state with a long memory.
        """
        sizes, resampled = np.asarray(summary.effective_size), np.asarray(summary.resampled)
        if not sizes.min() >= costs.COLLAPSED_SIZE:
            return TrialRun(log_likelihood, math.inf, int(resampled.sum()))
        before = np.where(resampled, particles, np.r_[particles, sizes[:-1]])
        return TrialRun(log_likelihood, max(float(np.sum(1 / sizes - 1 / before)), 0.0), int(resampled.sum()))


def _for_one_run(method: ParticleFilter, graph: Graph, rows: int, smoothing: bool) -> ParticleFilter:
    """The method with its particles. Those of the bootstrap filter are doubled while compiling dwarfs their cost."""
    if smoothing:
        return for_smoothing(method)
    cost, particles = filter_cost(method, graph, rows), int(method.particles)
    while (
        isinstance(method, filters.Bootstrap)
        and particles < costs.MOST_PARTICLES
        and 2 * cost.run(2 * particles) <= costs.RUNNING_SHARE * cost.compiling
    ):
        particles *= 2
    return method.with_particles(Default(particles))


def for_smoothing(method: ParticleFilter) -> ParticleFilter:
    """Enough particles for the likelihood can be too few for the smoothed moments, unless they carry their own."""
    enough = not method.tunable or isinstance(method, filters.RaoBlackwell)
    return method if enough else method.with_particles(Default(_SMOOTHING_PARTICLES))


def choose_for_one_run(
    graph: Graph, rows: int, run: Callable[[ParticleFilter], TrialRun], smoothing: bool = False
) -> FilterPlan:
    """The filter for a job of one run, which has no time for a comparison.

    The structure decides, unless a trial shows that filter to be so noisy that another is worth compiling. The trial
    has its own random numbers, so the choice leaves the job's estimate unbiased.
    """
    options = _particle_filters(graph)
    suggested, why = _by_structure(options)
    # Only these move the particles toward the data.
    others = [m for m in (filters.Adapted(), filters.Twisted()) if m in options and m != suggested]
    if not others:
        return FilterPlan(suggested, why)
    first, *remedies = (_for_one_run(method, graph, rows, smoothing) for method in (suggested, *others))
    trial = run(first)
    variance, trouble = trial.variance, f"had a variance of about {trial.variance:.2g}"
    if variance == math.inf:
        trouble = "collapsed"
    elif smoothing and trial.resamplings > costs.MOST_RESAMPLINGS and Backward().refusal(graph, first):
        variance, trouble = math.inf, "left few ancestral lines"

    def price(method: ParticleFilter) -> float:
        return filter_cost(method, graph, rows).job(method.particles, 2)

    limit = costs.MENDING_PRICE * min(variance, costs.COLLAPSED_VARIANCE) * price(first)
    affordable = [method for method in remedies if price(method) <= limit]
    for method in affordable:
        other = run(method)
        # The log of an unbiased estimate is seldom far above the log-likelihood, so a far lower one is the worse. The
        # run of a twisted filter does not report its own weights.
        steadier = isinstance(method, filters.Twisted) or other.variance < trial.variance
        margin = 3 * math.sqrt(min(variance, costs.MISLEADING_VARIANCE))
        if steadier and other.log_likelihood > trial.log_likelihood - margin:
            return FilterPlan(method, f"a trial run of {name_of(first)} {trouble}")
    verdict = ", but no other filter did better" * bool(affordable)
    untried = tuple(method for method in remedies if method not in affordable)
    return FilterPlan(first, f"{why}. A trial run {trouble}{verdict}", untried=untried)


def _resamples_in_blocks(method: Filter) -> bool:
    return isinstance(method, filters.Twisted) and method.resample_every > 1


def for_pilot(method: Filter, graph: Graph, rows: int = 4000) -> Filter:
    """The method with few particles: as many as make it cost about what the other candidates do."""
    if not (isinstance(method, ParticleFilter) and method.tunable):
        return method
    if _resamples_in_blocks(method):
        return method.with_particles(Default(8 * 2 ** max(round(math.log2(rows / 1000)), 0)))
    if isinstance(method, filters.SQMC):
        return method.with_particles(Default(256))  # with fewer it gains nothing
    if rows < 60 and _particle_filters(graph) == [method]:
        # Three for each row often serve a sampler as they are, which then need not compile the filter again.
        return method.with_particles(Default(max(2 ** round(math.log2(3 * rows)), 64)))
    own, plain, *others = (
        filter_cost(other, graph, 1).per_particle for other in (method, filters.Bootstrap(), *_particle_filters(graph))
    )
    particles = 2 ** round(math.log2(min(_PILOT_PARTICLES * max([8 * plain, *others]) / own, 2048)))
    return method.with_particles(Default(max(particles, _PILOT_PARTICLES)))


def _pilot(target: Target, position: np.ndarray, seeds: np.ndarray, cost: Cost) -> Pilot:
    assert isinstance(target.filter, ParticleFilter)
    with phase("pilot runs", len(seeds), target.filter) as bar:
        estimates = evaluate_all(target, np.tile(position, (len(seeds), 1)), seeds, bar)[1]
    variance, finite = noise_variance(estimates), estimates[np.isfinite(estimates)]
    mean = float(finite.mean()) if len(finite) else -math.inf
    return Pilot(target.filter, mean, variance, math.sqrt(variance / len(estimates)), cost)


def choose(target: Target, position: np.ndarray, stream: Stream, runs: int = costs.MANY_RUNS) -> FilterPlan:
    """The best filter for a job of so many runs, by pilot runs at `position`.

    The first candidate is compared with the one that the structure suggests. The others follow from the cheapest up,
    for as long as their pilot runs stay within a share of what the job would cost with the best so far.
    """
    graph, rows = target.graph, target.length * (target.parameters.units or 1)
    if (plan := forced_plan(graph)) is not None:
        return plan
    options = _particle_filters(graph)
    cost = {method: filter_cost(method, graph, rows) for method in options}
    trials: dict[ParticleFilter, Pilot] = {}

    def pilot(method: ParticleFilter) -> Pilot:
        seeds = host_seeds(stream, options.index(method), costs.PILOT_RUNS)
        return _pilot(target.using(for_pilot(method, graph, target.length)), position, seeds, cost[method])

    def price(method: ParticleFilter) -> float:
        small = for_pilot(method, graph, target.length)
        assert isinstance(small, ParticleFilter)
        return cost[method].job(small.particles, costs.PILOT_RUNS)

    def too_low(trial: Pilot) -> bool:
        # For an unbiased filter, the mean of the log estimate is at most the log-likelihood. So a filter with low
        # variance but a lower mean than another's is missing part of the posterior, as a twisted filter does when the
        # path has several modes.
        bounds = [other.mean - 3 * other.error for other in trials.values() if math.isfinite(other.variance)]
        return trial.mean + trial.variance / 2 + 4 * trial.error < max(bounds, default=-math.inf)

    def best() -> ParticleFilter:
        # Without resampling, the variance can be far larger than a few runs show, unless the approximation is close.
        close = first.variance * first.filter.particles <= costs.CLOSE * rows
        eligible = [method for method in reversed(trials) if close or not _resamples_in_blocks(method)]
        return min(eligible, key=lambda method: (too_low(trials[method]), trials[method].work))

    needed = list(dict.fromkeys([options[0], _by_structure(options)[0]]))
    trials.update(zip(needed, in_parallel(pilot, needed), strict=True))
    first, spent = trials[options[0]], 0.0
    for method in sorted((method for method in options if method not in trials), key=price):
        if _resamples_in_blocks(best()) and isinstance(method, filters.Twisted | filters.SQMC):
            continue
        work = trials[best()].work
        if cost[method].run(costs.FEWEST_PARTICLES) < work and spent + price(method) <= costs.PILOT_SHARE * runs * work:
            trials[method], spent = pilot(method), spent + price(method)
    chosen, tried = best(), {type(method) for method in trials}
    return FilterPlan(
        chosen,
        "in pilot runs, its estimates were the most accurate for their cost"
        if len(trials) > 1
        else _by_structure(options)[1],
        tuple(trials.values()),
        chosen != options[0] and (too_low(first) or not first.variance < costs.MISLEADING_VARIANCE),
        tuple(method for method in options if type(method) not in tried),
    )
