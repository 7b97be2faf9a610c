"""The result of `ssm.filter`."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from ssmppl.data.series import Row, Series
from ssmppl.errors import warn
from ssmppl.filters.base import Filter, Filtered
from ssmppl.graph.ir import Graph
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Params
from ssmppl.lowering.system import System
from ssmppl.results import health
from ssmppl.results.problem import Problem
from ssmppl.runtime import to_numpy


@jax.jit(static_argnums=(0, 1))
def run_filter(method: Filter, graph: Graph, params: Params, rows: Row, stream: Stream, carry: Any) -> Filtered:
    return method.run(System.at(graph, params), rows, stream, carry)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FilterResult:
    """Arrays have one entry for each row. `mean` and `variance` are given the data up to that row."""

    log_likelihood: float
    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    index: pd.Index
    increments: np.ndarray
    """log p(row | earlier rows)."""
    effective_size: np.ndarray | None
    resampled: np.ndarray | None
    invalid: dict[str, int]
    """By site, how many times a particle was dropped because the site's arguments were out of range."""
    warnings: tuple[str, ...]
    method: Filter
    params: Params
    _problem: Problem
    _stream: Stream
    _carry: Any

    def __repr__(self) -> str:
        lines = [
            f"{self._problem.graph.name} filtered over {len(self.index)} rows by {self.method}",
            f"log-likelihood {self.log_likelihood:.4f} ({self.method.accuracy})",
            f"states: {', '.join(self.mean)}",
        ]
        if self.effective_size is not None:
            least, median = np.quantile(self.effective_size, [0, 0.5])
            lines.append(f"effective particles: least {least:.0f}, median {median:.0f}")
        return "\n".join([*lines, *self.warnings])


def filtered(
    problem: Problem, series: Series, params: Params, method: Filter, stream: Stream, carry: Any = None
) -> FilterResult:
    """Run a filter over a series and report it, with warnings."""
    run = to_numpy(run_filter(method, problem.graph, params, series.rows, stream, carry))
    complaints = health.complaints(problem.graph, series, run.rows, method)
    for complaint in complaints:
        warn(complaint)
    rows = jax.tree.map(lambda column: column[series.lead :], run.rows)
    # An empty start row adds nothing, unless a particle's initial state was invalid.
    rows.log_likelihood[0] += run.rows.log_likelihood[: series.lead].sum()
    return FilterResult(
        float(run.log_likelihood),
        rows.mean,
        rows.variance,
        series.clock.labels,
        rows.log_likelihood,
        rows.effective_size,
        rows.resampled,
        health.invalid_counts(run.rows),
        tuple(complaints),
        method,
        params,
        problem,
        stream,
        run.carry,
    )
