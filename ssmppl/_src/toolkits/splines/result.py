"""The result of `ssm.spline`."""

import dataclasses
import math
from typing import Any

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.progress import Timed
from ssmppl._src.toolkits.splines.covariances import VaryingWiener
from ssmppl._src.toolkits.splines.curve import Curve
from ssmppl._src.toolkits.splines.regression import regressed
from ssmppl._src.toolkits.splines.smoother import SplineSmoother, SplineTuning


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Spline(Curve, Timed):
    """The curve at the data's rows, and how it was tuned."""

    penalty: Any
    """A number, or one for each label."""
    velocity_weight: float
    noise: float
    """The standard deviation of a position's error, which sets the scale of `variance`."""
    score: float | None
    """The mean squared error of the positions under cross-validation; None with too few rows."""
    degrees_of_freedom: float
    """The sum of the positions' leverages."""
    warnings: tuple[str, ...]
    _smoother: SplineSmoother
    _tuning: SplineTuning

    def gaussian_process(self) -> Curve:
        """The same curve as the posterior of its Gaussian process, at a cost that is cubic in the rows."""
        if not self.noise:
            raise MethodError("These positions have no noise, which leaves the process without a scale. Give noise=.")
        covariance = VaryingWiener(self._fixes.times, self.noise**2 * self._smoother.diffusion(self._tuning))
        velocity_sd = self.noise / math.sqrt(self.velocity_weight) if self.velocity_weight else math.inf
        return regressed(self._fixes, covariance, (self.noise, velocity_sd), covariance.trend)

    def _heading(self) -> list[str]:
        labelled = isinstance(self.penalty, dict)
        penalty = (
            ", ".join(f"{x:.4g} for {k!r}" for k, x in self.penalty.items()) if labelled else f"{self.penalty:.4g}"
        )
        score = "" if self.score is None else f", cross-validated error {math.sqrt(self.score):.4g}"
        return [
            f"A spline through {len(self.index)} rows: penalty {penalty}, velocity weight {self.velocity_weight:.4g}",
            f"noise {self.noise:.4g}{score}, {self.degrees_of_freedom:.1f} degrees of freedom",
            *self.warnings,
        ]
