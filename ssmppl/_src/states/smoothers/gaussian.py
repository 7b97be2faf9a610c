"""The Kalman smoother and simulation smoother, with no matrix inverse.

The filter writes a row's state as  mean + factor u + diffuse d,  and its sources (the previous row's u, this row's
noise, and d) as an affine function of a standard normal s, where u = basis' s. Later rows depend on s only
through u, so

    s = basis u + (I - basis basis') e,     e standard normal,

carries a draw or a law of (u, d) back by one row. Singular noise and a diffuse start need no special case.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.numerics.conditioning import Joint
from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.linalg import compress, product, rotation, square_factor_of_any_width
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.conditional import Anchor
from ssmppl._src.lowering.feynman_kac import drawn_values
from ssmppl._src.lowering.gaussian import Belief, GaussianStep, Sources, proper
from ssmppl._src.lowering.gaussian_moments import outcomes_from_sources, source_moments
from ssmppl._src.lowering.marginalised import Draws, repeated_step
from ssmppl._src.lowering.system import State, System, block_name, derived_at_row
from ssmppl._src.lowering.trees import at, either, stacked
from ssmppl._src.lowering.undetermined import Undetermined, blanked, filtered_reach
from ssmppl._src.states.filters.kalman import Kalman
from ssmppl._src.states.filters.kalman_parallel import all_at_once
from ssmppl._src.states.smoothers.trace import Trace, appended, later


class _RowRecord(NamedTuple):
    row: Row
    draws: Draws | None
    before: Belief | None
    after: Belief
    sources: Sources


class ForwardPass(NamedTuple):
    """A Kalman filter's record of the first row, and of the others."""

    system: System
    first: _RowRecord
    rest: _RowRecord
    last: Belief
    parallel: bool = False
    """Whether the backward pass is an associative scan."""

    @staticmethod
    def over(
        system: System, rows: Row, first: Draws | None = None, rest: Draws | None = None, anchor: Anchor = None
    ) -> "ForwardPass":
        """`first` and `rest` are one history of whatever is not integrated out.

        If `anchor` says that the first state is known, the later rows are conditioned on that state, and the first
        row's draws are meaningless.
        """
        advance = functools.partial(_record_row, system)
        belief, head = advance(None, (rows.take(0), first))
        belief = belief if anchor is None else either(anchor[0], Belief.certain(anchor[1], belief), belief)
        belief, tail = lax.scan(advance, belief, (later(rows), rest))
        return ForwardPass(system, head, tail, belief)

    @staticmethod
    def of(method: Kalman, system: System, rows: Row) -> "ForwardPass":
        """The forward pass, run row by row or in parallel as this filter would run."""
        if not method.in_parallel(system.graph, rows):
            return ForwardPass.over(system, rows)
        belief, head = _record_row(system, None, (rows.take(0), None))
        beliefs, tail, trusted = all_at_once(
            system, belief, later(rows), lambda b, row: _record_row(system, b, (row, None))
        )
        # A row's own factor and the scan's differ by a rotation, and the next row's sources refer to the scan's.
        basis = jax.vmap(product)(tail.sources.basis, jax.vmap(rotation)(tail.after.factor, beliefs.factor))
        tail = tail._replace(after=beliefs, sources=tail.sources._replace(basis=basis))
        tail = lax.cond(
            trusted,
            lambda: tail,
            lambda: lax.scan(functools.partial(_record_row, system), belief, (later(rows), None))[1],
        )
        return ForwardPass(system, head, tail, at(tail.after, -1), parallel=True)

    def _backwards(self, back: Any, end: Any, carried: Any) -> tuple[Any, Any]:
        """`lax.scan` of `back` in reverse. In parallel, `carried()` computes beforehand the carry into each row."""
        if not self.parallel:
            return lax.scan(back, end, self.rest, reverse=True)
        earlier, outputs = jax.vmap(back)(carried(), self.rest)
        return at(earlier, 0), outputs

    def _composed(self, end: Joint, fresh: Any) -> Joint:
        """The law of u at each later row, from `end` at the last. `fresh(record)` is the law of that row's e."""
        size = len(end.mean)

        def link(record: _RowRecord) -> tuple[Array, Array, Array]:
            (mean, factor, _), basis, noise = record.sources.law.rows(slice(size)), record.sources.basis, fresh(record)
            gain = product(factor, basis)
            rest = factor - product(gain, basis.T)
            return gain, mean + product(rest, noise.mean), square_factor_of_any_width(product(rest, noise.factor))

        def join(late: tuple[Array, ...], early: tuple[Array, ...]) -> tuple[Array, ...]:
            gain, mean, factor = (product(early[0], part) for part in late)
            return gain, mean + early[1], square_factor_of_any_width(jnp.concatenate([factor, early[2]], axis=1))

        links = appended(jax.vmap(link)(at(self.rest, slice(1, None))), (0 * end.factor, end.mean, end.factor))
        _, means, factors = lax.associative_scan(jax.vmap(join), links, reverse=True)
        return jax.vmap(proper)(means, factors)

    def undetermined(self) -> Undetermined:
        """For each row, flags for the elements that are undetermined even given all the rows."""
        flat = self.last.loading.width
        if not flat:
            return Undetermined({}, {}, {})

        def back(free: Loading, record: _RowRecord) -> tuple[Loading, Undetermined]:
            left = record.sources.left.through(free)
            return left, filtered_reach(
                _step(self.system, record.row, record.draws), record.before, record.after, left
            ).flags

        free, rest = lax.scan(back, Loading.exact(jnp.eye(flat)), self.rest, reverse=True)
        return stacked(back(free, self.first)[1], rest)

    def moments(self, stream: Stream) -> tuple[State, State]:
        """The means and variances given all rows. What the data leave undetermined has infinite variance."""
        size, flat = self.last.diffuse.shape

        def back(law: Joint, record: _RowRecord) -> tuple[Joint, Any]:
            (mean, factor, diffuse), basis = record.sources
            through = product(factor, basis)
            gain = jnp.concatenate([through, diffuse.matrix], axis=1)
            wide_factor = jnp.concatenate([product(gain, law.factor), factor - product(through, basis.T)], axis=1)
            sources = proper(mean + product(gain, law.mean), wide_factor)
            step = _step(self.system, record.row, record.draws)
            found = source_moments(step, record.before, record.after, sources, stream.child(record.row.number))
            if record.before is None or not size + flat:
                return law, found
            mean, wide_factor = (_carried(part, size, flat) for part in (sources.mean, wide_factor))
            return proper(mean, compress(wide_factor)[0]), found

        law = proper(jnp.zeros(size + flat), jnp.eye(size + flat) * (jnp.arange(size + flat) < size))
        unit = jnp.eye(self.rest.sources.basis.shape[1])
        law, rest = self._backwards(back, law, lambda: self._composed(law, lambda _: proper(0 * unit[0], unit)))
        mean, variance = stacked(back(law, self.first)[1], rest)
        return mean, blanked(variance, self.undetermined().quantities, jnp.inf)

    def draw(self, stream: Stream) -> tuple[Trace, State]:
        """A trace and its quantities, in which whatever stays diffuse is left at its mean."""
        graph, (size, flat) = self.system.graph, self.last.diffuse.shape
        last_stream, backward_stream = stream.split(2)

        def drawn(record: _RowRecord) -> Joint:
            normals = backward_stream.child(record.row.number).normal((len(record.sources.basis),))
            return proper(normals, jnp.zeros((len(normals), 0)))

        def back(carried: Array, record: _RowRecord) -> tuple[Array, Any]:
            (law, basis), fresh = record.sources, drawn(record).mean
            normals = fresh + product(basis, carried[:size] - product(basis.T, fresh))
            sources = law.mean + product(law.factor, normals) + product(law.diffuse.matrix, carried[size:])
            step = _step(self.system, record.row, record.draws)
            state, moved, seen = outcomes_from_sources(step, record.before, record.after, sources)
            every = (state, drawn_values(graph.observation, seen), derived_at_row(graph, moved.derived, seen.derived))
            return _carried(sources, size, flat), (every, drawn_values(graph.blocks[block_name(record.before)], moved))

        end = jnp.concatenate([last_stream.normal((size,)), jnp.zeros(flat)])
        point = proper(end, jnp.zeros((size, size)))
        carried, (rest, transition) = self._backwards(back, end, lambda: self._composed(point, drawn).mean)
        first, initial = back(carried, self.first)[1]
        states, observation, derived = stacked(first, rest)
        return Trace(states, initial, transition, observation), {**derived, **states}

    def trace(self, stream: Stream) -> Trace:
        return self.draw(stream)[0]

    def path(self, stream: Stream) -> State:
        """One draw of the states and derived quantities. NaN marks what the data leave undetermined."""
        return blanked(self.draw(stream)[1], self.undetermined().quantities)


def _record_row(system: System, before: Belief | None, item: tuple[Row, Draws | None]) -> tuple[Belief, _RowRecord]:
    result = _step(system, *item)(before, keep_sources=True)
    assert result.sources is not None
    return result.belief, _RowRecord(*item, before, result.belief, result.sources)


def _step(system: System, row: Row, draws: Draws | None) -> GaussianStep:
    return GaussianStep(system, partition(system.graph), row) if draws is None else repeated_step(system, row, draws)


def _carried(sources: Array, size: int, flat: int) -> Array:
    """The previous row's (u, d), which are the first and the last of a row's sources."""
    return jnp.concatenate([sources[:size], sources[len(sources) - flat :]])
