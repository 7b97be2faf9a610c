"""Turning simulations into `Paths`, with their checks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssmppl.data.series import Series
from ssmppl.data.table import Table
from ssmppl.errors import DataError, warn
from ssmppl.graph.ir import Graph
from ssmppl.lowering.parameters import Params
from ssmppl.lowering.simulator import Simulated
from ssmppl.results.coverage import basis_complaints
from ssmppl.results.health import refuse_invalid
from ssmppl.results.paths import Paths

Observed = dict[str, tuple[pd.Index, np.ndarray]]


def observed_in(graph: Graph, table: Table, series: Series) -> Observed:
    rows = len(series.clock.labels)
    return {n: (series.clock.labels, table.numbers(n).reshape(rows, *site.shape)) for n, site in graph.observed.items()}


def require_determined(states: Mapping[str, Any], where: str = "the last row") -> None:
    for name, values in states.items():
        if np.isnan(values).any():
            raise DataError(
                f"The state {name!r} is unknown at {where}: the data leave part of its diffuse start open, or "
                "the model makes it NaN. Give more rows, or a proper initial distribution."
            )


def simulated_paths(
    title: str, graph: Graph, series: Series, run: Simulated, params: Params, observed: Observed, exact: Any = None
) -> Paths:
    """`run` is shaped (draw, row, ...), and may be longer than the series."""
    invalid = {label: np.asarray(flags)[:, : series.rows.length] for label, flags in run.invalid.items()}
    for read in graph.reads.values():
        if read.kind == "previous" and read.column in series.unknown:
            row = series.clock.name(int(np.argwhere(series.unknown[read.column])[0, 0]))
            raise DataError(
                f"A covariate of {read.column!r} is missing at {row}, and ssm.previous would carry the simulated "
                "value on to later rows. Fill the covariate in to replicate the data."
            )
    refuse_invalid(graph, series, invalid)
    if graph.functions:
        means = {name: np.mean(values, 0)[: series.rows.length] for name, values in run.state.items()}
        first = {name: values[0] for name, values in params.items()}
        for complaint in basis_complaints(graph, first, series.rows, means, title == "forecast"):
            warn(f"In the {title}: {complaint}")
    # The observations come first, and hide a part of the state that has the same name.
    found = run.observed | run.state | run.derived | run.observed
    draws = {name: np.asarray(values)[:, series.lead : series.rows.length] for name, values in found.items()}
    return Paths.of(title, series.determined(draws), series.clock.labels, params, observed, exact)
