"""Metropolis moves of many windows of rows at once. One row stands still between neighbours, which parts them.

Near the present path x, a window's log density is taken for  g's - s'Ps / 2  in the step s. The slope g is exact, and
the curvature P is block tridiagonal, so all costs are linear in the rows. With P = L L' the proposal is

    L's = pull L^-1 g + spread e,        e standard normal.

Any P keeps the move exact, so long as it does not depend on x. It is therefore worked out during warm-up only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.numerics import linalg
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.system import State
from ssmppl._src.lowering.trees import at, stacked
from ssmppl._src.parameters.gibbs.current import Current
from ssmppl._src.parameters.gibbs.factors import Factor, Key, total
from ssmppl._src.parameters.gibbs.proofs import GAUSSIAN

Factors = Callable[[Array], dict[Key, Factor]]


class RowTerms(NamedTuple):
    """By row: its log density given the row before, and the parts of one of its derivatives."""

    log_density: Array
    moved: Array
    seen: Array
    """Of the law of the row's state and of that of its data, in that state."""
    parent: Array
    """Of the law of the row's state, in the state before. For a curvature, `cross` is in one and the other."""
    cross: Any = None


class WindowMove(NamedTuple):
    """One move of a group of elements, in windows of which the first begins `shift` rows before the series."""

    group: Any
    first: Any
    """Which of the group's elements are drawn at the first row. The others are given there."""
    shift: Any
    seen: Any
    onward: Any
    """1 if the proposal heeds the data, and the next row's law; otherwise 0."""


def _curvature(factors: Factors, vector: Array) -> Array:
    """Gauss-Newton for a Gaussian law. For another, the part of the Hessian that bends downwards."""

    def parts(vector: Array) -> tuple[Array, Array]:
        found = [f for f in factors(vector).values() if f.value is not None]
        errors = [f.whitened(steady=True)[0].ravel() for f in found if f.family.name in GAUSSIAN]
        others[:] = [jnp.sum(f.unchecked()) for f in found if f.family.name not in GAUSSIAN]
        return jnp.concatenate([jnp.zeros(0), *errors]), sum(others, jnp.zeros(()))

    others: list[Array] = []
    slopes = jax.jacfwd(lambda vector: parts(vector)[0])(vector)
    curvature = linalg.product(slopes.T, slopes)
    if others:
        curvature += linalg.positive_part(jnp.nan_to_num(-jax.hessian(lambda vector: parts(vector)[1])(vector)))
    return curvature


class Named(NamedTuple):
    """Some parts of the state, as one vector at each row."""

    current: Current
    names: tuple[str, ...]

    @property
    def vectors(self) -> Array:
        return jnp.concatenate([self.current[n].reshape(self.current.rows.length, -1) for n in self.names], axis=1)

    def parts(self, vectors: Array) -> State:
        types = [self.current.graph.state[name] for name in self.names]
        pieces = jnp.split(vectors, np.cumsum([var.size for var in types])[:-1], axis=-1)
        return {n: x.reshape(x.shape[:-1] + var.shape) for n, x, var in zip(self.names, pieces, types, strict=True)}

    def _derivatives(self, vectors: Array, of: Callable[[Factors, Array], Any]) -> tuple[Any, Any]:
        """`of` each row's state given the one before, in both together, and of its data."""
        current, size = self.current, vectors.shape[1]

        def state(row: Any, vector: Array) -> State:
            return at(current.path.states, row) | self.parts(vector)

        def moved(row: Array, both: Array) -> Any:
            return of(
                lambda x: current.factors_at("transition", state(row, x[size:]), row, state(row - 1, x[:size])), both
            )

        def seen(row: Array, vector: Array) -> Any:
            return of(lambda x: current.factors_at("observation", state(row, x), row), vector)

        rows = jnp.arange(len(vectors))
        first = of(lambda x: current.factors_at("initial", state(0, x[size:]), 0), jnp.tile(vectors[0], 2))
        if len(rows) == 1:
            return jax.tree.map(lambda leaf: leaf[None], first), jax.vmap(seen)(rows, vectors)
        rest = jax.vmap(moved)(rows[1:], jnp.concatenate([vectors[:-1], vectors[1:]], axis=1))
        return stacked(first, rest), jax.vmap(seen)(rows, vectors)

    def slopes(self, vectors: Array) -> RowTerms:
        size = vectors.shape[1]
        moved, seen = self._derivatives(vectors, lambda factors, x: jax.value_and_grad(lambda x: total(factors(x)))(x))
        return RowTerms(moved[0] + seen[0], moved[1][:, size:], seen[1], moved[1][:, :size])

    def curvatures(self, vectors: Array) -> RowTerms:
        size, (both, seen) = vectors.shape[1], self._derivatives(vectors, _curvature)
        return RowTerms(jnp.zeros(len(seen)), both[:, size:, size:], seen, both[:, :size, :size], both[:, size:, :size])


def _combined(terms: RowTerms, stage: WindowMove) -> Array:
    """At each row, the derivative of those laws that the stage heeds."""
    following = jnp.concatenate([terms.parent[1:], jnp.zeros_like(terms.parent[:1])])
    return terms.moved + stage.seen * terms.seen + stage.onward * following


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], -1)


class Tiling(NamedTuple):
    """Windows of `length` among `rows`. Arrays over them are shaped (row in the window, window, element)."""

    length: int
    rows: int

    @property
    def windows(self) -> int:
        return (self.rows + self.length) // (self.length + 1) + 1

    def _places(self, stage: WindowMove, size: int) -> tuple[Array, Array]:
        """The row of each slot, and whether the slot holds an element of the path."""
        rows = jnp.arange(self.length)[:, None] + (self.length + 1) * jnp.arange(self.windows) - stage.shift
        inside = (rows[..., None] >= jnp.where(stage.first, 0, 1)) & (rows[..., None] < self.rows)
        return rows, inside & (stage.group < size)

    def factor(self, curvatures: RowTerms, stage: WindowMove) -> tuple[Array, Array]:
        """The inverses of L's diagonal blocks, and the blocks below them."""
        rows, real = self._places(stage, curvatures.moved.shape[1])
        index = (rows[..., None, None], stage.group[:, None], stage.group)
        own, cross = (x.at[index].get(mode="clip") for x in (_combined(curvatures, stage), curvatures.cross))
        before = jnp.concatenate([jnp.zeros_like(real[:1]), real[:-1]])
        own = jnp.where(real[..., None] & real[..., None, :], own, 0.0)
        cross = jnp.where(real[..., None] & before[..., None, :], cross, 0.0)
        # Where nothing bends the density, steps start at a size of 1.
        diagonal, eye = jnp.diagonal(own, 0, -2, -1), jnp.eye(len(stage.group))
        own += jnp.where(diagonal > 0, diagonal * jnp.finfo(own.dtype).eps ** 0.7, 1.0)[..., None] * eye

        def block(inverse: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            below = linalg.product(blocks[1], inverse.T)
            inverse = linalg.solve_lower(linalg.cholesky(blocks[0] - linalg.product(below, below.T), True), eye)
            return inverse, (inverse, below)

        found = lax.map(lambda blocks: lax.scan(block, eye, blocks)[1], (own.swapaxes(0, 1), cross.swapaxes(0, 1)))
        return found[0].swapaxes(0, 1), found[1].swapaxes(0, 1)

    def move(
        self,
        slopes: Callable[[Array], RowTerms],
        start: tuple[Array, RowTerms],
        stage: WindowMove,
        factor: tuple[Array, Array],
        sizes: tuple[Array, Array],
        stream: Stream,
        greedy: Array,
    ) -> tuple[tuple[Array, RowTerms], Array, Array]:
        """The vectors with their terms, each window's chance of acceptance, and whether it has any rows.

        `sizes` are each window's pull and spread. While `greedy`, a move is also taken if it raises the density.
        """
        (vectors, old), (pull, spread) = start, (size[:, None] for size in sizes)
        rows, real = self._places(stage, vectors.shape[1])

        def whitened(terms: RowTerms) -> Array:
            def one(earlier: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
                return (_times(item[0], item[2] - _times(item[1], earlier)),) * 2

            slope = _combined(terms, stage).at[rows[..., None], stage.group].get(mode="clip")
            slope = jnp.where(real & jnp.isfinite(slope), slope, 0.0)
            return lax.scan(one, jnp.zeros_like(slope[0]), (*factor, slope))[1]

        def back(later: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
            step = _times(item[0].mT, item[2] - later)
            return _times(item[1].mT, step), step

        normals = jnp.where(real, stream.child(0).normal(real.shape), 0.0)
        white = pull * whitened(old) + spread * normals
        steps = lax.scan(back, jnp.zeros_like(white[0]), (*factor, white), reverse=True)[1]
        trial = vectors.at[jnp.where(real, rows[..., None], self.rows), stage.group].add(steps, mode="drop")
        new = slopes(trial)
        returning = (white + pull * whitened(new)) / spread
        # The law of a row that stands still is changed by the window before it.
        owner = (jnp.arange(self.rows) + stage.shift) // (self.length + 1)
        gain = jnp.zeros(self.windows).at[owner].add(new.log_density - old.log_density)
        log_ratio = gain + jnp.sum(normals**2 - returning**2, (0, 2)) / 2
        take, chance = metropolis_test(log_ratio, stream.child(1).uniform(log_ratio.shape))
        take |= gain > jnp.where(greedy, 0.0, jnp.finfo(gain.dtype).max)
        chosen = jax.tree.map(
            lambda a, b: jnp.where(take[owner].reshape(-1, *[1] * (a.ndim - 1)), a, b), (trial, new), start
        )
        return chosen, chance, real.any((0, 2))
