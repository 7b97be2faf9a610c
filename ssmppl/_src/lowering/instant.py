"""Whether a transition that reads `ssm.dt()` moves the state in a step of no length.

That can turn on a parameter or on one row's covariate, so it is tried at the given values and not proved.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.digest import digest
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.simulator import move_row
from ssmppl._src.lowering.system import System

_LEAST_TRIALS = 8192
_MOST_KEPT = 4096


@jax.jit(static_argnums=0)
def _trials(graph: Graph, params: Params, reads: dict[str, Array], stream: Stream) -> dict[str, Array]:
    system, rows = System.at(graph, params), Row(jnp.arange(len(reads["dt"])), reads, {}, {})

    def trial(lane: Array) -> dict[str, Array]:
        row, own = rows.take(lane % rows.length), stream.at(lane)
        instant = row._replace(reads=row.reads | {"dt": 0 * row.reads["dt"]})
        first = move_row(system, None, rows.take(0), own.child(0).child(0)).state
        state = move_row(system, first, row, own.child(1).child(0)).state
        after = move_row(system, state, instant, own.child(2).child(0)).state

        def moved(*three: Array) -> Array:
            a, b, c = (part.astype(float) for part in three)
            slack = 1e-5 * jnp.abs(b - a) + 1024 * jnp.finfo(b.dtype).eps * (jnp.abs(a) + jnp.abs(b))
            return jnp.any(jnp.isfinite(c) & (jnp.abs(c - b) > slack))

        return jax.tree.map(moved, first, state, after)

    lanes = jnp.arange(max(_LEAST_TRIALS, rows.length), dtype=jnp.uint32)
    return jax.tree.map(jnp.any, jax.lax.map(trial, lanes, batch_size=256))


@per_graph
def _outcomes(graph: Graph) -> dict[str, tuple[str, ...]]:
    return {}


def moved_in_no_time(graph: Graph, params: Params, rows: Row) -> tuple[str, ...]:
    """The parts of the state that do. The trials see only what is digested, so their outcome is kept with the graph."""
    reads = {read.key: rows.reads[read.key] for read in (*graph.initial.reads, *graph.transition.reads)}
    known, key = _outcomes(graph), digest(*map(np.asarray, jax.tree.leaves((params, reads))))
    if (names := known.get(key)) is None:
        names = tuple(name for name, moved in _trials(graph, params, reads, stream_of(0)).items() if moved)
        if len(known) >= _MOST_KEPT:
            known.clear()
        known[key] = names
    return names
