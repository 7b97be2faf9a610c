"""Sampling again when a fit is given further rows."""

from typing import Any

import jax
import numpy as np

from ssmppl._src.api.results.filter_runs import require_same_carry, require_variant
from ssmppl._src.api.results.fitted import record_of
from ssmppl._src.api.results.records import PosteriorRecord
from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.errors import DataError
from ssmppl._src.core.numerics.circular import mean_direction
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.samplers.base import Job
from ssmppl._src.plan.cuts import angle_of, element_of
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.scales import prior_scales
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.sharding import sharded


def _require_fit(earlier: PosteriorRecord, problem: Problem) -> None:
    """Refuse new rows that need a variant of the graph which the earlier sampler or filter does not fit."""
    if problem.graph is earlier.problem.graph or not earlier.method.filters:
        return
    require_variant(earlier.filter, problem.graph, earlier.method.refusal(problem.graph, earlier.filter))
    if earlier._state:
        params = earlier.fixed | {name: x[0, 0] for name, x in earlier.draws.items() if name in problem.graph.params}
        require_same_carry(earlier.filter, earlier.problem.graph, problem.graph, params)


def _starts_from(earlier: PosteriorRecord, parameters: Parameters) -> list[Start]:
    free = {name: earlier.draws[name] for name in parameters.free}
    positions = np.array(jax.jit(jax.vmap(jax.vmap(parameters.unconstrain)))(free), float)
    # The standard deviation of an angle is taken with its circle cut opposite the mean direction of the draws.
    turned, angles = positions.copy(), parameters.angles
    drawn = angle_of(positions[..., angles])
    turned[..., angles] = element_of(drawn, mean_direction(drawn, (0, 1)))
    scales = turned.std((0, 1))
    if not scales.all():
        scales = np.where(scales > 0, scales, 1e-3 * prior_scales(parameters)[1])
    return [Start(own[-1], lp[-1], scales) for own, lp in zip(positions, earlier.stats["lp"], strict=True)]


def updated(earlier: PosteriorRecord, data: Any, seed: Any, progress: bool | None) -> PosteriorRecord:
    if earlier.problem.length is not None:
        raise DataError("One unit cannot be updated alone, since the others inform it too. Update the whole panel.")
    problem, (chains, count) = earlier.problem.extended(data), earlier.stats["lp"].shape
    _require_fit(earlier, problem)
    jumps = any(site.jumps for name, site in problem.graph.params.items() if name not in earlier.fixed)
    parameters = Parameters(problem.graph, earlier.fixed, problem.units, jumps)
    starts = [] if jumps or earlier._state or not earlier.method.filters else _starts_from(earlier, parameters)
    with sharded(problem, chains, None) as mesh:
        target = problem.target(earlier.fixed, earlier.filter, mesh, jumps)
        job = Job(target, starts, chains, count, stream_of(seed), progress, Checkpoint(), earlier._state)
        sampled = earlier.method.sample(job)
    return record_of(problem, parameters, earlier.method, sampled, seed)
