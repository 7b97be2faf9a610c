"""A hidden Markov model as tables: the log probabilities of its moves, and of each row given each state."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.finite import Enumeration, finite
from ssmppl._src.analysis.levels import levels
from ssmppl._src.analysis.structure import flat, per_graph, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.core.numerics.markov import log_total
from ssmppl._src.core.numerics.sparse import take
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.enumerated import cases_of
from ssmppl._src.lowering.system import Outcome, State, System, finite_or_impossible, flatten

_MOST_STATES = 64
"""With more, a dense matrix of moves costs more than following the few that can happen."""
_MOST_NUMBERS = 2e7
"""The most entries of the tables of all rows."""


class _States(NamedTuple):
    """Every combination of the values of the state's elements."""

    all: np.ndarray
    """Shaped (state, element)."""
    distinct: np.ndarray
    """One state for each combination of the elements that the observation block uses."""
    alike: np.ndarray
    """For each state, its position among those."""


@per_graph
def _states(graph: Graph) -> _States | None:
    known = levels(graph)[0]
    values = [sorted(known[name] or ()) for name, var in graph.state.items() for _ in range(var.size)]
    if not values or not 0 < math.prod(map(len, values)) <= _MOST_STATES:
        return None
    facts, states = structure(graph), np.array(list(itertools.product(*values)))
    read = joined([np.array(list(facts.held["observation"].arguments.values()), object)]).origins
    used = [bool(term.origins & read) for term in flat(facts.state)]
    _, distinct, alike = np.unique(states * used, axis=0, return_index=True, return_inverse=True)
    return _States(states, distinct, alike.ravel())


def has_tables(graph: Graph, length: int) -> bool:
    """Whether every element of the state takes a few whole values, and the tables of so many rows are small enough."""
    plan, states = finite(graph), _states(graph)
    if states is None or isinstance(plan, str) or length < 2:
        return False
    count = len(states.all)
    moves = count * count * plan.cases("transition") * (length if graph.transition.reads else 1)
    return max(moves, count * plan.cases("initial"), length * count * plan.cases("observation")) <= _MOST_NUMBERS


def _as_states(graph: Graph, vectors: np.ndarray) -> State:
    parts = np.split(vectors, np.cumsum([var.size for var in graph.state.values()])[:-1], axis=1)
    named = zip(graph.state.items(), parts, strict=True)
    return {name: jnp.asarray(part.reshape(-1, *var.shape), var.dtype) for (name, var), part in named}


def tables(system: System, rows: Row) -> tuple[Array, Array, Array]:
    """The tables of `numerics.markov.log_likelihood`. A case whose arguments are invalid has probability 0."""
    graph, plan, states = system.graph, finite(system.graph), _states(system.graph)
    assert isinstance(plan, Enumeration) and states is not None

    def over_cases(block: str, state: State | None, row: Row) -> tuple[Array, Any]:
        """For each case of the block's draws: its log density with any observations, and the state that it makes."""
        names = [*(site.name for site in plan.draws[block]), *(graph.observed if block == "observation" else ())]

        def one(given: dict[str, Any]) -> tuple[Array, Array | None]:
            found: Outcome = system.execute(graph.blocks[block], state, row, given=given)
            made = None if block == "observation" else flatten(graph, found.state)
            return finite_or_impossible(found.log_density(names) + found.penalty), made

        return jax.vmap(one, axis_size=plan.cases(block))(cases_of(plan, block)[0])

    def leading_to(block: str, state: State | None, row: Row) -> Array:
        logs, made = over_cases(block, state, row)
        return log_total(jnp.where(jnp.all(made[:, None] == states.all, -1), logs[:, None], -jnp.inf), 0)[0]

    def moves_into(row: Row) -> Array:
        return jax.vmap(lambda state: leading_to("transition", state, row))(_as_states(graph, states.all))

    def log_densities(row: Row) -> Array:
        def one(state: State) -> Array:
            logs = over_cases("observation", state, row)[0]
            return logs[0] if len(logs) == 1 else log_total(logs)[0]

        found = jax.vmap(one)(_as_states(graph, states.all[states.distinct]))
        return found if row.live is None else jnp.where(row.live, found, 0.0)

    if graph.transition.reads:
        moves = jax.vmap(moves_into)(jax.tree.map(lambda own: jnp.concatenate([own[1:], own[-1:]]), rows))
    else:
        moves = moves_into(rows.take(0))
    return leading_to("initial", None, rows.take(0)), moves, take(jax.vmap(log_densities)(rows), states.alike, 1)
