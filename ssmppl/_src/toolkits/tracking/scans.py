"""Set-valued data: any number of detections at each row."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssmppl._src.core.errors import DataError
from ssmppl._src.data import columns
from ssmppl._src.data.clock import Clock
from ssmppl._src.data.series import Series, build_series
from ssmppl._src.data.table import Table, as_table, time_column
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.language.syntax.model import Model


class Scan(NamedTuple):
    """The detections of one row, or of all rows stacked, padded to a common number."""

    values: dict[str, Any]
    present: Any
    taken: Any
    """False where the sensor was off. That carries no information, whereas an empty scan says that nothing was seen."""
    log_clutter: Any = None


@dataclasses.dataclass(frozen=True)
class _ByDetection(Clock):
    """Names an element of the flattened (row, detection) axes in messages."""

    width: int = 1

    def name(self, row: int) -> str:
        return f"detection {row % self.width} of {super().name(row // self.width)}"


def _as_sets(table: Table, site: Site) -> list[np.ndarray | None] | None:
    """A column as one array of detections per row, or None if it holds one detection per row."""
    column = table.raw(site.name)
    if np.ma.isMaskedArray(column) or not (isinstance(column, list | tuple) or np.asarray(column).dtype == object):
        column = table.numbers(site.name)
    if all(np.shape(row) == site.shape for row in column):
        return None
    sets: list[np.ndarray | None] = []
    for number, row in enumerate(column):
        found = None if row is None else Table({site.name: row if np.ndim(row) else [row]}).numbers(site.name)
        if found is not None and len(found) and (found.shape[1:] != site.shape or not np.ndim(row)):
            raise DataError(
                f"Row {number} of {site.name!r} has shape {np.shape(row)}, but a detection of {site} has shape "
                f"{site.shape}, and a row holds any number of them along its first axis."
            )
        sets.append(None if found is None else found.reshape(-1, *site.shape))
    return sets


def _grouped(graph: Graph, table: Table, time: str | None) -> tuple[Table, dict[str, list[Any]]]:
    """Regroup data with one detection per row into one row per time."""
    if time is None:
        raise DataError(
            "The data hold one detection per row. Name the column that says which belong together with time=, "
            "or give a list with one array of detections for each row."
        )
    times = pd.Index(table.raw(time))
    others = {read.column for read in graph.reads.values() if read.column} - graph.observed.keys()
    numbers = {name: table.numbers(name) for name in (*graph.observed, *others)}
    for name, values in numbers.items():
        if len(values) != len(times):
            raise DataError(f"Column {name!r} has {len(values)} rows, but {time!r} has {len(times)}.")
    if not len(times):
        raise DataError("The data have no rows.")
    starts = np.flatnonzero(np.r_[True, times[1:] != times[:-1]])
    parts = {name: np.split(values, starts[1:]) for name, values in numbers.items()}
    for name in others:
        for start, part in zip(starts, parts[name], strict=True):
            if not np.array_equal(part, np.broadcast_to(part[0], part.shape), equal_nan=True):
                raise DataError(f"The covariate {name!r} has several values at time {times[start]}. A scan has one.")
    return Table({time: times[starts]} | {name: numbers[name][starts] for name in others}), parts


def read_scans(model: Model, data: Any, time: str | None) -> tuple[Graph, Series, Scan]:
    """The graph, rows with nothing observed, and the detections. A detection that is all NaN is padding."""
    time = time_column(data, time)
    table = as_table(data, time)
    graph = graph_of(model, table.shapes)
    sets: dict[str, Any] = {name: _as_sets(table, site) for name, site in graph.observed.items()}
    if all(rows is None for rows in sets.values()):
        table, sets = _grouped(graph, table, time)
    sizes = [rows and [-1 if row is None else len(row) for row in rows] for rows in map(sets.get, graph.observed)]
    if any(size != sizes[0] for size in sizes):
        raise DataError(f"The columns {list(graph.observed)} must have the same number of detections at every row.")
    counts = np.array(sizes[0])
    series = build_series(graph, table, time, blank=len(counts))
    width, lead = max(1, counts.max()), series.lead
    clock = _ByDetection(series.clock.times, series.clock.labels, width=width)
    values, flags = {}, []
    for name, site in graph.observed.items():
        padded = np.full((len(counts), width, *site.shape), np.nan)
        for row in np.flatnonzero(counts > 0):
            padded[row, : counts[row]] = sets[name][row]
        filled, seen = columns.observations(site, padded.reshape(-1, *site.shape), clock)
        values[name] = filled.reshape(padded.shape)
        flags.append(seen.reshape(len(seen), -1))
    seen = np.concatenate(flags, axis=1)
    if (index := columns.first_row(seen.any(1, keepdims=True) & ~seen)) is not None:
        raise DataError(f"Part of {clock.name(index)} is missing. Complete it or leave it out.")
    present = seen.all(1).reshape(len(counts), width)
    # Real detections go first, so that padding costs nothing.
    order = np.argsort(~present, axis=1, kind="stable")[:, : max(1, present.sum(1).max())]
    rows = np.r_[np.zeros(lead, int), np.arange(len(counts))]
    real = np.arange(len(rows)) >= lead
    selected = (rows[:, None], order[rows])
    values = {name: value[selected] for name, value in values.items()}
    return graph, series, Scan(values, present[selected] & real[:, None], (counts >= 0)[rows] & real)
