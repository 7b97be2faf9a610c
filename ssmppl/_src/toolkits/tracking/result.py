"""The result of `ssm.track`."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ssmppl._src.api.results.diagnostics import element_label
from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.progress import Timed


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tracks(Timed):
    """Arrays have one entry for each row, given the scans up to it.

    A candidate is a detection, or for clusters a set of them, taken as a target. A row's candidates are sorted
    by `chance`, their probability of being a target. Those of probability 0 only pad the arrays and hold NaN.
    """

    name: str
    count: np.ndarray
    """The expected number of targets, undetected ones included."""
    chance: np.ndarray
    """The probability that the candidate is a target, shaped (row, candidate)."""
    mean: dict[str, np.ndarray]
    """The mean of the candidate's state if it is a target, shaped (row, candidate, ...)."""
    variance: dict[str, np.ndarray]
    effective_size: np.ndarray
    """The effective sample size of each candidate's weights."""
    log_likelihood: float
    """Approximate: it assumes that the targets before each scan are a Poisson process."""
    increments: np.ndarray
    particles: dict[str, np.ndarray]
    """The intensity at the last row."""
    weights: np.ndarray
    """The weights of those particles. Their sum over a region is the expected number of targets in it."""
    index: pd.Index
    warnings: tuple[str, ...]
    method: Any

    def _chosen(self, above: float | None) -> np.ndarray:
        if above is None:
            return (np.arange(self.chance.shape[1]) < np.round(self.count)[:, None]) & (self.chance > 0)
        if not 0 <= above < 1:
            raise MethodError(f"above is a probability, at least 0 and below 1, not {above}.")
        return self.chance > above

    def targets(self, above: float | None = 0.5) -> list[dict[str, np.ndarray]]:
        """For each row, the means of the candidates whose probability exceeds `above`.

        With None, they are the round(count) most probable candidates.
        """
        return [
            {name: mean[row, own] for name, mean in self.mean.items()} for row, own in enumerate(self._chosen(above))
        ]

    def to_frame(self, above: float | None = 0.5) -> pd.DataFrame:
        """The candidates that `targets` selects, as a data frame with one line for each."""
        chosen = self._chosen(above)
        columns = {"chance": self.chance[chosen]}
        for name, mean in self.mean.items():
            columns |= {element_label(name, at): mean[chosen][:, *at] for at in np.ndindex(mean.shape[2:])}
        return pd.DataFrame(columns, self.index[np.nonzero(chosen)[0]])

    def __repr__(self) -> str:
        lines = [
            f"Tracks of {self.name} over {len(self.count)} scans, by tracking.{self.method}",
            f"  expected targets: {self.count[-1]:.2f} at the last scan, at most {self.count.max():.2f}",
            f"  log-likelihood: {self.log_likelihood:.2f} (approximate)",
        ]
        return "\n".join([*lines, *(f"  warning: {warning}" for warning in self.warnings)])
