"""Maximising a likelihood that has no Monte Carlo error."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.bfgs import Ascent, Points
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.numerics.unfolding import ascend_to_edges
from ssmppl._src.core.runtime import current_precision
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation, estimate
from ssmppl._src.parameters.estimators.curvature import FiniteDifferences
from ssmppl._src.plan.scales import bounded, magnitudes
from ssmppl._src.plan.target import QuickLikelihood, Target
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.scores.conditions import gradient_refusal
from ssmppl._src.states.scores.kernel import Kernel

ROUGH = 1e-7
"""BFGS stops when it expects to rise by less. One Newton step, with the measured curvature, does the rest."""
_NEARLY_THERE = 2e-3
"""In standard errors. The curvature need not be measured again after so short a step."""
_RESTARTS = 12
_MOST_MEASURED = 30
"""With more parameters, the first scales come from the prior, since measuring them takes two gradients each."""
_FILTER = 0
"""The child of the stream for every evaluation. The likelihood is not random, so one is enough."""


@np.errstate(all="ignore")
def at_rest(gradient: np.ndarray, basis: np.ndarray) -> bool:
    """Whether BFGS would stop here."""
    return bool(np.sum((gradient @ basis) ** 2) <= 2 * ROUGH)


def is_stationary(run: Optimisation) -> bool:
    """Whether the run has ended within a hundredth of a standard error of where the gradient vanishes."""
    found = run.curvature
    return found is not None and bool(np.abs(found.gradient @ found.basis).max() < 0.01)


def is_peak(run: Optimisation) -> bool:
    """Whether the run has ended where the log-likelihood is stationary, and concave in all but its flat elements."""
    return run.curvature is not None and is_stationary(run) and bool(run.curvature.good.all())


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Estimator):
    """BFGS on the exact gradient, restarted from the measured curvature for as long as that improves the likelihood.

    It works in coordinates that the curvature sets, so that its steps and its tolerances are in standard errors.
    """

    iterations: int = dataclasses.field(default=1000, kw_only=True)
    takes_prior: ClassVar[bool] = True
    remedy: ClassVar[str] = "Give it more iterations, or call again with start=result.params."

    def __post_init__(self) -> None:
        require_count("iterations", self.iterations)

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        if method.random:
            return f"the likelihood from filters.{type(method).__name__}() is random"
        return gradient_refusal(parameters.graph, parameters.free, method)

    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Optimisation:
        return self.finish(target, Ascent(np.array([start], float), np.full(1, np.nan), 0 * start, None), stream)

    def finish(self, target: Target, begun: Ascent, stream: Stream) -> Optimisation:
        """Go on with a run, by the filter's quick form alone unless it is held up where that fails."""
        failures: list[np.ndarray] = []

        def quickly(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = likelihood(position)
            if np.isnan(value):
                failures.append(position)
                return -np.inf, np.zeros(len(position))
            return value, gradient

        if target.has_quick_form:
            likelihood = QuickLikelihood(target)
            run = self._climb(quickly, target, begun)
            if not failures or is_stationary(run):
                return run
            begun = Ascent(run.positions, run.log_likelihoods, begun.gradient, None)
        return self._climb(lambda position: estimate(target, position, stream, _FILTER, Kernel())[:2], target, begun)

    @np.errstate(all="ignore")
    def _climb(
        self, evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]], target: Target, begun: Ascent
    ) -> Optimisation:
        positions, values, gradient, basis = list(begun.positions), list(begun.values), begun.gradient, begun.basis
        size, logs, curvature = len(gradient), bounded(target.parameters), None
        eps, widths = float(np.finfo(current_precision()).eps), None
        if basis is None:
            differences = FiniteDifferences(evaluate, target.parameters, positions[-1])
            values[-1], gradient = differences.value, differences.gradient
            if not np.isfinite(differences.value):
                return Optimisation(positions[-1], np.array(positions), np.array(values))
            if size <= _MOST_MEASURED:
                widths = differences.columns(None, slack=300.0).widths
            else:
                widths = magnitudes(target.parameters, positions[-1])
            basis = np.diag(widths)

        def as_batch(_: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, slopes = evaluate(points[0])
            return np.array([value]), slopes[None]

        for attempt in range(_RESTARTS):
            before, most = values[-1], min(self.between_restarts(size), self.iterations + 1 - len(values))
            if not at_rest(gradient, basis):
                here = Points(positions[-1][None], np.array(values[-1:]), gradient[None])
                (run,) = ascend_to_edges(as_batch, here, basis[None], logs, most, max(ROUGH, eps), eps)
                positions += list(run.positions[1:])
                values += list(run.values[1:])
                gradient, basis = run.gradient, run.basis
            if widths is None:
                widths = np.minimum(np.linalg.norm(basis, axis=1), np.where(logs, 1.0, np.inf))
            differences = FiniteDifferences(evaluate, target.parameters, positions[-1], (values[-1], gradient))
            curvature = differences.curvature(widths)
            basis, widths = curvature.basis, curvature.widths
            if len(values) > self.iterations:
                break
            plateau = max(curvature.plateaus.values(), key=lambda plateau: plateau.gain, default=None)
            if plateau and plateau.gain > 0:
                (value, gradient), curvature = evaluate(plateau.best), None
                positions.append(plateau.best)
                values.append(value)
            elif np.abs(gradient @ basis).max() < _NEARLY_THERE:
                axes = curvature.axes[:, curvature.good]
                value, later = evaluate(peak := positions[-1] + axes @ (gradient @ axes))
                if np.linalg.norm(later @ axes) < np.linalg.norm(gradient @ axes) and value > values[-1] - ROUGH:
                    positions.append(peak)
                    values.append(value)
                    curvature = curvature._replace(gradient=later)
                break
            elif attempt and values[-1] - before < 1e-8:
                break
        return Optimisation(positions[-1], np.array(positions), np.array(values), curvature)

    def between_restarts(self, size: int) -> int:
        """The most iterations before the curvature is measured."""
        return min(60 + 10 * size, self.iterations)
