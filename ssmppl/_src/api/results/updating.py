"""Sampling again when a fit is given further rows."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ssmppl._src.api.results.filter_runs import require_same_carry, require_variant
from ssmppl._src.api.results.fitted import record_of
from ssmppl._src.api.results.records import PosteriorRecord
from ssmppl._src.api.results.separate_posteriors import BY_UNIT, sampled_separately
from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.compiler_options import RUN_RARELY
from ssmppl._src.core.errors import DataError
from ssmppl._src.core.numerics.circular import mean_direction
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import stream_of, substream, substreams
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.parameters.samplers.base import Job
from ssmppl._src.plan.choose import choose, for_pilot, forced_plan
from ssmppl._src.plan.costs import MANY_RUNS
from ssmppl._src.plan.cuts import angle_of, element_of
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.scales import prior_scales
from ssmppl._src.plan.search import Start
from ssmppl._src.plan.sharding import sharded
from ssmppl._src.plan.steering import steer
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import described
from ssmppl._src.states.filters.importance import Importance


def _require_fit(earlier: PosteriorRecord, problem: Problem) -> None:
    """Refuse new rows that need a variant of the graph which the earlier sampler or filter does not fit."""
    if problem.graph is earlier.problem.graph or not earlier.method.filters:
        return
    require_variant(earlier.filter, problem.graph, earlier.method.refusal(problem.graph, earlier.filter))
    if earlier._state:
        params = earlier.fixed | {name: x[0, 0] for name, x in earlier.draws.items() if name in problem.graph.params}
        require_same_carry(earlier.filter, earlier.problem.graph, problem.graph, params)


@program(options=RUN_RARELY)
def _unconstrained(parameters: Parameters, draws: Params) -> Array:
    return jax.vmap(jax.vmap(parameters.unconstrain))(draws)


def _starts_from(earlier: PosteriorRecord, parameters: Parameters) -> list[Start]:
    free = {name: earlier.draws[name] for name in parameters.free}
    positions = np.array(_unconstrained(parameters, free), float)
    # The standard deviation of an angle is taken with its circle cut opposite the mean direction of the draws.
    turned, angles = positions.copy(), parameters.angles
    drawn = angle_of(positions[..., angles])
    turned[..., angles] = element_of(drawn, mean_direction(drawn, (0, 1)))
    scales = turned.std((0, 1))
    if not scales.all():
        scales = np.where(scales > 0, scales, 1e-3 * prior_scales(parameters)[1])
    return [Start(own[-1], lp[-1], scales) for own, lp in zip(positions, earlier.stats["lp"], strict=True)]


def _planned_again(target: Target, starts: list[Start], stream: Stream) -> tuple[Target, list[Start]]:
    """Further rows can give the path a second mode, or make importance sampling too noisy."""
    steering, pilots = substreams(stream, 2)
    if (steered := steer(target, steering, starts[0].position)) and steered.target:
        return steered.target, steered.starts(len(starts))
    chosen = (forced_plan(target.graph) or choose(target, starts[0].position, pilots, MANY_RUNS)).filter
    return target.using(for_pilot(chosen, target.graph, target.length)), starts


def _sampled_again(
    earlier: PosteriorRecord, problem: Problem, mesh: Mesh | None, stream: Stream, seed: Any
) -> PosteriorRecord:
    chains, count = earlier.stats["lp"].shape
    jumps = any(site.jumps for name, site in problem.graph.params.items() if name not in earlier.fixed)
    parameters = Parameters(problem.graph, earlier.fixed, problem.units, jumps)
    starts = [] if jumps or earlier._state or not earlier.method.filters else _starts_from(earlier, parameters)
    target = problem.target(earlier.fixed, earlier.filter, mesh, jumps)
    if isinstance(earlier.filter, Importance) and earlier.filter.tunable and starts:
        target, starts = _planned_again(target, starts, substream(stream, SPARE))
    job = Job(target, starts, chains, count, stream, Checkpoint(), earlier._state)
    with phase("sampler", method=described(earlier.method, target.filter)):
        sampled = earlier.method.sample(job)
    with phase("diagnostics"):
        return record_of(problem, parameters, earlier.method, sampled, seed)


def updated(earlier: PosteriorRecord, data: Any, seed: Any) -> PosteriorRecord:
    if earlier.problem.length is not None:
        raise DataError("One unit cannot be updated alone. Update the whole panel.")
    problem, (chains, count), stream = earlier.problem.extended(data), earlier.stats["lp"].shape, stream_of(seed)
    _require_fit(earlier, problem)

    def of_unit(number: int, member: Problem) -> PosteriorRecord:
        if earlier.tuning[BY_UNIT][number] is None:
            raise DataError("The earlier fit had none to start from. Call ssm.fit on all the data.")
        draws, fixed = problem.of_unit(earlier.draws, number, axis=2), problem.of_unit(earlier.fixed, number)
        own = dataclasses.replace(earlier, draws=draws, fixed=fixed)
        return _sampled_again(own, member, None, substream(stream, number), seed)

    if BY_UNIT in earlier.tuning:
        return sampled_separately(problem, earlier.fixed, seed, count, of_unit)
    with sharded(problem, chains, None) as mesh:
        return _sampled_again(earlier, problem, mesh, stream, seed)
