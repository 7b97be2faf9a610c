"""Whether an optimisation has reached a maximum, and what to warn of. The judgement is the same for every method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ssmppl._src.api.results.degeneracy import REMEDY, ExactFit, constant_columns, exact_fit
from ssmppl._src.api.results.rivals import rival_warnings
from ssmppl._src.core.runtime import substream
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation
from ssmppl._src.parameters.estimators.surface import LocalQuadratic, LogLikelihoodEstimate, Surface
from ssmppl._src.plan.problem import Problem

_NOISY_TOLERANCE = 0.3
"""A log-likelihood this far below the maximum puts the estimate within 0.8 standard errors of it."""
_LEVEL = 100.0
"""In widths. A plateau is never endless, since a scale overflows at last."""
MOST_NOISE = 3.5
"""The log of an estimate is too low by half its variance. With a larger sd, that would distort a response surface."""


def on_one_hill(surface: Surface, *ends: tuple[Optimisation, LogLikelihoodEstimate]) -> bool:
    """Whether two runs that are yet to be refined have ended about equally high, or with no valley between them."""
    (first, at_first), (second, at_second) = ends
    gap, error = abs(at_first.value - at_second.value), np.hypot(at_first.error, at_second.error)
    if not 1 + 2 * error < gap < 4 + 3 * len(first.position):
        return bool(gap <= 1 + 2 * error)
    between = surface.log_likelihood((first.position + second.position) / 2, 6)
    return bool(between.value > (at_first.value + at_second.value) / 2 - 2 * np.hypot(between.error, error / 2))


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
    if quadratic.noise is not None:
        if quadratic.noise > MOST_NOISE:
            return f"the log-likelihood is too noisy to tell, with a standard deviation of {quadratic.noise:.2g}"
    elif at_estimate.error > 0.5:
        return f"the log-likelihood is too noisy to tell, with a standard error of {at_estimate.error:.2g} from 24 runs"
    return None


def _is_level(quadratic: LocalQuadratic) -> bool:
    """Whether every element can move far both ways without lowering the log-likelihood."""
    reaches = {index: min(plateau.lengths) / quadratic.widths[index] for index, plateau in quadratic.plateaus.items()}
    return len(reaches) == len(quadratic.widths) and min(reaches.values()) > _LEVEL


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


def zero_prior_warnings(parameters: Parameters, position: np.ndarray) -> list[str]:
    loose = [name for name in parameters.free if getattr(parameters.graph.params[name].family, "loose_support", False)]
    terms = parameters.terms(jnp.asarray(position, float))[1] if loose else {}
    return [
        f"The estimate of {name!r} lies where its prior has density 0, since NumPyro states too wide a support for "
        "that prior. Declare the parameter before it is transformed, and transform it in the model."
        for name in loose
        if np.isinf(terms[name]).any()
    ]


class Verdict(NamedTuple):
    converged: bool
    warnings: list[str]
    exact_fit: ExactFit | None = None


def judged(
    problem: Problem,
    estimator: Estimator,
    surface: Surface,
    best: Optimisation,
    at_best: LogLikelihoodEstimate,
    quadratic: LocalQuadratic | None,
    ends: list[tuple[Optimisation, LogLikelihoodEstimate]],
) -> Verdict:
    """Whether the best run has reached a maximum, and the warnings."""
    target, constant = surface.target, constant_columns(problem)
    reason = _non_convergence(surface, best, at_best, quadratic, estimator.tolerance(target.filter))
    if fit := exact_fit(
        target, best.position, surface.repeatable, not reason, None if surface.random else at_best.value
    ):
        cause = f"The likelihood is unbounded and has no maximum: {fit}."
        return Verdict(False, [" ".join(filter(None, [cause, constant, REMEDY]))], fit)
    # Far out in a flat tail the likelihood is level too, but the runs have risen to get there.
    risen = any(np.ptp(run.log_likelihoods) > 1e-3 for run, _ in ends if len(run.log_likelihoods))
    if not reason and quadratic and not risen and _is_level(quadratic):
        cause = "The data are empty or too few, since the likelihood depends on no parameter."
        return Verdict(False, [f"{cause} The estimate is only a starting point, and has no standard errors."])
    highest = sorted(ends, key=lambda end: end[1].value)[-2:]
    confirmed = estimator.is_refined and len(ends) > 1 and on_one_hill(surface, *highest)
    values = [] if confirmed else [value for _, value in ends]
    messages = _estimate_warnings(target.parameters, None if reason else quadratic, values, at_best, constant)
    if reason:
        remedy = (
            f"{constant} The likelihood may therefore have no maximum. If it has: " * bool(constant) + estimator.remedy
        )
        return Verdict(
            False, [f"estimators.{type(estimator).__name__}() has not converged: {reason}. {remedy}", *messages]
        )

    def run_from(start: np.ndarray) -> tuple[Optimisation, LogLikelihoodEstimate]:
        run = estimator.climb(target, start, substream(surface.stream, next(surface.calls)))
        return run, surface.log_likelihood(run.position)

    if quadratic:
        messages += rival_warnings(surface, best.position, quadratic, at_best, ends, run_from)
    return Verdict(True, messages)
