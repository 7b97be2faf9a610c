"""Splitting a long table into the series of a panel, and padding them to one length."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from ssmppl._src.core.errors import DataError
from ssmppl._src.core.lazy import pd
from ssmppl._src.data.dates import instants
from ssmppl._src.data.series import Row
from ssmppl._src.data.table import Table


def split(table: Table, unit: str, names: list[str]) -> dict[Any, Table]:
    """A table of these columns for each value of the column `unit`, in order of first appearance."""
    labels = table.raw(unit)
    if np.ndim(labels) != 1:
        raise DataError(f"The unit column {unit!r} must hold one label a row.")
    codes, units = pd.factorize(pd.Series(labels if isinstance(labels, pd.Series) else np.asarray(labels, object)))
    if not len(codes):
        raise DataError("The data have no rows.")
    if (codes < 0).any():
        raise DataError(f"The unit column {unit!r} has no value at row {np.argmax(codes < 0)}.")
    columns = {}
    for name in names:
        column = table.raw(name)
        if len(column) != len(codes):
            raise DataError(f"Column {name!r} has {len(column)} rows, but the unit column {unit!r} has {len(codes)}.")
        keeps_type = isinstance(column, pd.Series | pd.Index)
        columns[name] = pd.Index(column) if keeps_type and column.dtype != object else np.asanyarray(column)
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    dated = instants(table.index) is not None
    return {
        label: Table(
            {name: column[rows] for name, column in columns.items()},
            table.index[rows] if dated and table.index is not None else None,
        )
        for label, rows in zip(units.tolist(), groups, strict=True)
    }


def times_key(table: Table, time: str | None) -> Any:
    """A value that two tables from one `split` share only if their times are the same."""
    times = table.raw(time) if time else table.index
    if isinstance(times, pd.DatetimeIndex):
        return times.asi8.tobytes()
    times = times.to_numpy() if isinstance(times, pd.Index) and isinstance(times.dtype, np.dtype) else times
    return times.tobytes() if type(times) is np.ndarray and times.dtype.kind in "iufM" else object()


def rounded_length(length: int) -> int:
    """The next of eight lengths in each doubling, so that series of nearly the same length share compiled code."""
    step = max(2 ** (length.bit_length() - 4), 8)
    return -(-length // step) * step


def padded(rows: Row, length: int) -> Row:
    """The rows, then copies of the last one with nothing seen, marked as not live."""
    live = np.arange(length) < rows.length
    longer = jax.tree.map(lambda column: column[np.minimum(np.arange(length), rows.length - 1)], rows)
    seen = {name: mask & live.reshape(-1, *[1] * (mask.ndim - 1)) for name, mask in longer.seen.items()}
    return longer._replace(number=rows.number[0] + np.arange(length, dtype=np.int32), seen=seen, live=live)
