"""A model joined to its data: what a result needs in order to go on."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from ssmppl.analyses.functions import integrated
from ssmppl.data import panel
from ssmppl.data.clock import earliest_date
from ssmppl.data.series import Row, Series, build_series, input_columns
from ssmppl.data.table import Table, as_table, time_column
from ssmppl.errors import DataError, suggest
from ssmppl.filters.base import Filter
from ssmppl.graph.cache import graph_of
from ssmppl.graph.ir import Graph
from ssmppl.language.model import Model
from ssmppl.lowering.parameters import Parameters, Params, checked, unit_names
from ssmppl.plan.panel import shard_rows
from ssmppl.plan.target import Target
from ssmppl.runtime import current_precision


def _used_columns(graph: Graph) -> list[str]:
    return [*graph.observed, *input_columns(graph)]


def unit_prefix(label: Any) -> str:
    """How a message about one series of a panel begins."""
    return f"In unit {label!r}: "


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
    """For a panel, its longest."""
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
        for label, own in panel.split(table, unit, _used_columns(graph) + ([time] if time else [])).items():
            with in_unit(label):
                members[label] = Problem.single(model, graph, own, time, origin)
        longest = max((member.series for member in members.values()), key=lambda series: series.rows.length)
        members = {label: dataclasses.replace(m, length=longest.rows.length) for label, m in members.items()}
        whole = Table.stack([member.table for member in members.values()])
        labels = pd.Index(list(members)).repeat([len(member.series.clock.times) for member in members.values()])
        whole = dataclasses.replace(whole, columns={**whole.columns, unit: labels})
        return Problem(model, graph, whole, time, longest, current_precision(), unit, members)

    @staticmethod
    def single(model: Model, graph: Graph, table: Table, time: str | None, origin: Any = None) -> "Problem":
        series = build_series(graph, table, time, origin=origin)
        columns: dict[str, Any] = {name: table.numbers(name) for name in _used_columns(graph)}
        if time is not None:
            columns[time] = series.clock.labels
        return Problem(model, graph, Table(columns, None if time else table.index), time, series, current_precision())

    def integrating(self, *given: Any, spare: bool = False) -> "Problem":
        """The problem with its linear unknown functions integrated out, unless one of these dicts names them.

        With `spare`, they stay parameters if no other is free. So do a panel's, which its series share.
        """
        names = {name for values in given if isinstance(values, Mapping) for name in values}
        if self.members or not self.graph.functions:
            return self
        graph = integrated(self.graph, names)
        return self if spare and graph.params.keys() <= names else dataclasses.replace(self, graph=graph)

    @property
    def units(self) -> int | None:
        return len(self.members) or None

    @functools.cached_property
    def rows(self) -> Row:
        """What compiled code takes. A panel's have the units in front."""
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
        return list(self.members).index(label)

    def of_unit(self, values: Params, position: int, axis: int = 0) -> Params:
        """One unit's share of values by name."""
        own = unit_names(self.graph)
        return {name: np.take(value, position, axis) if name in own else value for name, value in values.items()}

    def by_row(self, tree: Any, axis: int = 0) -> Any:
        """Results as NumPy arrays with one entry for each row of the data."""
        index = (*[slice(None)] * axis, slice(self.series.lead, self.series.rows.length))
        return jax.tree.map(lambda column: np.array(column)[index], tree)
