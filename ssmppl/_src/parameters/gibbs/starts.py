"""The starting values of a Gibbs chain."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions.transforms import biject_to

from ssmppl._src.core.errors import DataError, suggest
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.feynman_kac import drawn_values
from ssmppl._src.lowering.parameters import Params, checked
from ssmppl._src.lowering.system import State, System
from ssmppl._src.lowering.trees import stacked
from ssmppl._src.parameters.gibbs.base import state_obstacle, state_positions
from ssmppl._src.parameters.gibbs.current import Current, sites_of
from ssmppl._src.plan.scatter import center_and_scale
from ssmppl._src.states.smoothers.trace import Trace, later


def checked_start(graph: Graph, start: Any, fixed: Params, length: int, lead: int) -> Params:
    """A user's `start`, which may also hold paths with one value for each of the `length` rows of the data."""
    start = {} if start is None else start
    paths = graph.state | {name: site for name, site in sites_of(graph).items() if name not in graph.params}
    if isinstance(start, Mapping) and (unknown := [n for n in start if n not in paths and n not in graph.params]):
        raise DataError(
            f"start has {unknown[0]!r}, which is not an unknown. {suggest(unknown[0], paths | graph.params)}"
        )
    params = {n: value for n, value in start.items() if n not in paths} if isinstance(start, Mapping) else start
    found = checked(graph, params, "start", complete=False)
    if both := [name for name in found if name in fixed]:
        raise DataError(f"{both[0]!r} is in both start and fixed. Leave it out of one.")
    for name in sorted(paths.keys() & start.keys()):
        value, shape = np.asarray(start[name], float), (length, *paths[name].shape)
        if value.shape != shape or not np.isfinite(value).all():
            raise DataError(f"start[{name!r}] must be finite with shape {shape}, and has shape {value.shape}.")
        dtype = (graph.state[name] if name in graph.state else sites_of(graph)[name].value).dtype
        if not jnp.issubdtype(dtype, jnp.floating) and (value != np.round(value)).any():
            raise DataError(f"start[{name!r}] must hold whole numbers, since {name!r} is discrete.")
        if reason := state_obstacle(graph, state_positions(graph, (name,))):
            raise DataError(f"start cannot hold {name!r}, because {reason}.")
        found[name] = np.concatenate([value[:lead], value])
    return found


def _central_params(graph: Graph, given: Params, stream: Stream) -> Params:
    """Values near the mean of each prior, since a draw from a vague prior can lie extremely far out."""

    def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Array]:
        family: Any = site.family
        value, own = feed[0], stream.child(feed[1])
        if value is None and site.collection is not None:
            value = family.draw(args, None, own)
        elif value is None and site.family.discrete:
            value = jnp.round(family.mean(args))
        elif value is None:

            def jittered(prior: Any, noise: Array) -> Array:
                transform = biject_to(prior.support)
                position, scale = center_and_scale(prior)
                length = jnp.minimum(2 * scale, 1.0)
                return transform(position + length * noise.ravel()[: position.size].reshape(position.shape))

            value = family.apply(jittered, args, own.uniform(site.value.shape) - 0.5)
        return (jnp.asarray(value).astype(site.value.dtype),) * 2

    feeds, offset = {}, 0
    for name, site in graph.params.items():
        count = site.size // max(site.value.size, 1)
        feeds[name], offset = (given.get(name), np.arange(offset, offset + count).reshape(site.loops)), offset + count
    found = run(graph.setup, {}, (), visit, feeds)[1]
    return {name: found[name] for name in graph.params}


def first_current(graph: Graph, rows: Row, given: Params, stream: Stream) -> Current:
    """What is not `given` starts at the centre of its prior, and the path with every draw at its mean."""
    params = _central_params(graph, given, stream)
    system = System.at(graph, params)

    def advance(parent: State | None, row: Row) -> tuple[State, Any]:
        program = graph.initial if parent is None else graph.transition
        moved = system.execute(program, parent, row)
        return moved.state, (moved.state, drawn_values(program, moved))

    state, (_, initial) = advance(None, rows.take(0))
    rest, transition = lax.scan(advance, state, later(rows))[1]
    current = Current(params, Trace(stacked(state, rest), initial, transition, {}), rows, system)
    path = current.replace({name: given[name] for name in graph.state if name in given}).path
    observation_draws = jax.vmap(
        lambda state, row: drawn_values(graph.observation, system.execute(graph.observation, state, row))
    )
    current = Current(params, path._replace(observation=observation_draws(path.states, rows)), rows, system)
    return current.replace({site.name: given[site.name] for site in graph.observation.draws if site.name in given})
