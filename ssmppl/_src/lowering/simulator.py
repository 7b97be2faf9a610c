"""Forward simulation of states and observations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.system import (
    NEEDS,
    Outcome,
    State,
    System,
    block_name,
    derived_at_row,
    fresh_noise,
    normal_size,
)
from ssmppl._src.lowering.trees import stacked

# The children of a row's stream, shared with the code that repeats a part of `simulate_row`.
MOVE_STREAM, OBSERVE_STREAM = range(2)


class Simulated(NamedTuple):
    state: State
    observed: dict[str, Array]
    derived: dict[str, Array]
    invalid: dict[str, Array]
    """Whether each site had invalid arguments, by "block:site"."""


@per_graph
def _flag_keys(graph: Graph) -> list[tuple[str, str]]:
    keys = []
    for block, program in graph.blocks.items():
        for site in program.sites:
            args = tuple(jax.ShapeDtypeStruct(var.shape, var.dtype) for var in site.inputs)
            conditions = jax.eval_shape(lambda args, site=site: site.family.conditions(args), args)
            keys += [(block, site.name), *((block, site.name + NEEDS + words) for words in conditions)]
    return keys


def invalid_sites(system: System, **blocks: dict[str, Array]) -> dict[str, Array]:
    """Invalid-argument flags for every site and each of its conditions, so that all rows have the same structure."""
    return {
        f"{block}:{key}": blocks.get(block, {}).get(key, jnp.array(False)) for block, key in _flag_keys(system.graph)
    }


def observe_row(system: System, state: State, row: Row, stream: Stream) -> Outcome:
    """Draw every observation of a row."""
    graph = system.graph
    # Invalid arguments count only where a value is seen, and here every value is.
    row = row._replace(seen=jax.tree.map(jnp.ones_like, row.seen))
    noise = fresh_noise(stream, normal_size(graph.observation, True))
    return system.execute(graph.observation, state, row, noise, simulate=graph.observed)


def move_row(system: System, state: State | None, row: Row, stream: Stream) -> Outcome:
    """Draw a row's state."""
    program = system.graph.blocks[block_name(state)]
    return system.execute(program, state, row, fresh_noise(stream, normal_size(program)))


def simulate_row(system: System, state: State | None, row: Row, stream: Stream) -> Simulated:
    graph, block = system.graph, block_name(state)
    moved = move_row(system, state, row, stream.child(MOVE_STREAM))
    seen = observe_row(system, moved.state, row, stream.child(OBSERVE_STREAM))
    return Simulated(
        moved.state,
        {name: seen.values[name] for name in graph.observed},
        derived_at_row(graph, moved.derived, seen.derived),
        invalid_sites(system, **{block: moved.invalid}, observation=seen.invalid),
    )


def simulate_rows(system: System, rows: Row, stream: Stream, start: State | None = None) -> Simulated:
    """Simulate every row, from the initial block or onwards from `start`."""
    graph = system.graph
    lags = [read for read in graph.reads.values() if read.kind == "previous" and read.column in graph.observed]

    def step(carry: tuple[State | None, dict[str, Array]], row: Row) -> tuple[Any, Simulated]:
        state, last = carry
        result = simulate_row(system, state, row._replace(reads={**row.reads, **last}), stream.child(row.number))
        # The row at a model's own start time is not observed, so `ssm.previous` skips it.
        if state is not None or graph.start_time is None:
            last = {read.key: result.observed[read.column].reshape(read.shape).astype(float) for read in lags}
            last |= {f"known:{read.name}": jnp.ones(read.shape, bool) for read in lags}
        return (result.state, last), result

    head = rows.take(0)
    known = {key: head.reads[key] for read in lags for key in (read.key, f"known:{read.name}")}
    if start is not None:
        return lax.scan(step, (start, known), rows)[1]
    carry, first = step((None, known), head)
    return stacked(first, lax.scan(step, carry, rows.take(slice(1, None)))[1])
