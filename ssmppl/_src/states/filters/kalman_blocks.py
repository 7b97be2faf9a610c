"""The Kalman likelihood a block of rows at a time, for time-invariant system matrices.

A block's observations and its last state are one affine function of the state before it and of its noise, with matrices
that are computed once. So a block costs one Cholesky factorisation and one QR, where its rows would cost a QR each. A
block that this would not give to nearly full precision is filtered row by row instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.numerics.linalg import (
    CHOICE,
    in_forward_basis,
    known_cholesky,
    product,
    recomputed,
    square_factor_of_any_width,
    trial_cholesky,
)
from ssmppl._src.data.series import Row
from ssmppl._src.lowering.affine import Matrices, all_random, is_time_invariant, matrices, offsets, state_at
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.system import System, flatten
from ssmppl._src.states.filters.base import scan_blocks

_BLOCK_OBSERVATIONS = 24
"""The most observed values in one block. With more, the Cholesky factorisation costs more than it saves."""
Carry = tuple[Belief, Array]
_triangular_solve = functools.partial(lax.linalg.triangular_solve, lower=True)


def block_length(system: System, rows: Row) -> int | None:
    """How many rows to take at once, or None where that does not apply or would save no time."""
    graph, part = system.graph, partition(system.graph)
    if not all_random(graph):
        return None
    length = _BLOCK_OBSERVATIONS // sum(graph.observed[name].size for name in part.observed)
    worthwhile = length >= 3 and rows.length > 3 * length
    return length if worthwhile and is_time_invariant(functools.partial(matrices, system), rows) else None


class _BlockMatrices(NamedTuple):
    """(the block's observations, its last state) = start x + drifts (each row's drift) + noise e."""

    start: Array
    drifts: Array
    noise: Array

    @staticmethod
    def of(row: Matrices, length: int) -> "_BlockMatrices":
        size, count = len(row.moves), len(row.reads)
        whole, powers = lax.scan(lambda power, _: (product(row.moves, power), power), jnp.eye(size), length=length)
        seen = jnp.einsum("pn,knm->kpm", row.reads, powers, precision="highest")
        lags = np.subtract.outer(np.arange(length), np.arange(length))

        def response(seen: Array, last: Array) -> Array:
            """The block's response to an input at each row, from the impulse response at each lag."""
            lagged = jnp.where((lags >= 0)[..., None, None], seen[np.maximum(lags, 0)], 0.0)
            above = lagged.transpose(0, 2, 1, 3).reshape(length * count, -1)
            return jnp.concatenate([above, last[::-1].transpose(1, 0, 2).reshape(size, -1)])

        shocks = response(*(jnp.matmul(part, row.noise, precision="highest") for part in (seen, powers)))
        errors = jnp.pad(jnp.kron(jnp.eye(length), row.error), ((0, size), (0, 0)))
        start = jnp.concatenate([product(seen.reshape(-1, size), row.moves), whole])
        return _BlockMatrices(
            start, response(seen, powers), square_factor_of_any_width(jnp.concatenate([shocks, errors], axis=1))
        )


def in_blocks(system: System, rows: Row, length: int, step: Callable[[Any, Row], tuple[Carry, None]]) -> Array:
    """The log-likelihood. `step` is the ordinary Kalman step for one row."""
    graph, second = system.graph, rows.take(1)
    row_matrices = matrices(system, second)
    finite = jnp.isfinite(sum(map(jnp.sum, row_matrices)))
    whole = _BlockMatrices.of(jax.tree.map(lambda matrix: jnp.where(finite, matrix, 0.0), row_matrices), length)
    count = len(whole.start) - len(row_matrices.moves)
    from_noise = product(whole.noise, whole.noise[:count].T)
    from_drift = None
    if is_time_invariant(lambda row: offsets(system, row).drift, rows):
        from_drift = product(whole.drifts, jnp.tile(offsets(system, second).drift, length))

    @functools.partial(recomputed, kept=(CHOICE,))
    def row_by_row(carry: Carry, block: Row) -> Carry:
        def one(carry: Carry, row: Row) -> tuple[Carry, None]:
            return lax.cond(row.live, lambda: step(carry, row)[0], lambda: carry), None

        belief, total = lax.scan(one, carry, block)[0]
        sizes = jnp.linalg.norm(lax.stop_gradient(whole.noise[count:]), axis=1)
        return belief._replace(factor=in_forward_basis(belief.factor, sizes)), total

    def advance(carry: Carry, block: Row) -> Carry:
        belief, so_far = carry
        found = jax.vmap(lambda row: offsets(system, row))(block)
        # Rows that pad the last block count as missing, and nothing reads the state after them.
        seen, others = (
            (found.seen & block.live[:, None]).ravel(),
            jnp.sum(jnp.where(block.live, found.log_density, 0.0)),
        )
        inherited = product(whole.start, belief.factor)
        with_observations = jnp.where(seen, product(inherited, inherited[:count].T) + from_noise, 0.0)
        covariance = jnp.where(seen[:, None], with_observations[:count], jnp.eye(count))
        found_factor, usable = trial_cholesky(covariance)
        usable &= finite & jnp.isfinite(others)
        usable &= ~jnp.any(belief.undetermined()) if belief.diffuse.size else True
        usable &= jnp.all(block.reads["dt"] == second.reads["dt"]) if "dt" in block.reads else True

        def at_once() -> Carry:
            mean = product(whole.start, flatten(graph, belief.state))
            mean += product(whole.drifts, found.drift.ravel()) if from_drift is None else from_drift
            lower = known_cholesky(covariance, found_factor)
            error = jnp.where(seen, found.target.ravel() - mean[:count], 0.0)
            solved = _triangular_solve(
                lower, jnp.concatenate([with_observations[count:], error[None]]), transpose_a=True
            )
            gain, whitened = _triangular_solve(lower, solved[:-1]), solved[-1]
            factor = jnp.concatenate([inherited, whole.noise], axis=1)
            after = Belief(
                state_at(graph, mean[count:] + product(gain, error)),
                square_factor_of_any_width(factor[count:] - product(gain, factor[:count])),
                jnp.zeros_like(belief.diffuse),
                jnp.zeros_like(belief.reference),
            )
            terms = 0.5 * (whitened * whitened + seen * math.log(2 * math.pi)) + jnp.log(jnp.diagonal(lower))
            return after, so_far + others - jnp.sum(terms)

        return lax.cond(usable, at_once, lambda: row_by_row(carry, block))

    total = scan_blocks(advance, step(None, rows.take(0))[0], rows, length)[1]
    return jnp.where(jnp.isnan(total), -jnp.inf, total)
