"""`ssm.filter`."""

from collections.abc import Mapping
from typing import Any

from ssmppl.calls.planning import plan_filter
from ssmppl.filters.base import Filter
from ssmppl.language.model import Model
from ssmppl.lowering.parameters import checked
from ssmppl.results.filtered import FilterResult, filtered
from ssmppl.results.problem import Problem
from ssmppl.runtime import precision, stream_of, substream


def filter(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    method: Filter | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    dtype: Any = "float64",
) -> FilterResult:
    """The log-likelihood at `params`, and the states given the data up to each row."""
    with precision(dtype):
        problem, stream = Problem.of(model, data, time), stream_of(seed)
        values = checked(problem.graph, params, "params")
        plan = plan_filter(problem, method, values, substream(stream, 2**31))
        return filtered(problem, problem.series, values, plan.filter, stream)
