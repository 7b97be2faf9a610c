"""NumPyro's laws whose draws can reach an edge of the floating-point numbers, with densities that allow for it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array

from ssmppl.families.base import Args, Family
from ssmppl.families.generic import Generic, generic
from ssmppl.families.table import register, unwrapped
from ssmppl.families.unconstrained import Unconstrained, keys_for, unconstrained
from ssmppl.kernels.streams import Stream


def _law(distribution: Any) -> Unconstrained:
    law = unconstrained(distribution)
    assert law is not None
    return law


@dataclasses.dataclass(frozen=True, eq=False)
class Saturating(Generic):
    """Drawn on the unconstrained scale, and scored as `kernels.edges` says."""

    def valid(self, args: Args) -> Array:
        def vanishing(d: Any) -> Array:
            """A concentration that has underflowed to 0 leaves its element at the floor."""
            own = jnp.broadcast_to(unwrapped(d).concentration, d.shape())
            return jnp.all(own >= 0, -1) & (own.sum(-1) > 0) & (own.sum(-1) < jnp.inf)

        return self.apply(vanishing, args) if self.name == "Dirichlet" else super().valid(args)

    def log_density(self, args: Args, value: Array) -> Array:
        return self.apply(lambda d, x: _law(d).natural_log_density(jnp.asarray(x, float)), args, value)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        return self.apply(lambda d, key: _law(d).value(_law(d).draw(key)), args, keys_for(args, stream))


@register(
    numpyro.Dirichlet,
    numpyro.InverseGamma,
    numpyro.Kumaraswamy,
    numpyro.Pareto,
    numpyro.TransformedDistribution,
    numpyro.Weibull,
    numpyro.continuous.RelaxedBernoulliLogits,
)
def _saturating(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    family, args = generic(d.expand(shape[: len(shape) - d.event_dim]), type(d).__name__)
    if d.event_dim > (type(d) is numpyro.Dirichlet) or unconstrained(d) is None:
        return family, args
    return Saturating(**{field.name: getattr(family, field.name) for field in dataclasses.fields(family)}), args
