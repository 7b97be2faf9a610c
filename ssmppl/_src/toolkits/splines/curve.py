"""A curve and its derivative, with their variances, which can be evaluated at any time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssmppl._src.api.results.paths import Bands
from ssmppl._src.toolkits.splines.fixes import Fixes

Moments = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]
_PLOT_POINTS = 600


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Curve(Bands):
    """`mean` and `variance` hold each position and each velocity by its column's name, with one entry for each time.

    A velocity that has no column is named after its position, as "x_velocity".
    """

    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    index: pd.Index
    _fixes: Fixes
    _moments: Callable[[np.ndarray], Moments]

    def at(self, times: Any) -> "Curve":
        """The same curve at these numbers or dates, which may be in any order and beyond the ends of the data."""
        found, labels = self._fixes.on_clock(times)
        return Curve(*self._moments(found), labels, self._fixes, self._moments)

    def _data(self) -> Mapping[str, tuple[pd.Index, np.ndarray]]:
        fixes = self._fixes
        labels = fixes.clock.labels
        shown = (labels >= self.index.min()) & (labels <= self.index.max())
        columns = fixes.named(fixes.positions[:, shown], fixes.velocities[:, shown])
        return {name: (labels[shown], values) for name, values in columns.items()}

    def plot(self, name: str | list[str] | None = None) -> Any:
        """A Matplotlib figure of the curve and the data from the first time to the last, with 50% and 90% bands."""
        spaced: Any = np.linspace if self._fixes.per is None else pd.date_range
        grid, rows = spaced(self.index.min(), self.index.max(), _PLOT_POINTS), next(iter(self._data().values()))[0]
        return Bands.plot(self.at(rows.append(pd.Index(grid)).sort_values()), name)

    def _heading(self) -> list[str]:
        return [f"A curve of {', '.join(self.mean)} at {len(self.index)} times, with 90% intervals"]

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.6g}".format, max_rows=8)
        return "\n".join([*self._heading(), table])
