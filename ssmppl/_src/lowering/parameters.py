"""The parameters: their prior, and the map from an unconstrained vector to their natural scale."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssmppl._src.analysis.angles import state_angles
from ssmppl._src.analysis.structure import per_graph, structure
from ssmppl._src.core.errors import DataError, MethodError, ModelError, suggest
from ssmppl._src.core.numerics.circular import is_circular, wrap
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.families.unconstrained import unconstrained
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.system import System

Params = dict[str, Any]
Found = TypeVar("Found")
_ARC = biject_to(constraints.circular)
"""The bijection from the real line to the angles between -pi and pi."""
# A per-unit parameter has one child stream for each unit. A shared parameter uses this child for all units.
_SHARED = 0


def check_names(graph: Graph, values: Mapping[str, Any], argument: str, complete: bool) -> None:
    if not isinstance(values, Mapping):
        raise DataError(f"{argument} must be a dict of values by name, not {type(values).__name__}.")
    for name in values:
        if name not in graph.params:
            raise DataError(f"{argument} has {name!r}, which is not a parameter. {suggest(name, graph.params)}")
    if complete and (missing := [name for name in graph.params if name not in values]):
        hint = " A function's weights are integrated out only where it enters one series linearly; ssm.fit draws them."
        raise DataError(
            f"{argument} lacks {', '.join(map(repr, missing))}. Give a value for every parameter."
            + hint * any(name in graph.functions for name in missing)
        )


def checked(
    graph: Graph, values: Mapping[str, Any] | None, argument: str, complete: bool = True, units: int | None = None
) -> Params:
    """A user's parameter values as arrays of the right shape and type. One value may serve all `units`."""
    values = {} if values is None else values
    check_names(graph, values, argument, complete)
    result: dict[str, Any] = {}
    for name, value in values.items():
        site = graph.params[name]
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        try:
            array = jnp.asarray(value) if traced else np.asarray(value, float)
        except (TypeError, ValueError):
            raise DataError(f"{argument}[{name!r}] is {value!r}, which is not a number or an array.") from None
        if site.collection is not None and not traced:
            result[name] = _as_collection(site, np.asarray(array), f"{argument}[{name!r}]")
            continue
        shape = (units, *site.shape) if units and site.kind == "unit param" else site.shape
        if array.shape not in (shape, site.shape):
            raise DataError(f"{argument}[{name!r}] has shape {array.shape}, but {site} has shape {shape}.")
        array = array if array.shape == shape else (jnp if traced else np).broadcast_to(array, shape)
        if not traced and (not np.isfinite(array).all() or (site.family.discrete and (array % 1).any())):
            kind = "a whole number" if site.family.discrete else "finite"
            raise DataError(f"{argument}[{name!r}] is {value}, but it must be {kind}.")
        result[name] = array.astype(site.value.dtype)
    return result


def _as_collection(site: Site, items: np.ndarray, label: str) -> np.ndarray:
    """A list of items, in any order and with or without empty slots, as a collection's value."""
    capacity, *shape = site.shape
    items = items if items.size else items.reshape(0, *shape)
    if list(items.shape[1:]) != shape or not items.ndim:
        raise DataError(f"{label} has shape {items.shape}, but {site} takes a list of items of shape {tuple(shape)}.")
    flat = items.reshape(len(items), math.prod(shape))
    flat = flat[~np.isnan(flat).all(1)]
    if len(flat) > capacity:
        raise DataError(f"{label} has {len(flat)} items, but {site} has a capacity of {capacity}.")
    if not np.isfinite(flat).all():
        raise DataError(f"{label} has an item that is not finite.")
    population = getattr(site.collection, "population", None)
    if population and len(np.intersect1d(flat, np.arange(population))) < len(flat):
        raise DataError(f"{label} must hold distinct whole numbers from 0 to {population - 1}.")
    flat = np.pad(flat[np.argsort(flat[:, 0])], ((0, capacity - len(flat)), (0, 0)), constant_values=np.nan)
    return flat.reshape(site.shape).astype(site.value.dtype)


def _apply(site: Site, function: Any, args: Args, *values: Any) -> Any:
    family: Any = site.family
    return family.apply(function, args, *values)


def _keys(args: Args, stream: Stream) -> Array:
    """One JAX key for each element of the `vmap`s around a site, whose shape its last argument records."""
    outer = args[-1].shape
    return jax.random.split(stream.key(), math.prod(outer)).reshape(outer) if outer else stream.key()


def _unconstrained(site: Site, args: Args, value: Array, stream: Stream | None = None) -> Array:
    def backward(prior: Any, value: Array, key: Array | None) -> Array:
        if (law := unconstrained(prior)) is None:
            return biject_to(prior.support).inv(value)
        value = jnp.asarray(value, float)
        return law.position(value) if key is None else law.draw_given(value, key)

    return _apply(site, backward, args, value, None if stream is None else _keys(args, stream))


def _has_unconstrained_law(site: Site) -> bool:
    found = []
    structs = tuple(jax.ShapeDtypeStruct(var.shape, var.dtype) for var in site.inputs)
    jax.eval_shape(lambda args: _apply(site, lambda prior: found.append(unconstrained(prior)), args), structs)
    return found[0] is not None


@per_graph
def scored_unconstrained(graph: Graph) -> frozenset[str]:
    """The parameters whose priors are sampled and evaluated on the unconstrained scale, where nothing underflows."""
    return frozenset(name for name, site in graph.params.items() if not site.jumps and _has_unconstrained_law(site))


def _log_prior(site: Site, args: Args, value: Array) -> Array:
    """The log prior density, which is -inf where earlier parameters give the prior invalid arguments."""
    return jnp.sum(jnp.where(site.family.valid(args), site.family.log_density(args, value), -jnp.inf))


@per_graph
def _unconstrained_shapes(graph: Graph) -> dict[str, tuple[int, ...]]:
    def shape(site: Site) -> tuple[int, ...]:
        structs = [jax.ShapeDtypeStruct(var.shape, var.dtype) for var in (*site.inputs, site.value)]
        found = jax.eval_shape(functools.partial(_unconstrained, site), tuple(structs[:-1]), structs[-1])
        return site.loops + found.shape

    def as_it_is(site: Site) -> bool:
        return site.jumps or bool(getattr(site.family, "why_no_unconstrained_scale", None))

    return {name: site.shape if as_it_is(site) else shape(site) for name, site in graph.params.items()}


@per_graph
def unit_names(graph: Graph) -> frozenset[str]:
    """The parameters, and the quantities derived from them, that differ between the series of a panel."""
    facts = structure(graph)
    own = {name for name, site in graph.params.items() if site.kind == "unit param"}
    origins = sum(facts.params[name].origins for name in own)
    for name, site in graph.params.items():
        if name not in own and facts.setup.arguments[name].origins & origins:
            raise ModelError(
                f"The prior of {name!r} depends on a per-unit parameter. Give it per_unit=True.", site.source
            )
    return frozenset(own | {name for name, term in facts.setup.derived.items() if term.origins & origins})


def once_for_a_layout(function: Callable[[Any], Found]) -> Callable[[Any], Found]:
    """Remember what a function of `Parameters` gives, if that depends only on which are free. It must not be altered.

    An Equinox module's methods are slow to call, and an optimiser asks for such things at every step.
    """
    known: Callable[[Graph], dict[Any, Found]] = per_graph(lambda graph: {})

    @functools.wraps(function)
    def remembered(parameters: Any) -> Found:
        table, key = known(parameters.graph), (frozenset(parameters.fixed), parameters.units)
        if key not in table:
            table[key] = function(parameters)
        return table[key]

    return remembered


class Parameters(eqx.Module):
    """The free parameters as one unconstrained vector, given the fixed ones.

    In a panel of `units` series, a per-unit parameter has the units as its first axis.

    There is no smooth one-to-one map from the line onto a circle. So either the circle of a circular parameter is cut
    open opposite the angle in `centers`, which keeps the posterior proper, or else the map is `periodic`.
    """

    graph: Graph = eqx.field(static=True)
    fixed: Params
    units: int | None = eqx.field(static=True, default=None)
    jumps: bool = eqx.field(static=True, default=False)
    """Whether discrete parameters and collections may be free. They enter the vector untransformed."""
    periodic: bool = eqx.field(static=True, default=False)
    """Whether angles enter the vector untransformed, with period 2 pi. This suits optimisers and random walks."""
    centers: Any = None
    """By name, the angles at which the elements of the vector are 0. The default is 0."""

    def __post_init__(self) -> None:
        if self.centers is None:
            self.centers = {n: np.zeros(self._shape(n), self.graph.params[n].value.dtype) for n in self.circular}

    def __check_init__(self) -> None:
        for name in self.free:
            if (site := self.graph.params[name]).jumps and not self.jumps:
                raise MethodError(
                    f"The parameter {site} is {'discrete' if site.family.discrete else 'a collection'}, and this "
                    "method moves on a continuous scale. Give it a value in fixed=, or use samplers.SMC(), "
                    "samplers.ReversibleJump() or ssm.anneal."
                )
            if reason := getattr(site.family, "why_no_unconstrained_scale", None):
                raise MethodError(
                    f"The prior of {site} {reason}, and this method moves on a continuous scale. Give it a value in "
                    "fixed=, or build it from parameters that are each discrete or continuous."
                )

    @property
    @once_for_a_layout
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.graph.params if name not in self.fixed)

    @property
    @once_for_a_layout
    def circular(self) -> tuple[str, ...]:
        """The free parameters that are angles."""
        return tuple(name for name in self.free if is_circular(self.graph.params[name].support))

    @property
    def angles(self) -> np.ndarray:
        """Which elements of the vector stand for angles."""
        flags = np.zeros(self.size, bool)
        for name in self.circular:
            flags[self.slices[name]] = True
        return flags

    def _angle(self, name: str, element: Array) -> tuple[Array, Array]:
        """The value of a circular parameter, and the log Jacobian of each element."""
        angle = wrap(jnp.asarray(element) if self.periodic else self.centers[name] + _ARC(element))
        jacobian = jnp.zeros_like(angle) if self.periodic else _ARC.log_abs_det_jacobian(element, _ARC(element))
        return angle + lax.stop_gradient(jnp.clip(angle, -math.pi, math.pi) - angle), jacobian

    def _element(self, name: str, angle: Array) -> Array:
        if self.periodic:
            return angle
        inside = math.pi * (1 - 4 * float(jnp.finfo(jnp.result_type(float)).eps))
        return _ARC.inv(jnp.clip(wrap(angle - self.centers[name]), -inside, inside))

    def per_unit(self, name: str) -> bool:
        return self.units is not None and name in unit_names(self.graph)

    @property
    @once_for_a_layout
    def separate(self) -> bool:
        """Whether this is a panel whose series share no free parameter, so that each can be fitted alone."""
        return self.units is not None and all(self.per_unit(name) for name in self.free)

    def of_unit(self, number: int) -> "Parameters":
        """The parameters of one series of a panel, as if it were the only one."""
        fixed = {name: value[number] if self.per_unit(name) else value for name, value in self.fixed.items()}
        return Parameters(self.graph, fixed, None, self.jumps, self.periodic)

    def _shape(self, name: str) -> tuple[int, ...]:
        return (self.units or 1,) * self.per_unit(name) + _unconstrained_shapes(self.graph)[name]

    @property
    @once_for_a_layout
    def size(self) -> int:
        return sum(math.prod(self._shape(name)) for name in self.free)

    @property
    @once_for_a_layout
    def slices(self) -> dict[str, slice]:
        """Where each free parameter lies in the vector."""
        sizes = [math.prod(self._shape(name)) for name in self.free]
        ends = itertools.accumulate(sizes)
        return {name: slice(end - size, end) for name, size, end in zip(self.free, sizes, ends, strict=True)}

    @property
    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions in the vector of the shared parameters, and of each unit's own (a row for each unit)."""
        where = {name: np.arange(part.start, part.stop) for name, part in self.slices.items()}
        shared = [np.zeros(0, int), *(where[name] for name in where if not self.per_unit(name))]
        own = [where[name].reshape(self.units or 1, -1) for name in where if self.per_unit(name)]
        return np.concatenate(shared), np.concatenate([np.zeros((self.units or 1, 0), int), *own], axis=1)

    def _counts_in_prior(self, name: str) -> bool:
        """A fixed parameter is conditioned on, so its density counts if its prior depends on a free parameter."""
        facts = structure(self.graph)
        return name in self.free or any(
            facts.setup.arguments[name].origins & facts.params[n].origins for n in self.free
        )

    def _over_units(self, function: Callable[[Params, Any], Params], values: Params) -> Params:
        """Apply `function(one unit's values, its number)` to each unit. Only per-unit results keep the units' axis."""
        if self.units is None:
            return function(values, 0)
        axes = {name: 0 if self.per_unit(name) else None for name in values}
        found = jax.vmap(function, (axes, 0))(values, jnp.arange(self.units))
        return {n: v if self.per_unit(n) else jax.tree.map(lambda leaf: leaf[0], v) for n, v in found.items()}

    def terms(self, position: Any, jacobians: bool = True, densities: bool = True) -> tuple[Params, dict[str, Array]]:
        """All the parameters on their natural scale, and each one's term in the log prior density of `position`.

        Without `densities` the terms are 0.
        """
        feeds = self.fixed | {name: position[where].reshape(self._shape(name)) for name, where in self.slices.items()}
        feeds |= {name: self._angle(name, feeds[name]) for name in self.circular}

        def forward(prior: Any, element: Array) -> tuple[Array, Any]:
            """The value, and the log density of `element` if that is known directly, or else the log Jacobian."""
            if (law := unconstrained(prior)) is not None:
                element = jnp.asarray(element, float)
                return law.value(element), jnp.sum(law.log_density(element)) if densities else 0.0
            transform = biject_to(prior.support)
            value = transform(element)
            return value, jnp.sum(transform.log_abs_det_jacobian(element, value)) if densities else 0.0

        def visit(site: Site, args: Args, feed: Array) -> tuple[Array, Any]:
            if site.name in self.fixed or site.jumps:
                value, jacobian = jnp.asarray(feed).astype(site.value.dtype), 0.0
            elif site.name in self.circular:
                value, jacobian = feed
            else:
                value, jacobian = _apply(site, forward, args, feed)
            if not (densities and self._counts_in_prior(site.name)):
                return value, (value, jnp.zeros(()))
            if jacobians and site.name in self.free and site.name in scored_unconstrained(self.graph):
                term = jnp.where(jnp.all(site.family.valid(args)), jnp.sum(jacobian), -jnp.inf)
            else:
                term = _log_prior(site, args, value) + (jnp.sum(jacobian) if jacobians else 0.0)
            return value, (value, jnp.where(jnp.isfinite(term), term, -jnp.inf))

        def one(feeds: Params, _: Any) -> Params:
            records = run(self.graph.setup, {}, (), visit, feeds)[1]
            return {name: (records[name][0], jnp.sum(records[name][1])) for name in self.graph.params}

        found = self._over_units(one, feeds)
        return {name: pair[0] for name, pair in found.items()}, {name: pair[1] for name, pair in found.items()}

    def values(self, position: Any) -> Params:
        """All the parameters on their natural scale. This is traced in half the time that `constrain` takes."""
        return self.terms(position, densities=False)[0]

    def constrain(self, position: Any) -> tuple[Params, Array]:
        """All the parameters on their natural scale, and the log prior density of `position`."""
        params, terms = self.terms(position)
        return params, sum(map(jnp.sum, terms.values()), jnp.zeros(()))

    def unconstrain(self, params: Params, stream: Stream | None = None) -> Array:
        """The position of these parameters in the unconstrained space.

        A value that has been rounded to an edge of its support (`numerics.edges`) corresponds to many positions. With a
        `stream`, one of them is drawn.
        """

        def one(own: Params, unit: Any) -> Params:
            def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Any]:
                if site.name in self.fixed or site.jumps or site.name in self.circular:
                    return feed[0], feed[0]
                return feed[0], _unconstrained(
                    site, args, feed[0], stream and _site_stream(site, stream, feed[1], unit)
                )

            return run(self.graph.setup, {}, (), visit, _with_stream_indices(self.graph, own))[1]

        return self._vector(self._over_units(one, params | self.fixed))

    def _vector(self, parts: Params) -> Array:
        parts = parts | {name: self._element(name, jnp.asarray(parts[name])) for name in self.circular}
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(parts[name]) for name in self.free)])

    def split(self, position: Array) -> Params:
        """The vector split by name, with integers for the discrete parameters."""
        parts = {name: position[where].reshape(self._shape(name)) for name, where in self.slices.items()}
        return {n: x.astype(int) if self.graph.params[n].family.discrete else x for n, x in parts.items()}

    def joined(self, parts: Params) -> Array:
        return jnp.concatenate([jnp.ravel(parts[name]).astype(float) for name in self.free])

    def prior(self, name: str, params: Params) -> Any:
        """The distribution of a shared parameter that is in no loop, given the others."""
        own = {n: value[0] if self.per_unit(n) else value for n, value in params.items()}
        args = run(self.graph.setup, {}, (), lambda site, args, value: (value, args), own)[1][name]
        return _apply(self.graph.params[name], lambda prior: prior, args)

    def natural_log_prior(self, params: Params) -> Array:
        """The density of the parameters on their own scale, with no Jacobian."""
        found = self._over_units(
            lambda own, _: draw_prior(self.graph, own, Stream(jnp.zeros(2, jnp.uint32)))[1], params
        )
        return sum((jnp.sum(found[name]) for name in (*self.free, *self.conditioned)), jnp.zeros(()))

    def derived(self, params: Params) -> Params:
        return self._over_units(lambda own, _: System.at(self.graph, own).derived, params)

    def draw_position(self, stream: Stream) -> tuple[Array, Array]:
        """Draw from the prior, on the unconstrained scale, where a vague prior does not underflow.

        The log weight conditions the draw on the fixed parameters.
        """

        def drawn(prior: Any, key: Array) -> tuple[Array, Array]:
            law: Any = unconstrained(prior)
            return law.value(element := law.draw(key)), element

        def one(fixed: Params, unit: Any) -> Params:
            def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Any]:
                own = _site_stream(site, stream, feed[1], unit)
                if site.name in self.fixed:
                    value = jnp.asarray(feed[0]).astype(site.value.dtype)
                    return value, _log_prior(site, args, value)
                if site.name in scored_unconstrained(self.graph):
                    return _apply(site, drawn, args, _keys(args, own))
                value = jnp.asarray(site.family.draw(args, None, own)).astype(site.value.dtype)
                return value, value if site.jumps or site.name in self.circular else _unconstrained(site, args, value)

            return run(self.graph.setup, {}, (), visit, _with_stream_indices(self.graph, fixed))[1]

        found = self._over_units(one, self.fixed)
        return self._vector(found), sum((jnp.sum(found[name]) for name in self.conditioned), jnp.zeros(()))

    @property
    def conditioned(self) -> tuple[str, ...]:
        """The fixed parameters whose density counts."""
        return tuple(name for name in self.fixed if self._counts_in_prior(name))


def circular_names(graph: Graph) -> list[str]:
    """The parameters, states and derived quantities whose every element is an angle between -pi and pi."""
    names = [name for name, site in graph.params.items() if is_circular(site.support)]
    return list(dict.fromkeys(names + [name for name, middles in state_angles(graph).items() if (middles == 0).all()]))


def improper(graph: Graph, fixed: Mapping[str, Any]) -> Site | None:
    """A free parameter whose prior cannot be drawn from."""
    free = (site for name, site in graph.params.items() if name not in fixed)
    return next((site for site in free if not site.family.proper), None)


def _with_stream_indices(graph: Graph, values: Params) -> dict[str, Any]:
    """Each parameter's value, if it has one, and a distinct stream index for each iteration of the loops around it."""
    feeds, first = {}, 0
    for name, site in graph.params.items():
        count = math.prod(site.loops)
        feeds[name] = (values.get(name), np.arange(first, first + count, dtype=np.uint32).reshape(site.loops))
        first += count
    return feeds


def _site_stream(site: Site, stream: Stream, index: Any, unit: Any) -> Stream:
    return stream.child(index).child(unit if site.kind == "unit param" else _SHARED)


def draw_prior(graph: Graph, fixed: Params, stream: Stream, unit: Any = 0) -> tuple[Params, dict[str, Array]]:
    """Draw the parameters that are not fixed. Also gives the log density of each fixed one, by name."""

    def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Any]:
        value = site.family.draw(args, None, _site_stream(site, stream, feed[1], unit)) if feed[0] is None else feed[0]
        value = jnp.asarray(value).astype(site.value.dtype)
        return value, (value, _log_prior(site, args, value))

    records = run(graph.setup, {}, (), visit, _with_stream_indices(graph, fixed))[1]
    return {name: records[name][0] for name in graph.params}, {name: jnp.sum(records[name][1]) for name in fixed}
