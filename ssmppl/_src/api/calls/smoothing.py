"""`ssm.smooth`."""

import functools
from collections.abc import Mapping
from typing import Any, overload

from ssmppl import samplers, smoothers
from ssmppl._src.api.calls.filtering import each_series
from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.api.results.paths import ByUnit
from ssmppl._src.api.results.smoothed import SmoothResult, smoothed
from ssmppl._src.core.errors import MethodError, require_count
from ssmppl._src.core.numerics.streams import SPARE, Stream
from ssmppl._src.core.progress import phase, public_call
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.plan.choose import EXACT, UNBIASED, for_smoothing, require_fit
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
from ssmppl._src.states.smoothers.base import Smoother
from ssmppl._src.states.smoothers.chains import PathChain
from ssmppl._src.states.smoothers.conditional import conditional_filter, conditional_refusal
from ssmppl._src.states.smoothers.direct import smoother_for


def _refuse(method: Smoother, reason: str, graph: Graph, chosen: Filter) -> MethodError:
    kinds = (getattr(smoothers, name)() for name in smoothers.__all__)
    fitting = [f"smoothers.{type(s).__name__}()" for s in kinds if s.refusal(graph, chosen) is None]
    hint = f"With this filter, these fit: {', '.join(fitting)}." if fitting else "Leave method out to have one chosen."
    return MethodError(f"smoothers.{type(method).__name__}() does not fit: {reason}. {hint}")


def _filter_under(method: Smoother, problem: Problem, values: Params, stream: Stream) -> Filter:
    """The filter for a smoother: its own; else the planned one, if it can use that; else the simplest that it can."""
    graph = problem.graph
    if method.filter is not None:
        require_fit(method.filter, graph)
    if isinstance(method, smoothers.ParticleGibbs) and not conditional_refusal(method.filter):
        return require_fit(conditional_filter(graph, method.filter, method.particles), graph)
    if method.filter is not None:
        return method.filter
    if isinstance(method, smoothers.BirthDeath) and method.refusal(graph, RaoBlackwell()) is None:
        return RaoBlackwell()
    fitting = [other for other in (*EXACT, *UNBIASED[::-1]) if other.refusal(graph) is None]
    usable = [other for other in fitting if method.refusal(graph, other) is None]
    if fitting and not usable:
        return next((other for other in fitting if method.accepts(other)), fitting[0])
    planned = plan_filter(problem, None, values, stream, runs=1, smoothing=True).filter
    return usable[0] if method.refusal(graph, planned) else planned


def plan_smoother(problem: Problem, method: Any, values: Params, stream: Stream) -> Smoother:
    """Turn a user's `method=` into a smoother that fits the model and has its filter set."""
    settings: dict[str, Any] = {} if getattr(method, "warmup", None) is None else {"warmup": method.warmup}
    if isinstance(method, samplers.ParticleGibbs):
        method = smoothers.ParticleGibbs(method.filter, particles=method.particles, cuts=method.cuts, **settings)
    if isinstance(method, samplers.BirthDeath):
        method = smoothers.BirthDeath(method.filter, moves=method.moves, **settings)
    if isinstance(method, Smoother):
        method = method.using(_filter_under(method, problem, values, stream))
    elif method is None or isinstance(method, Filter):
        method = smoother_for(
            problem.graph, plan_filter(problem, method, values, stream, runs=1, smoothing=True).filter
        )
    else:
        raise MethodError(
            f"method must be a filter such as filters.Bootstrap(), or a smoother such as smoothers.Backward(), "
            f"not {method!r}."
        )
    if (reason := method.refusal(problem.graph, method.filter)) is not None:
        raise _refuse(method, reason, problem.graph, method.filter)
    if isinstance(method.filter, ParticleFilter) and not isinstance(method, PathChain):
        return method.using(for_smoothing(method.filter))
    return method


@overload
def smooth(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    method: Filter | Smoother | samplers.ParticleGibbs | samplers.BirthDeath | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    unit: None = None,
    paths: int = 200,
    at: Any = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> SmoothResult: ...


@overload
def smooth(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    method: Filter | Smoother | samplers.ParticleGibbs | samplers.BirthDeath | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    unit: str,
    paths: int = 200,
    at: Any = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> ByUnit[SmoothResult]: ...


@public_call
def smooth(
    model: Model,
    data: Any,
    params: Mapping[str, Any] | None = None,
    method: Filter | Smoother | samplers.ParticleGibbs | samplers.BirthDeath | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    unit: str | None = None,
    paths: int = 200,
    at: Any = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> SmoothResult | ByUnit[SmoothResult]:
    """The states at `params`, given all of the data.

    Args:
        model: A function decorated with `ssm.model`.
        data: The observations and covariates: a dict of arrays with time first, a data frame, or an xarray dataset. NaN
            marks a missing value.
        params: The value of every parameter, by name.
        method: A smoother from `ssm.smoothers`, or a filter from `ssm.filters` for which a smoother is then chosen. By
            default both are chosen from the model's structure.
        seed: An int or a JAX key. The same seed gives the same result.
        time: The name of the column of times or dates. Without it, the rows are at 0, 1, 2 and so on.
        unit: The name of the column that identifies each series of a panel.
        paths: The number of joint draws of the whole path.
        at: For a model in continuous time, the times at which the states are wanted. The default is those of the rows.
        dtype: The precision, "float64" or "float32".
        progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

    Returns:
        A `SmoothResult`, with the moments at each row and the paths. With `unit`, a dict that has one for each series.

    Examples:
        >>> import ssmppl as ssm
        >>> from ssmppl.models.autoregression import noisy_autoregression as model
        >>> truth = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
        >>> data = ssm.simulate(model, 100, truth)
        >>> result = ssm.smooth(model, data, truth)
        >>> result.mean["x"].shape, result.paths["x"].shape
        ((100,), (200, 100))
    """
    require_count("paths", paths, 0)
    with precision(dtype):
        problem, stream = Problem.of(model, data, time, unit).integrating(params), stream_of(seed)
        values = problem.checked(params, "params")
        with phase("planning"):
            smoother = plan_smoother(problem, method, values, substream(stream, SPARE))
        likelihood_filter = smoother.filter
        assert likelihood_filter is not None
        if isinstance(smoother, PathChain) and isinstance(likelihood_filter, ParticleFilter):
            # A Markov chain on paths is valid with few particles, but one filter's likelihood would be too noisy.
            likelihood_filter = likelihood_filter.with_particles(
                max(likelihood_filter.particles, type(likelihood_filter)().particles)
            )
        report = functools.partial(
            smoothed, method=smoother, likelihood_filter=likelihood_filter, paths=int(paths), at=at
        )
        return each_series(problem, values, stream, report)
