"""Fixed-lag smoothing for Rao-Blackwellised particles (Murphy, 2013, section 3.6).

A particle's belief is  mean + factor u + diffuse d.  It also holds each quantity of its latest rows as an affine
function of (u, d), plus a remainder that no later row can see. That is the Kalman filter of the stacked states, at a
cost that is linear in the lag.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ssmppl.data.series import Row
from ssmppl.filters.loop import weighted_mean
from ssmppl.kernels.conditioning import Joint, diffuse_tolerance
from ssmppl.kernels.linalg import product
from ssmppl.kernels.resampling import effective_size
from ssmppl.lowering.gaussian import Belief
from ssmppl.lowering.gaussian_moments import from_sources
from ssmppl.lowering.marginalised import Draws, repeated_step
from ssmppl.lowering.system import State, System
from ssmppl.lowering.trees import at, stacked
from ssmppl.smoothers.history import History
from ssmppl.smoothers.trace import later


class _Held(NamedTuple):
    """Axes are (lag, quantity, ...)."""

    mean: Array
    factor: Array
    diffuse: Array
    remainder: Array


def _projected(mean: Array, matrix: Array, law: Joint, basis: Array, remainder: Any) -> _Held:
    """Of  mean + matrix (sources - their mean)."""
    spread = product(matrix, law.factor)
    factor = product(spread, basis)
    unseen = jnp.sum((spread - product(factor, basis.T)) ** 2, -1)
    return _Held(mean, factor, product(matrix, law.diffuse), remainder + unseen)


def lagged_moments(system: System, rows: Row, history: History, lag: int) -> tuple[State, State, Array]:
    """Means and variances at each row given `lag` more, and the effective number of particles behind them."""
    like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[2:]), {**history.derived, **history.particles.state})
    unravel = jax.vmap(ravel_pytree(like)[1])

    def advance(before: tuple[Belief, _Held] | None, row: Row, draws: Draws) -> tuple[Belief, _Held]:
        parent, step = before and before[0], repeated_step(system, row, draws)
        result = step(parent, keep_sources=True)
        assert result.sources is not None
        law, basis = result.sources

        def quantities(sources: Array) -> Array:
            state, derived = from_sources(step, parent, result.belief, sources)
            return ravel_pytree({name: value.astype(float) for name, value in {**derived, **state}.items()})[0]

        new = _projected(quantities(law.mean), jax.jacfwd(quantities)(law.mean), law, basis, 0.0)
        if before is None:
            return result.belief, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lag + 1, *leaf.shape)), new)
        old, (size, flat) = at(before[1], slice(-1)), before[0].diffuse.shape
        earlier = law.rows(jnp.r_[:size, len(law.mean) - flat : len(law.mean)])
        matrix = jnp.concatenate([old.factor, old.diffuse], -1)
        old = _projected(old.mean + product(matrix, earlier.mean), matrix, earlier, basis, old.remainder)
        return result.belief, stacked(new, old)

    def mixed(particles: tuple[Belief, _Held], weights: Array) -> tuple[Array, Array]:
        beliefs, held = particles
        floor = diffuse_tolerance(weights.dtype) * jnp.max(jnp.abs(beliefs.reference), initial=0.0)
        mean = weighted_mean(weights, held.mean)
        variance = weighted_mean(weights, held.remainder + jnp.sum(held.factor**2, -1) + (held.mean - mean) ** 2)
        return mean, jnp.where(jnp.any(jnp.abs(held.diffuse) > floor, (0, -1)), jnp.inf, variance)

    def onward(particles: Any, item: Any) -> tuple[Any, Any]:
        row, ancestors, draws, weights = item
        particles = jax.vmap(advance, (0, None, 0))(at(particles, ancestors), row, draws)
        return particles, mixed(particles, weights)

    first = jax.vmap(lambda draws: advance(None, rows.take(0), draws))(history.first_draws)
    rest = lax.scan(onward, first, (later(rows), history.ancestors, history.draws, history.weights[1:]))[1]
    ends = jnp.minimum(jnp.arange(rows.length) + lag, rows.length - 1)
    mean, variance = at(stacked(mixed(first, history.weights[0]), rest), (ends, ends - jnp.arange(rows.length)))
    return unravel(mean), unravel(variance), jax.vmap(effective_size)(history.weights[ends])
