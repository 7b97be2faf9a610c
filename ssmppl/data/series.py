"""A series: the rows as arrays, checked against a graph."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmppl.data import columns
from ssmppl.data.clock import Clock, read_clock
from ssmppl.data.table import Table
from ssmppl.errors import DataError, suggest, warn
from ssmppl.graph.ir import Graph


class Row(NamedTuple):
    """One row of data, or all of them stacked. Compiled code takes rows as arguments."""

    number: Any
    """Counts from the first row ever, so a row gets the same random numbers however the series is cut."""
    reads: dict[str, Any]
    values: dict[str, Any]
    seen: dict[str, Any]
    guide: Any = None
    """What a filter has worked out for this row beforehand."""
    live: Any = None
    """In a panel, false for the rows that only pad a series to the common length."""

    def take(self, index: Any) -> "Row":
        return jax.tree.map(lambda column: column[index], self)

    @property
    def length(self) -> int:
        return len(self.number)


@dataclasses.dataclass(frozen=True)
class Cursor:
    """What later rows need to know of earlier ones."""

    clock: Clock
    """The last few rows, enough to tell their spacing."""
    number: int
    previous: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Series:
    rows: Row
    clock: Clock
    lead: int
    """1 when `rows` begins with an empty row at the model's start time, which results leave out."""
    end: Cursor


_REMEMBERED_ROWS = 12


def input_columns(graph: Graph) -> list[str]:
    """The columns that the model reads but does not observe."""
    names = dict.fromkeys(read.column for read in graph.reads.values())
    return [name for name in names if name and name not in graph.observed]


def steps_by_dt(graph: Graph) -> bool:
    """Whether the transition reads the length of its step."""
    return any(read.kind == "dt" for read in graph.transition.reads)


def _used_columns(graph: Graph, table: Table, observed: bool) -> dict[str, np.ndarray]:
    for name, site in graph.observed.items() if observed else ():
        if name not in table.columns:
            where = f"\n{site.source.quoted()}" if site.source else ""
            raise DataError(f"The model observes {name!r}, which the data lack. {suggest(name, table.columns)}{where}")
    return {name: table.numbers(name) for name in (*(graph.observed if observed else ()), *input_columns(graph))}


def _gaps(graph: Graph, clock: Clock, after: Cursor | None) -> tuple[np.ndarray, float | None]:
    """The length of the step into each row, and the start time if it gets a row of its own."""
    gaps, start = np.diff(clock.times), None
    if after is not None:
        first = clock.times[0] - after.clock.times[-1]
    elif graph.start_time is not None:
        start = clock.time_of(graph.start_time)
        first = clock.times[0] - start
        hint = "" if clock.column else " Without time=, the rows are at 0, 1, 2, ...; name the time column."
        if not first >= 0:
            raise DataError(f"The model starts at {graph.start_time}, after the first row at {clock.labels[0]}.{hint}")
        if first == 0 and hint:
            warn(f"The model starts at the time of the first row, so its first step has length 0.{hint}")
    else:
        first = gaps[0] if len(gaps) else 1.0
    return np.concatenate([[first], gaps]), start


def _tell_if_uneven(graph: Graph, recent: Clock) -> None:
    if graph.state and not steps_by_dt(graph) and (row := recent.first_uneven()) is not None:
        warn(
            f"The rows are unevenly spaced (first at {recent.labels[row]}), but the transition does not read "
            "ssm.dt(), so every gap counts as one step. Scale the transition by ssm.dt(), add empty rows, or "
            "leave out time= if one step a row is what you mean."
        )


def _joined(before: Clock | None, clock: Clock) -> Clock:
    if before is None:
        return clock
    times = np.concatenate([before.times, clock.times])
    return dataclasses.replace(clock, times=times, labels=before.labels.append(clock.labels))


def build_series(
    graph: Graph,
    table: Table,
    time: str | None,
    *,
    after: Cursor | None = None,
    blank: int | None = None,
    origin: Any = None,
) -> Series:
    """Check a table against the graph and lay it out as rows.

    `after` continues an earlier series. `blank` asks for that many rows with nothing observed.
    `origin` is the date at time 0, if that is not the first.
    """
    used = _used_columns(graph, table, observed=blank is None)
    length = len(next(iter(used.values()))) if blank is None else blank
    if length == 0:
        raise DataError("The data have no rows.")
    for name, values in used.items():
        if len(values) != length:
            other = f"{next(iter(used))!r} has" if blank is None else "the steps number"
            raise DataError(f"Column {name!r} has {len(values)} rows, but {other} {length}. Each needs every row.")
    if blank is not None:
        used |= {name: np.full((length, *site.shape), np.nan) for name, site in graph.observed.items()}
    clock = read_clock(table, time, length, after.clock if after else None, origin)
    recent = _joined(after.clock if after else None, clock)
    _tell_if_uneven(graph, recent)
    gaps, start = _gaps(graph, clock, after)

    checked = {name: columns.observations(site, used[name], clock) for name, site in graph.observed.items()}
    reads: dict[str, np.ndarray] = {"time": clock.times, "dt": gaps}
    previous: dict[str, np.ndarray] = {}
    for key, read in graph.reads.items():
        if read.kind == "covariate":
            reads[key] = columns.covariate(read, used[read.name], clock)
        elif read.kind == "observed":
            reads[key] = columns.fit_shape(read.name, checked[read.name][0], read.shape, "the proposal")
        elif read.kind == "previous":
            values = used[read.column]
            if blank is not None and read.column in graph.observed:
                values = np.zeros_like(values)  # the simulator fills these in as it goes
            lags = columns.lagged(read, values, after.previous[key] if after else None, clock)
            reads[key], reads[f"known:{read.name}"] = np.nan_to_num(lags[:-1]), ~np.isnan(lags[:-1])
            previous[key] = lags[-1]
    rows = Row(
        np.arange(length, dtype=np.int32) + (after.number if after else int(start is not None)),
        {key: np.array(reads[key], read.dtype) for key, read in graph.reads.items()},
        {name: values for name, (values, _) in checked.items()},
        {name: seen for name, (_, seen) in checked.items()},
    )
    if start is not None:
        rows = _with_start_row(rows, start)
    tail = slice(-_REMEMBERED_ROWS, None)
    recent = dataclasses.replace(recent, times=recent.times[tail], labels=recent.labels[tail])
    return Series(rows, clock, int(start is not None), Cursor(recent, int(rows.number[-1]) + 1, previous))


def _with_start_row(rows: Row, start: float) -> Row:
    """Put an empty row at the start time, so that the initial state is always the first row's."""
    rows = jax.tree.map(lambda column: np.concatenate([column[:1], column]), rows)
    rows.number[0] = 0
    for seen in rows.seen.values():
        seen[0] = False
    if "time" in rows.reads:
        rows.reads["time"][0] = start
    return rows
