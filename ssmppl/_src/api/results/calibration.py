"""The result of `ssm.calibrate`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import scipy

from ssmppl._src.api.results import plots
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.progress import Timed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_DEGREE = 4
_DIAGNOSES = {
    (0, True): "the posterior lies too low",
    (0, False): "the posterior lies too high",
    (1, True): "the posterior is too narrow, or its draws too autocorrelated",
    (1, False): "the posterior is too wide",
}


def smooth_test_components(ranks: np.ndarray, levels: int) -> np.ndarray:
    """The components of Neyman's (1937) smooth test of uniformity: location, dispersion, skewness and tails.

    Each is close to standard normal if the ranks are uniform on 0, ..., levels - 1.
    """
    basis, upper = np.linalg.qr(np.vander(np.linspace(-1, 1, levels), _DEGREE + 1, increasing=True))
    return (basis * np.sign(np.diag(upper)))[ranks, 1:].sum(0) * np.sqrt(levels / len(ranks))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration(Timed):
    """The ranks of the true values among their posterior draws. Under a correct sampler they are uniform."""

    name: str
    ranks: pd.DataFrame
    """A row for each simulated data set and a column for each quantity: how many of the draws lay below the truth."""
    levels: int
    """The ranks run from 0 to `levels` - 1."""
    effective_sizes: np.ndarray
    """For each fit, the smallest effective sample size among its parameters."""
    warnings: dict[int, tuple[str, ...]]
    """The warnings of each fit that gave any, by the number of its data set."""
    false_alarm: float

    def summary(self) -> pd.DataFrame:
        """For each quantity, the p-value of uniformity, and what is wrong if the test fails."""
        rows = {}
        for name, ranks in self.ranks.items():
            components = smooth_test_components(ranks.to_numpy(), self.levels)
            p_value, worst = scipy.stats.chi2.sf(components @ components, _DEGREE), int(np.argmax(np.abs(components)))
            fault = _DIAGNOSES.get((worst, bool(components[worst] > 0)), "the posterior has the wrong shape")
            rows[name] = (p_value, fault if p_value < self.false_alarm / self.ranks.shape[1] else "")
        return pd.DataFrame.from_dict(rows, orient="index", columns=["p_value", "fault"])

    @property
    def passed(self) -> bool:
        return not self.summary()["fault"].any()

    def plot(self) -> "Figure":
        """A Matplotlib figure of the rank histograms, with the band that holds 99% of the bars of uniform ranks."""
        return plots.ranks(self.ranks, self.levels)

    def __repr__(self) -> str:
        verdict = "no sign of miscalibration" if self.passed else "MISCALIBRATED"
        lines = [f"{self.name}, over {len(self.ranks)} simulated data sets: {verdict}"]
        lines.append(self.summary().to_string(float_format="{:.2g}".format, max_rows=40))
        if (short := np.mean(self.effective_sizes < self.levels)) > 0.1:
            lines.append(
                f"{short:.0%} of the fits had under {self.levels} effective draws, which can also fail the test."
            )
        if self.warnings:
            lines.append(f"{len(self.warnings)} fits warned; see .warnings.")
        return "\n".join(lines)
