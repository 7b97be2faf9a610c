"""Starting points for a search, distributed roughly as the prior is. Exact draws can take seconds to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.base import Args
from ssmppl._src.language.families.table import unwrapped
from ssmppl._src.language.graph.folding import uncompiled
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.parameters import Parameters, Params

# The children of one parameter's stream.
_AROUND_MEAN, _QUANTILE = range(2)


def _known(read: Any) -> Array:
    try:
        return read()
    # NumPyro has some quantile functions only with TensorFlow's help, and divides by zero for some infinite moments.
    except (NotImplementedError, ImportError, ZeroDivisionError):
        return jnp.array(jnp.nan)


def center_and_scale(prior: Any) -> tuple[Array, Array]:
    """The prior's location and scale in the unconstrained space, from its moments. Without those, they are 0 and 1."""
    transform, shape = biject_to(prior.support), prior.shape()
    mean, sd = (jnp.broadcast_to(_known(read), shape) for read in (lambda: prior.mean, lambda: prior.variance**0.5))
    if not prior.event_dim:
        # A law with heavy tails lacks the moments, but has a location and a scale.
        base = unwrapped(prior)
        mean = jnp.where(jnp.isfinite(mean), mean, getattr(base, "loc", jnp.nan))
        sd = jnp.where(jnp.isfinite(sd), sd, getattr(base, "scale", jnp.nan))
    center = transform.inv(mean)
    if unwrapped(prior).support is constraints.simplex:  # which mean + sd would leave
        scale = 2**0.5 * (sd / mean)[..., :-1]
    else:
        scale = jnp.abs(transform.inv(mean + sd) - center)
    return jnp.where(jnp.isfinite(center), center, 0.0), jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1.0)


def conditional_prior_scales(parameters: Parameters, params: Params) -> Array:
    """For each element of a position in one series, the scale of its prior given these values of the others."""

    def visit(site: Site, args: Args, value: Array) -> tuple[Array, Any]:
        family: Any = site.family
        return value, None if site.name in parameters.fixed else family.apply(center_and_scale, args)[1]

    found = run(parameters.graph.setup, {}, (), visit, params)[1]
    return jnp.concatenate([jnp.ravel(found[name]) for name in parameters.free])


def _near_prior(prior: Any, stream: Stream, central: Array) -> Array:
    """A random quantile if the prior has a quantile function, or else a random point around its mean."""

    def uniform(child: int, shape: tuple[int, ...]) -> Array:
        return jnp.where(central, 0.5, stream.child(child).uniform(shape))

    transform, shape, (center, scale) = biject_to(prior.support), prior.shape(), center_and_scale(prior)
    around = transform(center + scale * (uniform(_AROUND_MEAN, center.shape) - 0.5) * 4)
    if prior.event_dim:
        return around
    quantile = _known(lambda: prior.icdf(uniform(_QUANTILE, shape)))
    return jnp.where(jnp.isfinite(quantile), quantile, around)


@uncompiled
def _scattered(parameters: Parameters, stream: Stream, lanes: Array, central: Array) -> Array:
    graph = parameters.graph
    fixed = {name: value[0] if parameters.per_unit(name) else value for name, value in parameters.fixed.items()}

    def one(lane: Array) -> Array:
        def visit(site: Site, args: Args, given: Any) -> tuple[Array, Array]:
            family: Any = site.family
            own = stream.child(list(graph.params).index(site.name)).at(lane)
            value = family.apply(lambda prior: _near_prior(prior, own, central), args) if given is None else given
            return value, value

        found = run(graph.setup, {}, (), visit, fixed)[1]
        units = {name: (parameters.units or 1,) * parameters.per_unit(name) for name in parameters.free}
        return parameters.unconstrain({n: jnp.broadcast_to(found[n], units[n] + found[n].shape) for n in units})

    return jax.vmap(one)(lanes)


def scattered(parameters: Parameters, stream: Stream, count: int, central: bool = False) -> np.ndarray:
    """Unconstrained positions. In a panel every unit gets the same values.

    With `central`, each position is the centre of the prior, at which parameters that have the same prior are equal.
    """
    return np.asarray(_scattered(parameters, stream, np.arange(count, dtype=np.uint32), np.bool_(central)), float)
