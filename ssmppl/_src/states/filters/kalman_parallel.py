"""The Kalman filter in O(log T) stages (Särkkä and García-Fernández, 2021), in square-root form.

A segment of consecutive rows is summarised by the law of its last state given its data and the state x before it,

    x' = moves x + mean + factor u,

and by the likelihood of x given its data, written as pseudo-observations with unit noise:

    evidence (x, -1) ~ Normal(0, I).

Joining two segments is associative, so a scan gives every filtered law. The ordinary step is then run for all rows at
once, each from the law at the row before. That gives the results, and checks the scan.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.densities import diffuse_site
from ssmppl._src.core.numerics.linalg import cholesky, product, solve_lower, square_factor_of_any_width, trial_cholesky
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.affine import all_random, matrices, offsets, state_at
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.system import System, flatten
from ssmppl._src.lowering.trees import at


class _SegmentSummary(NamedTuple):
    moves: Array
    mean: Array
    factor: Array
    evidence: Array


def parallel_refusal(graph: Graph) -> str | None:
    if site := diffuse_site(graph):
        return f"{site} is diffuse, which only the row-by-row filter handles"
    return None if all_random(graph) else "a part of the state is not random, so it must be followed row by row"


def _condition_on(
    law: _SegmentSummary, reads: Array, error: Array, target: Array, seen: Array
) -> tuple[_SegmentSummary, Array]:
    """Condition on the observation  target = reads x' + error e.  Also returns whether that was accurate."""
    reads, error = jnp.where(seen[:, None], reads, 0.0), jnp.where(seen[:, None], error, 0.0)
    measured = jnp.concatenate([product(reads, law.factor), error], axis=1)
    covariance = product(measured, measured.T) + jnp.diag(jnp.where(seen, 0.0, 1.0))
    usable = trial_cholesky(covariance)[1]
    lower = cholesky(jnp.where(usable, covariance, jnp.eye(len(seen))), definite=True)
    basis = solve_lower(lower, measured)
    whitened = solve_lower(lower, jnp.column_stack([product(reads, law.moves), target - product(reads, law.mean)]))
    factor = jnp.pad(law.factor, ((0, 0), (0, error.shape[1])))
    gain = product(factor, basis.T)
    return _SegmentSummary(
        law.moves - product(gain, whitened[:, :-1]),
        law.mean + product(gain, whitened[:, -1]),
        factor - product(gain, basis),
        square_factor_of_any_width(jnp.concatenate([law.evidence, whitened]).T).T,
    ), usable


def _of_row(system: System, row: Row) -> tuple[_SegmentSummary, Array]:
    (moves, noise, reads, error), found = matrices(system, row), offsets(system, row)
    prior = _SegmentSummary(moves, found.drift, noise, jnp.zeros((0, len(moves) + 1)))
    law, usable = _condition_on(prior, reads, error, found.target, found.seen)
    return law._replace(factor=square_factor_of_any_width(law.factor)), usable


def _join(early: _SegmentSummary, late: _SegmentSummary) -> _SegmentSummary:
    count = len(late.evidence)
    middle = _condition_on(early, late.evidence[:, :-1], jnp.eye(count), late.evidence[:, -1], jnp.ones(count, bool))[0]
    return _SegmentSummary(
        product(late.moves, middle.moves),
        product(late.moves, middle.mean) + late.mean,
        square_factor_of_any_width(jnp.concatenate([product(late.moves, middle.factor), late.factor], axis=1)),
        middle.evidence,
    )


def all_at_once(
    system: System, first: Belief, later: Row, step: Callable[[Belief, Row], tuple[Belief, Any]]
) -> tuple[Belief, Any, Array]:
    """The beliefs after the `later` rows, the outputs of `step` at each, and whether they can be trusted.

    They cannot where a row's observations are nearly determined by the state before it, or rounding has built up.
    """
    graph, size = system.graph, len(first.factor)
    laws, usable = jax.vmap(lambda row: _of_row(system, row))(later)
    start = _SegmentSummary(jnp.zeros((size, size)), flatten(graph, first.state), first.factor, 0 * laws.evidence[0])
    laws = jax.tree.map(lambda head, tail: jnp.concatenate([head[None], jnp.nan_to_num(tail)]), start, laws)
    laws = lax.associative_scan(jax.vmap(_join), laws)
    beliefs = jax.vmap(lambda law: first._replace(state=state_at(graph, law.mean), factor=law.factor))(laws)
    stepped, outputs = jax.vmap(step)(at(beliefs, slice(-1)), later)

    eps, mean = jnp.finfo(first.factor.dtype).eps, jax.vmap(lambda state: flatten(graph, state))(stepped.state)
    sd = jnp.linalg.norm(lax.stop_gradient(stepped.factor), axis=2)
    step_size = jnp.max(sd + jnp.abs(mean - laws.mean[:-1]), axis=0)
    tolerance = eps**0.6 * sd + 100 * eps * (jnp.abs(mean) + step_size)
    covariances = [jax.vmap(lambda factor: product(factor, factor.T))(x) for x in (stepped.factor, laws.factor[1:])]
    agree = jnp.all(jnp.abs(mean - laws.mean[1:]) <= 10 * tolerance)
    agree &= jnp.all(
        jnp.abs(covariances[0] - covariances[1]) <= 10 * (sd + tolerance)[:, :, None] * tolerance[:, None] * 2
    )
    return at(beliefs, slice(1, None)), outputs, jnp.all(usable) & agree
