"""From a user's `method=` to a filter, for every call."""

import numpy as np

from ssmppl.errors import DataError
from ssmppl.filters.base import Filter
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Params
from ssmppl.plan.choose import Plan, candidates, choose, for_pilot, require_fit
from ssmppl.plan.search import NoStart, Start, find_starts
from ssmppl.results import health
from ssmppl.results.filtered import run_filter
from ssmppl.results.problem import Problem
from ssmppl.runtime import substream, to_numpy


def search(
    problem: Problem, fixed: Params, method: Filter, chains: int, stream: Stream, given: np.ndarray | None = None
) -> list[Start]:
    """Starting points for the free parameters. If there are none, the error says which row is to blame."""
    target = problem.target(fixed, for_pilot(method, problem.graph))
    try:
        return find_starts(target, chains, stream, given)
    except NoStart as error:
        params = target.parameters.constrain(np.asarray(error.position, problem.dtype))[0]
        summary = to_numpy(run_filter(target.filter, problem.graph, params, target.rows, stream, None).rows)
        cause = health.impossibility(problem.graph, problem.series, summary, method) or "The prior density was zero."
        raise DataError(f"{error} At one of them: {cause} Pass start= if you know values that work.") from None


def plan_filter(
    problem: Problem, method: object, fixed: Params, stream: Stream, starts: list[Start] | None = None
) -> Plan:
    """The user's filter if it fits, or else the compiler's choice. Pilot runs take place at the best start."""
    if method is not None:
        return Plan(require_fit(method, problem.graph), "it was asked for")
    options = candidates(problem.graph)
    discrete = {n: np.zeros(s.shape, s.value.dtype) for n, s in problem.graph.params.items() if s.family.discrete}
    target, position = problem.target({**discrete, **fixed}, options[0]), np.zeros(0)
    if len(options) > 1 and target.size:
        try:
            starts = starts or find_starts(target.using(for_pilot(options[0], problem.graph)), 1, substream(stream, 0))
        except NoStart:
            return Plan(options[-1], "no parameter values were found at which to compare the filters")
        position = max(starts, key=lambda start: start.log_density).position
    return choose(target, position, substream(stream, 1))
