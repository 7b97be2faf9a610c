"""Maximising a likelihood that has no Monte Carlo error."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy

from ssmppl._src.core.errors import require_count
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.parameters.estimators.base import Estimator, Optimisation, estimate
from ssmppl._src.parameters.estimators.curvature import FiniteDifferences
from ssmppl._src.plan.scales import magnitudes
from ssmppl._src.plan.target import Target, evaluate_quickly
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.scores.conditions import gradient_refusal
from ssmppl._src.states.scores.kernel import Kernel

_RESTARTS = 12
_LONGEST = 100.0
"""How far a log or logit may move before the curvature is measured again. Much further, squares overflow."""
_MOST_MEASURED = 30
"""With more parameters, the first scales come from the prior, since measuring them takes two gradients each."""
_FILTER = 0
"""The child of the stream for every evaluation. The likelihood is not random, so one is enough."""


def is_stationary(run: Optimisation) -> bool:
    """Whether the run has ended within a hundredth of a standard error of where the gradient vanishes."""
    found = run.curvature
    return found is not None and bool(np.abs(found.gradient @ found.basis).max() < 0.01)


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Estimator):
    """SciPy's L-BFGS on the exact gradient, restarted for as long as that improves the log-likelihood.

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
        """By the filter's quick form alone, unless the run is held up where that cannot evaluate the likelihood."""
        failures = []

        def quickly(position: np.ndarray) -> tuple[float, np.ndarray]:
            _, value, gradient = evaluate_quickly(target, position)
            if np.isnan(value):
                failures.append(position)
                return -np.inf, np.zeros(len(position))
            return float(value), gradient

        if target.has_quick_form:
            run = self._climb(quickly, target, start)
            if not failures or is_stationary(run):
                return run
            start = run.position
        return self._climb(lambda position: estimate(target, position, stream, _FILTER, Kernel())[:2], target, start)

    def _climb(
        self, evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]], target: Target, start: np.ndarray
    ) -> Optimisation:
        differences = FiniteDifferences(evaluate, target.parameters, start)
        positions, values, curvature = [np.array(start, float)], [differences.value], None
        if not np.isfinite(differences.value):
            return Optimisation(positions[0], np.array(positions), np.array(values))

        def descend(basis: np.ndarray, most: int) -> None:
            origin, level = positions[-1], values[-1]

            def loss(move: np.ndarray) -> tuple[float, np.ndarray]:
                value, score = evaluate(origin + basis @ move)
                if np.isfinite(value + score.sum()) and (np.abs(basis @ move)[differences.logs] < _LONGEST).all():
                    return level - value, -score @ basis
                # The line search backtracks from a large finite loss, but stops at an infinite one.
                return 10 + abs(values[-1] - level), np.zeros(len(move))

            def note(intermediate_result: Any) -> None:
                positions.append(origin + basis @ intermediate_result.x)
                values.append(level - float(intermediate_result.fun))

            most = min(most, self.iterations + 1 - len(values))
            options = {"maxiter": most, "ftol": max(1e-13, differences.eps), "gtol": 1e-6, "maxcor": 30}
            with np.errstate(all="ignore"):
                scipy.optimize.minimize(
                    loss, np.zeros(len(origin)), jac=True, method="L-BFGS-B", callback=note, options=options
                )

        few = len(start) <= _MOST_MEASURED
        widths = differences.columns(None, slack=300.0).widths if few else magnitudes(target.parameters, start)
        basis = np.diag(widths)
        for attempt in range(_RESTARTS):
            before = values[-1]
            descend(basis, 60 + 10 * len(start))
            differences = FiniteDifferences(evaluate, target.parameters, positions[-1])
            curvature = differences.curvature(widths)
            basis, widths, values[-1] = curvature.basis, curvature.widths, differences.value
            if len(values) > self.iterations:
                break
            plateau = max(curvature.plateaus.values(), key=lambda plateau: plateau.gain, default=None)
            if plateau and plateau.gain > 0:
                positions.append(plateau.best)
                values.append(differences.value + plateau.gain)
                curvature = None
            elif np.abs(differences.gradient @ basis).max() < 1e-5 or (attempt and values[-1] - before < 1e-8):
                break
        return Optimisation(positions[-1], np.array(positions), np.array(values), curvature)
