"""`ssm.filter`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, overload

from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.api.results.filtered import FilterResult, filtered
from ssmppl._src.api.results.paths import ByUnit, Result
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.core.progress import each, phase, public_call
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.plan.problem import Problem, unit_prefix
from ssmppl._src.states.filters.base import Filter


def each_series(
    problem: Problem, values: Params, stream: Stream, report: Callable[..., Result]
) -> Result | ByUnit[Result]:
    """Call `report(problem, params, stream=, prefix=)` on a single series, or on each series of a panel."""
    if problem.unit is None:
        return report(problem, values, stream=stream)

    def of_unit(label: Any) -> Result:
        number = problem.position_of(label)
        own = problem.of_unit(values, number)
        return report(problem.members[label], own, stream=substream(stream, number), prefix=unit_prefix(label))

    return ByUnit(problem.unit, dict(zip(problem.members, each("series", of_unit, problem.members), strict=True)))


@overload
def filter(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    method: Filter | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    unit: None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> FilterResult: ...


@overload
def filter(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    method: Filter | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    unit: str,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> ByUnit[FilterResult]: ...


@public_call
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
    progress: bool | None = None,
) -> FilterResult | ByUnit[FilterResult]:
    """The log-likelihood at `params`, and the states given the data up to each row.

    Args:
        model: A function decorated with `ssm.model`.
        data: The observations and covariates: a dict of arrays with time first, a data frame, or an xarray dataset. NaN
            marks a missing value.
        params: The value of every parameter, by name.
        method: A filter from `ssm.filters`. The default is exact if the model allows that, and is otherwise a particle
            filter.
        seed: An int or a JAX key. The same seed gives the same result.
        time: The name of the column of times or dates. Without it, the rows are at 0, 1, 2 and so on.
        unit: The name of the column that identifies each series of a panel.
        dtype: The precision, "float64" or "float32".
        progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

    Returns:
        A `FilterResult`. With `unit`, a dict that has one for each series, and whose `.log_likelihood` is their sum.

    Examples:
        >>> import ssmppl as ssm
        >>> from ssmppl.models.autoregression import noisy_autoregression as model
        >>> truth = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
        >>> data = ssm.simulate(model, 100, truth)
        >>> result = ssm.filter(model, data, truth)
        >>> print(result.method, result.mean["x"].shape)
        Kalman() (100,)
    """
    with precision(dtype):
        problem, stream = Problem.of(model, data, time, unit).integrating(params), stream_of(seed)
        values = problem.checked(params, "params")
        with phase("planning"):
            chosen = plan_filter(problem, method, values, substream(stream, SPARE), runs=1).filter
        return each_series(problem, values, stream, functools.partial(filtered, method=chosen))
