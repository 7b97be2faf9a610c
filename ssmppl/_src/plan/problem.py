"""A model together with its data, which a result keeps so that it can be updated or extended."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ssmppl._src.analysis.functions import integrated
from ssmppl._src.core.errors import DataError, suggest
from ssmppl._src.core.lazy import pd
from ssmppl._src.core.runtime import current_precision
from ssmppl._src.data import panel
from ssmppl._src.data.clock import earliest_date, with_dates
from ssmppl._src.data.columns import fit_shape
from ssmppl._src.data.dates import appended, instants
from ssmppl._src.data.series import (
    Row,
    Series,
    build_series,
    checked_clock,
    input_columns,
    tell_if_repeated,
    used_columns,
)
from ssmppl._src.data.table import Table, as_table, time_column
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.digest import graph_digest
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.variants import original, variant
from ssmppl._src.language.syntax.model import Model
from ssmppl._src.lowering.parameters import Parameters, Params, checked, unit_names
from ssmppl._src.plan.panel import shard_rows
from ssmppl._src.plan.target import Target
from ssmppl._src.states.filters.base import Filter

IN_UNIT = "In unit "


def _used_columns(graph: Graph) -> list[str]:
    return [*graph.observed, *input_columns(graph)]


def _labels(units: Iterable[Any], lengths: list[int]) -> pd.Index:
    return pd.Index(list(units), tupleize_cols=False).repeat(lengths)


def unit_prefix(label: Any) -> str:
    """How a message about one series of a panel begins."""
    return f"{IN_UNIT}{label!r}: "


@contextlib.contextmanager
def in_unit(label: Any) -> Iterator[None]:
    """Say which series a data error is about. Its row numbers count within that series."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{unit_prefix(label)}{error}") from None


@dataclasses.dataclass(frozen=True)
class Problem:
    model: Model
    graph: Graph
    table: Table
    """A copy of the columns that the model uses. A panel's are sorted by unit."""
    time: str | None
    series: Series
    """For a panel, this is its longest series."""
    dtype: str
    unit: str | None = None
    members: dict[Any, "Problem"] = dataclasses.field(default_factory=dict)
    """A panel's series, by label."""
    length: int | None = None
    """For a member of a panel, the length that it is padded to, so that all share their compiled code."""

    @staticmethod
    def of(model: Model, data: Any, time: str | None, unit: str | None = None) -> "Problem":
        """Trace the model and check the data, in the current precision. Nothing is compiled."""
        time = time_column(data, time)
        table = as_table(data, time, unit)
        graph = graph_of(model, table.shapes)
        if unit is None:
            return Problem.single(model, graph, table, time)
        unit_names(graph)
        members, origin = {}, earliest_date(table, time)
        by_times: dict[Any, Series] = {}
        for label, own in panel.split(table, unit, _used_columns(graph) + ([time] if time else [])).items():
            times = panel.times_key(own, time)
            with in_unit(label):
                members[label] = Problem.single(model, graph, own, time, origin, by_times.get(times))
            by_times.setdefault(times, members[label].series)
        # The series share their compiled code, so all have the flags that any needs.
        graph = variant(graph, {key for member in members.values() for key in member.series.rows.reads})
        members = {label: member.under(graph) for label, member in members.items()}
        longest = max((member.series for member in members.values()), key=lambda series: series.rows.length)
        members = {label: dataclasses.replace(m, length=longest.rows.length) for label, m in members.items()}
        whole = Table.stack([member.table for member in members.values()])
        labels = _labels(members, [len(member.series.clock.times) for member in members.values()])
        whole = dataclasses.replace(whole, columns={**whole.columns, unit: labels})
        return Problem(model, graph, whole, time, longest, current_precision(), unit, members)

    @staticmethod
    def single(
        model: Model, graph: Graph, table: Table, time: str | None, origin: Any = None, like: Series | None = None
    ) -> "Problem":
        series = build_series(graph, table, time, origin=origin, variants=True, like=like)
        graph = variant(graph, series.rows.reads)
        columns: dict[str, Any] = {name: table.numbers(name) for name in _used_columns(graph)}
        if time is not None:
            columns[time] = series.clock.labels
        return Problem(model, graph, Table(columns, None if time else table.index), time, series, current_precision())

    def under(self, graph: Graph) -> "Problem":
        """One series with a variant of its graph that reads more flags, none of which is set."""
        rows = self.series.rows
        unset = {key: np.zeros(rows.length, bool) for key in graph.reads if key not in rows.reads}
        series = dataclasses.replace(self.series, rows=rows._replace(reads=rows.reads | unset))
        return dataclasses.replace(self, graph=graph, series=series)

    def _followed_by(self, later: Table) -> Table:
        """One series' table with further rows appended. Their times are checked as in a filter's update."""
        used, before = used_columns(self.graph, later, later=True), self.series.end.clock
        clock = checked_clock(self.graph, later, self.time, len(next(iter(used.values()))), before)
        tell_if_repeated(clock, before)
        columns: dict[str, Any] = {}
        for name, values in used.items():
            earlier = self.table.numbers(name)
            shaped = fit_shape(name, values, earlier.shape[1:], "the fit")
            columns[name] = np.concatenate([earlier, shaped])
        labels = self.series.clock.labels
        if self.time is not None:
            return Table(columns | {self.time: appended(labels, clock.labels)})
        dated = instants(labels) is not None and clock.dates is not None
        return Table(columns, appended(labels, clock.labels) if dated else None)

    def extended(self, data: Any) -> "Problem":
        """The problem with further rows."""
        later = as_table(data, self.time, self.unit)
        if self.unit is None:
            whole = self._followed_by(later)
        else:
            later = with_dates(later, self.series.end.clock)
            tables = {label: member.table for label, member in self.members.items()}
            names = [name for name in self.table.columns if name in later.columns and name != self.unit]
            for label, own in panel.split(later, self.unit, names).items():
                if label not in self.members:
                    raise DataError(
                        f"The unit {label!r} was not in the fit. Call ssm.fit on all the data to add a series."
                    )
                with in_unit(label):
                    tables[label] = self.members[label]._followed_by(own)
            whole = Table.stack(list(tables.values()))
            lengths = [len(table.columns[next(iter(self.graph.observed))]) for table in tables.values()]
            whole = dataclasses.replace(whole, columns={**whole.columns, self.unit: _labels(tables, lengths)})
        problem = Problem.of(self.model, whole, self.time, self.unit).integrating(self.graph.params)
        if graph_digest(original(problem.graph)) != graph_digest(original(self.graph)):
            raise DataError(
                "The model, or a value that it uses, has changed since the fit. Call ssm.fit on all the data."
            )
        return problem

    def integrating(self, *given: Any, spare: bool = False) -> "Problem":
        """The problem with its linear unknown functions integrated out, unless one of these dicts names them.

        With `spare`, they stay parameters if no other parameter is free. In a panel they always stay parameters, since
        its series share them.
        """
        names = {name for values in given if isinstance(values, Mapping) for name in values}
        if self.members or not self.graph.functions:
            return self
        graph = variant(integrated(original(self.graph), names), self.graph.reads)
        return self if spare and graph.params.keys() <= names else dataclasses.replace(self, graph=graph)

    @property
    def units(self) -> int | None:
        return len(self.members) or None

    @functools.cached_property
    def rows(self) -> Row:
        """The rows as compiled code takes them. In a panel, the first axis is the units."""
        if self.members:
            return jax.tree.map(lambda *columns: np.stack(columns), *(m.rows for m in self.members.values()))
        return self.series.rows if self.length is None else panel.padded(self.series.rows, self.length)

    def checked(self, values: Any, argument: str, complete: bool = True) -> Params:
        return checked(self.graph, values, argument, complete, self.units)

    def target(self, fixed: Params, method: Filter, mesh: Mesh | None = None, jumps: bool = False) -> Target:
        rows = jax.device_put(self.rows) if mesh is None else shard_rows(self.rows, mesh)
        return Target(Parameters(self.graph, fixed, self.units, jumps), rows, method, mesh)

    def position_of(self, label: Any) -> int:
        if not self.members:
            raise DataError("These data are one series. For a panel, name the column of its labels with unit=.")
        if label not in self.members:
            raise DataError(f"There is no unit {label!r}. {suggest(label, self.members)}")
        return self._positions[label]

    @functools.cached_property
    def _positions(self) -> dict[Any, int]:
        return {label: position for position, label in enumerate(self.members)}

    def of_unit(self, values: Params, position: int, axis: int = 0) -> Params:
        """One unit's values by name: its own slice of the per-unit ones, and all the shared ones."""
        own = unit_names(self.graph)
        return {name: np.take(value, position, axis) if name in own else value for name, value in values.items()}

    def by_row(self, tree: Any, axis: int = 0) -> Any:
        """Results as NumPy arrays with one entry for each row of the data."""
        index = (*[slice(None)] * axis, slice(self.series.lead, self.series.rows.length))
        return jax.tree.map(lambda column: np.array(column)[index], tree)
