"""The matrices of one row of a linear Gaussian model.

x' = moves x + drift + noise e,        y = reads x' + level + error u
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import GaussianStep, linearise
from ssmppl._src.lowering.system import State, System, flatten, place
from ssmppl._src.lowering.trees import zeros_of


class Matrices(NamedTuple):
    moves: Array
    noise: Array
    reads: Array
    error: Array


class Offsets(NamedTuple):
    drift: Array
    target: Array
    """The observations minus their level; 0 where they are missing."""
    seen: Array
    log_density: Array
    """The log density of the observations that do not depend on the state; -inf if any arguments are invalid."""


def all_random(graph: Graph) -> bool:
    """Whether every element of the state is integrated out, so that a row's matrices depend on that row alone."""
    part = partition(graph)
    return bool(part.observed) and 0 < len(part.state) == sum(var.size for var in graph.state.values())


def state_at(graph: Graph, vector: Array) -> State:
    return place(graph, zeros_of(graph.state), partition(graph).state, vector)


def _origin(system: System, row: Row) -> tuple[GaussianStep, Array, State, int, int]:
    part = partition(system.graph)
    zero = jnp.zeros(len(part.state))
    counts = len(part.noise["transition"]), len(part.noise["observation"])
    return GaussianStep(system, part, row), zero, state_at(system.graph, zero), *counts


def matrices(system: System, row: Row) -> Matrices:
    step, zero, state, noises, errors = _origin(system, row)
    moves, noise, _ = linearise(
        lambda x, e: (flatten(system.graph, step.advance(state, x, e).state), None), zero, noises
    )
    reads, error, _ = linearise(lambda x, u: (step.vector(step.emit(state, x, u).values), None), zero, errors)
    return Matrices(moves, noise, reads, error)


def offsets(system: System, row: Row) -> Offsets:
    step, zero, state, noises, errors = _origin(system, row)
    moved, emitted = step.advance(state, zero, jnp.zeros(noises)), step.emit(state, zero, jnp.zeros(errors))
    seen, others = step.vector(row.seen, bool), [n for n in system.graph.observed if n not in step.part.observed]
    return Offsets(
        flatten(system.graph, moved.state),
        jnp.where(seen, step.vector(row.values) - step.vector(emitted.values), 0.0),
        seen,
        emitted.log_density(others) + moved.penalty + emitted.penalty,
    )


def is_time_invariant(function: Callable[[Row], Any], rows: Row) -> bool:
    """Whether a function of what a row reads is the same in all rows that have the same `dt`."""
    row, varying = rows.take(0), {key: column for key, column in rows.reads.items() if key != "dt"}
    if not varying:
        return True
    mapped = jax.vmap(lambda reads: function(row._replace(reads=row.reads | reads)), out_axes=None)
    try:
        jax.eval_shape(mapped, varying)
    except ValueError:  # `vmap` raises this if a result with out_axes=None depends on the mapped values
        return False
    return True
