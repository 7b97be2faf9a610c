"""Fixed-lag smoothing for Rao-Blackwellised particles (Murphy, 2013, section 3.6).

A particle's belief is  mean + factor u + diffuse d.  It also holds each quantity of its latest rows as an affine
function of (u, d), plus a remainder that is independent of all later rows. That is the Kalman filter of the stacked
states, at a cost that is linear in the lag.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.numerics.conditioning import Joint
from ssmppl._src.core.numerics.diffuse import Loading
from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.resampling import effective_size
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.gaussian_moments import from_sources
from ssmppl._src.lowering.marginalised import Draws, repeated_step
from ssmppl._src.lowering.system import State, System, place
from ssmppl._src.lowering.trees import at, stacked
from ssmppl._src.lowering.undetermined import Reach, filtered_reach
from ssmppl._src.states.filters.loop import weighted_mean
from ssmppl._src.states.smoothers.history import Genealogy
from ssmppl._src.states.smoothers.trace import later


class _LaggedQuantities(NamedTuple):
    """The quantities of a particle's latest rows, as affine functions of (u, d). Axes are (lag, quantity, ...)."""

    mean: Array
    factor: Array
    diffuse: Loading
    remainder: Array


def _projected(
    mean: Array, matrix: Array, law: Joint, basis: Array, diffuse: Loading, remainder: Any
) -> _LaggedQuantities:
    """Express  mean + matrix (sources - their mean)  as an affine function of (u, d), plus a remainder."""
    source_factor = product(matrix, law.factor)
    factor = product(source_factor, basis)
    residual_variance = jnp.sum((source_factor - product(factor, basis.T)) ** 2, -1)
    return _LaggedQuantities(
        mean, factor, diffuse._replace(matrix=product(matrix, law.diffuse.matrix)), remainder + residual_variance
    )


def _loading(graph: Graph, like: State, found: Reach) -> Loading:
    """The diffuse loading of all the quantities, in the order in which `like` is flattened."""

    def column(state: Array, derived: State) -> Array:
        zeros = jax.tree.map(jnp.zeros_like, like)
        return ravel_pytree(zeros | derived | place(graph, zeros, partition(graph).state, state))[0]

    parts = ((found.state[k], {name: own[k] for name, own in found.derived.items()}) for k in range(2))
    return Loading(*(jax.vmap(column, 1, 1)(*part) for part in parts))


def lagged_moments(system: System, rows: Row, history: Genealogy, lag: int) -> tuple[State, State, Array]:
    """Means and variances at each row given `lag` more rows, and the effective number of particles behind them."""
    like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[2:]), {**history.derived, **history.particles.state})
    unravel = jax.vmap(ravel_pytree(like)[1])

    def advance(
        before: tuple[Belief, _LaggedQuantities] | None, row: Row, draws: Draws
    ) -> tuple[Belief, _LaggedQuantities]:
        parent, step = before and before[0], repeated_step(system, row, draws)
        result = step(parent, keep_sources=True)
        assert result.sources is not None
        (law, basis), left = result.sources, result.sources.left

        def quantities(sources: Array) -> Array:
            state, derived = from_sources(step, parent, result.belief, sources)
            return ravel_pytree({name: value.astype(float) for name, value in {**derived, **state}.items()})[0]

        mean = quantities(law.mean)
        diffuse = Loading.exact(jnp.zeros((len(mean), 0)))
        if left.width:
            diffuse = _loading(system.graph, like, filtered_reach(step, parent, result.belief, left))
        new = _projected(mean, jax.jacfwd(quantities)(law.mean), law, basis, diffuse, 0.0)
        if before is None:
            return result.belief, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lag + 1, *leaf.shape)), new)
        old, (size, flat) = at(before[1], slice(-1)), before[0].diffuse.shape
        earlier = law.rows(jnp.r_[:size, len(law.mean) - flat : len(law.mean)])
        matrix = jnp.concatenate([old.factor, old.diffuse.matrix], -1)
        diffuse = jax.vmap(lambda own: own.through(left))(old.diffuse)
        old = _projected(old.mean + product(matrix, earlier.mean), matrix, earlier, basis, diffuse, old.remainder)
        return result.belief, stacked(new, old)

    def mixed(particles: tuple[Belief, _LaggedQuantities], weights: Array) -> tuple[Array, Array]:
        lagged = particles[1]
        mean = weighted_mean(weights, lagged.mean)
        variance = weighted_mean(weights, lagged.remainder + jnp.sum(lagged.factor**2, -1) + (lagged.mean - mean) ** 2)
        return mean, jnp.where(jnp.any(lagged.diffuse.undetermined(), 0), jnp.inf, variance)

    def onward(particles: Any, item: Any) -> tuple[Any, Any]:
        row, ancestors, draws, weights = item
        particles = jax.vmap(advance, (0, None, 0))(at(particles, ancestors), row, draws)
        return particles, mixed(particles, weights)

    first = jax.vmap(lambda draws: advance(None, rows.take(0), draws))(history.first_draws)
    rest = lax.scan(onward, first, (later(rows), history.ancestors, history.draws, history.weights[1:]))[1]
    ends = jnp.minimum(jnp.arange(rows.length) + lag, rows.length - 1)
    mean, variance = at(stacked(mixed(first, history.weights[0]), rest), (ends, ends - jnp.arange(rows.length)))
    return unravel(mean), unravel(variance), jax.vmap(effective_size)(history.weights[ends])
