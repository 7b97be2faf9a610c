"""From a user's `method=` to a filter, for every call."""

import dataclasses
from typing import Any

import numpy as np

from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Params
from ssmppl.plan.choose import Plan, candidates, choose, for_pilot, require_fit
from ssmppl.plan.memory import filter_size, require_room
from ssmppl.plan.search import NoStart, Start, find_starts
from ssmppl.results.problem import Problem
from ssmppl.runtime import substream


def plan_filter(
    problem: Problem,
    method: object,
    fixed: Params,
    stream: Stream,
    starts: list[Start] | None = None,
    mesh: Any = None,
    probe: Any = None,
) -> Plan:
    """The user's filter if it fits, or else the compiler's choice. Pilot runs take place at the best start."""
    if method is not None:
        return Plan(require_fit(method, problem.graph), "it was asked for")
    options = candidates(problem.graph)
    if len(options) > 1:
        require_room({"the size of the state": filter_size(problem.graph, for_pilot(options[-1], problem.graph))})
    discrete = {n: np.zeros(s.shape, s.value.dtype) for n, s in problem.graph.params.items() if s.family.discrete}
    discrete |= {n: np.zeros(0) for n, s in problem.graph.params.items() if s.collection is not None}
    target, position = problem.target(problem.checked(discrete, "params", False) | fixed, options[0], mesh), np.zeros(0)
    if len(options) > 1 and target.size:
        try:
            starts = starts or find_starts(
                target.using(for_pilot(options[0], problem.graph, target.length)), 1, substream(stream, 0)
            )
        except NoStart:
            return Plan(options[-1], "no parameter values were found at which to compare the filters")
        position = max(starts, key=lambda start: start.log_density).position
    return choose(dataclasses.replace(target, probe=probe), position, substream(stream, 1))
