"""A whole path as a function of one vector of standard normals, which a method can shift or move.

A draw is its distribution's quantile at its normal. Where no quantile function is known, the normal's bits seed the
family's own sampler: the law is as exact, but a nearby normal then gives an unrelated draw.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

from ssmppl.analyses.structure import per_graph
from ssmppl.data.series import Row
from ssmppl.families import Family, describe
from ssmppl.families.base import Args
from ssmppl.families.generic import Generic
from ssmppl.graph.formula import Values
from ssmppl.graph.interpret import run
from ssmppl.graph.ir import Graph, Site
from ssmppl.kernels.streams import Stream
from ssmppl.lowering.simulator import Simulated, invalid_sites, simulate_row
from ssmppl.lowering.system import State, System, block_name, derived_at_row
from ssmppl.rare.event import Event, Simulator, Walker


def _generic_quantile(law: Any, normals: Array) -> Array | None:
    family, args = describe(law)
    if not isinstance(family, Generic):
        return _quantile(family, args, normals)
    while type(law) in (numpyro.Independent, numpyro.ExpandedDistribution):
        law = law.base_dist
    limits = jnp.finfo(normals.dtype)
    chance = jnp.clip(ndtr(normals), limits.tiny, 1 - limits.epsneg)
    if type(law) is numpyro.DiscreteUniform:
        return law.low + jnp.floor(chance * (law.high - law.low + 1))
    try:
        return None if family.discrete or law.event_shape else law.icdf(chance)
    except (NotImplementedError, ImportError):
        return None


def _quantile(family: Family, args: Args, normals: Array) -> Array | None:
    unused: Any = None
    if isinstance(family, Generic):
        return family.apply(_generic_quantile, args, normals)
    if family.normals_only or family.name == "Delta":
        return family.draw(args, normals, unused)
    if family.name == "Bernoulli":
        return ndtr(-normals) < args[0]
    if family.name == "Exponential":
        return -log_ndtr(-normals) / args[0]
    if family.name == "Categorical":
        tails = jnp.cumsum(args[0][..., ::-1], -1)
        return jnp.sum(ndtr(-normals)[..., None] * tails[..., -1:] < tails[..., :-1], -1)
    return None


def _seeded(family: Family, args: Args, normals: Array) -> Array:
    if not isinstance(family, Generic) and normals.ndim > family.event_ndim:
        return jax.vmap(lambda args, normals: _seeded(family, args, normals))(args, normals)
    bits = lax.bitcast_convert_type(normals, np.dtype(f"uint{8 * normals.dtype.itemsize}"))
    seed = jnp.sum(bits, dtype=bits.dtype)
    stream = Stream(seed if seed.dtype == np.uint64 else jnp.stack([seed, seed]))
    return family.draw(args, stream.child(0).normal(normals.shape), stream.child(1))


def _visit(site: Site, args: Args, normals: Array | None) -> tuple[Array, Any]:
    if normals is None:
        value = site.family.mean(args)
    elif (value := _quantile(site.family, args, normals)) is None:  # type: ignore[assignment]
        value = _seeded(site.family, args, normals)
    value = jnp.asarray(value).astype(site.value.dtype)
    return value, (value, ~jnp.all(site.family.valid(args)))


@per_graph
def _with_quantiles(graph: Graph) -> frozenset[Site]:
    def has_one(site: Site) -> bool:
        args = tuple(jax.ShapeDtypeStruct(var.shape, var.dtype) for var in site.inputs)
        normals = jax.ShapeDtypeStruct(site.value.shape, jnp.result_type(float))
        return jax.eval_shape(lambda *both: _quantile(site.family, *both), args, normals) is not None

    return frozenset(
        site for program in (graph.setup, *graph.blocks.values()) for site in program.sites if has_one(site)
    )


def _uses_observations(event: Event) -> bool:
    """Whether the noise of the observation block can matter to the event."""
    graph, asked = event.graph, set[str]()

    def ask(event: Event, stream: Stream) -> None:
        params = event.begin(stream).params
        system = System.at(graph, event.given | params)
        found = event.values(system, params, simulate_row(system, None, event.rows.take(0), stream))
        for formula in filter(None, (event.score, event.until)):
            formula(values := Values(formula.role, found))
            asked.update(values.asked)

    jax.eval_shape(lambda event: ask(event, Stream.from_key(jax.random.key(0))), event)
    asked |= {read.column for read in graph.reads.values() if read.kind == "previous"}
    reported = {report.name for report in graph.observation.reports} if graph.observation.draws else set()
    return bool(asked & (graph.observed.keys() | reported))


class Layout:
    """Where each draw's normals lie in the vector: the parameters', and then the rows' in order."""

    def __init__(self, event: Event) -> None:
        graph = event.graph
        seen = graph.observation.sites if _uses_observations(event) else ()
        groups = ([s for s in graph.params.values() if s.name not in event.given], graph.initial.sites, seen)
        self.params, self.initial, self.seen, self.transition = (
            [site for site in sites if site.family.name != "Delta"] for sites in (*groups, graph.transition.sites)
        )
        self.later = event.rows.length - 1
        head, row = [*self.params, *self.initial, *self.seen], [*self.transition, *self.seen]
        self.smooth = np.concatenate([self._smooth(graph, head), np.tile(self._smooth(graph, row), self.later)])
        """For each normal, whether its draw is a quantile."""
        self.size, self._row_size = len(self.smooth), sum(site.size for site in row)

    @staticmethod
    def _smooth(graph: Graph, sites: list[Site]) -> np.ndarray:
        return np.repeat([site in _with_quantiles(graph) for site in sites], [site.size for site in sites] or 0) == 1

    @staticmethod
    def _split(normals: Array, *groups: list[Site]) -> list[dict[str, Array]]:
        parts: list[dict[str, Array]] = []
        start = 0
        for sites in groups:
            parts.append({})
            for site in sites:
                parts[-1][site.name] = normals[start : start + site.size].reshape(site.shape)
                start += site.size
        return parts

    def walk(self, event: Event, normals: Array) -> Walker:
        """The row that decides the event on the path that these normals give."""
        own, first, seen = self._split(normals, self.params, self.initial, self.seen)

        def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Any]:
            return (feed, None) if site.name in event.given else _visit(site, args, feed)

        records = run(event.graph.setup, {}, (), visit, own | event.given)[1]
        params = {name: records[name][0] for name in event.graph.params if name not in event.given}
        rest = normals[self.size - self.later * self._row_size :].reshape(self.later, self._row_size)
        walker = event.first(params, _by_normals(first, seen))
        return event.decide(walker, lambda row: _by_normals(*self._split(row, self.transition, self.seen)), rest)


def _by_normals(moving: Mapping[str, Array], observing: Mapping[str, Array]) -> Simulator:
    def simulate(system: System, state: State | None, row: Row) -> Simulated:
        graph, block = system.graph, block_name(state)
        state, moved = system.interpret(graph.blocks[block], state, row, _visit, moving)
        seen = system.interpret(graph.observation, state, row, _visit, observing)[1]
        found = {block: moved, "observation": seen}
        derived = ({r.name: records[r.name] for r in graph.blocks[b].reports} for b, records in found.items())
        invalid = {
            b: {s.name: jnp.any(records[s.name][1]) for s in graph.blocks[b].sites} for b, records in found.items()
        }
        observed = {name: seen[name][0] for name in graph.observed}
        return Simulated(state, observed, derived_at_row(graph, *derived), invalid_sites(system, **invalid))

    return simulate
