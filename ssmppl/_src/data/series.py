"""A series: the rows as arrays, checked against a graph."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmppl._src.core.errors import DataError, suggest, warn
from ssmppl._src.data import columns
from ssmppl._src.data.clock import Clock, not_after, read_clock, repetition
from ssmppl._src.data.covariates import Uses, read_covariates
from ssmppl._src.data.table import Table
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.variants import TIED, is_flag, moves, unknown_key


class Row(NamedTuple):
    """One row of data, or all of them stacked. Compiled code takes rows as arguments."""

    number: Any
    """Counts from the start of the whole series, so a row's random numbers do not depend on how updates divide it."""
    reads: dict[str, Any]
    values: dict[str, Any]
    seen: dict[str, Any]
    guide: Any = None
    """What a filter has precomputed for this row, such as a twisting function or a reference state."""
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
    """The last few distinct times, which are enough to tell their spacing."""
    number: int
    previous: dict[str, np.ndarray]
    """By key, what `ssm.previous` gives at the next row, and the covariates of the last row."""


@dataclasses.dataclass(frozen=True)
class Series:
    rows: Row
    clock: Clock
    lead: int
    """1 when `rows` begins with an empty row at the model's start time, which results leave out."""
    end: Cursor
    unknown: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The elements of each observation that cannot be predicted, because a covariate is missing there."""

    def determined(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Predictions or replicates by name, with NaN where they depend on a missing covariate."""
        return {n: np.where(self.unknown[n], np.nan, x) if n in self.unknown else x for n, x in values.items()}


def input_columns(graph: Graph) -> list[str]:
    """The columns that the model reads but does not observe."""
    names = dict.fromkeys(read.column for read in graph.reads.values())
    return [name for name in names if name and name not in graph.observed]


def steps_by_dt(graph: Graph) -> bool:
    """Whether the transition reads the length of its step."""
    return any(read.kind == "dt" for read in graph.transition.reads)


def later_columns(graph: Graph) -> list[str]:
    """The input columns that rows after the first need."""
    programs = (graph.transition, graph.observation, graph.proposals.get("transition"))
    later = {read.column for program in programs if program for read in program.reads}
    later |= {read.column for read in graph.reads.values() if read.kind == "previous"}
    return [name for name in input_columns(graph) if name in later]


def used_columns(graph: Graph, table: Table, later: bool, blank: int | None = None) -> dict[str, np.ndarray]:
    """The model's columns as numbers, all of one length. With `blank`, that many rows have nothing observed."""
    for name, site in graph.observed.items() if blank is None else ():
        if name not in table.columns:
            where = f"\n{site.source.quoted()}" if site.source else ""
            raise DataError(f"The model observes {name!r}, which the data lack. {suggest(name, table.columns)}{where}")
    inputs = later_columns(graph) if later else input_columns(graph)
    used = {name: table.numbers(name) for name in (*(graph.observed if blank is None else ()), *inputs)}
    length = len(next(iter(used.values()))) if blank is None else blank
    if length == 0:
        raise DataError("The data have no rows.")
    for name, values in used.items():
        if len(values) != length:
            other = f"{next(iter(used))!r} has" if blank is None else "the number of steps is"
            raise DataError(f"Column {name!r} has {len(values)} rows, but {other} {length}. The lengths must match.")
    shapes = {read.column: read.shape for read in graph.reads.values() if read.column}
    shapes |= {name: site.shape for name, site in graph.observed.items()}
    return used | {name: np.full((length, *shape), np.nan) for name, shape in shapes.items() if name not in used}


def _gaps(graph: Graph, clock: Clock, after: Cursor | None) -> tuple[np.ndarray, float | None]:
    """The length of the step that led to each row's time, and the start time if it gets a row of its own."""
    times, rows = np.unique(clock.times, return_inverse=True)
    known = times if after is None else np.union1d(after.clock.times, times)
    gaps, start = np.diff(known), None
    if len(known) > len(times):
        return gaps[-len(times) :][rows], None
    if graph.start_time is not None:
        first = known[0] - clock.time_of(graph.start_time)
        start = clock.time_of(graph.start_time) if after is None else None
        hint = "" if clock.column else " Without time=, the rows are at 0, 1, 2, ...; name the time column."
        if not first >= 0:
            raise DataError(f"The model starts at {graph.start_time}, after the first row at {clock.labels[0]}.{hint}")
        if first == 0 and hint:
            warn(f"The model starts at the time of the first row, so its first step has length 0.{hint}")
    else:
        first = gaps[0] if len(gaps) else 1.0
    return np.concatenate([[first], gaps])[rows], start


def _tie_refusal(graph: Graph, clock: Clock) -> str | None:
    """Why rows that share a time cannot be treated as observations of one state, and what to do about it."""
    together = "put them side by side in one row, and observe them with .expand"
    if any(read.kind == "previous" for read in graph.reads.values()):
        return f"The model reads ssm.previous, so the rows need an order. If they are replicates, {together}."
    if not moves(graph) or (clock.column and steps_by_dt(graph)):
        return None
    if steps_by_dt(graph):
        return "Without time=, each row is one step. If these are replicates, name the dates with time=."
    return (
        "The transition does not read ssm.dt(), so each row is one step. Drop a row that was given twice, and tell "
        f"several series apart with unit=. If the rows are replicates, {together}, or scale the transition by "
        f"ssm.dt(){'' if clock.column else ' and name the dates with time='}."
    )


def _warn_if_uneven(graph: Graph, clock: Clock, before: Clock | None) -> None:
    if clock.column:
        matters = bool(graph.state) and not steps_by_dt(graph)
        text = (
            "the transition does not read ssm.dt(), so every gap counts as one step. Scale the transition by "
            "ssm.dt(), add empty rows, or leave out time= if one step a row is what you mean."
        )
    else:
        matters = bool(graph.state) or not graph.reads.keys().isdisjoint({"time", "dt"})
        text = (
            "without time= every gap counts as one step. Add empty rows, or name the dates with time= for a model "
            "that reads ssm.dt(). If one step a row is what you mean, drop the dates with .reset_index(drop=True)."
        )
    if matters and (label := clock.departure(before)) is not None:
        warn(f"The rows are unevenly spaced (first at {label}), but {text}")


def checked_clock(
    graph: Graph, table: Table, time: str | None, length: int, before: Clock | None = None, origin: Any = None
) -> Clock:
    """The clock of a table, with the checks that depend on the model."""
    clock = read_clock(table, time, length, before, origin, ties=True)
    tied = clock.tied(before)
    if tied.any() and (reason := _tie_refusal(graph, clock)):
        raise DataError(f"{repetition(clock, before)} {reason}")
    _warn_if_uneven(graph, clock, before)
    return clock


def tell_if_repeated(clock: Clock, before: Clock) -> None:
    """Warn of new data that begin at the last time: they may be replicates, or a row that was sent twice."""
    if clock.tied(before)[0]:
        warn(f"{not_after(clock, before)} They count as further observations at that time. Drop any given before.")


def build_series(
    graph: Graph,
    table: Table,
    time: str | None,
    *,
    after: Cursor | None = None,
    blank: int | None = None,
    origin: Any = None,
    variants: bool = False,
    like: Series | None = None,
) -> Series:
    """Check a table against the graph and lay it out as rows.

    `after` continues an earlier series. `blank` asks for that many rows with nothing observed.
    `origin` is the date at time 0, if that is not the first. With `variants`, the rows may have flags that the graph
    does not read, and the caller must run `variant(graph, rows.reads)`. `like` is a series that was built in the
    same way and has the same times, which then need no checks.
    """
    used, before = used_columns(graph, table, after is not None, blank), after.clock if after else None
    length = len(next(iter(used.values()))) if blank is None else blank
    clock = like.clock if like else checked_clock(graph, table, time, length, before, origin)
    tied, first = clock.tied(before), (np.arange(length) == 0) & (after is None)
    gaps, start = _gaps(graph, clock, after)

    checked = {
        name: columns.observations(site, used[name], clock, columns.unmasked(graph, site, used, clock))
        for name, site in graph.observed.items()
    }
    wanted = {name: seen | (blank is not None) for name, (_, seen) in checked.items()}
    uses = Uses(first, ~tied & (~first | (start is not None)), tied & moves(graph), wanted)
    covariates = read_covariates(graph, used, clock, uses, after.previous if after else {})
    flags = {unknown_key(name): rows for name, rows in covariates.derived.items()}
    if uses.tied.any():
        if not variants and TIED not in graph.reads:
            raise DataError(f"{repetition(clock, before)} Give each time once here.")
        flags[TIED] = tied
    if before is not None:
        tell_if_repeated(clock, before)
    flags = {key: np.zeros(length, bool) for key in graph.reads if is_flag(key)} | flags
    reads: dict[str, np.ndarray] = {"time": clock.times, "dt": gaps, **covariates.reads, **flags}
    previous = {key: np.array(values[-1]) for key, values in covariates.reads.items()}
    for key, read in graph.reads.items():
        if read.kind == "observed":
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
        {key: np.array(reads[key], read.dtype) for key, read in graph.reads.items()} | flags,
        {name: values for name, (values, _) in checked.items()},
        {name: seen for name, (_, seen) in checked.items()},
    )
    if start is not None:
        rows = _with_start_row(rows, start)
    end = Cursor(like.end.clock if like else clock.recent(before), int(rows.number[-1]) + 1, previous)
    return Series(rows, clock, int(start is not None), end, covariates.observed)


def _with_start_row(rows: Row, start: float) -> Row:
    """Put an empty row at the start time, so that the initial state is always the first row's."""
    rows = jax.tree.map(lambda column: np.concatenate([column[:1], column]), rows)
    rows.number[0] = 0
    for seen in rows.seen.values():
        seen[0] = False
    if "time" in rows.reads:
        rows.reads["time"][0] = start
    return rows
