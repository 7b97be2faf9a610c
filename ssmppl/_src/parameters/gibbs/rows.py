"""The factors of one block of the model at one row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.numerics import linalg
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args, Family
from ssmppl._src.language.families.gaussian import MultivariateNormal, Normal
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.links import Values
from ssmppl._src.lowering.system import State, System, by_site, flatten, place
from ssmppl._src.parameters.gibbs.factors import Factor, Key
from ssmppl._src.parameters.gibbs.layout import layout

Redraw = Callable[[str, Family, Args, Array], Array]
"""(the name of a draw or cluster, its family, its arguments, its value) -> the value to use."""


def _unchanged(name: str, family: Family, args: Args, value: Array) -> Array:
    return value


def _run(
    system: System, block: str, parent: State | None, row: Row, values: Values, normals: Array, redraw: Redraw
) -> tuple[State, dict[str, Any]]:
    """The state that a block makes with these solved normals, and each site's arguments and value."""
    solved = layout(system.graph).solved if block == "transition" else ()

    def visit(site: Site, args: Args, feed: Array) -> tuple[Array, Any]:
        if site in solved or (site.kind == "sample" and site.family.name == "Delta"):
            return site.family.draw(args, feed, None), (args, None)  # type: ignore[arg-type]
        value = redraw(site.name, site.family, args, feed) if site.kind == "sample" else feed
        return value, (args, value)

    feeds = row.values | values | by_site(solved, normals)
    return system.interpret(system.graph.blocks[block], parent, row, visit, feeds)


def _no_noise(graph: Graph) -> Array:
    return jnp.zeros(sum(site.size for site in layout(graph).solved))


@jax.jit
def solved_scales(system: System, parent: State, row: Row, values: Values) -> dict[str, Array]:
    """For each cluster: the standard deviations of single elements, or a Cholesky factor of each set's covariance."""
    graph, zeros, found = system.graph, _no_noise(system.graph), {}

    def advance(normals: Array) -> Array:
        return flatten(graph, _run(system, "transition", parent, row, values, normals, _unchanged)[0])

    for name, (positions, noises) in layout(graph).clusters.items():
        # The sets have no noise in common, so one directional derivative gives the same column of all their loadings.
        seeds = np.stack([np.isin(np.arange(len(zeros)), column) for column in noises.T]).astype(zeros.dtype)
        loadings = jax.vmap(lambda seed: jax.jvp(advance, (zeros,), (seed,))[1], out_axes=-1)(seeds)[positions]
        if loadings.shape[1:] == (1, 1):
            found[name] = jnp.abs(loadings[..., 0])
        else:
            found[name] = jax.vmap(lambda own: linalg.cholesky(linalg.product(own, own.T)))(loadings)
    return found


def redrawn_factors(
    system: System,
    block: str,
    parent: State | None,
    row: Row,
    values: Values,
    state: State | None,
    scales: dict[str, Array] | None,
    redraw: Redraw,
) -> tuple[dict[Key, Factor], State]:
    """As `row_factors`, with each latent draw passed through `redraw` on the way."""
    graph, found, seen = system.graph, layout(system.graph), row.seen if block == "observation" else {}
    made, records = _run(system, block, parent, row, values, _no_noise(graph), redraw)
    factors = {}
    for site in graph.blocks[block].sites:
        args, value = records[site.name]
        if site.family.name != "Diffuse":
            factors[block, site.name] = Factor(site, site.family, args, value, seen.get(site.name)).mapped(
                len(site.loops)
            )
    if block != "transition" or not found.clusters:
        return factors, made
    assert state is not None
    held = {key[1]: factor.value for key, factor in factors.items() if factor.value is not None}
    mean, scales = flatten(graph, made), scales or solved_scales(system, parent, row, values | held)
    for name, (positions, _) in found.clusters.items():
        family, args = Normal() if scales[name].ndim == 2 else MultivariateNormal(), (mean[positions], scales[name])
        value = redraw(name, family, args, flatten(graph, state)[positions])
        factors[block, name] = Factor(found.solved[0], family, args, value)
        made = place(graph, made, positions.ravel().tolist(), value.ravel())
    return factors, made


@jax.jit(static_argnums=1)
def row_factors(
    system: System,
    block: str,
    parent: State | None,
    row: Row,
    values: Values,
    state: State | None = None,
    scales: dict[str, Array] | None = None,
) -> tuple[dict[Key, Factor], State]:
    """The factors of one block at one row, and the state that it makes.

    `state` gives the solved elements, and `scales` their `solved_scales` if those are known already.
    """
    return redrawn_factors(system, block, parent, row, values, state, scales, _unchanged)
