"""Reversible jump moves on the times of jumps (Green, 1995; Murphy, 2013), with the state integrated out.

A sweep slides a window of two gaps along the series. The Kalman filter sums up the rows before it and a backward
message those after it (Gerlach, Carter and Kohn, 2000), so a move costs two rows and not the whole series.

With n jumps of a kind in a window of length L, a birth has the ratio p'/p L/(n+1) and a death p'/p n/L. A shift is
Gaussian and is refused outside the window, since one truncated to it, as in the thesis, is not symmetric.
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
_SHIFT = 0.5
"""The sd of a shift, in gaps."""


def _without(arrivals: Array, index: Array) -> Array:
    """Row by row, for a window's two gaps. `index` counts through both; a negative one takes nothing."""
    slot, count = jnp.arange(arrivals.shape[1]), jnp.sum(arrivals < 1, 1, keepdims=True)
    own = index - jnp.cumsum(count, 0) + count
    return jnp.where(
        (own >= 0) & (slot >= own), jnp.pad(arrivals[:, 1:], ((0, 0), (0, 1)), constant_values=1), arrivals
    )


def _with(arrivals: Array, place: Array) -> Array:
    """`place` is the number of the gap plus a fraction. One outside the window adds nothing."""
    fraction = place - jnp.arange(2)[:, None]
    fraction = jnp.where(fraction >= 0, fraction, 1.0)
    return jnp.minimum(arrivals, jnp.maximum(fraction, jnp.pad(arrivals[:, :-1], ((0, 0), (1, 0)))))


def propose(window: list[Array], length: Array, stream: Stream) -> tuple[list[Array], Array]:
    """A birth, a death, or a shift that may change the jump's kind. Gives the log ratio of the proposal's densities."""
    move, first, second, which, where = stream.child(0).uniform((5,))
    born, dies = move < 1 / 3, move > 2 / 3
    source, sink = (jnp.floor(len(window) * uniform) for uniform in (first, second))
    before = sum(jnp.where(source == kind, jnp.sum(own < 1), 0) for kind, own in enumerate(window))
    index = jnp.floor(which * before).astype(int)
    left = [_without(own, jnp.where((source == kind) & ~born, index, -1)) for kind, own in enumerate(window)]

    def total(arrivals: Array) -> Array:
        return jnp.sum(jnp.where(arrivals < 1, arrivals + jnp.arange(2)[:, None], 0.0))

    taken = sum(total(old) - total(new) for old, new in zip(window, left, strict=True))
    place = jnp.where(born, where * length, taken + _SHIFT * stream.child(1).normal())
    new = [_with(own, jnp.where((sink == kind) & ~dies, place, -1.0)) for kind, own in enumerate(left)]
    after = sum(jnp.where(sink == kind, jnp.sum(own < 1), 0) for kind, own in enumerate(new))
    ratio = jnp.where(born, length, before) / jnp.where(dies, length, jnp.maximum(after, 1))
    return new, jnp.log(jnp.where(dies | ((place > 0) & (place < length)), ratio, 0.0))


class _Tried(NamedTuple):
    values: Values
    log_density: Array
    middle: Belief
    end: State


def _holding(draws: Draws, values: Values) -> Draws:
    return draws._replace(values=(values, draws.values[1]))


def _later_arrivals(system: System, rows: Row, rest: Draws, start: Array, old: State, new: State) -> Array:
    """How a change in the ages changes the log density of the arrivals from gap `start` on, up to the next jumps."""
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
    return Noises(blank.first, _holding(blank.rest, lax.scan(advance, start, later(rows))[1]))


def _messages(system: System, rows: Row, rest: Draws, start: State) -> Message:
    """For each of these rows, what the rows after it say."""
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
    """`moves` proposals in each window. Gives the new draws, and whether they are possible."""
    graph, part, gaps, rest = system.graph, partition(system.graph), later(rows), noises.rest
    names = [site.name for site in arrival_sites(graph)]
    first = repeated_step(system, rows.take(0), noises.first)(None)
    if not gaps.length:
        return noises, first.log_likelihood > -jnp.inf
    messages = _messages(system, gaps, rest, first.belief.state)

    def slide(carry: tuple[Belief, Values], gap: Array) -> tuple[Any, Any]:
        pair, alone = jnp.minimum(gap + jnp.arange(2), gaps.length - 1), gap == gaps.length - 1
        (here, draws), message = at((gaps, rest), pair), at(messages, pair[1])
        own = stream.child(gap)

        def weigh(values: Values) -> _Tried:
            def advance(belief: Belief, item: tuple[Row, Draws, Array]) -> tuple[Belief, Any]:
                result = repeated_step(system, *item[:2])(belief)
                kept = either(item[2], (belief, 0.0), (result.belief, log_joint(result, item[1])))
                return kept[0], kept

            end, (beliefs, terms) = lax.scan(
                advance, carry[0], (here, _holding(draws, values), jnp.append(False, alone))
            )
            log_density = jnp.sum(terms) + message.log_density(pick(graph, end.state, part.state), end)
            return _Tried(values, finite_or_impossible(log_density), at(beliefs, 0), end.state)

        def move(k: Array, now: _Tried) -> _Tried:
            """Move 0 only weighs what is there, so that the filter's step compiles once."""
            window, log_ratio = propose([now.values[name] for name in names], 2.0 - alone, own.child(k).child(0))
            new = weigh(either(k == 0, now.values, now.values | dict(zip(names, window, strict=True))))
            log_ratio += new.log_density - now.log_density
            log_ratio += _later_arrivals(system, gaps, rest, gap + 2, either(k == 0, new.end, now.end), new.end)
            accepted, _ = metropolis_test(log_ratio, own.child(k).child(1).uniform(), force=k == 0)
            return either(accepted, new, now)

        values = jax.tree.map(lambda head, both: both.at[0].set(head), carry[1], draws.values[0])
        values |= {name: values[name].at[1].set(jnp.where(alone, 1.0, values[name][1])) for name in names}
        start = _Tried(values, jnp.array(-jnp.inf, float), carry[0], carry[0].state)
        found = lax.fori_loop(0, moves + 1, move, start)
        return (found.middle, at(found.values, 1)), (at(found.values, 0), found.log_density > -jnp.inf)

    start = (first.belief, at(rest.values[0], 0))
    values, possible = lax.scan(slide, start, jnp.arange(gaps.length))[1]
    possible = jnp.all(possible) & (first.log_likelihood > -jnp.inf)
    return Noises(noises.first, _holding(rest, values)), possible


def jump_step(
    system: System, rows: Row, noises: Noises, stream: Stream, active: Array, moves: int
) -> tuple[Noises, Array]:
    """A sweep, which starts from the prior unless `active`."""
    noises = lax.cond(active, lambda: noises, lambda: from_prior(system, rows, noises, stream.child(0)))
    return sweep(system, rows, noises, stream.child(1), moves)
