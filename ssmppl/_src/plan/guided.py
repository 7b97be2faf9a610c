"""The Laplace approximation, and importance sampling from it, at many positions by one program.

The positions are the lanes of every array, so that even a scalar state fills the vector axis. The number of paths and
the effort of the search are arguments, so the same code serves the first search, the checks and the sampler. A `target`
here is a `Target`, whose module imports this one.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ssmppl._src.core.compiler_options import EXACT_PASSES
from ssmppl._src.core.numerics.platform import on_cpu
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.parallel import in_parallel
from ssmppl._src.core.programs import program
from ssmppl._src.core.runtime import stream_of, to_numpy
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.importance import GROUP, estimate
from ssmppl._src.lowering.laplace import MOST_PASSES, Effort, Passes, PathPlan, prior_plan
from ssmppl._src.lowering.noise_path import guided_positions, noise_size
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.lowering.system import System
from ssmppl._src.states.filters.importance import TOLERANCE, Importance, row_seeds

_LANES = {True: (32, 2**19), False: (256, 2**26)}
"""On a CPU and elsewhere: the most lanes, and the most numbers that they may hold together. More would leave a CPU's
cache: a renewal model with 15 states is twice as quick in 8 lanes as in 32."""
NEARBY = Effort(TOLERANCE, MOST_PASSES)


def lane_count(target: Any) -> int:
    graph, (most, numbers) = target.graph, _LANES[on_cpu()]
    size, noise = len(guided_positions(graph)), noise_size(graph, "transition")
    each = target.length * (sum(var.size for var in graph.state.values()) + (size + noise) ** 2 + GROUP * noise)
    return min(2 ** max((numbers // each).bit_length() - 1, 0), most)


class Approximated(NamedTuple):
    """The last axis of every array is the position."""

    log_prior: Any
    laplace: Any
    """The Laplace approximation of the log-likelihood, or -inf if no mode was found."""
    estimate: Any
    """The log of an unbiased estimate of the likelihood, if any paths were drawn."""
    plan: PathPlan
    log_density: Any
    """That of the best path. The likelihood is seldom much higher, even where no mode was found."""
    concave: Any


class Guidance(NamedTuple):
    """What a sampler's batches know of the peak."""

    plan: PathPlan
    """The same in every lane."""
    floor: Any
    """A log posterior density below which the mode need not be exact."""


@program(options=EXACT_PASSES)
def _approximated(
    parameters: Parameters, rows: Row, start: PathPlan, positions: Array, seeds: Array, effort: Effort, particles: Array
) -> Approximated:
    def at(position: Array, seed: Array) -> Any:
        params, log_prior = parameters.constrain(position)
        return System.at(parameters.graph, params), log_prior, row_seeds(Stream(seed), rows)

    system, log_prior, by_row = jax.vmap(at, 0, -1)(positions, seeds)
    passes = Passes(system, rows, (len(positions),))
    mode = passes.mode(start, effort._replace(floor=effort.floor - log_prior))
    plan = passes.safe_plan(mode)
    drawn = estimate(passes, plan, by_row, particles)
    return Approximated(log_prior, mode.log_likelihood, drawn, plan, mode.log_density, mode.concave)


def in_lanes(plans: Any, chosen: Any) -> Any:
    """These lanes of a plan, or of all that was `Approximated`, in NumPy."""
    return jax.tree.map(lambda x: np.take(x, chosen, -1), plans)


def cold_plans(target: Any, noise: float) -> PathPlan:
    """A plan that knows nothing of the data, in one lane."""
    return jax.tree.map(lambda x: x[..., None], prior_plan(target.graph, target.length, noise, np))


def _batch(target: Any, start: PathPlan, positions: Any, seeds: Any, effort: Effort, particles: int) -> Approximated:
    real = jax.dtypes.canonicalize_dtype(float)
    effort = Effort(*(np.asarray(x, real) for x in effort))._replace(passes=np.int32(effort.passes))
    arguments = np.asarray(positions, real), seeds, effort, np.int32(particles)
    return _approximated(target.parameters, target.rows, start, *arguments)


def approximated(
    target: Any,
    positions: np.ndarray,
    plans: PathPlan,
    origins: Any,
    effort: Effort,
    particles: int = 0,
    seeds: np.ndarray | None = None,
) -> Approximated:
    """At any number of positions. The search for position i starts from lane `origins[i]` of `plans`."""
    count, width = len(positions), lane_count(target)
    origins = np.broadcast_to(origins, count)
    seeds = np.stack([np.asarray(stream_of(0).seed)] * count) if seeds is None else seeds

    def piece(first: int) -> Approximated:
        own = np.minimum(np.arange(first, first + width), count - 1)
        return to_numpy(_batch(target, in_lanes(plans, origins[own]), positions[own], seeds[own], effort, particles))

    pieces = in_parallel(piece, range(0, count, width))
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *pieces)


def is_guided(target: Any) -> bool:
    return target.start is not None and isinstance(target.filter, Importance) and not target.penalised


def guided_batch(target: Any, positions: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The log priors and the log-likelihoods, stacked, at one position for each lane."""
    plan, floor = target.start
    found = _batch(target, plan, positions, seeds, NEARBY._replace(floor=floor), target.filter.particles)
    return np.array([found.log_prior, found.estimate], float)
