"""The Kalman smoother and simulation smoother, with no matrix inverse.

The filter writes a row's state as  mean + factor u + diffuse d,  and its sources (the last row's u, this row's
noise, and d) as an affine function of a standard normal s, where u = basis' s. Later rows see s only through u, so

    s = basis u + (I - basis basis') e,     e standard normal,

carries a draw or a law of (u, d) back by one row. Singular noise and a diffuse start need no special case.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl.analyses.gaussian import partition
from ssmppl.data.series import Row
from ssmppl.kernels.conditioning import Joint, diffuse_tolerance
from ssmppl.kernels.linalg import compress, product
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.feynman_kac import drawn_values
from ssmppl.lowering.gaussian import Belief, GaussianStep, Sources
from ssmppl.lowering.gaussian_moments import outcomes_from_sources, source_moments
from ssmppl.lowering.marginalised import Draws, repeated_step
from ssmppl.lowering.simulator import stacked
from ssmppl.lowering.system import State, System, block_name, derived_at_row
from ssmppl.smoothers.trace import Trace, later


class _Kept(NamedTuple):
    row: Row
    draws: Draws | None
    before: Belief | None
    after: Belief
    sources: Sources


class Forward(NamedTuple):
    """A Kalman filter's record of the first row, and of the others."""

    system: System
    first: _Kept
    rest: _Kept
    last: Belief

    @staticmethod
    def over(system: System, rows: Row, first: Draws | None = None, rest: Draws | None = None) -> "Forward":
        """`first` and `rest` are one history of whatever is not integrated out."""

        def advance(before: Belief | None, item: tuple[Row, Draws | None]) -> tuple[Belief, Any]:
            result = _step(system, *item)(before, keep_sources=True)
            assert result.sources is not None
            return result.belief, _Kept(*item, before, result.belief, result.sources)

        belief, head = advance(None, (rows.take(0), first))
        belief, tail = lax.scan(advance, belief, (later(rows), rest))
        return Forward(system, head, tail, belief)

    def moments(self, stream: Stream) -> tuple[State, State]:
        """The means and variances given all rows. What the data leave undetermined has infinite variance."""
        size, flat = self.last.diffuse.shape

        def back(law: Joint, kept: _Kept) -> tuple[Joint, Any]:
            (mean, factor, diffuse), basis = kept.sources
            through = product(factor, basis)
            gain = jnp.concatenate([through, diffuse], axis=1)
            spread = jnp.concatenate([product(gain, law.factor), factor - product(through, basis.T)], axis=1)
            sources = Joint(mean + product(gain, law.mean), spread, product(gain, law.diffuse))
            step = _step(self.system, kept.row, kept.draws)
            found = source_moments(step, kept.before, kept.after, sources, stream.child(kept.row.number))
            if kept.before is None or not size + flat:
                return law, found
            earlier = Joint(*(_carried(part, size, flat) for part in sources))
            return earlier._replace(factor=compress(earlier.factor)[0]), found

        eye = jnp.eye(size + flat)
        law = Joint(jnp.zeros(size + flat), eye * (jnp.arange(size + flat) < size), eye[:, size:])
        law, rest = lax.scan(back, law, self.rest, reverse=True)
        return stacked(back(law, self.first)[1], rest)

    def _draw(self, stream: Stream, flat_values: Array) -> tuple[Trace, State]:
        graph, (size, flat) = self.system.graph, self.last.diffuse.shape

        def back(carried: Array, kept: _Kept) -> tuple[Array, Any]:
            law, basis = kept.sources
            fresh = stream.child(1).child(kept.row.number).normal((len(basis),))
            normals = fresh + product(basis, carried[:size] - product(basis.T, fresh))
            sources = law.mean + product(law.factor, normals) + product(law.diffuse, carried[size:])
            step = _step(self.system, kept.row, kept.draws)
            state, moved, seen = outcomes_from_sources(step, kept.before, kept.after, sources)
            every = (state, drawn_values(graph.observation, seen), derived_at_row(graph, moved.derived, seen.derived))
            return _carried(sources, size, flat), (every, drawn_values(graph.blocks[block_name(kept.before)], moved))

        end = jnp.concatenate([stream.child(0).normal((size,)), flat_values])
        carried, (rest, transition) = lax.scan(back, end, self.rest, reverse=True)
        first, initial = back(carried, self.first)[1]
        states, observation, derived = stacked(first, rest)
        return Trace(states, initial, transition, observation), {**derived, **states}

    def trace(self, stream: Stream) -> Trace:
        return self._draw(stream, jnp.zeros(self.last.diffuse.shape[1]))[0]

    def path(self, stream: Stream) -> State:
        """One draw of the states and derived quantities. NaN marks what the data leave undetermined."""
        flat = self.last.diffuse.shape[1]
        if not flat:
            return self._draw(stream, jnp.zeros(0))[1]
        direction = 1 + stream.child(2).uniform((flat,))
        path, slopes = jax.jvp(lambda d: self._draw(stream, d)[1], (jnp.zeros(flat),), (direction,))
        scale = jnp.max(jnp.abs(stacked(self.first.after, self.rest.after).reference), initial=0.0)
        return {
            name: jnp.where(jnp.abs(slopes[name]) > diffuse_tolerance(scale.dtype) * scale, jnp.nan, value)
            if jnp.issubdtype(value.dtype, jnp.floating)
            else value
            for name, value in path.items()
        }


def _step(system: System, row: Row, draws: Draws | None) -> GaussianStep:
    return GaussianStep(system, partition(system.graph), row) if draws is None else repeated_step(system, row, draws)


def _carried(sources: Array, size: int, flat: int) -> Array:
    """The last row's (u, d), which are the first and the last of a row's sources."""
    return jnp.concatenate([sources[:size], sources[len(sources) - flat :]])
