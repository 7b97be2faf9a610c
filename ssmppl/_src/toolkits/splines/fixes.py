"""Positions and velocities read from the user's data, as one series for each coordinate."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssmppl._src.core.errors import DataError, MethodError
from ssmppl._src.data.clock import Clock, read_clock
from ssmppl._src.data.dates import as_dates
from ssmppl._src.data.table import Table, as_table, time_column

Columns = str | Sequence[str | None] | None


@dataclasses.dataclass(frozen=True)
class Fixes:
    """`positions` and `velocities` are shaped (coordinate, row), with NaN where nothing was observed."""

    clock: Clock
    """For dates, its times are in units of `per`."""
    per: pd.Timedelta | None
    positions: np.ndarray
    velocities: np.ndarray
    shapes: dict[str, tuple[int, ...]]
    """The shape of one row of each position column."""
    velocity_names: tuple[str, ...]

    @property
    def times(self) -> np.ndarray:
        return self.clock.times

    def named(self, positions: np.ndarray, velocities: np.ndarray) -> dict[str, np.ndarray]:
        """Regroup arrays shaped (coordinate, row) into the data's named columns."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])[:-1]
        return {
            name: lines.T.reshape(lines.shape[1], *shape)
            for names, values in ((self.shapes, positions), (self.velocity_names, velocities))
            for name, shape, lines in zip(names, self.shapes.values(), np.split(values, ends), strict=True)
        }

    def require_determined(self, use_velocities: bool) -> None:
        """Refuse a coordinate whose data do not determine a straight line."""
        names = [name for name, shape in self.shapes.items() for _ in range(math.prod(shape))]
        for name, positions, velocities in zip(names, self.positions, self.velocities, strict=True):
            seen = self.times[~np.isnan(positions)]
            if not len(seen) or (seen[-1] == seen[0] and (not use_velocities or np.isnan(velocities).all())):
                raise DataError(
                    f"There are too few observations of {name!r}: each coordinate needs positions at two different "
                    "times, or a position and a velocity."
                )

    def on_clock(self, times: Any) -> tuple[np.ndarray, pd.Index]:
        """Other times on this clock, and their labels."""
        given = times if isinstance(times, pd.Index | pd.Series) else np.atleast_1d(times)
        origin = self.clock.origin
        if origin is not None and isinstance(given, np.ndarray) and given.dtype.kind == "U":
            given = pd.to_datetime(given, format="ISO8601")
        if np.ndim(given) != 1 or not len(given):
            raise DataError(f"Give one time or a list of them, not an array of shape {np.shape(given)}.")
        if ((dates := as_dates(given)) is None) != (origin is None):
            raise DataError(f"The times must be {'numbers' if origin is None else 'dates'}, as those of the data are.")
        if dates is None or origin is None:
            labels = pd.Index(found := Table({"times": given}).numbers("times"))
        else:
            if dates.tz is not None and origin.tz is None:
                raise DataError("These times have a time zone, and those of the data have none.")
            labels = dates.tz_localize(origin.tz) if dates.tz is None else dates.tz_convert(origin.tz)
            found = np.asarray((labels - origin) / self.per, float)
        if not np.isfinite(found).all():
            raise DataError(f"The time at index {np.argmin(np.isfinite(found))} is missing or infinite.")
        return found, labels.rename(self.clock.labels.name)


def _listed(columns: Columns) -> list[Any]:
    return [columns] if isinstance(columns, str) else [] if columns is None else list(columns)


def _duration(per: Any) -> pd.Timedelta:
    try:
        found = pd.Timedelta(f"1{per}" if isinstance(per, str) and per[:1].isalpha() else per)
    except ValueError:
        found = None
    if isinstance(per, int | float) or found is None or not found > pd.Timedelta(0):
        raise MethodError(f"per must be a length of time such as 's', 'h' or 'D', not {per!r}.")
    return found


def _clock(
    table: Table, time: str | None, length: int, per: Any, has_velocities: bool
) -> tuple[Clock, pd.Timedelta | None]:
    if time is None and isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        time = str(table.index.name or "time")
        table = Table({time: table.index})
    elif time is None:
        table = Table({})
    clock = read_clock(table, time, length, ties=True)
    if clock.origin is None:
        if per is not None:
            raise MethodError("per= gives the unit of dates, and these times are numbers. Leave it out.")
        return clock, None
    if per is None and has_velocities:
        raise MethodError("The times are dates, so say what the velocities are per: per='s', 'h' or 'D', for example.")
    unit = _duration("D" if per is None else per)
    return dataclasses.replace(clock, times=np.asarray((clock.labels - clock.origin) / unit, float)), unit


def read_fixes(data: Any, position: Columns, velocity: Columns, time: str | None, per: Any) -> tuple[Fixes, Table]:
    time = time_column(data, time)
    table, places, speeds = as_table(data, time), _listed(position), _listed(velocity)
    if not places or not all(isinstance(name, str) for name in places) or {*map(type, speeds)} - {str, type(None)}:
        raise DataError("position= and velocity= each take the name of a column, or a list of names.")
    if speeds and len(speeds) != len(places):
        raise DataError(
            f"There are {len(places)} position columns and {len(speeds)} velocity columns. Give one for each, or None."
        )
    speeds = speeds or [None] * len(places)
    names = tuple(speed or f"{place}_velocity" for place, speed in zip(places, speeds, strict=True))
    if twice := [name for name in (*places, *names) if (*places, *names).count(name) > 1]:
        raise DataError(f"{twice[0]!r} names two of the positions and velocities.")
    columns = {name: table.numbers(name) for name in (*places, *speeds) if name is not None}
    if not (length := len(columns[places[0]])):
        raise DataError("The data have no rows.")
    clock, unit = _clock(table, time, length, per, any(speeds))
    for name, values in columns.items():
        if len(values) != length:
            raise DataError(f"Column {name!r} has {len(values)} rows, but {places[0]!r} has {length}.")
        if np.isinf(values).any():
            raise DataError(f"Column {name!r} is infinite at {clock.name(np.argwhere(np.isinf(values))[0, 0])}.")
    lines = []
    for place, speed in zip(places, speeds, strict=True):
        own = columns[place]
        velocity_values = np.full_like(own, np.nan) if speed is None else columns[speed]
        if velocity_values.squeeze().shape != own.squeeze().shape:
            raise DataError(f"The velocity {speed!r} has shape {velocity_values.shape}, but {place!r} has {own.shape}.")
        lines.append((own.reshape(length, -1).T, velocity_values.reshape(length, -1).T))
    positions, velocities = (np.concatenate(part) for part in zip(*lines, strict=True))
    return Fixes(clock, unit, positions, velocities, {n: columns[n].shape[1:] for n in places}, names), table
