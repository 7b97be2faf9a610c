"""Metropolis moves of many windows of rows at once.

One row between neighbouring windows is held fixed, and given those rows the windows are conditionally independent. Near
the current path x, a window's log density is approximated by  g's - s'Ps / 2  in the step s. The gradient g is exact,
and the curvature P is block tridiagonal, so all costs are linear in the rows. With P = L L' the proposal is

    L's = drift L^-1 g + scale e,        e standard normal.

Any P keeps the move exact, so long as it does not depend on x. It is therefore computed during warm-up only.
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
    """For each row: its log density given the row before, and the terms of either its gradient or its curvature."""

    log_density: Array
    transition: Array
    """The derivative of the log transition density with respect to the row's state."""
    observation: Array
    """The derivative of the log observation density with respect to the row's state."""
    parent: Array
    """The derivative of the log transition density with respect to the previous state."""
    cross: Any = None
    """For a curvature, the mixed derivative with respect to the two states."""


class WindowMove(NamedTuple):
    """One move of a group of elements, in windows of which the first begins `shift` rows before the series."""

    group: Any
    first: Any
    """Which of the group's elements are drawn at the first row. The others are given there."""
    shift: Any
    uses_data: Any
    """1 if the proposal takes account of the data, and otherwise 0."""
    uses_next_row: Any
    """1 if the proposal takes account of the transition to the next row, and otherwise 0."""


def _curvature(factors: Factors, vector: Array) -> Array:
    """The Gauss-Newton matrix of the Gaussian factors, plus the positive part of minus the Hessian of the others."""

    def parts(vector: Array) -> tuple[Array, Array]:
        found = [f for f in factors(vector).values() if f.value is not None]
        errors = [f.whitened(constant_scale=True)[0].ravel() for f in found if f.family.name in GAUSSIAN]
        others[:] = [jnp.sum(f.unchecked()) for f in found if f.family.name not in GAUSSIAN]
        return jnp.concatenate([jnp.zeros(0), *errors]), sum(others, jnp.zeros(()))

    others: list[Array] = []
    jacobian = jax.jacfwd(lambda vector: parts(vector)[0])(vector)
    curvature = linalg.product(jacobian.T, jacobian)
    if others:
        curvature += linalg.positive_part(jnp.nan_to_num(-jax.hessian(lambda vector: parts(vector)[1])(vector)))
    return curvature


class StateParts(NamedTuple):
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
        """Apply the derivative `of` to each row's transition, in both of its states jointly, and to its observation."""
        current, size = self.current, vectors.shape[1]

        def state(row: Any, vector: Array) -> State:
            return at(current.path.states, row) | self.parts(vector)

        def transition(row: Array, both: Array) -> Any:
            return of(
                lambda x: current.factors_at("transition", state(row, x[size:]), row, state(row - 1, x[:size])), both
            )

        def observation(row: Array, vector: Array) -> Any:
            return of(lambda x: current.factors_at("observation", state(row, x), row), vector)

        rows = jnp.arange(len(vectors))
        first = of(lambda x: current.factors_at("initial", state(0, x[size:]), 0), jnp.tile(vectors[0], 2))
        if len(rows) == 1:
            return jax.tree.map(lambda leaf: leaf[None], first), jax.vmap(observation)(rows, vectors)
        rest = jax.vmap(transition)(rows[1:], jnp.concatenate([vectors[:-1], vectors[1:]], axis=1))
        return stacked(first, rest), jax.vmap(observation)(rows, vectors)

    def gradients(self, vectors: Array) -> RowTerms:
        size = vectors.shape[1]
        transition, observation = self._derivatives(
            vectors, lambda factors, x: jax.value_and_grad(lambda x: total(factors(x)))(x)
        )
        return RowTerms(
            transition[0] + observation[0], transition[1][:, size:], observation[1], transition[1][:, :size]
        )

    def curvatures(self, vectors: Array) -> RowTerms:
        size = vectors.shape[1]
        both, seen = self._derivatives(vectors, _curvature)
        return RowTerms(jnp.zeros(len(seen)), both[:, size:, size:], seen, both[:, :size, :size], both[:, size:, :size])


def _combined(terms: RowTerms, stage: WindowMove) -> Array:
    """At each row, the derivative of those log densities that the stage's proposal uses."""
    following = jnp.concatenate([terms.parent[1:], jnp.zeros_like(terms.parent[:1])])
    return terms.transition + stage.uses_data * terms.observation + stage.uses_next_row * following


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], -1)


class Tiling(NamedTuple):
    """Windows of `length` rows in a series of `rows`. Arrays are shaped (row in the window, window, element)."""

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
        rows, valid = self._places(stage, curvatures.transition.shape[1])
        index = (rows[..., None, None], stage.group[:, None], stage.group)
        own, cross = (x.at[index].get(mode="clip") for x in (_combined(curvatures, stage), curvatures.cross))
        before = jnp.concatenate([jnp.zeros_like(valid[:1]), valid[:-1]])
        own = jnp.where(valid[..., None] & valid[..., None, :], own, 0.0)
        cross = jnp.where(valid[..., None] & before[..., None, :], cross, 0.0)
        # Where the log density has no curvature, steps start at a size of 1.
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
        gradients: Callable[[Array], RowTerms],
        start: tuple[Array, RowTerms],
        stage: WindowMove,
        factor: tuple[Array, Array],
        sizes: tuple[Array, Array],
        stream: Stream,
        greedy: Array,
    ) -> tuple[tuple[Array, RowTerms], Array, Array]:
        """The new vectors with their terms, each window's acceptance probability, and whether it has any rows.

        `sizes` are each window's drift and scale. While `greedy`, a move is also accepted if it raises the density.
        """
        vectors, old = start
        drift, scale = (size[:, None] for size in sizes)
        noise_stream, accept_stream = stream.split(2)
        rows, valid = self._places(stage, vectors.shape[1])

        def whitened(terms: RowTerms) -> Array:
            def one(earlier: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
                return (_times(item[0], item[2] - _times(item[1], earlier)),) * 2

            gradient = _combined(terms, stage).at[rows[..., None], stage.group].get(mode="clip")
            gradient = jnp.where(valid & jnp.isfinite(gradient), gradient, 0.0)
            return lax.scan(one, jnp.zeros_like(gradient[0]), (*factor, gradient))[1]

        def back(later: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
            step = _times(item[0].mT, item[2] - later)
            return _times(item[1].mT, step), step

        normals = jnp.where(valid, noise_stream.normal(valid.shape), 0.0)
        white = drift * whitened(old) + scale * normals
        steps = lax.scan(back, jnp.zeros_like(white[0]), (*factor, white), reverse=True)[1]
        trial = vectors.at[jnp.where(valid, rows[..., None], self.rows), stage.group].add(steps, mode="drop")
        new = gradients(trial)
        reverse_normals = (white + drift * whitened(new)) / scale
        # The transition density of a row that is held fixed depends on the window before it, so it counts there.
        owner = (jnp.arange(self.rows) + stage.shift) // (self.length + 1)
        gain = jnp.zeros(self.windows).at[owner].add(new.log_density - old.log_density)
        log_ratio = gain + jnp.sum(normals**2 - reverse_normals**2, (0, 2)) / 2
        accepted, acceptance = metropolis_test(log_ratio, accept_stream.uniform(log_ratio.shape))
        accepted |= gain > jnp.where(greedy, 0.0, jnp.finfo(gain.dtype).max)
        chosen = jax.tree.map(
            lambda a, b: jnp.where(accepted[owner].reshape(-1, *[1] * (a.ndim - 1)), a, b), (trial, new), start
        )
        return chosen, acceptance, valid.any((0, 2))
