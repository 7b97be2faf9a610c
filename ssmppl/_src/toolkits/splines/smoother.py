"""The tractor spline (Cao, 2017) at given tuning values. Each coordinate f minimises

    mean((y - f)^2 + velocity_weight (v - f')^2) + the integral of penalty f''^2

That is the posterior mean if y has noise of variance 1, v has 1 / velocity_weight, and f' is a Wiener process with a
flat start that gains a variance of 1 / (rows * penalty) per unit of time (Wahba, 1978).
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ssmppl._src.core.errors import MethodError
from ssmppl._src.core.runtime import current_precision
from ssmppl._src.toolkits.splines import blocks
from ssmppl._src.toolkits.splines.fixes import Fixes
from ssmppl._src.toolkits.splines.penalties import Steps, adjustment, bridging


class SplineTuning(NamedTuple):
    penalties: np.ndarray
    """One for each group of steps."""
    velocity_weight: float


class Fitted(NamedTuple):
    """Shaped (coordinate, row). The variances are in units of the positions' noise variance."""

    positions: np.ndarray
    velocities: np.ndarray
    position_variances: np.ndarray
    velocity_variances: np.ndarray
    residuals: np.ndarray
    freedom: np.ndarray


@dataclasses.dataclass(frozen=True)
class SplineSmoother:
    """Smooths with time in units of the mean gap and with centred positions, so that no precision is lost to either."""

    fixes: Fixes
    steps: Steps
    folds: int | None
    """The number of cross-validation folds, or None for leave-one-out."""

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """The rows with any observation. Only they count in the mean that the spline minimises."""
        return np.flatnonzero(~(np.isnan(self.fixes.positions) & np.isnan(self.fixes.velocities)).all(0))

    @functools.cached_property
    def gaps(self) -> np.ndarray:
        return np.diff(self.fixes.times, prepend=self.fixes.times[0])

    @property
    def _unit(self) -> float:
        return float(self.fixes.times[-1] - self.fixes.times[0]) / (len(self.fixes.times) - 1)

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        return np.nanmean(self.fixes.positions, axis=1, keepdims=True)

    @np.errstate(over="ignore", invalid="ignore")
    def diffusion(self, tuning: SplineTuning, softness: np.ndarray | None = None) -> np.ndarray:
        """The variance that the velocity gains per unit of time, on the step into each row."""
        rates = (1 / (len(self.seen) * tuning.penalties))[self.steps.group]
        return rates * (self.steps.softness if softness is None else softness)

    @functools.cached_property
    def _trials(self) -> list[tuple[Any, list[np.ndarray]]]:
        """For each pass of cross-validation, the rows held out and the softness for each diffusion of `blocks.Rows`."""
        softness, adjusted = self.steps.softness, self.steps.adjusted
        if self.folds is None:
            return [(False, [softness, *((own := bridging(self.fixes), np.roll(own, 1)) if adjusted else ())])]
        chosen = (self.seen[1:-1][fold :: self.folds] for fold in range(self.folds))
        masks = (np.bincount(rows, minlength=len(softness)) > 0 for rows in chosen)
        return [(out, [adjustment(self.fixes, out) if adjusted else softness]) for out in masks]

    def _scaled(self, gaps: np.ndarray, positions: np.ndarray, velocities: np.ndarray) -> tuple[np.ndarray, ...]:
        return gaps / self._unit, positions - self._centre, velocities * self._unit

    @functools.cached_property
    def _rows(self) -> tuple[np.ndarray, ...]:
        return self._scaled(self.gaps, self.fixes.positions, self.fixes.velocities)

    def _each(
        self, outputs: blocks.OutputFunction, rows: Any, diffusions: Any, tuning: SplineTuning, out: Any = False
    ) -> Iterator[Any]:
        """Yields (coordinate, slice of rows, outputs) for each block. A single diffusion is used for all three."""
        out, weight = np.broadcast_to(out, rows[0].shape), tuning.velocity_weight / self._unit**2
        diffusions = [own * self._unit**3 for own in diffusions] * (3 // len(diffusions))
        for number, line in enumerate(zip(*rows[1:], strict=True)):
            for where, part in blocks.smoothed(outputs, blocks.Rows._make((rows[0], *diffusions, *line, out)), weight):
                yield number, where, part

    @np.errstate(over="ignore", invalid="ignore")
    def score(self, tuning: SplineTuning) -> float | None:
        """The mean squared error in the positions of rows left out, one at a time or in interleaved folds.

        The first and the last row are in no fold. None if no position can be predicted from the others.
        """
        total, count = 0.0, 0.0
        for out, softness in self._trials:
            diffusions = [self.diffusion(tuning, own) for own in softness]
            for _, where, part in self._each(blocks.errors, self._rows, diffusions, tuning, out):
                errors, scored = np.asarray(part if self.folds is None else part[:, out[where]], float)
                total, count = total + errors @ errors, count + scored.sum()
        return float(total / count) if count else None

    @np.errstate(over="ignore", invalid="ignore")
    def _fit(self, rows: Any, diffusion: np.ndarray, tuning: SplineTuning, wanted: Any) -> Fitted:
        lines = np.empty((len(Fitted._fields), *rows[1].shape))
        for number, where, part in self._each(blocks.moments, rows, [diffusion], tuning):
            lines[:, number, where] = part
        found = Fitted(*lines[..., wanted])
        if not all(np.isfinite(part).all() for part in found):
            raise MethodError(
                f"A penalty of {tuning.penalties.min():g} with a velocity_weight of {tuning.velocity_weight:g} "
                f"overflows {current_precision()} on these data. Choose less extreme values."
            )
        found.positions[:] += self._centre
        found.velocities[:] /= self._unit
        found.velocity_variances[:] /= self._unit**2
        return found

    def fit(self, tuning: SplineTuning) -> Fitted:
        return self._fit(self._rows, self.diffusion(tuning), tuning, slice(None))

    def at(self, tuning: SplineTuning, times: np.ndarray) -> Fitted:
        """The fit at other times, which are added as empty rows. Beyond an end, the nearest step's penalty applies."""
        fixes, diffusion = self.fixes, self.diffusion(tuning)
        joined = np.concatenate([times, fixes.times])
        order = np.argsort(joined, kind="stable")
        within = np.minimum(np.searchsorted(fixes.times, joined[order]), len(diffusion) - 1)
        empty = np.full((len(fixes.positions), len(times)), np.nan)
        lines = (np.concatenate([empty, values], axis=1)[:, order] for values in (fixes.positions, fixes.velocities))
        rows = self._scaled(np.diff(joined[order], prepend=joined[order[0]]), *lines)
        return self._fit(rows, diffusion[within], tuning, np.argsort(order)[: len(times)])
