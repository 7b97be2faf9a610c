"""Reversible jump moves on the times of jumps (Green, 1995; Murphy, 2013), with the state integrated out.

A gap is the interval between two rows. A sweep slides a window of two gaps along the series. The Kalman filter
summarises the rows before it and a backward message those after it (Gerlach, Carter and Kohn, 2000), so a move costs
two rows and not the whole series.

With n jumps of a kind in a window of length L, a birth has the ratio p'/p L/(n+1) and a death p'/p n/L. A shift is
Gaussian and is rejected outside the window, since one truncated to it, as in Murphy (2013), is not symmetric.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.arrivals import arrival_sites
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import structure
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.affine import state_at
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.links import Values
from ssmppl._src.lowering.marginalised import Draws, log_joint, repeated_step
from ssmppl._src.lowering.simulator import move_row
from ssmppl._src.lowering.system import State, System, finite_or_impossible, pick
from ssmppl._src.lowering.trees import at, either
from ssmppl._src.states.smoothers.messages import Message
from ssmppl._src.states.smoothers.noises import Noises
from ssmppl._src.states.smoothers.trace import later

MOVES = 3
_SHIFT_SD = 0.5
"""The standard deviation of a shift, in gaps."""
# The children of the stream of `jump_step`.
_START, _SWEEP = range(2)


def _without(arrivals: Array, index: Array) -> Array:
    """The arrivals of a window's two gaps, less the one at `index`.

    `index` counts through both gaps. A negative one removes nothing.
    """
    slot, count = jnp.arange(arrivals.shape[1]), jnp.sum(arrivals < 1, 1, keepdims=True)
    own = index - jnp.cumsum(count, 0) + count
    return jnp.where(
        (own >= 0) & (slot >= own), jnp.pad(arrivals[:, 1:], ((0, 0), (0, 1)), constant_values=1), arrivals
    )


def _with(arrivals: Array, place: Array) -> Array:
    """The arrivals with one more at `place`, which is the number of the gap plus a fraction.

    A place outside the window adds nothing.
    """
    fraction = place - jnp.arange(2)[:, None]
    fraction = jnp.where(fraction >= 0, fraction, 1.0)
    return jnp.minimum(arrivals, jnp.maximum(fraction, jnp.pad(arrivals[:, :-1], ((0, 0), (1, 0)))))


def propose(window: list[Array], length: Array, stream: Stream) -> tuple[list[Array], Array]:
    """Propose a birth, a death, or a shift that may change the jump's kind, and give the log proposal ratio."""
    choice_stream, shift_stream = stream.split(2)
    move, first, second, which, where = choice_stream.uniform((5,))
    born, dies = move < 1 / 3, move > 2 / 3
    source, sink = (jnp.floor(len(window) * uniform) for uniform in (first, second))
    before = sum(jnp.where(source == kind, jnp.sum(arrivals < 1), 0) for kind, arrivals in enumerate(window))
    index = jnp.floor(which * before).astype(int)
    remaining = [
        _without(arrivals, jnp.where((source == kind) & ~born, index, -1)) for kind, arrivals in enumerate(window)
    ]

    def total(arrivals: Array) -> Array:
        return jnp.sum(jnp.where(arrivals < 1, arrivals + jnp.arange(2)[:, None], 0.0))

    removed_time = sum(total(old) - total(new) for old, new in zip(window, remaining, strict=True))
    place = jnp.where(born, where * length, removed_time + _SHIFT_SD * shift_stream.normal())
    new = [_with(arrivals, jnp.where((sink == kind) & ~dies, place, -1.0)) for kind, arrivals in enumerate(remaining)]
    after = sum(jnp.where(sink == kind, jnp.sum(arrivals < 1), 0) for kind, arrivals in enumerate(new))
    ratio = jnp.where(born, length, before) / jnp.where(dies, length, jnp.maximum(after, 1))
    return new, jnp.log(jnp.where(dies | ((place > 0) & (place < length)), ratio, 0.0))


class _WindowState(NamedTuple):
    values: Values
    log_density: Array
    middle: Belief
    end: State


def _with_values(draws: Draws, values: Values) -> Draws:
    return draws._replace(values=(values, draws.values[1]))


def _later_arrivals(system: System, rows: Row, rest: Draws, start: Array, old: State, new: State) -> Array:
    """The change in the log density of the arrivals from gap `start` on, when the ages change from `old` to `new`.

    An age is the time since the last jump, so the effect ends at the next jumps.
    """
    graph, facts = system.graph, structure(system.graph)
    ages = tuple(i for i in facts.positions(facts.random) if i not in partition(graph).state)
    if not ages:
        return jnp.zeros(())
    names = [site.name for site in arrival_sites(graph)]

    def differ(carry: tuple[Array, State, Array]) -> Array:
        both = jax.vmap(lambda state: pick(graph, state, ages))(carry[1])
        return (carry[0] < rows.length) & jnp.any(both[0] != both[1])

    def onward(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        gap, states, total = carry
        row, values = at((rows, rest.values[0]), gap)
        moved = jax.vmap(lambda state: system.execute(graph.transition, state, row, given=values))(states)
        return gap + 1, moved.state, total + jnp.diff(moved.log_density(names))[0]

    states = jax.tree.map(lambda *pair: jnp.stack(pair), old, new)
    return lax.while_loop(differ, onward, (start, states, jnp.zeros(())))[2]


def from_prior(system: System, rows: Row, blank: Noises, stream: Stream) -> Noises:
    """Arrivals with which a chain can start."""
    graph = system.graph

    def advance(state: State, row: Row) -> tuple[State, Values]:
        moved = move_row(system, state, row, stream.child(row.number))
        values = {name: moved.values[name] for name in blank.rest.values[0]}
        return moved.state, values | {site.name: values[site.name].at[-1].set(1) for site in arrival_sites(graph)}

    start = system.execute(graph.initial, None, rows.take(0)).state
    return Noises(blank.first, _with_values(blank.rest, lax.scan(advance, start, later(rows))[1]))


def _messages(system: System, rows: Row, rest: Draws, start: State) -> Message:
    """For each of these rows, the backward message from the rows after it."""
    graph, size = system.graph, len(partition(system.graph).state)

    def advance(state: State, item: tuple[Row, Draws]) -> tuple[State, State]:
        return system.execute(graph.transition, state, item[0], given=item[1].values[0]).state, state

    def back(message: Message, item: tuple[Row, Draws, State | None]) -> tuple[Message, Message]:
        parent = state_at(graph, jnp.zeros(size)) if item[2] is None else item[2]
        return message.before(repeated_step(system, *item[:2]), parent), message

    whole = size == sum(var.size for var in graph.state.values())
    parents = None if whole else lax.scan(advance, start, (rows, rest))[1]
    return lax.scan(back, Message.empty(size), (rows, rest, parents), reverse=True)[1]


def sweep(system: System, rows: Row, noises: Noises, stream: Stream, moves: int) -> tuple[Noises, Array]:
    """`moves` proposals in each window. Returns the new draws, and whether they have positive density."""
    graph, part, gaps, rest = system.graph, partition(system.graph), later(rows), noises.rest
    names = [site.name for site in arrival_sites(graph)]
    first = repeated_step(system, rows.take(0), noises.first)(None)
    if not gaps.length:
        return noises, first.log_likelihood > -jnp.inf
    messages = _messages(system, gaps, rest, first.belief.state)

    def slide(carry: tuple[Belief, Values], gap: Array) -> tuple[Any, Any]:
        pair, single_gap = jnp.minimum(gap + jnp.arange(2), gaps.length - 1), gap == gaps.length - 1
        (here, draws), message = at((gaps, rest), pair), at(messages, pair[1])
        window_stream = stream.child(gap)

        def evaluate(values: Values) -> _WindowState:
            def advance(belief: Belief, item: tuple[Row, Draws, Array]) -> tuple[Belief, Any]:
                result = repeated_step(system, *item[:2])(belief)
                kept = either(item[2], (belief, 0.0), (result.belief, log_joint(result, item[1])))
                return kept[0], kept

            end, (beliefs, terms) = lax.scan(
                advance, carry[0], (here, _with_values(draws, values), jnp.append(False, single_gap))
            )
            log_density = jnp.sum(terms) + message.log_density(pick(graph, end.state, part.state), end)
            return _WindowState(values, finite_or_impossible(log_density), at(beliefs, 0), end.state)

        def move(k: Array, current: _WindowState) -> _WindowState:
            """Move 0 only evaluates the current arrivals, so that the filter's step compiles once."""
            proposal_stream, accept_stream = window_stream.child(k).split(2)
            window, log_ratio = propose([current.values[name] for name in names], 2.0 - single_gap, proposal_stream)
            new = evaluate(either(k == 0, current.values, current.values | dict(zip(names, window, strict=True))))
            log_ratio += new.log_density - current.log_density
            log_ratio += _later_arrivals(system, gaps, rest, gap + 2, either(k == 0, new.end, current.end), new.end)
            accepted, _ = metropolis_test(log_ratio, accept_stream.uniform(), force=k == 0)
            return either(accepted, new, current)

        values = jax.tree.map(lambda head, both: both.at[0].set(head), carry[1], draws.values[0])
        values |= {name: values[name].at[1].set(jnp.where(single_gap, 1.0, values[name][1])) for name in names}
        start = _WindowState(values, jnp.array(-jnp.inf, float), carry[0], carry[0].state)
        found = lax.fori_loop(0, moves + 1, move, start)
        return (found.middle, at(found.values, 1)), (at(found.values, 0), found.log_density > -jnp.inf)

    start = (first.belief, at(rest.values[0], 0))
    values, possible = lax.scan(slide, start, jnp.arange(gaps.length))[1]
    possible = jnp.all(possible) & (first.log_likelihood > -jnp.inf)
    return Noises(noises.first, _with_values(rest, values)), possible


def jump_step(
    system: System, rows: Row, noises: Noises, stream: Stream, active: Array, moves: int
) -> tuple[Noises, Array]:
    """A sweep, which starts from the prior unless `active`."""
    noises = lax.cond(active, lambda: noises, lambda: from_prior(system, rows, noises, stream.child(_START)))
    return sweep(system, rows, noises, stream.child(_SWEEP), moves)
