"""A hidden Markov model as tables: the log probabilities of its moves, and of each row given each state."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.copies import copies
from ssmppl._src.analysis.finite import Enumeration, finite
from ssmppl._src.analysis.levels import levels
from ssmppl._src.analysis.structure import flat, per_graph, per_graph_and_length, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.core.numerics.markov import Moves, log_total
from ssmppl._src.core.numerics.sparse import listed, take
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.enumerated import cases_of, merged, over_cases
from ssmppl._src.lowering.system import State, System, finite_or_impossible, flatten

_MOST_STATES = 1024
_FEW_MOVES = 4096
"""A larger table of moves must not be far larger than the number of edges that the robust filter follows."""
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


class _Paths(NamedTuple):
    """How a block can lead to each state, as far as the elements that it only copies tell."""

    moves: Moves
    cases: np.ndarray
    """Shaped (case, state): whether the draws agree with the state."""
    computed: np.ndarray
    """The positions of the other elements, which are compared when the block has run."""


@per_graph
def _paths(graph: Graph) -> dict[str, _Paths]:
    plan, states, found = finite(graph), _states(graph), {}
    assert isinstance(plan, Enumeration) and states is not None

    def agree(values: np.ndarray, copied: dict[int, int]) -> np.ndarray:
        return (values[:, None, list(copied.values())] == states.all[:, list(copied)]).all(-1)

    for block in ("initial", "transition"):
        of_state, of_draws = copies(graph, block, list(plan.draws[block]))
        moves = Moves(agree(states.all[: 1 if block == "initial" else None], of_state))
        computed = np.setdiff1d(np.arange(states.all.shape[1]), [*of_state, *of_draws]).astype(int)
        found[block] = _Paths(moves, agree(cases_of(plan, block)[1], of_draws), computed)
    return found


@per_graph_and_length
def has_tables(graph: Graph, length: int) -> bool:
    """Whether every element of the state takes a few whole values, and the tables of so many rows are small enough."""
    plan, states = finite(graph), _states(graph)
    if states is None or isinstance(plan, str) or length < 2:
        return False
    count, cases = len(states.all), max(plan.cases("initial"), plan.cases("transition"))
    if max(states.all.size * cases, length * count * plan.cases("observation")) > _MOST_NUMBERS:
        return False
    paths, rows = _paths(graph)["transition"], length if graph.transition.reads else 1
    moves, followed = paths.moves.sources.size, plan.size * plan.cases("transition")
    numbers = rows * max(moves * paths.cases.sum(0).max(), count * plan.cases("transition"))
    return bool(moves <= max(_FEW_MOVES, 4 * followed) and numbers <= _MOST_NUMBERS)


@jax.custom_jvp
def _possible(log_density: Array) -> Array:
    """`finite_or_impossible`. Its derivative needs no mask, since an impossible case has no weight in the gradient."""
    return finite_or_impossible(log_density)


_possible.defjvp(lambda primals, tangents: (_possible(*primals), tangents[0]))


def _as_states(graph: Graph, vectors: np.ndarray) -> State:
    parts = np.split(vectors, np.cumsum([var.size for var in graph.state.values()])[:-1], axis=1)
    named = zip(graph.state.items(), parts, strict=True)
    return {name: jnp.asarray(part.reshape(-1, *var.shape), var.dtype) for (name, var), part in named}


def tables(system: System, rows: Row) -> tuple[Moves, Array, Array, Array]:
    """The tables of `numerics.markov.log_likelihood`. A case whose arguments are invalid has probability 0."""
    graph, plan, states = system.graph, finite(system.graph), _states(system.graph)
    assert isinstance(plan, Enumeration) and states is not None

    def run(block: str, before: np.ndarray | None, row: Row) -> tuple[Array, Any]:
        """For each of these states and each case: the log density with any observations, and the state that is made."""
        names = [*(site.name for site in plan.draws[block]), *(graph.observed if block == "observation" else ())]

        def one(state: State | None, given: dict[str, Any]) -> tuple[Array, Array | None]:
            found = system.execute(graph.blocks[block], state, row, given=given)
            made = None if block == "observation" else flatten(graph, found.state)
            return _possible(found.log_density(names) + found.penalty), made

        return over_cases(plan, block, None if before is None else _as_states(graph, before), one)

    def moves_into(block: str, row: Row) -> Array:
        paths = _paths(graph)[block]
        logs, made = merged(run(block, None if block == "initial" else states.all, row))
        (sources, reached), (cases, drawn) = listed(paths.moves.possible), listed(paths.cases)
        places, possible = sources * plan.cases(block) + cases[:, None], reached & drawn[:, None]
        logs = take(logs, places.ravel()).reshape(places.shape)
        if len(paths.computed):
            agrees = take(made[:, paths.computed], places) == states.all[:, paths.computed]
            logs = jnp.where(jnp.all(agrees, -1), logs, -jnp.inf)
        return _total(logs if possible.all() else jnp.where(possible, logs, -jnp.inf), 0)

    def log_densities(row: Row) -> Array:
        found = _total(run("observation", states.all[states.distinct], row)[0], 1)
        return found if row.live is None else jnp.where(row.live, found, 0.0)

    if graph.transition.reads:
        following = jax.tree.map(lambda own: jnp.concatenate([own[1:], own[-1:]]), rows)
        table = jax.vmap(functools.partial(moves_into, "transition"))(following)
    else:
        table = moves_into("transition", rows.take(0))
    first, densities = moves_into("initial", rows.take(0))[0], take(jax.vmap(log_densities)(rows), states.alike, 1)
    return _paths(graph)["transition"].moves, first, table, densities


def _total(logs: Array, axis: int) -> Array:
    return jnp.squeeze(logs, axis) if logs.shape[axis] == 1 else log_total(logs, axis)[0]
