"""Which filter to use."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ssmppl import filters
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import structure
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.runtime import substream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import normal_size
from ssmppl._src.plan.target import Target, noise_variance, replicates
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import Default, ParticleFilter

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
    filters.ExtendedKalman(),
    filters.UnscentedKalman(),
    filters.EnsembleKalman(),
    filters.IMM(),
)

_PILOT_PARTICLES = 32
_TWISTED_IN_BLOCKS = filters.Twisted(resample_every=32)
"""Several times faster than allowing resampling at every row, and as accurate if the Laplace approximation is close."""
TARGET_VARIANCE = 0.6
"""The variance of the log-likelihood estimate that samplers aim for, with any filter but the bootstrap."""
_CLOSE = 0.016
"""The Laplace approximation counts as close if the log-likelihood's variance * particles / rows is at most this."""


class Pilot(NamedTuple):
    """A pilot run's estimates of the log-likelihood."""

    filter: ParticleFilter
    mean: float
    variance: float
    error: float
    """The standard error of the mean."""
    cost: float

    @property
    def work(self) -> float:
        """Variance times cost, at the variance that a sampler aims for."""
        if isinstance(self.filter, filters.SQMC) and self.variance < TARGET_VARIANCE:
            # The variance of SQMC can fall as 1 / particles^2, so it loses its advantage with fewer particles.
            return math.sqrt(TARGET_VARIANCE * self.variance) * self.cost
        return self.variance * self.cost


@dataclasses.dataclass(frozen=True)
class FilterPlan:
    filter: Filter
    reason: str
    trials: tuple[Pilot, ...] = ()
    needs_new_search: bool = False
    """Whether the first candidate, which was used to find the position for the pilot runs, proved inaccurate there."""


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


def _cost(method: Filter, graph: Graph) -> float:
    """The cost of one particle, in bootstrap particles. It is a formula, since a plan must not depend on timing."""
    size = sum(var.size for var in graph.state.values())
    if isinstance(method, filters.RaoBlackwell):
        return 4 + len(partition(graph).state) ** 3 / size
    if isinstance(method, filters.Adapted):
        return 3 + sum(site.size for site in graph.observed.values()) * normal_size(graph.transition) / 2
    if isinstance(method, filters.SQMC):
        return 4 + size
    if isinstance(method, filters.Bootstrap):
        return 1
    return (4 if _resamples_in_blocks(method) else 7) + normal_size(graph.transition) * size / 2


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
    budget = _PILOT_PARTICLES * max(8, *(_cost(other, graph) for other in candidates(graph)))
    particles = 2 ** round(math.log2(min(budget / _cost(method, graph), 2048)))
    return method.with_particles(Default(max(particles, _PILOT_PARTICLES)))


def _trial(target: Target, position: np.ndarray, stream: Stream) -> Pilot:
    assert isinstance(target.filter, ParticleFilter)
    estimates = replicates(target, position, stream)
    variance, finite = noise_variance(estimates), estimates[np.isfinite(estimates)]
    mean = float(finite.mean()) if len(finite) else -math.inf
    cost = target.filter.particles * _cost(target.filter, target.graph)
    return Pilot(target.filter, mean, variance, math.sqrt(variance / len(estimates)), cost)


def choose(target: Target, position: np.ndarray, stream: Stream) -> FilterPlan:
    """The best filter for the target's model and data, by pilot runs at `position` if there is a choice."""
    graph, options = target.graph, candidates(target.graph)
    if len(options) == 1:
        why = {"exact": "it is exact", "unbiased": "no other kind of filter fits"}[options[0].accuracy]
        return FilterPlan(
            options[0], "the model has its own proposal" if isinstance(options[0], filters.Guided) else why
        )
    trials: dict[Filter, Pilot] = {}

    def run_pilots(methods: list[Filter]) -> None:
        def one(method: Filter) -> Pilot:
            pilot = target.using(for_pilot(method, graph, target.length))
            return _trial(pilot, position, substream(stream, options.index(method)))

        methods = [method for method in methods if method not in trials]
        trials.update(zip(methods, in_parallel(one, methods), strict=True))

    def too_low(trial: Pilot) -> bool:
        # For an unbiased filter, the mean of the log estimate is at most the log-likelihood. So a filter with low
        # variance but a lower mean than another's is missing part of the posterior, as a twisted filter does when the
        # path has several modes.
        bounds = [other.mean - 3 * other.error for other in trials.values() if math.isfinite(other.variance)]
        return trial.mean + trial.variance / 2 + 4 * trial.error < max(bounds, default=-math.inf)

    run_pilots(
        [method for method in options if method not in (filters.Twisted(), filters.SQMC()) or method == options[0]]
    )
    first, eligible = trials[options[0]], list(trials)
    rows = target.length * (target.parameters.units or 1)
    if (
        options[0] != _TWISTED_IN_BLOCKS
        or too_low(first)
        or not first.variance * first.filter.particles <= _CLOSE * rows
    ):
        run_pilots(options)
        eligible = [method for method in options if method != _TWISTED_IN_BLOCKS]
    best = min(reversed(eligible), key=lambda m: (too_low(trials[m]), trials[m].work))
    misled = best != options[0] and (too_low(first) or not first.variance < 4)
    return FilterPlan(
        best, "in pilot runs, its estimates were the most accurate for their cost", tuple(trials.values()), misled
    )
