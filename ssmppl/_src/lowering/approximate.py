"""One row of an assumed-Gaussian filter, and one step back of its smoother (Särkkä, 2013, chapters 5 and 9).

A *transform* gives a Gaussian approximation to the law of a function of Gaussian variables. The blocks take their noise
as an argument, so it need not be additive.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.numerics.conditioning import Innovations, Joint, condition, stack
from ssmppl._src.core.numerics.linalg import product, repeat
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.gaussian import Belief, GaussianStep, column, masked, proper
from ssmppl._src.lowering.system import Outcome, State, block_name, derived_at_row, pick, place, report_size

Transform = Callable[[Callable[[Array], tuple[Array, Any]], int], tuple[Joint, Any]]
"""(function, count) -> (law, other). The function maps `count` standard normals to (vector, other). The law is the
vector's, and the first columns of its factor belong to those normals. `other` is evaluated with the normals at zero.
"""


def tangent(function: Callable[[Array], tuple[Array, Any]], count: int) -> tuple[Joint, Any]:
    """The first-order expansion at the mean."""

    def twice(normals: Array) -> tuple[Array, Any]:
        vector, other = function(normals)
        return vector, (vector, other)

    factor, (mean, other) = jax.jacfwd(twice, has_aux=True)(jnp.zeros(count))
    return proper(mean, factor), other


def unscented(kappa: float | None, function: Callable[[Array], tuple[Array, Any]], count: int) -> tuple[Joint, Any]:
    """Sigma points at 0 and at plus and minus sqrt(count + kappa) on each axis (Julier and Uhlmann, 1997)."""
    kappa = max(3 - count, 0) if kappa is None else kappa
    radius = (count + kappa) ** 0.5
    values, other = jax.vmap(function)(
        jnp.asarray(radius * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]))
    )
    centre, plus, minus = values[0], values[1 : count + 1], values[count + 1 :]
    second_differences = (plus + minus) / 2 - centre
    shift = jnp.sum(second_differences, 0) / radius**2
    factor = jnp.concatenate([(plus - minus) / 2, second_differences - shift, kappa**0.5 * shift[None]]).T / radius
    return proper(centre + shift, factor), jax.tree.map(lambda leaf: leaf[0], other)


def triangular(wide: Array, size: int) -> tuple[Array, Array]:
    """L and R with wide wide' = L L' + R R', where the first `size` rows of L are a Cholesky factor.

    Sigma points depend on which square root is used. So, unlike in `compress`, the derivative is that of this
    particular square root.
    """
    floor = lax.stop_gradient((16 * jnp.finfo(wide.dtype).eps) ** 2 * jnp.sum(wide[:size] ** 2, 1))

    def project(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, rest = carry
        square = jnp.sum(rest[k] ** 2)
        unit = jnp.where(square <= floor[k], 0.0, rest[k] * lax.rsqrt(jnp.where(square <= floor[k], 1.0, square)))
        column = jnp.where(jnp.arange(len(rest)) >= k, product(rest, unit), 0.0)
        return lower.at[:, k].set(column), rest - jnp.outer(column, unit)

    lower, rest = repeat(size, project, (jnp.zeros((len(wide), size)), wide))
    return lower, rest.at[:size].set(0.0)


def derived_vector(graph: Graph, block: str, outcome: Outcome) -> Array:
    """This block's derived quantities as one vector. The initial block uses the layout of the transition's."""
    found, program = derived_at_row(graph, outcome.derived), graph.blocks[block.replace("initial", "transition")]
    return jnp.concatenate([jnp.zeros(0), *(found[report.name].ravel() for report in program.reports)])


def named(graph: Graph, positions: tuple[int, ...], state: State, vector: Array) -> State:
    """Split by name a vector that starts with these elements of the state and ends with the derived quantities."""
    found, end = place(graph, state, positions, vector[: len(positions)]), len(vector)
    for report in reversed((*graph.transition.reports, *graph.observation.reports)):
        start = end - report_size(report)
        found[report.name], end = vector[start:end].reshape(report.loops + report.inputs[0].shape), start
    return found


def with_innovations(graph: Graph, names: tuple[str, ...], seen: Outcome, innovations: Innovations) -> Outcome:
    """The observation block's outcome, with the named observations' densities replaced by predictive ones."""
    found, start = dict(seen.log_densities), 0
    for name in names:
        end = start + graph.observed[name].size
        total = jnp.sum(innovations.log_density[start:end])
        found[name], start = jnp.where(jnp.isnan(total), -jnp.inf, total), end
    return seen._replace(log_densities=found)


def predict(step: GaussianStep, transform: Transform, before: Belief | None, report: bool) -> tuple[Outcome, Joint]:
    """The law of the new state. With `report`, the old state's normals and the derived quantities are appended."""
    graph, positions, block = step.system.graph, step.part.state, block_name(before)
    size = len(positions)

    def function(normals: Array) -> tuple[Array, Outcome]:
        old = jnp.zeros(size) if before is None else normals[:size]
        if before is None:
            moved = step.advance(None, old, normals)
        else:
            earlier = pick(graph, before.state, positions) + product(before.factor, old)
            moved = step.advance(before.state, earlier, normals[size:])
        more = [old, derived_vector(graph, block, moved)] if report else []
        return jnp.concatenate([pick(graph, moved.state, positions), *more]), moved

    law, moved = transform(function, len(step.part.noise[block]) + (0 if before is None else size))
    return moved, law


def update(
    step: GaussianStep, transform: Transform, state: State, prior: Joint, report: bool
) -> tuple[Outcome, Joint, Innovations]:
    """Condition a vector that starts with the state on the row. With `report`, derived quantities are appended."""
    graph, names, size = step.system.graph, step.part.observed, len(step.part.state)
    lower, rest = triangular(prior.factor, size)

    def function(normals: Array) -> tuple[Array, Outcome]:
        seen = step.emit(state, prior.mean[:size] + product(lower[:size], normals[:size]), normals[size:])
        more = [derived_vector(graph, "observation", seen)] if report else []
        return jnp.concatenate([column(names, seen.values), *more]), seen

    law, seen = transform(function, size + len(step.part.noise["observation"]))
    mask = column(names, step.row.seen, bool)
    if report:
        lower = jnp.concatenate([jnp.pad(lower, ((0, 0), (0, law.factor.shape[1] - size))), rest], 1)
    joint = stack(masked(law.rows(slice(len(mask))), mask), proper(prior.mean, lower), law.rows(slice(len(mask), None)))
    posterior, innovations = condition(joint, column(names, step.row.values), mask)
    return with_innovations(graph, names, seen, innovations), posterior, innovations


def belief_of(step: GaussianStep, state: State, mean: Array, lower: Array) -> Belief:
    size = len(step.part.state)
    state = place(step.system.graph, state, step.part.state, mean[:size])
    return Belief(state, lower[:size], jnp.zeros((size, 0)), jnp.zeros((size, 0)))
