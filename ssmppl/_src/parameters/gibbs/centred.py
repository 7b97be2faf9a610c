"""The density of the parameters given a path whose states are held fixed: the centred parameterisation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.transitions import transition_density
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import drawn_values
from ssmppl._src.lowering.links import Link, Values
from ssmppl._src.lowering.system import State, System, pick, place
from ssmppl._src.lowering.trees import at, stacked
from ssmppl._src.states.smoothers.trace import Trace, later


def held_states(system: System, rows: Row, trace: Trace) -> State:
    """The states, with the held draws and the Gaussian elements fixed and the other elements recomputed from them."""
    graph, gaussian = system.graph, transition_density(system.graph).gaussian

    def advance(parent: State, item: Any) -> tuple[State, State]:
        row, values, stored = item
        state = system.execute(graph.transition, parent, row, given=values).state
        state = place(graph, state, gaussian, pick(graph, stored, gaussian))
        return state, state

    first = system.execute(graph.initial, None, rows.take(0), given=trace.initial).state
    items = (later(rows), trace.transition, at(trace.states, slice(1, None)))
    return stacked(first, lax.scan(advance, first, items)[1])


def _over_links(function: Any, system: System, rows: Row, states: State, trace: Trace) -> Any:
    def one(row: Row, parent: State, state: State, values: Values) -> Any:
        return function(Link(system, transition_density(system.graph), row, state, values), parent)

    return jax.vmap(one)(later(rows), at(states, slice(-1)), at(states, slice(1, None)), trace.transition)


def centred_log_density(system: System, rows: Row, trace: Trace) -> Array:
    """The joint log density of the path and the data.

    Noise written as `mean + sd * sample(...)` is solved for from the states, and is not held fixed.
    """
    graph, states = system.graph, held_states(system, rows, trace)
    first = system.execute(graph.initial, None, rows.take(0), given=trace.initial)
    proper = [site.name for site in graph.initial.draws if site.family.name != "Diffuse"]
    transitions = _over_links(lambda link, parent: link.weigh(parent).log_density, system, rows, states, trace)
    observations = jax.vmap(
        lambda state, row, own: system.execute(graph.observation, state, row, given=own).log_density()
    )(states, rows, trace.observation)
    return first.log_density(proper) + first.penalty + jnp.sum(transitions) + jnp.sum(observations)


def recentred(system: System, rows: Row, trace: Trace, stream: Stream) -> Trace:
    """The trace after a move of the parameters: whatever was not held fixed is computed or drawn again."""
    graph, states = system.graph, held_states(system, rows, trace)

    def attach(link: Link, parent: State) -> Values:
        values = link.attach(parent, stream.child(link.row.number))[1]
        return drawn_values(graph.transition, system.execute(graph.transition, parent, link.row, given=values))

    return trace._replace(states=states, transition=_over_links(attach, system, rows, states, trace))
