"""`ssm.maximize`."""

import dataclasses
import enum
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ssmppl import estimators
from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.api.calls.starts import agree, given_starts, runs_from, searched_starts, unsearched_runs
from ssmppl._src.api.results.degeneracy import REMEDY, constant_columns, exact_fit
from ssmppl._src.api.results.filter_runs import filtered_basis_warnings, why_impossible
from ssmppl._src.api.results.maximum import LISTED, Maximum, OptimiserRun, natural, penalty
from ssmppl._src.api.results.rivals import rival_warnings
from ssmppl._src.core.errors import DataError, MethodError, require_count, warn
from ssmppl._src.core.runtime import precision, stream_of, substream
from ssmppl._src.core.scopes import depend_on
from ssmppl._src.data import panel
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.ascent import OnScore
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation
from ssmppl._src.parameters.estimators.surface import LocalQuadratic, LogLikelihoodEstimate, Surface
from ssmppl._src.plan.choose import candidates, for_pilot, require_fit
from ssmppl._src.plan.cuts import element_of
from ssmppl._src.plan.memory import filter_size, require_room
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.search import Start
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.scores.conditions import gradient_obstacle, warn_of

_MOST_FOR_NEWTON = 12
_NOISY_TOLERANCE = 0.3
"""A log-likelihood this far below the maximum puts the estimate within 0.8 standard errors of it."""


class _MaximizeStream(enum.IntEnum):
    """The children of the random stream of `maximize`."""

    STARTS = 0
    PILOTS = 1
    RUNS = 2
    END_VALUES = 3
    CHECKS = 4
    PROFILES = 5
    UNSEARCHED = 6


def _default_estimator(parameters: Parameters, method: Filter, prior: bool) -> Estimator:
    if gradient_obstacle(parameters.graph, parameters.free, method):
        return estimators.Annealed() if prior or estimators.IF2().refusal(parameters, method) else estimators.IF2()
    if not method.random:
        return estimators.QuasiNewton()
    return estimators.Newton() if parameters.size <= _MOST_FOR_NEWTON else estimators.Gradient()


def _require_fit(estimator: Estimator, parameters: Parameters, method: Filter) -> None:
    if (reason := estimator.refusal(parameters, method)) is None:
        return
    fitting = []
    for name in estimators.__all__:
        if not issubclass(kind := getattr(estimators, name), Estimator):
            continue
        other = kind()
        own = other.default_filter(parameters.graph) or candidates(parameters.graph)[0]
        fitting += [] if own.refusal(parameters.graph) or other.refusal(parameters, own) else [f"estimators.{name}()"]
    raise MethodError(
        f"estimators.{type(estimator).__name__}() does not fit this model: {reason}. "
        f"With their defaults, these fit: {', '.join(fitting) or 'none'}."
    )


def _non_convergence(
    surface: Surface,
    run: Optimisation,
    at_estimate: LogLikelihoodEstimate,
    quadratic: LocalQuadratic | None,
    allowed: float | None,
) -> str | None:
    """The reason to believe that an optimisation run has not reached a maximum, or None if there is none."""
    if quadratic is None:
        values = run.log_likelihoods[np.isfinite(run.log_likelihoods)]
        if len(values) < 16:
            return "it took too few steps to tell"
        earlier, later = np.array_split(values, 4)[2:]
        gain, error = later.mean() - earlier.mean(), np.std(np.diff(later)) / np.sqrt(len(later))
        allowed = 2 * error + 0.05 * len(run.position)
        return f"the log-likelihood rose by {gain:.3g} in the last quarter of the run" if gain > allowed else None
    if np.isnan(quadratic.ascent).any():
        return "the likelihood is zero or has no derivative at points next to the estimate"
    improvement = surface.improvement(run.position, quadratic, at_estimate)
    allowed = allowed or (_NOISY_TOLERANCE if surface.random else 1e-3 + quadratic.rounding)
    if improvement.value - 2 * improvement.error > allowed:
        return f"the log-likelihood is higher by {improvement.value:.3g} at a point near the estimate"
    if at_estimate.error > 0.5:
        return f"the log-likelihood is too noisy to tell, with a standard error of {at_estimate.error:.2g} from 24 runs"
    return None


def _estimate_warnings(
    parameters: Parameters,
    quadratic: LocalQuadratic | None,
    end_values: list[LogLikelihoodEstimate],
    best: LogLikelihoodEstimate,
    constant: str,
) -> list[str]:
    messages = []
    if quadratic and (names := [n for n, where in parameters.slices.items() if quadratic.undetermined[where].any()]):
        messages.append(
            f"There is no standard error for {', '.join(map(repr, names))}: the likelihood is flat there or curves "
            "upwards. The estimate is at the edge of its range, or on a ridge along which the data do not determine "
            f"it. Use .profile(name) for an interval, or give it a value in fixed=. {constant}".strip()
        )
    others = sorted((end.value for end in end_values), reverse=True)[1:]
    if others and (gap := best.value - others[0]) > (1 + 4 * best.error if best.error else 0.01):
        messages.append(
            f"Only one of the {len(end_values)} starts reached this log-likelihood, and the next is lower by "
            f"{gap:.3g}. There may be an even higher maximum: try more starts."
        )
    return messages


def _zero_prior_warnings(parameters: Parameters, position: np.ndarray) -> list[str]:
    loose = [name for name in parameters.free if getattr(parameters.graph.params[name].family, "loose_support", False)]
    terms = parameters.terms(jnp.asarray(position, float))[1] if loose else {}
    return [
        f"The estimate of {name!r} lies where its prior has density 0, since NumPyro states too wide a support for "
        "that prior. Declare the parameter before it is transformed, and transform it in the model."
        for name in loose
        if np.isinf(terms[name]).any()
    ]


def _check_convergence(
    problem: Problem,
    estimator: Estimator,
    surface: Surface,
    best: Optimisation,
    at_best: LogLikelihoodEstimate,
    quadratic: LocalQuadratic | None,
    ends: list[tuple[Optimisation, LogLikelihoodEstimate]],
) -> tuple[bool, list[str]]:
    """Whether the best run has reached a maximum, and the warnings."""
    target, constant = surface.target, constant_columns(problem)
    reason = _non_convergence(surface, best, at_best, quadratic, estimator.tolerance(target.filter))
    if fit := exact_fit(target, best.position, surface.repeatable, converged=not reason):
        cause = f"The likelihood is unbounded and has no maximum: {fit}."
        return False, [" ".join(filter(None, [cause, constant, REMEDY]))]
    messages = _estimate_warnings(
        target.parameters, None if reason else quadratic, [value for _, value in ends], at_best, constant
    )
    if reason:
        remedy = (
            f"{constant} The likelihood may therefore have no maximum. If it has: " * bool(constant) + estimator.remedy
        )
        return False, [f"estimators.{type(estimator).__name__}() has not converged: {reason}. {remedy}", *messages]

    def run_from(start: np.ndarray) -> tuple[Optimisation, LogLikelihoodEstimate]:
        run = estimator.climb(target, start, substream(surface.stream, next(surface.calls)))
        return run, surface.log_likelihood(run.position)

    return True, messages + (
        rival_warnings(surface, best.position, quadratic, at_best, ends, run_from) if quadratic else []
    )


def maximize(
    model: Model,
    data: Any,
    method: Estimator | Filter | None = None,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    fixed: Mapping[str, Any] | None = None,
    *,
    starts: int | None = None,
    prior: bool = False,
    seed: Any = 0,
    time: str | None = None,
    unit: str | None = None,
    dtype: Any = "float64",
) -> Maximum:
    """Maximise the likelihood over the parameters that are not `fixed`.

    A parameter's prior supplies only its range and starting values. With `prior`, the likelihood is multiplied by the
    prior density, and the estimate is the posterior mode.

    `start` is a dict of values or a list of them. `starts` is the total number of optimisation runs; those that
    `start` does not supply begin where a short random search ends. Left out, runs are added if the first ones disagree.
    A filter given as `method` means the default
    estimator with that filter.
    """
    if starts is not None:
        require_count("starts", starts)
    if method is not None and not isinstance(method, Estimator | Filter):
        raise MethodError(f"method must be an estimator such as estimators.Newton(), or a filter, not {method!r}.")
    with precision(dtype):
        depend_on(method)
        problem, stream = Problem.of(model, data, time, unit).integrating(fixed), stream_of(seed)
        graph, held = problem.graph, problem.checked(fixed, "fixed", complete=False)
        parameters = Parameters(graph, held, problem.units, periodic=True)
        if not parameters.size:
            raise MethodError("The model has no free parameter. Use ssm.filter for its log-likelihood.")
        requested = method.filter if isinstance(method, Estimator) else method
        first = candidates(graph)[0] if requested is None else require_fit(requested, graph)
        estimator = method if isinstance(method, Estimator) else _default_estimator(parameters, first, prior)
        if requested is None and (requested := estimator.default_filter(graph)) is not None:
            first = require_fit(requested, graph)
        _require_fit(estimator, parameters, first)
        if isinstance(estimator, OnScore):
            warn_of(gradient_obstacle(graph, parameters.free, first))
        if prior and not estimator.takes_prior:
            raise MethodError(f"estimators.{type(estimator).__name__}() takes no prior. Use estimators.Annealed().")
        require_room({"the filter's particles or the parameters": filter_size(graph, first) * (1.0 + parameters.size)})

        pilot = dataclasses.replace(problem.target(held, for_pilot(first, graph)), parameters=parameters)
        given = given_starts(problem, parameters, start, starts, first.random)
        if pilot.has_quick_form and not problem.units:
            rows = panel.padded(problem.rows, panel.rounded_length(pilot.length))
            pilot = dataclasses.replace(pilot, rows=jax.device_put(rows))
        target, runs = dataclasses.replace(pilot, penalised=bool(prior)), []

        # With an exact gradient the optimiser needs no search before it. If its runs then agree, that is enough.
        if isinstance(estimator, estimators.QuasiNewton) and target.has_quick_form and not (start or starts):
            runs = unsearched_runs(problem, estimator, target, substream(stream, _MaximizeStream.UNSEARCHED))
        if not agree(runs):
            needed = given if estimator.from_start else given[:1]
            positions = searched_starts(problem, pilot, needed, substream(stream, _MaximizeStream.STARTS))
            at = Start(
                np.where(parameters.angles, element_of(positions[0]), positions[0]), 0.0, np.ones(parameters.size)
            )
            chosen = plan_filter(problem, requested, held, substream(stream, _MaximizeStream.PILOTS), [at]).filter
            # Pilot runs may select a filter that the estimator cannot use.
            target = dataclasses.replace(target, filter=first if estimator.refusal(parameters, chosen) else chosen)
            streams = (substream(stream, child) for child in (_MaximizeStream.RUNS, _MaximizeStream.END_VALUES))
            runs += runs_from(estimator, target, positions * (len(given) // len(needed)), *streams)

        best = max(runs, key=lambda run: run.at_end.value).optimisation
        surface = Surface(target, substream(stream, _MaximizeStream.CHECKS), getattr(estimator, "score", None))
        # The largest of several noisy estimates is biased upwards, so the log-likelihood is estimated again.
        if (at_best := surface.log_likelihood(best.position)).value == -np.inf:
            cause = why_impossible(problem, target.filter, natural(parameters, best.position), stream) or ""
            raise DataError(f"Every run ended where the likelihood is zero. {cause} Try another start=.")
        quadratic = functools.cache(lambda: surface.shape(best.position, best.curvature))
        known = None if target.filter.random and parameters.size > LISTED else quadratic()
        ends = [(run.optimisation, run.at_end) for run in runs]
        converged, messages = _check_convergence(problem, estimator, surface, best, at_best, known, ends)
        messages += _zero_prior_warnings(parameters, best.position)
        messages += filtered_basis_warnings(problem, target.filter, natural(parameters, best.position))
        for message in messages:
            warn(message)
        return Maximum(
            natural(parameters, best.position),
            at_best.value - penalty(target, best.position),
            at_best.error,
            converged,
            tuple(messages),
            tuple(OptimiserRun.of(target, *run) for run in runs),
            estimator,
            target.filter,
            problem,
            target,
            best.position,
            substream(stream, _MaximizeStream.PROFILES),
            quadratic,
        )
