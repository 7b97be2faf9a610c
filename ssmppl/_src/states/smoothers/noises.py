"""The non-centred form of a path: its Gaussian draws as standard normals, and its other draws by value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.numerics.conditioning import condition
from ssmppl._src.core.numerics.linalg import solve_lower
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.ir import Program, Site
from ssmppl._src.lowering.feynman_kac import drawn_values
from ssmppl._src.lowering.gaussian import Belief
from ssmppl._src.lowering.links import Values, site_arguments
from ssmppl._src.lowering.marginalised import Draws, log_joint, repeated_step
from ssmppl._src.lowering.system import Noise, State, System, block_name, normal_sites, pick
from ssmppl._src.lowering.trees import at, stacked
from ssmppl._src.states.smoothers.trace import Trace, later

# The children of the stream of `noises_of`.
_SITE_NORMALS, _PINNED_NORMALS = range(2)


class Noises(NamedTuple):
    first: Draws
    rest: Draws


def _whitened(site: Site, args: Args, value: Array, stream: Stream) -> Array:
    """The standard normals that gave this value. Those that the value does not determine are drawn afresh."""
    fresh = stream.normal(site.shape)
    if site.kind == "observe" or not site.family.gaussian:
        return fresh
    if not site.family.event_ndim:
        return jnp.where(args[1] > 0, (value - args[0]) / args[1], fresh)

    def one(center: Array, factor: Array, value: Array, fresh: Array) -> Array:
        undetermined = jnp.diagonal(factor) == 0
        system = jnp.where(undetermined[:, None], jnp.eye(len(center)), factor)
        return solve_lower(system, jnp.where(undetermined, fresh, value - center))

    return jnp.vectorize(one, signature="(n),(n,n),(n),(n)->(n)")(args[0], args[1], value, fresh)


def _block(
    system: System, program: Program, state: State | None, row: Row, values: Values, stream: Stream, observations: bool
) -> tuple[Array, Values]:
    arguments = site_arguments(system, program, state, row, values)
    normals = [
        _whitened(site, arguments[site.name], values.get(site.name, jnp.zeros(())), stream.child(i)).ravel()
        for i, site in enumerate(normal_sites(program, observations))
    ]
    others = {site.name: values[site.name] for site in program.draws if not site.family.gaussian}
    return jnp.concatenate([jnp.zeros(0), *normals]), others


def noises_of(system: System, rows: Row, trace: Trace, stream: Stream, marginalised: bool) -> Noises:
    """The path's noises. With `marginalised`, they are the history of a Rao-Blackwellised particle."""
    graph, states, rest = system.graph, trace.states, slice(1, None)

    def convert(parent: State | None, state: State, row: Row, moved: Values, seen: Values) -> Draws:
        state_stream, observation_stream = stream.child(_SITE_NORMALS).child(row.number).split(2)
        first = _block(system, graph.blocks[block_name(parent)], parent, row, moved, state_stream, False)
        second = _block(system, graph.observation, state, row, seen, observation_stream, marginalised)
        pinned = pick(graph, state, partition(graph).pinned if marginalised else ())
        return Draws((first[0], second[0]), (first[1], second[1]), pinned)

    first = convert(None, at(states, 0), rows.take(0), trace.initial, at(trace.observation, 0))
    others = jax.vmap(convert)(
        at(states, slice(-1)), at(states, rest), later(rows), trace.transition, at(trace.observation, rest)
    )
    if not len(first.pins):
        return Noises(first, others)

    def standardise(belief: Belief | None, item: tuple[Row, Draws]) -> tuple[Belief, Draws]:
        row, draws = item
        prior = repeated_step(system, row, draws).predict(belief)[1]
        pins = condition(prior, draws.pins, jnp.ones(len(draws.pins), bool))[1].standardised
        fresh = stream.child(_PINNED_NORMALS).child(row.number).normal(pins.shape)
        draws = draws._replace(pins=jnp.where(jnp.isnan(pins), fresh, pins))
        return repeated_step(system, row, draws)(belief).belief, draws

    belief, first = standardise(None, (rows.take(0), first))
    return Noises(first, lax.scan(standardise, belief, (later(rows), others))[1])


def rebuild(system: System, rows: Row, noises: Noises) -> tuple[Trace, Array]:
    """The path that these noises give, and the log density of the data and of the draws stored by value."""
    graph = system.graph

    def advance(carry: tuple[State | None, Any], item: tuple[Row, Draws]) -> tuple[Any, Any]:
        (parent, total), (row, (normals, values, _)) = carry, item
        program = graph.blocks[block_name(parent)]
        moved = system.execute(program, parent, row, Noise(normals[0], None), values[0])
        seen = system.execute(graph.observation, moved.state, row, Noise(normals[1], None), values[1])
        total += moved.log_density(values[0]) + seen.log_density([*values[1], *graph.observed])
        every = (moved.state, drawn_values(graph.observation, seen))
        return (moved.state, total + moved.penalty + seen.penalty), (every, drawn_values(program, moved))

    carry, (first, initial) = advance((None, 0.0), (rows.take(0), noises.first))
    (_, total), (rest, transition) = lax.scan(advance, carry, (later(rows), noises.rest))
    states, observation = stacked(first, rest)
    return Trace(states, initial, transition, observation), total


def marginal_log_density(system: System, rows: Row, noises: Noises) -> Array:
    """The log density that `rebuild` gives, but with the linear Gaussian block integrated out."""

    def advance(carry: tuple[Belief | None, Any], item: tuple[Row, Draws]) -> tuple[Any, None]:
        result = repeated_step(system, *item)(carry[0])
        return (result.belief, carry[1] + log_joint(result, item[1])), None

    carry = advance((None, 0.0), (rows.take(0), noises.first))[0]
    return lax.scan(advance, carry, (later(rows), noises.rest))[0][1]
