"""A graph at given parameter values, and the one way to run its blocks."""

import collections
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.core.numerics.sparse import take
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.numerics.variates import binomials
from ssmppl._src.data.series import Row
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.interpret import Preparer, Visitor, run
from ssmppl._src.language.graph.ir import Program, Report, Site
from ssmppl._src.language.graph.stages import Drawable
from ssmppl._src.lowering.flags import PackedFlags

State = dict[str, Array]

NEEDS = "\0"
"""The separator in the key "site<NEEDS>condition", which flags one violated condition on a site's arguments."""


class Noise(NamedTuple):
    """All the randomness of one move of one particle.

    Gaussian draws use the explicit `normals`, so that a caller can correlate or replace them. Every other
    draw reads the stream.
    """

    normals: Array
    stream: Any

    def split(self, size: int) -> tuple["Noise", "Noise"]:
        """The first `size` normals and the rest, with independent streams."""
        first_stream, rest_stream = (None, None) if self.stream is None else self.stream.split(2)
        return Noise(self.normals[:size], first_stream), Noise(self.normals[size:], rest_stream)


def normal_sites(program: Program, observations: bool = False) -> list[Site]:
    """The sites that take normals, in the order in which they take them."""
    return [s for s in program.sites if s.family.uses_normals and (observations or s.kind == "sample")]


def normal_size(program: Program, observations: bool = False) -> int:
    return sum(site.size for site in normal_sites(program, observations))


def by_normal(program: Program, test: Callable[[Site], bool], observations: bool = False) -> np.ndarray:
    """For each of a block's normals, whether its site passes the test."""
    sites = normal_sites(program, observations)
    return np.repeat([test(site) for site in sites], [site.size for site in sites]).astype(bool)


def by_site(sites: Sequence[Site], normals: Array) -> dict[str, Array]:
    ends = np.cumsum([site.size for site in sites], dtype=int)
    return {
        site.name: normals[end - site.size : end].reshape(site.shape) for site, end in zip(sites, ends, strict=True)
    }


def finite_or_impossible(log_density: Array) -> Array:
    """NaN and +inf become -inf."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


class Outcome(NamedTuple):
    """One run of a block. The dicts are by site, and XLA drops the entries that nobody uses."""

    state: State
    values: dict[str, Array]
    log_densities: dict[str, Array]
    """-inf where the arguments are invalid; 0 for an observation that is missing."""
    invalid: dict[str, Array]
    """Whether each site had invalid arguments, and whether each of its conditions failed (see `NEEDS`)."""
    derived: dict[str, Array]

    def log_density(self, names: Any = None) -> Array:
        chosen = self.log_densities if names is None else names
        return sum((self.log_densities[name] for name in chosen), jnp.zeros(()))

    @property
    def penalty(self) -> Array:
        """-inf if any site's arguments were invalid, and otherwise 0."""
        return jnp.where(
            sum((flag for key, flag in self.invalid.items() if NEEDS not in key), jnp.array(False)), -jnp.inf, 0.0
        )


class _Feed(NamedTuple):
    given: Any = None
    use_given: Any = None
    seen: Any = None
    normals: Any = None
    tick: Any = None
    counted: Any = None
    drawn: Any = None


def _draw_together(stream: Stream, draws: list[Drawable], args: list[Args], feeds: list[_Feed]) -> list[_Feed]:
    """Make the draws of those sites that have one shape by one copy of the sampler, which is slow to compile."""
    feeds = list(feeds)
    groups: dict[tuple[int, ...], list[int]] = collections.defaultdict(list)
    for index, (draw, feed) in enumerate(zip(draws, feeds, strict=True)):
        group = groups[draw.site.value.shape]
        if feed.given is None and (not draw.chained or index - 1 in group):
            group.append(index)
    for group in (group for group in groups.values() if len(group) > 1):
        arguments = [draws[index].site.family.as_binomial(args[index]) for index in group]
        values = binomials(stream, [feeds[i].tick for i in group], arguments, [draws[i].chained for i in group])
        for index, value in zip(group, values, strict=True):
            feeds[index] = feeds[index]._replace(drawn=value)
    return feeds


class System(eqx.Module):
    graph: Graph = eqx.field(static=True)
    constants: tuple[Array, ...]
    """The values that the blocks use from the model's body."""
    derived: dict[str, Array]

    @staticmethod
    def at(graph: Graph, params: Mapping[str, Any]) -> "System":
        constants, records = run(graph.setup, {}, (), lambda site, args, value: (value, None), params)
        return System(graph, tuple(constants), {r.name: records[r.name] for r in graph.setup.reports})

    def interpret(
        self,
        program: Program,
        state: State | None,
        row: Row,
        visit: Visitor,
        feeds: Mapping[str, Any],
        prepare: Preparer | None = None,
    ) -> tuple[State, dict[str, Any]]:
        """Run a block with the caller's own rule for its sites."""
        outer = dict(zip(self.graph.setup.outputs, self.constants, strict=True))
        outer |= {read: row.reads[read.key] for read in program.reads}
        inputs = [] if state is None else [state[name] for name in self.graph.state]
        outputs, records = run(program, outer, inputs, visit, feeds, prepare)
        return dict(zip(self.graph.state, outputs, strict=False)), records

    def execute(
        self,
        program: Program,
        state: State | None,
        row: Row,
        noise: Noise | None = None,
        given: Mapping[str, Array] | None = None,
        *,
        use_given: Any = None,
        simulate: Collection[str] | None = None,
        hold: bool = False,
    ) -> Outcome:
        """Run a block.

        A draw takes its value from `given`, or else is drawn with `noise`, or else is set to its mean. If the flag
        `use_given` is false, it is drawn even though it is given. With `hold`, given values depend on the site's
        arguments as `Family.hold` specifies. Observations take the row's values, except that those named in `simulate`
        are drawn; the noise then has normals for every observation too.
        """
        normals = {} if noise is None else by_site(normal_sites(program, simulate is not None), noise.normals)
        feeds, ticks = {}, 0
        for site in program.sites:
            if site.kind == "observe" and site.name not in (simulate or ()):
                feeds[site.name] = _Feed(row.values[site.name], seen=row.seen[site.name])
                continue
            count, value = math.prod(site.loops), (given or {}).get(site.name)
            flag = None if use_given is None or value is None else jnp.broadcast_to(use_given, site.loops)
            tick = np.arange(ticks, ticks + count, dtype=np.uint32).reshape(site.loops)
            counted = row.seen[site.name] if site.kind == "observe" else None
            feeds[site.name] = _Feed(value, flag, None, normals.get(site.name), tick, counted)
            ticks += count

        def fresh(site: Site, args: Args, feed: _Feed) -> Array:
            if noise is None or (noise.stream is None and not site.family.normals_only):
                return site.family.mean(args)
            if feed.drawn is not None:
                return feed.drawn
            stream: Any = noise.stream and noise.stream.child(feed.tick)
            return site.family.draw(args, feed.normals, stream)

        def visit(site: Site, args: Args, feed: _Feed) -> tuple[Array, Any]:
            family, valid = site.family, site.family.valid(args)
            if feed.seen is not None:
                value = feed.given
                log_density = family.log_marginal(args, value, feed.seen)
                valid = (valid & (log_density < jnp.inf)) | ~family.any_seen(feed.seen)
            else:
                value = feed.given
                if value is None or feed.use_given is not None:
                    drawn = fresh(site, args, feed).astype(site.value.dtype)
                    value = drawn if value is None else jnp.where(feed.use_given, value, drawn)
                elif hold or family.name == "Delta":
                    value = family.hold(args, value).astype(site.value.dtype)
                log_density = family.log_density(args, value)
                if site.kind == "observe":
                    valid |= ~family.any_seen(feed.counted)
            failed = {site.name: ~jnp.all(valid)}
            failed |= {site.name + NEEDS + need: ~jnp.all(met | valid) for need, met in family.conditions(args).items()}
            flags = PackedFlags.of(failed) if site.loops else failed
            return value, (value, jnp.sum(jnp.where(valid, log_density, -jnp.inf)), flags)

        prepare = None if noise is None or noise.stream is None else functools.partial(_draw_together, noise.stream)
        state, records = self.interpret(program, state, row, visit, feeds, prepare)
        names = [site.name for site in program.sites]
        flags = [records[s.name][2].anywhere() if s.loops else records[s.name][2] for s in program.sites]
        return Outcome(
            state,
            {name: records[name][0] for name in names},
            {name: jnp.sum(records[name][1]) for name in names},
            {key: flag for own in flags for key, flag in own.items()},
            {report.name: records[report.name] for report in program.reports},
        )


def block_name(state: object) -> str:
    """The block that makes a row's state: there is no earlier state at the first row."""
    return "initial" if state is None else "transition"


def fresh_noise(stream: Stream, size: int) -> Noise:
    normal_stream, other_stream = stream.split(2)
    return Noise(normal_stream.normal((size,)), other_stream)


def flatten(graph: Graph, state: State) -> Array:
    """The state as one vector of floats, in the order that the analyses number it."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(state[name]).astype(float) for name in graph.state)])


def pick(graph: Graph, state: State, positions: Sequence[int]) -> Array:
    """These elements of the flattened state."""
    return take(flatten(graph, state), positions)


def overwrite(vector: Array, positions: Sequence[int], values: Array) -> Array:
    if not positions or tuple(positions) == tuple(range(len(vector))):
        return values if positions else vector
    return vector.at[np.array(positions)].set(values, unique_indices=True)


def place(graph: Graph, state: State, positions: Sequence[int], values: Array) -> State:
    """The state with these elements of its flattened form replaced."""
    placed, start = {}, 0
    for name, var in graph.state.items():
        inside = [i for i, position in enumerate(positions) if start <= position < start + var.size]
        local = [positions[i] - start for i in inside]
        placed[name] = overwrite(jnp.ravel(state[name]), local, take(values, inside)).reshape(var.shape)
        start += var.size
    return placed


def report_size(report: Report) -> int:
    """The number of values of a derived quantity in one row, counting every iteration of the loops around it."""
    return math.prod(report.loops) * report.inputs[0].size


def derived_at_row(graph: Graph, *found: Mapping[str, Array]) -> dict[str, Array]:
    """Every derived quantity of a row. One that only the transition makes is NaN at the first row."""
    merged = {name: value for part in found for name, value in part.items()}
    result = {}
    for report in (*graph.transition.reports, *graph.observation.reports):
        shape, value = report.loops + report.inputs[0].shape, merged.get(report.name, jnp.nan)
        result[report.name] = jnp.broadcast_to(jnp.asarray(value, float), shape)
    return result
