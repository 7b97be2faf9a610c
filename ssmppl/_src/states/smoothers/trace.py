"""One whole path, in the form that every smoother produces."""

from typing import Any, NamedTuple

import jax

from ssmppl._src.data.series import Row
from ssmppl._src.lowering.links import Values
from ssmppl._src.lowering.system import State, System, block_name, derived_at_row
from ssmppl._src.lowering.trees import at, stacked


class Trace(NamedTuple):
    """The states at every row, and the values of the draws of each block."""

    states: State
    initial: Values
    transition: Values
    """From the second row on."""
    observation: Values


def appended(rest: Any, last: Any) -> Any:
    """Append `last` to `rest` along the first axis of every leaf."""
    return jax.tree.map(lambda body, tail: jax.numpy.concatenate([body, tail[None]]), rest, last)


def later(rows: Row) -> Row:
    """All rows but the first."""
    return rows.take(slice(1, None))


def quantities(system: System, rows: Row, trace: Trace) -> State:
    """The parts of the state and the derived quantities, with rows first."""
    graph = system.graph

    def derive(parent: State | None, state: State, row: Row, moved: Values, seen: Values) -> State:
        program = graph.blocks[block_name(parent)]
        return derived_at_row(
            graph,
            system.execute(program, parent, row, given=moved).derived,
            system.execute(graph.observation, state, row, given=seen).derived,
        )

    states, rest = trace.states, slice(1, None)
    first = derive(None, at(states, 0), rows.take(0), trace.initial, at(trace.observation, 0))
    others = jax.vmap(derive)(
        at(states, slice(-1)), at(states, rest), later(rows), trace.transition, at(trace.observation, rest)
    )
    return {**stacked(first, others), **states}
