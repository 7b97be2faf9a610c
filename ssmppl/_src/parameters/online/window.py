"""The latest rows, and each chain's path over them, for the practical filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.sufficient.statistics import Sufficient
from ssmppl._src.lowering.system import State, System, fresh_noise
from ssmppl._src.lowering.trees import at, either, stacked
from ssmppl._src.states.smoothers.trace import Trace, later


class WindowChain(NamedTuple):
    position: Array
    statistics: Array
    path: Trace
    """The chain's path over the window's rows."""


class Window(NamedTuple):
    chains: WindowChain
    rows: Row
    """The anchor's row and `lag` more. Until there is an anchor, they begin at the start of the series."""
    taken: Array
    """The number of rows processed so far."""

    @property
    def anchored(self) -> Array:
        return self.taken > self.rows.length

    @property
    def newest(self) -> Array:
        return jnp.minimum(self.taken, self.rows.length) - 1

    @property
    def latest(self) -> State:
        return at(self.chains.path.states, (slice(None), self.newest))

    def entered(self, row: Row) -> "Window":
        """The window with this row added. Any positions after it hold copies of it in which nothing is observed."""
        new, places = self._replace(taken=self.taken + 1), jnp.arange(self.rows.length, dtype=self.rows.number.dtype)

        def joined(old: Array, fresh: Array, filler: Any) -> Array:
            place = places.reshape(-1, *[1] * jnp.ndim(fresh))
            old = jnp.where(new.anchored, jnp.roll(old, -1, 0), old)
            return jnp.where(place < new.newest, old, jnp.where(place == new.newest, fresh, filler))

        filler = row._replace(seen=jax.tree.map(jnp.zeros_like, row.seen))
        return new._replace(rows=jax.tree.map(joined, self.rows, row, filler)._replace(number=places))


def extended(system: System, window: Window, path: Trace, stream: Stream) -> Trace:
    """The previous path shifted to the current window, with the newest state drawn from the transition."""
    model, newest = FeynmanKac(system), window.newest
    kept = (path.states, path.transition, path.observation)
    kept = either(window.anchored, jax.tree.map(lambda leaf: jnp.roll(leaf, -1, 0), kept), kept)
    move = model.move(
        at(kept[0], newest - 1), window.rows.take(newest), fresh_noise(stream, model.normal_size("transition"))
    )
    states, transition, observation = (
        jax.tree.map(lambda leaf, value, place=place: leaf.at[place].set(value), old, new)
        for old, new, place in zip(kept, (move.particle, *move.draws), (newest, newest - 1, newest), strict=True)
    )
    return Trace(states, path.initial, transition, observation)


def statistics_by_row(found: Sufficient, params: Any, window: Window, trace: Trace) -> Array:
    """The statistics of each row, or 0 for the anchor's and for those yet to come."""
    rows, rest = window.rows, slice(1, None)
    first = found.of_move(params, None, at(trace.states, 0), rows.take(0), (trace.initial, at(trace.observation, 0)))
    others = jax.vmap(lambda *move: found.of_move(params, *move))(
        at(trace.states, slice(-1)),
        at(trace.states, rest),
        later(rows),
        (trace.transition, at(trace.observation, rest)),
    )
    counted = (rows.number >= window.anchored) & (rows.number <= window.newest)
    return jnp.where(counted[:, None], stacked(first, others), 0.0)
