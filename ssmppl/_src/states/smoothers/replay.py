"""Backward sampling for a transition with no density (Lindsten, Jordan and Schön, 2014, section 6).

The draws of a path do have a density. So a path can be cut before a row and its later draws attached to particle j,
with probability proportional to  W_j p(later draws, later data | particle j).  Computing that replays the rest of the
series, so it is done at a fixed number of rows, which keeps the cost linear in the length of the series.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.resampling import multinomial, normalise
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.system import State, finite_or_impossible
from ssmppl._src.lowering.trees import at, either, stacked
from ssmppl._src.states.smoothers.history import Genealogy
from ssmppl._src.states.smoothers.trace import Trace, later

_LAST_PARTICLE, _CUT_OFFSET, _ANCESTORS, _INTEGRATED_STATE = range(4)


def _redraw_lineage(
    model: FeynmanKac, rows: Row, history: Genealogy, lineage: Array, cut: Array, stream: Stream
) -> Array:
    """Draw the lineage before row `cut` anew."""

    def forward(t: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        row, draws = rows.take(t), at(history.draws, (t - 1, lineage[t]))
        replay = jax.vmap(lambda parent: model.replay(model.system, parent, row, draws, hold=False))
        particles, log_densities = replay(carry[0])
        return particles, carry[1] + log_densities

    start = at((history.particles, history.log_weights), cut - 1)
    log_weights = lax.fori_loop(cut, rows.length, forward, start)[1]
    probabilities, total = normalise(finite_or_impossible(log_weights))
    chosen = jnp.where(total > -jnp.inf, multinomial(probabilities, stream, 1)[0], lineage[cut - 1])

    def back(k: Array, lineage: Array) -> Array:
        t = cut - 1 - k
        return lineage.at[t - 1].set(history.ancestors[t - 1, lineage[t]])

    return lax.fori_loop(0, cut - 1, back, lineage.at[cut - 1].set(chosen))


def sample_by_replay(model: FeynmanKac, rows: Row, history: Genealogy, stream: Stream, cuts: int) -> Trace:
    """One trace, cut at `cuts` evenly spaced rows whose offset is random."""
    system, gaps = model.system, rows.length - 1
    lineage = history.lineage(history.last_indices(stream.child(_LAST_PARTICLE), 1)[0])
    cuts = min(cuts, gaps)
    if not cuts:
        return history.trace(system, rows, lineage, stream.child(_INTEGRATED_STATE))
    places = (
        jnp.arange(cuts)[::-1] * gaps + (stream.child(_CUT_OFFSET).uniform() * gaps).astype(int) % gaps
    ) // cuts + 1
    lineage = lax.fori_loop(
        0,
        cuts,
        lambda k, current: _redraw_lineage(model, rows, history, current, places[k], stream.child(_ANCESTORS).child(k)),
        lineage,
    )
    trace = history.trace(system, rows, lineage, stream.child(_INTEGRATED_STATE))
    if history.marginalised:
        return trace

    def advance(parent: State, item: Any) -> tuple[State, State]:
        row, values, stored, changed = item
        state = either(changed, system.execute(system.graph.transition, parent, row, given=values).state, stored)
        return state, state

    changed = jnp.cumsum(history.ancestors[jnp.arange(gaps), lineage[1:]] != lineage[:-1]) > 0
    first, items = at(trace.states, 0), (later(rows), trace.transition, at(trace.states, slice(1, None)), changed)
    return trace._replace(states=stacked(first, lax.scan(advance, first, items)[1]))
