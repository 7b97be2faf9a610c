"""Maximising a likelihood that has no Monte Carlo error."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import minimize

from ssmppl.errors import require_count
from ssmppl.estimators.base import Climb, Estimator, estimate, inward, magnitudes
from ssmppl.filters.base import Filter
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Parameters
from ssmppl.plan.target import Target
from ssmppl.scores import Kernel

_RESTARTS = 6


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Estimator):
    """SciPy's L-BFGS on the gradient by autodiff, begun again for as long as that gains anything."""

    iterations: int = dataclasses.field(default=1000, kw_only=True)
    takes_prior: ClassVar[bool] = True
    remedy: ClassVar[str] = "Give it more iterations, or call again with start=result.params."

    def __post_init__(self) -> None:
        require_count("iterations", self.iterations)

    def refusal(self, parameters: Parameters, method: Filter) -> str | None:
        return f"the likelihood from filters.{type(method).__name__}() is random" if method.random else None

    def climb(self, target: Target, start: np.ndarray, stream: Stream) -> Climb:
        positions, values = [np.array(start, float)], [estimate(target, start, stream, 0, Kernel())[0]]
        scales = np.ones(len(start))

        def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, score, _ = estimate(target, scaled * scales, stream, 0, Kernel())
            if np.isfinite(value) and np.isfinite(score).all():
                return -value, -score * scales
            # The line search backs away from a finite wall, but stops at an infinite one.
            return -values[-1] + 10 + abs(values[-1]), np.zeros(len(scaled))

        def note(intermediate_result: Any) -> None:
            positions.append(intermediate_result.x * scales)
            values.append(-float(intermediate_result.fun))

        for _ in range(_RESTARTS if np.isfinite(values[0]) else 0):
            before, scales = values[-1], magnitudes(target.parameters, positions[-1])
            options = {"maxiter": self.iterations + 1 - len(values), "ftol": 1e-14, "gtol": 1e-7, "maxcor": 30}
            minimize(loss, positions[-1] / scales, jac=True, method="L-BFGS-B", callback=note, options=options)
            for trial in inward(target.parameters, positions[-1]):
                if (value := estimate(target, trial, stream, 0, Kernel())[0]) > values[-1] + 1e-6:
                    positions.append(trial)
                    values.append(value)
            if values[-1] - before < 1e-8 or len(values) > self.iterations:
                break
        return Climb(positions[-1], np.array(positions), np.array(values))
