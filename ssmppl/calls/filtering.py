"""`ssm.filter`."""

from collections.abc import Mapping
from typing import Any

from ssmppl.calls.planning import plan_filter
from ssmppl.filters.base import Filter
from ssmppl.language.model import Model
from ssmppl.results.filtered import filtered
from ssmppl.results.paths import ByUnit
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
    unit: str | None = None,
    dtype: Any = "float64",
) -> Any:
    """The log-likelihood at `params`, and the states given the data up to each row, as a `FilterResult`.

    With `unit`, the result is a dict of those by label, whose `.log_likelihood` is their sum.
    """
    with precision(dtype):
        problem, stream = Problem.of(model, data, time, unit).integrating(params), stream_of(seed)
        values = problem.checked(params, "params")
        chosen = plan_filter(problem, method, values, substream(stream, 2**31)).filter
        if unit is None:
            return filtered(problem, values, chosen, stream)
        results = {
            label: filtered(member, problem.of_unit(values, i), chosen, substream(stream, i), f"In unit {label!r}: ")
            for i, (label, member) in enumerate(problem.members.items())
        }
        return ByUnit(unit, results)
