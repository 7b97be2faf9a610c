"""Compiled draws of states, forecasts and replicates: one for each draw of the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.core.numerics.streams import Stream, spliced
from ssmppl._src.core.parallel import in_parallel, workers
from ssmppl._src.core.programs import program
from ssmppl._src.core.progress import phase
from ssmppl._src.core.runtime import to_numpy
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params
from ssmppl._src.lowering.simulator import Simulated, observe_row, simulate_rows
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import zeros_of
from ssmppl._src.lowering.undetermined import Undetermined, undetermined_onward
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.filters.particle import ParticleFilter
from ssmppl._src.states.smoothers.paths import draw_paths, proper_path

_BATCH = 25
_CANDIDATE_RUNS = 8
_FILTER, _STATES, _SIMULATION = range(3)
"""The children of one draw's random stream: for running the filter, drawing states from it, and simulating."""


class Flagged(NamedTuple):
    """A simulation with any still diffuse part of the state set to its mean, and flags on the values affected."""

    run: Simulated
    undetermined: Undetermined


def for_each_draw(function: Callable[..., Any], fixed: tuple[Any, ...], varying: Any) -> Any:
    """`function(*fixed, one draw of varying)` for every draw, in batches that share the cores.

    Batches are padded to one size, so that any number of draws has the same compiled code. The padding is not run.
    """
    count = len(jax.tree.leaves(varying)[0])
    size = min(_BATCH, -(-count // workers()))

    def batch(first: int) -> Any:
        chosen, used = np.minimum(np.arange(first, first + _BATCH), count - 1), min(size, count - first)
        found = _mapped(function, *fixed[:2], fixed[2:], jax.tree.map(lambda x: x[chosen], varying), np.int32(used))
        found = jax.tree.map(lambda column: column[:used], to_numpy(found))
        bar.update(used)
        return found

    with phase("drawing", count, fixed[1]) as bar:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *in_parallel(batch, range(0, count, size)))


@program(static_argnums=(0, 1, 2))
def _one(function: Callable[..., Any], graph: Graph, method: Filter | None, others: Any, draw: Any) -> Any:
    return function(graph, method, *others, *draw)


@program(static_argnums=(0, 1, 2))
def _mapped(
    function: Callable[..., Any], graph: Graph, method: Filter | None, others: Any, varying: Any, used: Any
) -> Any:
    def step(number: Array, draw: Any) -> tuple[Array, Any]:
        arguments = (function, graph, method, others, draw)
        blank = zeros_of(_one.eval_shape(*arguments))
        return number + 1, lax.cond(number < used, lambda: _one(*arguments), lambda: blank)

    return lax.scan(step, jnp.zeros_like(used), varying)[1]


def _accepted(method: Filter, system: System, rows: Row, seed: Array | None, stream: Stream) -> Stream:
    """The random numbers of the filter run that the sampler accepted with this draw.

    If the sampler kept no seed, one of several new runs is selected with probability proportional to its likelihood
    estimate. That leaves an error of order 1 / (runs * particles).
    """
    if seed is not None:
        return spliced(seed, rows.length) if seed.ndim > stream.seed.ndim else Stream(seed)
    if not method.random:
        return stream
    runs = lax.map(lambda run: method.log_likelihood(system, rows, stream.child(run)), jnp.arange(_CANDIDATE_RUNS))
    return stream.child(stream.categorical(runs))


def _streams(method: Filter, system: System, rows: Row, seed: Any, stream: Stream) -> tuple[Stream, Stream]:
    """The streams for the forward and the backward pass that draw one path."""
    # After a rejection the chain repeats its filter run, so each draw needs its own stream for backward sampling. An
    # ensemble filter's run determines its backward pass, so that filter is run again with new random numbers.
    accepted = stream.child(_FILTER)
    if isinstance(method, ParticleFilter):
        accepted = _accepted(method, system, rows, seed, accepted)
    return accepted, stream.child(_STATES)


def path(graph: Graph, method: Filter, rows: Row, stream: Stream, params: Params, seed: Any, number: Array) -> State:
    system = System.at(graph, params)
    forward, back = _streams(method, system, rows, seed, stream.child(number))
    return jax.tree.map(lambda column: column[0], draw_paths(method, system, rows, forward, 1, back))


def onward(
    graph: Graph, method: Filter, carry: Any, future: Row, stream: Stream, params: Params, number: Array
) -> tuple[Flagged, State]:
    """Simulate the future rows from a filter's carry. Also return the state from which the simulation started."""
    system, stream = System.at(graph, params), stream.child(number)
    state, loading = method.draw_proper(system, carry, stream.child(_STATES))
    run = simulate_rows(system, future, stream.child(_SIMULATION), state)
    if not loading.width:
        return Flagged(run, Undetermined({}, {}, {})), state

    def flags() -> Undetermined:
        return undetermined_onward(system, state, loading, future, stream.child(_SIMULATION), run)

    found = lax.cond(jnp.any(loading.undetermined()), flags, lambda: zeros_of(jax.eval_shape(flags)))
    return Flagged(run, found), state


def forecast(
    graph: Graph, method: Filter, rows: Row, future: Row, stream: Stream, params: Params, seed: Any, number: Array
) -> tuple[Flagged, State]:
    system = System.at(graph, params)
    carry = method.final(system, rows, _accepted(method, system, rows, seed, stream.child(number).child(_FILTER)))
    return onward(graph, method, carry, future, stream, params, number)


def state_in(graph: Graph, method: Filter, carry: Any, stream: Stream, params: Params, number: Array) -> State:
    return method.draw_state(System.at(graph, params), carry, stream.child(number))


def last_state(
    graph: Graph, method: Filter, rows: Row, stream: Stream, params: Params, seed: Any, number: Array
) -> State:
    system, stream = System.at(graph, params), stream.child(number)
    carry = method.final(system, rows, _accepted(method, system, rows, seed, stream.child(_FILTER)))
    return method.draw_state(system, carry, stream.child(_STATES))


def replicate(
    graph: Graph, method: None, rows: Row, stream: Stream, params: Params, number: Array, start: State | None = None
) -> Simulated:
    return simulate_rows(System.at(graph, params), rows, stream.child(number), start)


def replicate_given_states(
    graph: Graph, method: Filter, rows: Row, stream: Stream, params: Params, seed: Any, number: Array
) -> Flagged:
    system, flags = System.at(graph, params), Undetermined({}, {}, {})
    if diffuse_site(graph):
        found, flags = proper_path(method, system, rows, *_streams(method, system, rows, seed, stream.child(number)))
    else:
        found = path(graph, method, rows, stream, params, seed, number)
    states = {name: found[name].astype(var.dtype) for name, var in graph.state.items()}
    noise = stream.child(number).child(_SIMULATION)
    seen = jax.vmap(lambda state, row: observe_row(system, state, row, noise.child(row.number)))(states, rows)
    invalid = {f"observation:{name}": flags for name, flags in seen.invalid.items()}
    run = Simulated(states, {name: seen.values[name] for name in graph.observed}, {}, invalid)
    return Flagged(run, flags._replace(derived={}))
