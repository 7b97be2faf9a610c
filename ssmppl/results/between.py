"""States at times that are not rows of the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ssmppl.data.between import clock_at, with_rows_at
from ssmppl.data.series import Row, steps_by_dt
from ssmppl.errors import MethodError
from ssmppl.graph.ir import Graph
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.parameters import Params
from ssmppl.lowering.simulator import simulate_row
from ssmppl.lowering.system import System
from ssmppl.results.problem import Problem
from ssmppl.runtime import stream_of


@jax.jit(static_argnums=0)
def _moved_in_no_time(graph: Graph, params: Params, rows: Row, stream: Stream) -> dict[str, Array]:
    system = System.at(graph, params)

    def trial(lane: Array) -> dict[str, Array]:
        row = rows.take(lane % rows.length)
        still = row._replace(reads=row.reads | {"dt": 0 * row.reads["dt"]})
        first = simulate_row(system, None, rows.take(0), stream.at(lane).child(0)).state
        state = simulate_row(system, first, row, stream.at(lane).child(1)).state
        after = simulate_row(system, state, still, stream.at(lane).child(2)).state

        def moved(*three: Array) -> Array:
            a, b, c = (part.astype(float) for part in three)
            slack = 1e-5 * jnp.abs(b - a) + 1024 * jnp.finfo(b.dtype).eps * (jnp.abs(a) + jnp.abs(b))
            return jnp.any(jnp.isfinite(c) & (jnp.abs(c - b) > slack))

        return jax.tree.map(moved, first, state, after)

    lanes = jnp.arange(max(8192, rows.length), dtype=jnp.uint32)
    return jax.tree.map(jnp.any, jax.lax.map(trial, lanes, batch_size=256))


def _obstacle(problem: Problem, params: Params) -> str | None:
    """Why a gap cannot be split in two without changing the model."""
    graph = problem.graph
    if not steps_by_dt(graph):
        return "the transition does not read ssm.dt()"
    if any(read.kind == "dt" for read in (*graph.initial.reads, *graph.observation.reads)):
        return "a block other than the transition reads ssm.dt()"
    if any(read.kind == "previous" for read in graph.reads.values()):
        return "the model reads ssm.previous"
    moved = _moved_in_no_time(graph, params, problem.series.rows, stream_of(0))
    return next((f"{name!r} changes in a step of no length" for name in moved if moved[name]), None)


class Refined(NamedTuple):
    """A problem with more rows, of which some are wanted."""

    problem: Problem
    rows: np.ndarray
    index: pd.Index

    @staticmethod
    def of(problem: Problem, params: Params, at: Any) -> "Refined":
        wanted = clock_at(problem.series.clock, at)
        if reason := _obstacle(problem, params):
            raise MethodError(f"at= needs a model in continuous time, but {reason}. Write the transition with ssm.sde.")
        table, time, rows = with_rows_at(problem.graph, problem.table, problem.series.clock, wanted)
        return Refined(Problem.single(problem.model, problem.graph, table, time, wanted.origin), rows, wanted.labels)

    def chosen(self, values: Mapping[str, np.ndarray], axis: int = 0) -> dict[str, np.ndarray]:
        """What the transition derives describes a gap and not a time, so it is left out."""
        of_gaps = {report.name for report in self.problem.graph.transition.reports}
        return {name: np.take(value, self.rows, axis) for name, value in values.items() if name not in of_gaps}
