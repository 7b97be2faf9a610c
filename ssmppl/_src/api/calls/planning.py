"""Turning a user's `method=` into a filter, a sampler and starting points. The public calls share this."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl import samplers
from ssmppl._src.api.results.filter_runs import trial_run, why_impossible
from ssmppl._src.api.results.natural import natural
from ssmppl._src.core.compiler_options import RUN_RARELY
from ssmppl._src.core.errors import DataError, warn
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import substream
from ssmppl._src.lowering.parameters import Parameters, Params
from ssmppl._src.parameters.samplers.base import PosteriorSampler
from ssmppl._src.plan.choose import (
    FilterPlan,
    candidates,
    choose,
    choose_for_one_run,
    for_pilot,
    forced_plan,
    require_fit,
)
from ssmppl._src.plan.costs import MANY_RUNS
from ssmppl._src.plan.memory import filter_size, require_room
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.search import NoStart, Start, find_starts
from ssmppl._src.plan.steering import Steered, can_steer, steer
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.importance import Importance

_SEARCH, _PILOTS = range(2)
"""The children of the random stream of `plan_filter`."""


def plan_filter(
    problem: Problem,
    method: object,
    fixed: Params,
    stream: Stream,
    starts: list[Start] | None = None,
    mesh: Any = None,
    probe: Any = None,
    runs: int = MANY_RUNS,
    smoothing: bool = False,
) -> FilterPlan:
    """The user's filter if it fits, or else the compiler's choice for a job of about so many `runs` of it.

    A job of one run must have every parameter in `fixed`. For a larger one, pilot runs take place at the best start.
    """
    if method is not None:
        return FilterPlan(require_fit(method, problem.graph), "it was asked for")
    if (plan := forced_plan(problem.graph)) is not None:
        return plan
    if runs == 1:
        trial = functools.partial(trial_run, problem, fixed, substream(stream, _PILOTS))
        return choose_for_one_run(problem.graph, problem.rows.number.size, trial, smoothing)
    options = candidates(problem.graph)
    require_room({"the size of the state": filter_size(problem.graph, for_pilot(options[-1], problem.graph))})
    discrete = {n: np.zeros(s.shape, s.value.dtype) for n, s in problem.graph.params.items() if s.family.discrete}
    discrete |= {n: np.zeros(0) for n, s in problem.graph.params.items() if s.collection is not None}
    target, position = problem.target(problem.checked(discrete, "params", False) | fixed, options[0], mesh), np.zeros(0)
    if target.size:
        try:
            starts = starts or find_starts(
                target.using(for_pilot(options[0], problem.graph, target.length)), 1, substream(stream, _SEARCH)
            )
        except NoStart:
            return FilterPlan(options[-1], "no parameter values were found at which to compare the filters")
        position = max(starts, key=lambda start: start.log_density).position
    return choose(dataclasses.replace(target, probe=probe), position, substream(stream, _PILOTS), runs)


def steering(target: Target, asked: object, stream: Stream, given: np.ndarray | None = None) -> Steered | None:
    """What the Laplace approximation tells of the posterior, unless the user or the model calls for another filter."""
    if not isinstance(asked, Importance):
        return steer(target, stream, given) if asked is None and forced_plan(target.graph) is None else None
    steered = steer(target, stream, given)
    if steered and steered.target:
        return steered if asked.tunable else steered._replace(target=steered.target.using(asked))
    if can_steer(target):
        warn(
            "The Laplace approximation is poor here, or the path has several modes, so filters.Importance() may miss a "
            "part of the posterior. Leave the filter out, and another will be chosen."
        )
    return steered


def default_sampler(method: Filter, jumps: bool = False) -> PosteriorSampler:
    if jumps:
        return samplers.SMC()
    return samplers.PMMH() if method.random else samplers.NUTS.default()


def search(
    problem: Problem, target: Target, chains: int, stream: Stream, given: np.ndarray | None = None
) -> list[Start]:
    """Starting points for the free parameters. If there are none, the error says which row is to blame."""
    try:
        with phase("search", method=target.filter):
            return find_starts(target, chains, stream, given)
    except NoStart as error:
        params = natural(target.parameters, error.position)
        cause = why_impossible(problem, target.filter, params, stream) or "The prior density was zero."
        raise DataError(f"{error} At one of them: {cause} Pass start= if you know values that work.") from None


@program(options=RUN_RARELY)
def _position_of(parameters: Parameters, start: Params) -> Array:
    typical = parameters.constrain(jnp.zeros(parameters.size))[0]
    return parameters.unconstrain(typical | start)


def start_position(parameters: Parameters, start: Params) -> np.ndarray | None:
    """The user's `start` on the unconstrained scale, with NaN for the parameters that it leaves out."""
    if not start:
        return None
    if both := [name for name in start if name in parameters.fixed]:
        raise DataError(f"{both[0]!r} is in both start and fixed. Leave it out of one.")
    position = np.array(_position_of(parameters, start))
    for name, where in parameters.slices.items():
        if name in start and not np.isfinite(position[where]).all():
            raise DataError(f"start[{name!r}] is {start[name]}, which is not inside the support of its prior.")
        position[where] = position[where] if name in start else np.nan
    return position
