"""A model joined to its data: what a result needs in order to go on."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ssmppl.data.series import Series, build_series
from ssmppl.data.table import Table, as_table
from ssmppl.filters.base import Filter
from ssmppl.graph.cache import graph_of
from ssmppl.graph.ir import Graph
from ssmppl.language.model import Model
from ssmppl.lowering.parameters import Parameters, Params
from ssmppl.plan.target import Target
from ssmppl.runtime import current_precision


@dataclasses.dataclass(frozen=True)
class Problem:
    model: Model
    graph: Graph
    table: Table
    """A copy of the columns that the model uses."""
    time: str | None
    series: Series
    dtype: str

    @staticmethod
    def of(model: Model, data: Any, time: str | None) -> "Problem":
        """Trace the model and check the data, in the current precision. Nothing is compiled."""
        time = getattr(data, "time_column", None) if time is None and isinstance(data, dict) else time
        table = as_table(data, time)
        graph = graph_of(model, table.shapes)
        series = build_series(graph, table, time)
        names = [*graph.observed, *(read.column for read in graph.reads.values() if read.column)]
        columns: dict[str, Any] = {name: table.numbers(name) for name in names}
        if time is not None:
            columns[time] = series.clock.labels
        return Problem(model, graph, Table(columns, table.index), time, series, current_precision())

    def target(self, fixed: Params, method: Filter) -> Target:
        return Target(Parameters(self.graph, fixed), jax.device_put(self.series.rows), method)

    def by_row(self, tree: Any, axis: int = 0) -> Any:
        """Results as NumPy arrays with one entry for each row of the data."""
        index = (*[slice(None)] * axis, slice(self.series.lead, None))
        return jax.tree.map(lambda column: np.array(column)[index], tree)
