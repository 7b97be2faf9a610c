"""Empty rows at the times for which states are wanted."""

from typing import Any

import numpy as np
import pandas as pd

from ssmppl.data.clock import Clock, read_clock
from ssmppl.data.table import Table
from ssmppl.errors import DataError
from ssmppl.graph.ir import Graph


def clock_at(clock: Clock, at: Any) -> Clock:
    """These times, on the clock of the data."""
    values = at if isinstance(at, pd.Index | pd.Series) else np.atleast_1d(at)
    if values.ndim != 1 or not len(values):
        raise DataError("at must be a time, or a list of times.")
    if pd.api.types.is_numeric_dtype(values) != (clock.origin is None):
        hint = "" if clock.column else " Without time=, the rows are at 0, 1, 2, ..."
        raise DataError(f"at must hold {'numbers' if clock.origin is None else 'dates'}, as the data's times do.{hint}")
    if clock.origin is not None:
        dates = pd.DatetimeIndex(values)
        values = dates.tz_convert(clock.origin.tz) if dates.tz else dates.tz_localize(clock.origin.tz)
    found = read_clock(Table({"at": values}), "at", len(values), origin=clock.origin)
    return Clock(found.times, found.labels.rename(clock.column), clock.column, clock.origin)


def with_rows_at(graph: Graph, table: Table, clock: Clock, wanted: Clock) -> tuple[Table, str, np.ndarray]:
    """The table with a row at each wanted time, its time column, and where those rows are.

    A covariate holds over the gap that leads to its row, so a new row takes it from the next one.
    """
    start = clock.times[0] if graph.start_time is None else clock.time_of(graph.start_time)
    if wanted.times[0] < start:
        raise DataError(f"at begins at {wanted.labels[0]}, before the model starts. Use @ssm.initial(at=).")
    covariates = {read.column for read in graph.reads.values() if read.kind == "covariate"}
    if covariates and wanted.times[-1] > clock.times[-1]:
        raise DataError(f"After the last row, {min(covariates)!r} is unknown. Use .forecast(), and pass it as data=.")
    times, sources = np.unique(np.concatenate([clock.times, wanted.times]), return_index=True)
    following, columns = np.minimum(np.searchsorted(clock.times, times), len(clock.times) - 1), {}
    for name in [*graph.observed, *covariates]:
        columns[name] = table.numbers(name)[following]
        columns[name][(sources >= len(clock.times)) & (name in graph.observed)] = np.nan
    column = clock.column or "ssm.time"
    labels = times if clock.origin is None else clock.labels.append(wanted.labels)[sources]
    return Table({**columns, column: labels}), column, np.searchsorted(times, wanted.times)
