"""`ssm.learn`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssmppl import online
from ssmppl._src.api.calls.fitting import fit
from ssmppl._src.api.calls.planning import start_position
from ssmppl._src.api.results.filtered import FilterResult, filtered
from ssmppl._src.api.results.learned import Learned
from ssmppl._src.api.results.maximum import natural
from ssmppl._src.core.errors import MethodError, warn
from ssmppl._src.core.numerics.streams import SPARE
from ssmppl._src.core.progress import public_call
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.language.graph.changing import changes
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Parameters, improper
from ssmppl._src.parameters.online.base import Learner
from ssmppl._src.parameters.samplers.sequential import Sequential
from ssmppl._src.plan.choose import require_fit
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.search import prior_positions
from ssmppl._src.states.scores.conditions import gradient_obstacle, warn_of

_POPULATIONS = 2
"""The fewest independent particle populations that give a standard error for the log evidence."""


def _with_filter_and_parameters(method: Learner, parameters: Parameters) -> Learner:
    return dataclasses.replace(
        method, filter=method.filter or method.default_filter(parameters.graph), learns=parameters.free
    )


def _fits(method: Learner, parameters: Parameters) -> bool:
    method = _with_filter_and_parameters(method, parameters)
    return not (method.filter.refusal(parameters.graph) or method.obstacle(parameters))


def _checked_learner(method: Any, parameters: Parameters) -> Learner:
    """The learner with its filter and its free parameters filled in. One that does not fit the model is refused."""
    if not isinstance(method, Learner):
        raise MethodError(
            "method must be a learner such as online.RecursiveML() or online.APE(), or a sampler that takes "
            f"a row at a time such as samplers.SMC2(), not {method!r}."
        )
    method = _with_filter_and_parameters(method, parameters)
    require_fit(method.filter, parameters.graph)
    if (reason := method.obstacle(parameters)) is None:
        return method
    fitting = [f"online.{name}()" for name in online.__all__ if _fits(getattr(online, name)(), parameters)]
    raise MethodError(
        f"online.{type(method).__name__}() does not fit this model: {reason}. "
        f"With their defaults, these fit: {', '.join(fitting) or 'none'}."
    )


def _default(parameters: Parameters, has_start: bool) -> Learner:
    order = [online.APE(), online.RecursiveML()]
    if has_start and not changes(parameters.graph):
        order.reverse()
    return next((method for method in order if _fits(method, parameters)), online.RecursiveML())


def _require_distinct_names(graph: Graph, free: tuple[str, ...]) -> None:
    for name in free:
        if name in graph.state or any(name == r.name for block in graph.blocks.values() for r in block.reports):
            raise MethodError(f"{name!r} names both a parameter and a state, and both are reported. Rename one.")


@public_call
def learn(
    model: Model,
    data: Any,
    method: Learner | Sequential | None = None,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    *,
    seed: Any = 0,
    time: str | None = None,
    unit: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> FilterResult | Learned:
    """Filter the rows while learning the parameters that are not `fixed`.

    With `samplers.IBIS()`, `SMC2()` or `ResampleMove()`, the moments are those of the exact posterior after each row.
    These samplers revisit the earlier rows, so their cost per row grows with the length of the series.

    Args:
        model: A function decorated with `ssm.model`.
        data: The observations and covariates: a dict of arrays with time first, a data frame, or an xarray dataset. NaN
            marks a missing value.
        method: A learner from `ssm.online`, or one of those samplers. The default is `online.APE()`, which gives a
            posterior; with `start`, it is `online.RecursiveML()` wherever the model has a gradient to follow.
        start: Where a method that gives a point estimate begins, by name. The default is the prior's median.
        fixed: Values, by name, at which to hold some of the parameters.
        seed: An int or a JAX key. The same seed gives the same result.
        time: The name of the column of times or dates. Without it, the rows are at 0, 1, 2 and so on.
        unit: Must be None, since a learner takes one series.
        dtype: The precision, "float64" or "float32".
        progress: None shows progress on standard error after 2 s, True shows it at once, and False never.

    Returns:
        A `FilterResult`, or from a sampler a `Learned`. `.mean[name]` holds each parameter's estimate after each row,
        `.params` holds the latest, and `.update` continues with later rows.

    Examples:
        >>> import ssmppl as ssm
        >>> from ssmppl.models.autoregression import noisy_autoregression as model
        >>> truth = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
        >>> data = ssm.simulate(model, 100, truth)
        >>> result = ssm.learn(model, data, start={"phi": 0.5}, fixed={"sigma2": 0.25, "tau2": 1.0})
        >>> result.mean["phi"].shape
        (100,)
    """
    if unit is not None:
        raise MethodError("ssm.learn takes one series, and not a panel. ssm.fit and ssm.maximize take unit=.")
    with precision(dtype):
        depend_on(method)
        problem, stream = Problem.of(model, data, time), stream_of(seed)
        graph, held = problem.graph, problem.checked(fixed, "fixed", complete=False)
        parameters = Parameters(graph, held)
        if not parameters.size and not changes(graph):
            raise MethodError("The model has no free parameter to learn. Use ssm.filter for its states.")
        _require_distinct_names(graph, parameters.free)
        if isinstance(method, Sequential):
            if start:
                raise MethodError(f"samplers.{type(method).__name__}() starts from the prior, so it takes no start.")
            sampler, options = dataclasses.replace(method, reports=True), {"seed": seed, "time": time, "dtype": dtype}
            return Learned.of(fit(model, data, sampler, _POPULATIONS, method.particles, fixed, **options))
        learner = _checked_learner(_default(parameters, bool(start)) if method is None else method, parameters)
        given = start_position(parameters, problem.checked(start, "start", complete=False))
        if given is not None and not learner.starts_at_a_point:
            name = f"online.{type(learner).__name__}()"
            if (
                method is not None
                or (reason := _with_filter_and_parameters(online.RecursiveML(), parameters).obstacle(parameters))
                is None
            ):
                raise MethodError(f"{name} starts from the prior, so it takes no start.")
            warn(f"start is not used, since {name} starts from the prior. online.RecursiveML() does not fit: {reason}.")
            given = None
        if learner.starts_at_a_point:
            warn_of(gradient_obstacle(graph, parameters.free, learner.filter, "rows"))
        position = np.zeros(parameters.size)
        if learner.starts_at_a_point and not improper(graph, held) and (given is None or np.isnan(given).any()):
            position = np.median(prior_positions(parameters, substream(stream, SPARE), 1024)[0], axis=0)
        position = position if given is None else np.where(np.isnan(given), position, given)
        return filtered(problem, natural(parameters, position), learner, stream)
