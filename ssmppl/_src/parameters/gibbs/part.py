"""Conditional SMC on a part of the state, given the rest of it at every row.

The part is proposed from its law given the previous state and the rest. The weight is then  p(y | x) p(rest | parent),
since the transition of the rest depends on the part's previous value. Murphy (2013, section 6.4) prints the part's own
transition density in that place.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.conditioning import condition, stack
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.resampling import multinomial
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args, Family
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.gaussian import proper
from ssmppl._src.lowering.system import Noise, State, block_name
from ssmppl._src.lowering.trees import at, stacked
from ssmppl._src.parameters.gibbs.current import Current
from ssmppl._src.parameters.gibbs.factors import Factor, total
from ssmppl._src.parameters.gibbs.layout import layout
from ssmppl._src.parameters.gibbs.rows import redrawn_factors, row_factors
from ssmppl._src.states.filters.loop import LoopSettings
from ssmppl._src.states.smoothers.history import record
from ssmppl._src.states.smoothers.trace import appended

_NORMALS, _OTHER_NOISE = range(2)
"""The children of a draw's stream."""
_FILTER, _LAST_INDEX, _BACKWARD = range(3)
"""The children of the stream of one conditional SMC update."""


def _given_rest(mean: Array, factor: Array, value: Array, rest: Array, normals: Array) -> Array:
    law = proper(mean, factor)
    law = condition(stack(law, law), value, rest)[0]
    return law.mean + product(law.factor, normals)


def _drawn(family: Family, args: Args, value: Array, free: Array, stream: Stream) -> Array:
    normals = stream.child(_NORMALS).normal(value.shape) if family.uses_normals else None
    if family.name == "MultivariateNormal":
        return jnp.vectorize(_given_rest, signature="(n),(n,n),(n),(n),(n)->(n)")(*args, value, ~free, normals)
    return family.draw(args, normals, stream.child(_OTHER_NOISE)).astype(value.dtype)


class Part(FeynmanKac):
    """The Feynman-Kac model of the part. Particle 0 is the reference path.

    At each row, the reference is (state, (the transition's draws, their noise scales), the observation's draws).
    """

    first: Any
    free: Array
    """Which elements of the flattened state are in the part."""
    drawing: frozenset[tuple[str, str]] = eqx.field(static=True)
    """The draws and clusters that have an element in any of the groups, by block and name."""

    def normal_size(self, block: str) -> int:
        return 0

    def move(self, particle: State | None, row: Row, noise: Noise) -> Propagated:
        block, found, fresh = block_name(particle), layout(self.system.graph), noise.stream.lane != 0
        reference, (values, scales), seen = self.first if particle is None else row.guide
        free = {n: self.free[p] & (p >= 0) for n, p in found.places[block].items() if (block, n) in self.drawing}

        def redraw(name: str, family: Family, args: Args, value: Array) -> Array:
            if name not in free:
                return value
            drawn = _drawn(family, args, value, free[name], noise.stream.child(list(free).index(name)))
            return jnp.where(fresh & free[name], drawn, value)

        factors, made = redrawn_factors(self.system, block, particle, row, values, reference, scales, redraw)
        for name, own in free.items():
            whole = factors[block, name]
            factors[block, name] = Factor(whole.site, whole.family, whole.args, whole.value, ~own)
        state = {n: jnp.where(fresh & self.free[found.parts[n]], made[n], old) for n, old in reference.items()}
        observed = row_factors(self.system, "observation", state, row, seen)[0]
        return Propagated(state, total(factors) + total(observed), (), {}, {}, {})


def redrawn_part(
    current: Current, free: Array, drawing: frozenset[tuple[str, str]], particles: int, backward: bool, stream: Stream
) -> State:
    """The states at all rows, with the elements marked `free` drawn again."""
    path, rows = current.path, current.rows
    scales = jax.vmap(current.spreads)(jnp.arange(1, rows.length)) if rows.length > 1 else None
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), (path.transition, scales))
    guide = (path.states, stacked(blank, (path.transition, scales)), path.observation)
    model = Part(current.system, (at(path.states, 0), (path.initial, None), at(path.observation, 0)), free, drawing)
    # Without backward sampling, every resampling leaves fewer distinct ancestors at the early rows, so it is put off
    # while the weights allow.
    settings = LoopSettings(particles, 1.0 if backward else 0.5, lambda w, own, *_: multinomial(w, own).at[0].set(0))
    history = record(model, settings, rows._replace(guide=guide), stream.child(_FILTER))
    last = history.last_indices(stream.child(_LAST_INDEX), 1)[0]

    def back(state: State, item: Any) -> tuple[State, State]:
        row, parents, log_weights, scales = item
        log_weights += jax.vmap(lambda parent: current.log_transition(parent, state, row, scales))(parents)
        return (at(parents, stream.child(_BACKWARD).child(row).categorical(log_weights)),) * 2

    if not backward or rows.length == 1:
        return at(history.particles, (jnp.arange(rows.length), history.lineage(last)))
    end, earlier = at(history.particles, (-1, last)), at((history.particles, history.log_weights), slice(-1))
    return appended(lax.scan(back, end, (jnp.arange(1, rows.length), *earlier, scales), reverse=True)[1], end)
