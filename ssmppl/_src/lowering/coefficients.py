"""A linear Gaussian model as arrays of coefficients, computed once if they are constant and else for all rows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.coefficients import Entries, coefficient_entries
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import per_graph, per_graph_and_length, structure
from ssmppl._src.analysis.terms import joined
from ssmppl._src.core.numerics.collapse import collapse, collapsed_pattern
from ssmppl._src.core.numerics.kalman import Coefficients, Pattern
from ssmppl._src.core.numerics.linalg import SMALL
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.affine import all_random
from ssmppl._src.lowering.gaussian import column
from ssmppl._src.lowering.system import System, by_normal, by_site, flatten, normal_sites, normal_size

_MOST_NUMBERS = 2e7
"""The most entries of matrices that are held for all rows at once."""


class _Errors(NamedTuple):
    """The observation block's normals. The recursion needs the series to be independent given the state."""

    private: np.ndarray
    """Flags at most one normal for each series, which affects no other."""
    shared: np.ndarray
    """The positions of the others. They become further elements of the state, drawn anew at each row."""


@per_graph
def _errors(graph: Graph) -> _Errors:
    nonzero = coefficient_entries(graph)["observation"].of_noise.nonzero
    alone = nonzero & (nonzero.sum(0) == 1)
    private = (alone & (alone.cumsum(1) == 1)).any(0)
    return _Errors(private, np.flatnonzero(nonzero.any(0) & ~private))


@per_graph
def pattern(graph: Graph) -> Pattern:
    """That of the coefficients, after the series have been collapsed if there are many."""
    (moves, noise), (reads, errors) = coefficient_entries(graph).values()
    private, shared = _errors(graph)
    whole = Pattern(
        moves=np.pad(moves.nonzero, (0, len(shared))),
        reads=np.hstack([reads.nonzero, errors.nonzero[:, shared]]),
        free_moves=np.pad(moves.free, (0, len(shared))),
        free_reads=np.hstack([reads.free, errors.free[:, shared]]),
        free_noise=np.pad(noise.nonzero[:, noise.free.any(0)].any(1), (0, len(shared))),
    )
    return (collapsed_pattern(whole) if private.sum() == len(reads.nonzero) else None) or whole


@per_graph_and_length
def has_coefficients(graph: Graph, length: int) -> bool:
    """Whether the model has this form, and is small enough for it over so many rows.

    A transition that reads `ssm.dt()` is left out, since its matrices are costly and are mostly the same at every row.
    """
    if not all_random(graph) or partition(graph).observed != tuple(graph.observed):
        return False
    # The arguments of the sites are checked at the origin alone. That misleads if a draw which is only reported is
    # not linear in the state.
    facts = structure(graph)
    drawn = joined(values for flow in facts.drawn.values() for values in flow.values.values())
    if drawn.nonlinearity_within(facts.random | facts.all_noise):
        return False
    if any(read.kind == "dt" for read in graph.transition.reads):
        return False
    (series, size), flat = pattern(graph).reads.shape, _diffuse(graph).sum()
    transition = coefficient_entries(graph)["transition"]
    columns = series * (1 + pattern(graph).free_reads.any(0).sum()) + pattern(graph).free_moves.any(0).sum()
    columns += size * any(own.varies for own in transition)
    numbers = columns * (size + flat) + pattern(graph).rotated * series * len(_errors(graph).private)
    return bool(length > 1 and flat < length * series and length * numbers <= _MOST_NUMBERS)


def _diffuse(graph: Graph) -> np.ndarray:
    return by_normal(graph.initial, lambda site: site.family.name == "Diffuse")


def _run(
    system: System, block: str, row: Row, state: Array | None, normals: dict[str, Array], check: bool = False
) -> tuple[Array, Any]:
    """The block's next state or its observations as a vector, and with `check` whether its arguments are valid.

    The normals of a site that is left out are 0.
    """
    graph, program = system.graph, system.graph.blocks[block]

    def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Any]:
        own, seen = feed
        if own is None and site.family.gaussian:
            value = args[0]
        else:
            value = site.family.draw(args, jnp.zeros(site.value.shape) if own is None else own, None)  # type: ignore[arg-type]
        if not check:
            return value, (value, None)
        valid = site.family.valid(args)
        return value, (value, jnp.all(valid if seen is None else valid | ~site.family.any_seen(seen)))

    feeds = {s.name: (normals.get(s.name), row.seen[s.name] if s.kind == "observe" else None) for s in program.sites}
    ends = np.cumsum([var.size for var in graph.state.values()])
    named = zip(graph.state.items(), ends, strict=True)
    parts = None if state is None else {n: state[end - v.size : end].reshape(v.shape) for (n, v), end in named}
    made, records = system.interpret(program, parts, row, visit, feeds)
    values = {name: records[name][0] for name in graph.observed} if block == "observation" else {}
    valid = check and functools.reduce(
        jnp.logical_and, (jnp.all(records[s.name][1]) for s in program.sites), jnp.array(True)
    )
    return column(tuple(values), values) if values else flatten(graph, made), valid


def _linearised(function: Callable[[Array], tuple[Array, Any]], directions: np.ndarray) -> tuple[Array, Array, Any]:
    """An affine function's value at 0, its changes along the rows of `directions` as columns, and its second result."""

    def along(direction: Array) -> tuple[Array, Array, Any]:
        return jax.jvp(function, (jnp.zeros(len(direction)),), (direction,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 1, None))(jnp.asarray(directions, float))


def _start(system: System, row: Row, flat: bool) -> tuple[Array, Array, Any]:
    """The first state's mean, its loadings on the diffuse or the proper normals, and whether the arguments are valid.

    The two kinds are taken apart, since the diffuse loadings are usually constants, and then need no gradient.
    """
    sites = [site for site in normal_sites(system.graph.initial) if (site.family.name == "Diffuse") == flat]
    directions = np.eye(sum(site.size for site in sites))
    return _linearised(lambda normals: _run(system, "initial", row, None, by_site(sites, normals), True), directions)


class _Block:
    """The affine function of the state and the normals that one block is, at each of these rows."""

    def __init__(self, system: System, block: str, rows: Row) -> None:
        self.system, self.block, self.rows = system, block, rows
        self.size = sum(var.size for var in system.graph.state.values())
        self.count = normal_size(system.graph.blocks[block], True)

    def _at(self, function: Callable[[Row], Any], varies: bool) -> Any:
        return jax.vmap(function)(self.rows) if varies else function(self.rows.take(0))

    def offset(self, varies: bool) -> tuple[Array, Array]:
        return self._at(lambda row: _run(self.system, self.block, row, jnp.zeros(self.size), {}, True), varies)

    def _slopes(self, function: Callable[[Row, Array], Any], directions: np.ndarray, varies: bool) -> Array:
        return self._at(lambda row: _linearised(functools.partial(function, row), directions)[1], varies)

    def of_state(self, entries: Entries) -> Array:
        def function(row: Row, state: Array) -> Any:
            return _run(self.system, self.block, row, state, {})

        return self._slopes(function, np.eye(self.size), entries.varies)

    def of_noise(self, directions: np.ndarray, varies: bool) -> Array:
        def function(row: Row, normals: Array) -> Any:
            drawn = by_site(normal_sites(self.system.graph.blocks[self.block], True), normals)
            return _run(self.system, self.block, row, jnp.zeros(self.size), drawn)

        return self._slopes(function, directions, varies)


def _square(factor: Array) -> Array:
    if factor.shape[-1] > SMALL:
        return jnp.matmul(factor, jnp.swapaxes(factor, -1, -2), precision="highest")
    return jnp.sum(factor[..., :, None, :] * factor[..., None, :, :], -1)


def coefficients(system: System, rows: Row) -> tuple[Coefficients, Array, Array]:
    """The coefficients, which series are seen, and a term of the log-likelihood: -inf if arguments are invalid."""
    graph, (private, shared) = system.graph, _errors(system.graph)
    transition, observation = coefficient_entries(graph).values()
    # The transition into a row is wanted at the row before it. The last is computed twice, and the copy is not used.
    following = jax.tree.map(lambda own: jnp.concatenate([own[1:], own[-1:]]), rows)
    moving, observing = _Block(system, "transition", following), _Block(system, "observation", rows)

    mean, proper, starts = _start(system, rows.take(0), False)
    diffuse = _start(system, rows.take(0), True)[1] if _diffuse(graph).any() else proper[:, :0]
    drift, moves_on = moving.offset(bool(graph.transition.reads))
    level, observes = observing.offset(True)
    errors = observing.of_noise(np.vstack([private, np.eye(observing.count)[shared]]), observation.of_noise.varies)
    if rows.live is not None:
        moves_on |= ~following.live if moves_on.ndim else ~rows.live[1]

    names = tuple(graph.observed)
    seen, values = (
        jax.vmap(lambda own, t=t: column(names, own, t))(x) for x, t in ((rows.seen, bool), (rows.values, float))
    )  # type: ignore[misc]
    reads, error = observing.of_state(observation.of_state), errors[..., 0] ** 2
    if reads.ndim > 2:
        reads = jnp.where(seen[..., None] | jnp.isfinite(reads), reads, 0.0)
    if error.ndim > 1:
        error = jnp.where(seen | jnp.isfinite(error), error, 1.0)
    start, moves = _square(proper), moving.of_state(transition.of_state)
    noise = _square(moving.of_noise(np.eye(moving.count), transition.of_noise.varies))
    if extra := len(shared):

        def wider(array: Array, axes: int) -> Array:
            return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, extra)] * axes)

        fresh = np.diag(np.arange(len(mean) + extra) >= len(mean))
        mean, drift, diffuse, moves = wider(mean, 1), wider(drift, 1), wider(diffuse.T, 1).T, wider(moves, 2)
        start, noise = wider(start, 2) + fresh, wider(noise, 2) + fresh
        batch = max(reads.shape[:-1], errors.shape[:-1], key=len)
        reads = jnp.concatenate([jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in (reads, errors[..., 1:])], -1)
    found = Coefficients(mean, diffuse, start, moves, drift, noise, reads, error, jnp.where(seen, values - level, 0.0))
    found, seen, rest = collapse(pattern(graph), found, seen) if pattern(graph).rotated else (found, seen, 0.0)
    return found, seen, jnp.where(starts & jnp.all(moves_on) & jnp.all(observes), rest, -jnp.inf)
