"""The times of the rows. Dates count in days from the first row, or from a panel's earliest."""

import dataclasses
import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ssmppl.data.table import Table
from ssmppl.errors import DataError

_DAY = pd.Timedelta(days=1)


def as_dates(column: Any) -> pd.DatetimeIndex | None:
    """The column as dates, if that is what it holds."""
    if np.ndim(column) != 1:
        return None
    index = pd.Index(column if isinstance(column, pd.Series | pd.Index) else np.asarray(column))
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or (len(index) and isinstance(index[0], datetime.date)):
        return pd.DatetimeIndex(index)
    return None


@dataclasses.dataclass(frozen=True)
class Clock:
    """`times` is what the model sees, and `labels` is what results show."""

    times: np.ndarray
    labels: pd.Index
    column: str | None = None
    origin: pd.Timestamp | None = None
    """The date at time 0, when the time column holds dates."""

    def time_of(self, moment: Any) -> float:
        """A number or a date on this clock."""
        if isinstance(moment, str | datetime.date | np.datetime64):
            if self.origin is None:
                raise DataError(f"The model starts at the date {moment}, so time= must name a column of dates.")
            date = pd.Timestamp(moment)
            return float(((date if date.tz else date.tz_localize(self.origin.tz)) - self.origin) / _DAY)
        return float(moment)

    def name(self, row: int) -> str:
        """A row as messages name it."""
        label = self.labels[row]
        if isinstance(label, pd.Timestamp) and label == label.normalize():
            label = label.date()
        plain = isinstance(label, int | float | np.number) and label == row
        return f"row {row}" if plain else f"row {row} ({label})"

    def first_uneven(self) -> int | None:
        """The first row whose gap differs from the first gap. Calendar months and weekdays are even."""
        gaps = np.diff(self.times)
        uneven = ~np.isclose(gaps, gaps[:1], rtol=1e-3, atol=0)
        if not uneven.any() or (self.origin is not None and frequency(self.labels) is not None):
            return None
        return int(np.argmax(uneven)) + 1


def frequency(labels: pd.Index) -> Any:
    """The even calendar step of these dates, if they have one."""
    if not isinstance(labels, pd.DatetimeIndex):
        return None
    if labels.freq is not None or len(labels) < 3:
        return labels.freq
    months = np.diff(labels.year * 12 + labels.month)
    with warnings.catch_warnings(action="ignore"):  # pandas is changing the result from a string to an offset
        inferred = pd.infer_freq(labels)
    if inferred is None and months[0] > 0 and (months == months[0]).all() and (labels.day == labels.day[0]).all():
        return pd.DateOffset(months=int(months[0]))
    return inferred and pd.tseries.frequencies.to_offset(inferred)


def earliest_date(table: Table, column: str | None) -> pd.Timestamp | None:
    dates = as_dates(table.raw(column)) if isinstance(column, str) else None
    return None if dates is None or dates.isna().all() else dates.min()


def read_clock(
    table: Table,
    column: str | None,
    length: int,
    before: Clock | None = None,
    origin: pd.Timestamp | None = None,
    ties: bool = False,
) -> Clock:
    """The clock of a table. `before` is that of the rows that it continues, and `origin` the date at time 0.

    With `ties`, rows may share a value of the time column.
    """
    if column is None:
        first = 0 if before is None else int(before.times[-1]) + 1
        labels = pd.RangeIndex(first, first + length) if table.index is None else table.index
        clock = Clock(np.arange(first, first + length, dtype=float), labels)
        if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
            _require_increasing(clock, labels, "The date index")
        return clock
    if not isinstance(column, str):
        raise DataError(f"time= takes the name of a column, not {type(column).__name__}.")
    dates, origin = as_dates(table.raw(column)), origin if before is None else before.origin
    if before is not None and (dates is None) != (origin is None):
        raise DataError(f"The time column {column!r} must hold {'dates' if dates is None else 'numbers'}, as before.")
    if dates is not None and len(dates):
        if origin is not None and (dates.tz is None) != (origin.tz is None):
            zone = "no time zone" if origin.tz is None else "a time zone"
            raise DataError(f"The dates of the time column {column!r} must have {zone}, as before.")
        origin = dates[0] if origin is None else origin
        times, labels = np.asarray((dates - origin) / _DAY, float), dates.rename(column)
    else:
        times = table.numbers(column)
        if times.size != len(times):
            raise DataError(f"The time column {column!r} must hold one value a row, not shape {times.shape[1:]}.")
        times = times.reshape(-1)
        whole = np.isfinite(times).all() and (times == np.round(times)).all()
        labels = pd.Index(times.astype(np.int64) if whole else times, name=column)
    if len(times) != length:
        raise DataError(f"The time column {column!r} has {len(times)} rows, but the other columns have {length}.")
    if not np.isfinite(times).all():
        raise DataError(f"The time column {column!r} has no value at row {np.argmin(np.isfinite(times))}.")
    clock = Clock(times, labels, column, origin)
    _require_increasing(clock, times, f"The time column {column!r}", ties)
    if before is not None and times[0] <= before.times[-1]:
        raise DataError(f"The new rows start at {labels[0]}, which is not after the last row, {before.labels[-1]}.")
    return clock


def _require_increasing(clock: Clock, times: Any, subject: str, ties: bool = False) -> None:
    rising = np.asarray(times[1:] >= times[:-1] if ties else times[1:] > times[:-1])
    if not rising.all():
        row = int(np.argmin(rising)) + 1
        if times[row] == times[row - 1]:
            raise DataError(f"{subject} repeats at {clock.name(row)}. Merge rows that share a time.")
        raise DataError(f"{subject} is not sorted: it goes back at {clock.name(row)}. Sort the rows by time.")
