"""Whole paths drawn from the Laplace approximation, and weighted exactly (Durbin and Koopman, 1997).

Any plan gives an unbiased likelihood. `estimate` and `ImportanceModel` compute the same weights from the same random
numbers: the first for speed, and the second for the common particle loop, from which smoothers and scores work.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.linalg import solve_upper
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.feynman_kac import FeynmanKac, Propagated
from ssmppl._src.lowering.laplace import Passes, PathPlan, Policy, deviation
from ssmppl._src.lowering.noise_path import log_observed, transited
from ssmppl._src.lowering.system import Noise, State, System, block_name, finite_or_impossible, normal_size
from ssmppl._src.lowering.trees import at

GROUP = 8
"""Paths are drawn in groups of this many, whose second half has the normals of the first with their signs changed."""
_SIGNS = 1.0, -1.0


def _half_group(seed: Array, size: int, group: Any, lanes: bool = False) -> Array:
    """Normals shaped (size, half a group), before any axis of lanes."""

    def one(number: Array) -> Array:
        def of(seed: Array) -> Array:
            return Stream(seed, number).normal()

        return jax.vmap(of, -1)(seed) if lanes else of(seed)

    count = size * GROUP // 2
    found = jax.vmap(one)(jnp.asarray(group).astype(jnp.uint32) * count + jnp.arange(count, dtype=jnp.uint32))
    return found.reshape(size, GROUP // 2, *found.shape[1:])


def paired_normals(stream: Stream, shape: tuple[int, int], row: Row) -> Array:
    """The normals of every path at one row, as the particle loop takes them."""
    (size, count), groups = shape, -(-shape[1] // GROUP)
    halves = jax.vmap(lambda group: _half_group(stream.seed, size, group), out_axes=1)(jnp.arange(groups))
    return jnp.concatenate([sign * halves for sign in _SIGNS], -1).reshape(size, groups * GROUP)[:, :count]


class _Guide(NamedTuple):
    on_path: State | None
    noise: Array
    policy: Policy

    def drawn(self, graph: Graph, before: State | None, normals: Array) -> tuple[Array, Array]:
        """A row's noise, and the log of its prior density over the policy's, without the determinant."""
        mean = self.policy.mean(self.noise, deviation(graph, before, self.on_path))
        noise = mean + solve_upper(self.policy.factor.T, normals)
        return noise, jnp.sum(normals**2 - noise**2) / 2


def _one_path(system: System, before: State | None, normals: Array, guide: _Guide, row: Row) -> tuple[State, Array]:
    noise, log_ratio = guide.drawn(system.graph, before, normals)
    moved = transited(system, before, row, noise)
    return moved.state, log_ratio + moved.penalty + log_observed(system, moved.state, row, noise)


def estimate(passes: Passes, plan: PathPlan, seeds: Array, particles: Any) -> Array:
    """The log of the mean weight of so many paths, which may be a traced number.

    `seeds` has the seed of each row's normals, with the rows first and the lanes last.
    """
    (states, noises), policies, lanes = plan.path, plan.policies, passes.lanes

    def advance(before: State | None, half: Array, guide: _Guide, row: Row) -> tuple[State, Array]:
        """The paths are the first axis of the state."""
        signed = jnp.array(_SIGNS).reshape(2, *[1] * half.ndim) * jnp.swapaxes(half, 0, 1)
        normals = signed.reshape(GROUP, len(half), *lanes)
        return jax.vmap(passes.each(_one_path), (0, 0, None, None))(before, normals, guide, row)

    def one(carry: tuple[State, Array], on_path: State, _: State, own: Any, row: Row) -> tuple[Any, None]:
        state, log_weights = advance(carry[0], own[0], _Guide(on_path, *own[1:]), row)
        return (state, carry[1] + log_weights), None

    def add(group: Array, total: Array) -> Array:
        first = _half_group(seeds[0], len(noises.first), group, bool(lanes))
        later = jax.vmap(lambda seed: _half_group(seed, noises.later.shape[1], group, bool(lanes)))(seeds[1:])
        carry = advance(None, first, _Guide(None, noises.first, policies.first), passes.rows.take(0))
        log_weights = passes.scan(one, carry, states, (later, noises.later, policies.later))[0][1]
        wanted = (group * GROUP + jnp.arange(GROUP) < particles).reshape(GROUP, *[1] * len(lanes))
        log_weights = jnp.where(wanted, finite_or_impossible(log_weights), -jnp.inf)
        return jnp.logaddexp(total, jax.nn.logsumexp(log_weights, 0))

    total = lax.fori_loop(0, (particles + GROUP - 1) // GROUP, add, jnp.full(lanes, -jnp.inf, float))
    return total - plan.half_log_determinant - jnp.log(particles)


class ImportanceModel(FeynmanKac):
    first: _Guide

    def move(self, particle: State | None, row: Row, noise: Noise) -> Propagated:
        graph, block, guide = self.system.graph, block_name(particle), self.first if particle is None else row.guide
        normals, log_ratio = guide.drawn(graph, particle, noise.normals)
        own, rest = noise._replace(normals=normals).split(normal_size(graph.blocks[block]))
        moved = self.system.execute(graph.blocks[block], particle, row, own)
        return self.observe(block, moved, row, rest, log_ratio - jnp.sum(jnp.log(jnp.diagonal(guide.policy.factor))))


def guided_rows(system: System, rows: Row, plan: PathPlan) -> tuple[ImportanceModel, Row]:
    (states, noises), policies = plan
    later = _Guide(at(states, slice(-1)), noises.later, policies.later)
    guide = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros((1, *x.shape[1:]), x.dtype), x]), later)
    return ImportanceModel(system, _Guide(None, noises.first, policies.first)), rows._replace(guide=guide)
