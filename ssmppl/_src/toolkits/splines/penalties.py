"""How the penalty varies along a track. Arrays hold one value for the step into each row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ssmppl._src.core.errors import DataError
from ssmppl._src.data.table import Table
from ssmppl._src.toolkits.splines.fixes import Fixes


class Steps(NamedTuple):
    """The penalty on a step is penalties[group] / softness. A step of length 0 copies the next longer step."""

    softness: np.ndarray
    group: np.ndarray
    labels: list[Any]
    """The label of each group. Without a label column there is one group, labelled None."""
    adjusted: bool


def _interpolated(times: np.ndarray, values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The linear interpolation of the observed values at the knots. Values at the same time are averaged."""
    seen = ~np.isnan(values)
    distinct, place = np.unique(times[seen], return_inverse=True)
    means = np.bincount(place, values[seen] - values[seen][0]) / np.bincount(place)
    return (
        scipy.interpolate.make_interp_spline(distinct, means, k=1)(knots) if len(distinct) > 1 else np.zeros(len(knots))
    )


def _knots(fixes: Fixes, positions: np.ndarray) -> tuple[np.ndarray, int, Callable[[Any, Any], np.ndarray]]:
    """Each row's index among the knots, the number of knots, and a function for distance^2 / duration^3 between two.

    The knots are the distinct times at which a position was observed.
    """
    times = fixes.times - fixes.times[0]
    knots = np.unique(times[~np.isnan(positions).all(0)])
    if len(knots) < 3:
        raise DataError("The adjusted penalty needs positions at three different times, also with a fold left out.")
    lines = [_interpolated(times, line, knots) for line in positions if not np.isnan(line).all()]
    return (
        np.searchsorted(knots, times),
        len(knots),
        lambda first, last: sum((line[last] - line[first]) ** 2 for line in lines) / (knots[last] - knots[first]) ** 3,
    )


def adjustment(fixes: Fixes, without: Any = False) -> np.ndarray:
    """The softness between the fixes on either side of each step (Cao, 2017, 1.102), ignoring the rows `without`."""
    place, count, between = _knots(fixes, np.where(without, np.nan, fixes.positions))
    last = np.clip(place, 1, count - 1)
    return between(last - 1, last)


def bridging(fixes: Fixes) -> np.ndarray:
    """For each row, the softness of the steps into it and out of it once its position is left out.

    The thesis keeps the softness computed with that position. That reveals which neighbour the held-out position is
    nearer to, so a penalty that is far too small sometimes gets the best cross-validation score.
    """
    place, count, between = _knots(fixes, fixes.positions)
    first, last = np.where(place == 0, 1, place - 1), np.where(place == 0, 2, place + 1)
    return between(np.where(last < count, first, count - 3), np.where(last < count, last, count - 2))


def steps_of(fixes: Fixes, table: Table, adjusted: bool, label: str | None) -> Steps:
    count, real = len(fixes.times), np.flatnonzero(np.diff(fixes.times) > 0) + 1
    if not len(real):
        raise DataError("A curve needs rows at two different times.")
    nearest = real[np.minimum(np.cumsum(np.bincount(real + 1, minlength=count + 1)[:count]), len(real) - 1)]
    softness = adjustment(fixes)[nearest] if adjusted else np.ones(count)
    if label is None:
        return Steps(softness, np.zeros(count, int), [None], adjusted)
    if not isinstance(label, str):
        raise DataError(f"label= takes the name of a column, not {type(label).__name__}.")
    column: np.ndarray = np.ma.filled(np.ma.asarray(table.raw(label), object), np.nan)
    if column.shape != (count,):
        raise DataError(f"The label column {label!r} must hold one value for each of the {count} rows.")
    group, labels = pd.factorize(column[nearest])
    if (group < 0).any():
        raise DataError(f"The label column {label!r} is missing at {fixes.clock.name(nearest[np.argmin(group)])}.")
    return Steps(softness, group, list(labels), adjusted)
