"""A whole path as a function of one vector of standard normals, which a method can shift or move.

A draw is its distribution's quantile at its normal. Where no quantile function is known, the normal's bits seed the
family's own sampler: the draw still has exactly the right law, but a nearby normal then gives an unrelated draw.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args, Family
from ssmppl._src.language.families.generic import Generic
from ssmppl._src.language.graph.constants import Constants
from ssmppl._src.language.graph.formula import Values
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.simulator import Simulated, invalid_sites, simulate_row
from ssmppl._src.lowering.system import State, System, block_name, derived_at_row
from ssmppl._src.toolkits.rare import quantiles
from ssmppl._src.toolkits.rare.event import Event, PathPoint, Simulator
from ssmppl._src.toolkits.rare.quantiles import Normals


def _seeded(family: Family, args: Args, normals: Array) -> Array:
    if not isinstance(family, Generic) and normals.ndim > family.event_ndim:
        return jax.vmap(lambda args, normals: _seeded(family, args, normals))(args, normals)
    bits = lax.bitcast_convert_type(normals, np.dtype(f"uint{8 * normals.dtype.itemsize}"))
    seed = jnp.sum(bits, dtype=bits.dtype)
    stream = Stream(seed if seed.dtype == np.uint64 else jnp.stack([seed, seed]))
    normal_stream, draw_stream = stream.split(2)
    return family.draw(args, normal_stream.normal(normals.shape), draw_stream)


class _Need(NamedTuple):
    """How many normals one value of a site takes, whether it is their quantile, and `Normals.rounded`."""

    normals: int
    smooth: bool
    rounded: bool = False


@per_graph
def _needs(graph: Graph) -> dict[Site, _Need]:
    def need(site: Site) -> _Need:
        args, counted = tuple(jax.ShapeDtypeStruct(var.shape, var.dtype) for var in site.inputs), Normals()
        try:
            jax.eval_shape(lambda args: quantiles.draw(site.family, args, site.value.shape, counted), args)
        except NotImplementedError:
            return _Need(site.value.size, False)
        return _Need(counted.used, True, counted.rounded)

    return {site: need(site) for program in (graph.setup, *graph.blocks.values()) for site in program.sites}


def _visit(event: Event, site: Site, args: Args, normals: Array | None) -> tuple[Array, Any]:
    if normals is None:
        value = site.family.mean(args)
    elif _needs(event.graph)[site].smooth:
        table = next((event.tables.get(label) for label, own in event.sites.items() if own is site), None)
        value = quantiles.draw(site.family, args, site.value.shape, Normals(normals, table))
    else:
        value = _seeded(site.family, args, normals.reshape(site.value.shape))
    value = jnp.asarray(value).astype(site.value.dtype)
    return value, (value, ~jnp.all(site.family.valid(args)))


def tabulated(event: Event) -> Event:
    """The event, with a table of quantiles for each site whose shape parameters are constants or given parameters."""
    graph = event.graph
    given = {
        site.value: event.given[name] for name, site in graph.params.items() if name in event.given and not site.loops
    }
    known = Constants([graph.setup, *graph.blocks.values()], given)
    tables, layout = {}, NoiseLayout(event)
    for label, site in event.sites.items():
        if site in layout.sites and not isinstance(site.family, Generic):
            shapes = [known(site.inputs[index]) for index in quantiles.SHAPES.get(site.family.name, ())]
            if shapes and all(shape is not None and len(np.unique(shape)) == 1 for shape in shapes):
                tables[label] = quantiles.tabulate(site.family.name, [np.ravel(shape)[0] for shape in shapes])
    return dataclasses.replace(event, tables=tables)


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


class NoiseLayout:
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
        self.sites, self._needs = list(dict.fromkeys(head + row * bool(self.later))), _needs(graph)
        numbers = {site: number for number, site in enumerate(dict.fromkeys(head + row))}
        first, each = (
            np.array([numbers[s] for s in sites for _ in range(self._size(s))], int) for sites in (head, row)
        )
        self._owners = np.concatenate([first, np.tile(each, self.later)])
        self.smooth = np.array([self._needs[site].smooth for site in self.sites], bool)[self._owners]
        """For each normal, whether its draw is a quantile."""
        self.size, self._row_size = len(self.smooth), len(each)

    def _size(self, site: Site) -> int:
        return math.prod(site.loops) * self._needs[site].normals

    @property
    def seeded(self) -> list[Site]:
        """The sites whose draws cannot move by a small step."""
        return [site for site in self.sites if not self._needs[site].smooth]

    def beyond_reach(self, normals: Array) -> Array:
        """For each site, whether any of these vectors takes it further into a tail than its quantile is accurate."""
        far = jnp.any(jnp.abs(normals) > quantiles.reach(normals.dtype), 0)
        rounded = np.array([self._needs[site].rounded for site in self.sites])
        return jnp.zeros(len(self.sites), bool).at[self._owners].max(far) & rounded

    def _split(self, normals: Array, *groups: list[Site]) -> list[dict[str, Array]]:
        parts: list[dict[str, Array]] = []
        start = 0
        for sites in groups:
            parts.append({})
            for site in sites:
                own = normals[start : (start := start + self._size(site))]
                parts[-1][site.name] = own.reshape(*site.loops, self._needs[site].normals)
        return parts

    def walk(self, event: Event, normals: Array) -> PathPoint:
        """The row that decides the event on the path that these normals give."""
        own, first, seen = self._split(normals, self.params, self.initial, self.seen)

        def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Any]:
            return (feed, None) if site.name in event.given else _visit(event, site, args, feed)

        records = run(event.graph.setup, {}, (), visit, own | event.given)[1]
        params = {name: records[name][0] for name in event.graph.params if name not in event.given}
        rest = normals[self.size - self.later * self._row_size :].reshape(self.later, self._row_size)
        point = event.first(params, _by_normals(event, first, seen))
        return event.decide(point, lambda row: _by_normals(event, *self._split(row, self.transition, self.seen)), rest)


def _by_normals(event: Event, moving: Mapping[str, Array], observing: Mapping[str, Array]) -> Simulator:
    visit = functools.partial(_visit, event)

    def simulate(system: System, state: State | None, row: Row) -> Simulated:
        graph, block = system.graph, block_name(state)
        state, moved = system.interpret(graph.blocks[block], state, row, visit, moving)
        seen = system.interpret(graph.observation, state, row, visit, observing)[1]
        found = {block: moved, "observation": seen}
        derived = ({r.name: records[r.name] for r in graph.blocks[b].reports} for b, records in found.items())
        invalid = {
            b: {s.name: jnp.any(records[s.name][1]) for s in graph.blocks[b].sites} for b, records in found.items()
        }
        observed = {name: seen[name][0] for name in graph.observed}
        return Simulated(state, observed, derived_at_row(graph, *derived), invalid_sites(system, **invalid))

    return simulate
