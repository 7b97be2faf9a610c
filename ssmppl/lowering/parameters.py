"""The parameters: their prior, and the map from an unconstrained vector to their natural scale."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from ssmppl.analyses.structure import per_graph, structure
from ssmppl.errors import DataError, MethodError, suggest
from ssmppl.families.base import Args
from ssmppl.graph.interpret import run
from ssmppl.graph.ir import Graph, Site
from ssmppl.kernels.streams import Stream

Params = dict[str, Any]


def check_names(graph: Graph, values: Mapping[str, Any], argument: str, complete: bool) -> None:
    if not isinstance(values, Mapping):
        raise DataError(f"{argument} must be a dict of values by name, not {type(values).__name__}.")
    for name in values:
        if name not in graph.params:
            raise DataError(f"{argument} has {name!r}, which is not a parameter. {suggest(name, graph.params)}")
    if complete and (missing := [name for name in graph.params if name not in values]):
        raise DataError(f"{argument} lacks {', '.join(map(repr, missing))}. Give a value for every parameter.")


def checked(graph: Graph, values: Mapping[str, Any] | None, argument: str, complete: bool = True) -> Params:
    """A user's parameter values as arrays of the right shape and type."""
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
        if array.shape != site.shape:
            raise DataError(f"{argument}[{name!r}] has shape {array.shape}, but {site} has shape {site.shape}.")
        if not traced and (not np.isfinite(array).all() or (site.family.discrete and (array % 1).any())):
            kind = "a whole number" if site.family.discrete else "finite"
            raise DataError(f"{argument}[{name!r}] is {value}, but it must be {kind}.")
        result[name] = array.astype(site.value.dtype)
    return result


def _apply(site: Site, function: Any, args: Args, *values: Any) -> Any:
    family: Any = site.family
    return family.apply(function, args, *values)


@per_graph
def _unconstrained_shapes(graph: Graph) -> dict[str, tuple[int, ...]]:
    def shape(site: Site) -> tuple[int, ...]:
        def inverse(args: Args, value: Array) -> Array:
            return _apply(site, lambda prior, x: biject_to(prior.support).inv(x), args, value)

        structs = [jax.ShapeDtypeStruct(var.shape, var.dtype) for var in (*site.inputs, site.value)]
        return site.loops + jax.eval_shape(inverse, tuple(structs[:-1]), structs[-1]).shape

    return {name: shape(site) for name, site in graph.params.items() if not site.family.discrete}


class Parameters(eqx.Module):
    """The free parameters as one unconstrained vector, given the fixed ones."""

    graph: Graph = eqx.field(static=True)
    fixed: Params

    def __check_init__(self) -> None:
        for name in self.free:
            if self.graph.params[name].family.discrete:
                raise MethodError(
                    f"The parameter {self.graph.params[name]} is discrete, and the samplers move on a "
                    "continuous scale. Give it a value in fixed=, or draw it in the initial block as part of the state."
                )

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name in self.graph.params if name not in self.fixed)

    @property
    def size(self) -> int:
        return sum(math.prod(_unconstrained_shapes(self.graph)[name]) for name in self.free)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each free parameter lies in the vector."""
        sizes = [math.prod(_unconstrained_shapes(self.graph)[name]) for name in self.free]
        ends = itertools.accumulate(sizes)
        return {name: slice(end - size, end) for name, size, end in zip(self.free, sizes, ends, strict=True)}

    def _counts_in_prior(self, name: str) -> bool:
        """A fixed parameter is conditioned on, so its density counts if a free one shapes it."""
        facts = structure(self.graph)
        return name in self.free or any(
            facts.setup.arguments[name].origins & facts.params[n].origins for n in self.free
        )

    def constrain(self, position: Any) -> tuple[Params, Array]:
        """All the parameters on their natural scale, and the log prior density of `position`."""
        shapes = _unconstrained_shapes(self.graph)
        feeds = self.fixed | {name: position[where].reshape(shapes[name]) for name, where in self.slices.items()}

        def forward(prior: Any, unconstrained: Array) -> tuple[Array, Array]:
            transform = biject_to(prior.support)
            value = transform(unconstrained)
            return value, jnp.sum(transform.log_abs_det_jacobian(unconstrained, value))

        def visit(site: Site, args: Args, feed: Array) -> tuple[Array, Any]:
            value, jacobian = (feed, 0.0) if site.name in self.fixed else _apply(site, forward, args, feed)
            if not self._counts_in_prior(site.name):
                return value, (value, jnp.zeros(()))
            log_density = jnp.where(site.family.valid(args), site.family.log_density(args, value), -jnp.inf)
            return value, (value, jnp.sum(log_density) + jnp.sum(jacobian))

        records = run(self.graph.setup, {}, (), visit, feeds)[1]
        log_prior = sum((jnp.sum(records[name][1]) for name in self.graph.params), jnp.zeros(()))
        return {name: records[name][0] for name in self.graph.params}, jnp.where(
            jnp.isfinite(log_prior), log_prior, -jnp.inf
        )

    def unconstrain(self, params: Params) -> Array:
        def visit(site: Site, args: Args, value: Array) -> tuple[Array, Any]:
            if site.name in self.fixed:
                return value, None
            return value, _apply(site, lambda prior, x: biject_to(prior.support).inv(x), args, value)

        records = run(self.graph.setup, {}, (), visit, {**params, **self.fixed})[1]
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(records[name]) for name in self.free)])

    @property
    def conditioned(self) -> tuple[str, ...]:
        """The fixed parameters whose density counts, which makes `draw_prior` differ from the prior."""
        return tuple(name for name in self.fixed if self._counts_in_prior(name))


def improper(graph: Graph, fixed: Mapping[str, Any]) -> Site | None:
    """A free parameter whose prior cannot be drawn from."""
    free = (site for name, site in graph.params.items() if name not in fixed)
    return next((site for site in free if site.family.name == "ImproperUniform"), None)


def draw_prior(graph: Graph, fixed: Params, stream: Stream) -> tuple[Params, dict[str, Array]]:
    """Draw the parameters that are not fixed. Also gives the log density of each fixed one, by name."""
    feeds, ticks = {}, 0
    for name, site in graph.params.items():
        count = math.prod(site.loops)
        feeds[name] = (fixed.get(name), np.arange(ticks, ticks + count, dtype=np.uint32).reshape(site.loops))
        ticks += count

    def visit(site: Site, args: Args, feed: Any) -> tuple[Array, Any]:
        value = site.family.draw(args, None, stream.child(feed[1])) if feed[0] is None else feed[0]
        value = jnp.asarray(value).astype(site.value.dtype)
        return value, (value, jnp.sum(site.family.log_density(args, value)))

    records = run(graph.setup, {}, (), visit, feeds)[1]
    return {name: records[name][0] for name in graph.params}, {name: jnp.sum(records[name][1]) for name in fixed}
