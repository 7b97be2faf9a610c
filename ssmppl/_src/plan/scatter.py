"""Points spread roughly as the prior is, for a search to begin at. True draws can take seconds to compile."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import biject_to

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.families.table import unwrapped
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.parameters import Parameters, Params


def _known(read: Any) -> Array:
    try:
        return read()
    # NumPyro has some quantile functions only with TensorFlow's help, and divides by zero for some infinite moments.
    except (NotImplementedError, ImportError, ZeroDivisionError):
        return jnp.array(jnp.nan)


def center_and_spread(prior: Any) -> tuple[Array, Array]:
    """On the unconstrained scale, from the prior's moments. Where it has none, they are 0 and 1."""
    transform, shape = biject_to(prior.support), prior.shape()
    mean, sd = (jnp.broadcast_to(_known(read), shape) for read in (lambda: prior.mean, lambda: prior.variance**0.5))
    if not prior.event_dim:
        # A law with heavy tails lacks the moments, but has a location and a scale.
        base = unwrapped(prior)
        mean = jnp.where(jnp.isfinite(mean), mean, getattr(base, "loc", jnp.nan))
        sd = jnp.where(jnp.isfinite(sd), sd, getattr(base, "scale", jnp.nan))
    center = transform.inv(mean)
    spread = jnp.abs(transform.inv(mean + sd) - center)
    return jnp.where(jnp.isfinite(center), center, 0.0), jnp.where(jnp.isfinite(spread) & (spread > 0), spread, 1.0)


def prior_spreads(parameters: Parameters, params: Params) -> Array:
    """For each element of a position in one series, the spread of its prior given these values of the others."""

    def visit(site: Site, args: Args, value: Array) -> tuple[Array, Any]:
        family: Any = site.family
        return value, None if site.name in parameters.fixed else family.apply(center_and_spread, args)[1]

    found = run(parameters.graph.setup, {}, (), visit, params)[1]
    return jnp.concatenate([jnp.ravel(found[name]) for name in parameters.free])


def _near_prior(prior: Any, stream: Stream) -> Array:
    """A quantile if the prior has those; else a point around its mean, on the unconstrained scale."""
    transform, shape, (center, spread) = biject_to(prior.support), prior.shape(), center_and_spread(prior)
    around = transform(center + spread * (stream.child(0).uniform(center.shape) - 0.5) * 4)
    if prior.event_dim:
        return around
    quantile = _known(lambda: prior.icdf(stream.child(1).uniform(shape)))
    return jnp.where(jnp.isfinite(quantile), quantile, around)


@jax.jit(static_argnums=2)
def scattered(parameters: Parameters, stream: Stream, count: int) -> Array:
    """Unconstrained positions. In a panel every unit gets the same values."""
    graph = parameters.graph
    fixed = {name: value[0] if parameters.per_unit(name) else value for name, value in parameters.fixed.items()}

    def one(lane: Array) -> Array:
        def visit(site: Site, args: Args, given: Any) -> tuple[Array, Array]:
            family: Any = site.family
            own = stream.child(list(graph.params).index(site.name)).at(lane)
            value = family.apply(lambda prior: _near_prior(prior, own), args) if given is None else given
            return value, value

        found = run(graph.setup, {}, (), visit, fixed)[1]
        units = {name: (parameters.units or 1,) * parameters.per_unit(name) for name in parameters.free}
        return parameters.unconstrain({n: jnp.broadcast_to(found[n], units[n] + found[n].shape) for n in units})

    return jax.vmap(one)(jnp.arange(count, dtype=jnp.uint32))
