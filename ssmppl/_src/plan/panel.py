"""Running a filter over every series of a panel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ssmppl._src.core.numerics.platform import on_cpu
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.lowering.parameters import Params, unit_names
from ssmppl._src.lowering.system import System
from ssmppl._src.states.filters.base import Filter
from ssmppl._src.states.scores.base import Score
from ssmppl._src.states.scores.conditions import Builder

_BY_UNIT, _EVERYWHERE = PartitionSpec("units"), PartitionSpec()


def unit_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("units",))


def shard_rows(rows: Row, mesh: Mesh) -> Row:
    """Distribute the units over the devices. Copies of the last unit fill the last device, and are ignored."""

    def distribute(column: np.ndarray) -> Array:
        filled = np.concatenate([column, np.repeat(column[-1:], -len(column) % mesh.size, axis=0)])
        return jax.make_array_from_callback(filled.shape, NamedSharding(mesh, _BY_UNIT), filled.__getitem__)

    return jax.tree.map(distribute, rows)


def over_units(
    function: Callable[[Params, Row, Stream], Any],
    graph: Graph,
    params: Params,
    rows: Row,
    stream: Stream,
    units: int,
    mesh: Mesh | None,
) -> Any:
    """`function` of each unit's parameters, rows and stream, stacked. A unit's stream is child number `unit`."""
    own = unit_names(graph)

    def mapped(params: Params, seed: Array, rows: Row, numbers: Array) -> Any:
        def one(inputs: tuple[Row, Array]) -> Any:
            values = {name: value[inputs[1]] if name in own else value for name, value in params.items()}
            return function(values, inputs[0], Stream(seed).child(inputs[1]))

        # A CPU takes the units in turn, and so can skip each one's padding. An accelerator runs them in parallel.
        return (lax.map if on_cpu() else lambda f, x: jax.vmap(f)(x))(one, (rows, numbers))

    params = jax.tree.map(jnp.asarray, params)
    numbers = jnp.minimum(jnp.arange(len(rows.number)), units - 1)
    if mesh is None:
        return mapped(params, stream.seed, rows, numbers)
    specs = (_EVERYWHERE, _EVERYWHERE, _BY_UNIT, _BY_UNIT)
    found = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=_BY_UNIT, check_vma=False)(
        params, stream.seed, rows, numbers
    )
    # Every device then adds the units up in the same order, as a single device would.
    return jax.tree.map(lambda x: lax.with_sharding_constraint(x, NamedSharding(mesh, _EVERYWHERE))[:units], found)


def unit_log_likelihoods(
    method: Filter, graph: Graph, params: Params, rows: Row, stream: Stream, units: int, mesh: Mesh | None = None
) -> Array:
    def one(params: Params, rows: Row, stream: Stream) -> Array:
        return method.log_likelihood(System.at(graph, params), rows, stream)

    return over_units(one, graph, params, rows, stream, units, mesh)


def natural_score(
    method: Filter,
    estimator: Score,
    graph: Graph,
    params: Params,
    names: tuple[str, ...],
    rows: Row,
    stream: Stream,
    units: int | None,
    mesh: Mesh | None = None,
    singular: bool = True,
) -> tuple[Array, Params]:
    """The log-likelihood of a series or a panel, and its gradient in the parameters `names`, for a proposal."""

    def one(params: Params, rows: Row, stream: Stream) -> tuple[Array, Params]:
        theta, unravel = ravel_pytree({name: params[name] for name in names})
        build = Builder(graph, names, method, "proposal", lambda theta: params | unravel(theta))
        value, gradient, _ = estimator.estimate(method, build, theta, rows, stream, singular)
        return value, unravel(gradient)

    if units is None:
        return one(params, rows, stream)
    values, gradients = over_units(one, graph, params, rows, stream, units, mesh)
    return jnp.sum(values), {n: g if n in unit_names(graph) else jnp.sum(g, axis=0) for n, g in gradients.items()}
