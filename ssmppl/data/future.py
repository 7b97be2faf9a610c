"""The rows after a series, for forecasts."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ssmppl.data.between import clock_at
from ssmppl.data.clock import Clock, frequency
from ssmppl.data.series import Cursor, Series, build_series, input_columns, steps_by_dt
from ssmppl.data.table import Table, as_table
from ssmppl.errors import DataError, require_count
from ssmppl.graph.ir import Graph


def continued(labels: pd.Index, steps: int) -> pd.Index | None:
    """The next labels, if these are evenly spaced."""
    if isinstance(labels, pd.DatetimeIndex):
        step = frequency(labels) or (labels[1] - labels[0] if len(labels) == 2 else None)
        return step and pd.date_range(labels[-1], periods=steps + 1, freq=step, name=labels.name)[1:]
    if isinstance(labels, pd.PeriodIndex):
        return pd.period_range(labels[-1], periods=steps + 1, name=labels.name)[1:]
    if not pd.api.types.is_numeric_dtype(labels):
        return None
    gaps = np.diff(labels) if len(labels) > 1 else np.ones(1, int)
    if not np.allclose(gaps, gaps[0], rtol=1e-3, atol=0):
        return None
    step = gaps[0] if gaps.dtype.kind == "i" else gaps.mean()
    return pd.Index(labels[-1] + step * np.arange(1, steps + 1), name=labels.name)


def future_steps(steps: Any, at: Any) -> int:
    if at is None:
        require_count("steps", steps)
    elif steps not in (None, np.size(at)):
        raise DataError(f"steps is {steps}, but at holds {np.size(at)} times. Give one of the two.")
    return steps if at is None else int(np.size(at))


def future_series(graph: Graph, after: Cursor, steps: int, data: Any, at: Any = None) -> Series:
    """`steps` empty rows. `data` gives their covariates. `at` or `data` gives their times, unless these go on."""
    time = after.clock.column
    table = Table({}) if data is None else as_table(data, time)
    if at is not None:
        if not steps_by_dt(graph):
            raise DataError("at= needs a transition that reads ssm.dt(), as ssm.sde does. Give the number of steps.")
        wanted, time = clock_at(after.clock, at), time or "ssm.time"
        table = dataclasses.replace(table, columns={**table.columns, time: wanted.labels})
        if after.clock.column is None:
            clock = Clock(after.clock.times, pd.Index(after.clock.times), time)
            after = dataclasses.replace(after, clock=clock)
    if lacking := sorted(set(input_columns(graph)) - table.columns.keys()):
        raise DataError(f"A forecast needs the future values of {', '.join(map(repr, lacking))}. Pass them as data=.")
    labels = continued(after.clock.labels, steps)
    if time is not None and time not in table.columns:
        if labels is None:
            raise DataError("The rows are unevenly spaced, so the future times must be given: pass them as at=.")
        table = dataclasses.replace(table, columns={**table.columns, time: labels})
    elif time is None and not isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        table = dataclasses.replace(table, index=labels)
    elif time is None and labels is not None and not labels.equals(table.index) and len(table.index) == steps:  # type: ignore[arg-type]
        raise DataError(f"The future rows should be dated {labels[0]} to {labels[-1]}, which continues the data.")
    return build_series(graph, table, time, after=after, blank=steps)
