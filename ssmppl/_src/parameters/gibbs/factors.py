"""The joint density of a model, as one factor for each site."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array

from ssmppl._src.core.numerics import linalg
from ssmppl._src.language.families.base import Args, Family, floats
from ssmppl._src.language.families.generic import Generic
from ssmppl._src.language.families.table import describe, unwrapped
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.interpret import run
from ssmppl._src.language.graph.ir import Site

Key = tuple[str, str]
"""(block, name), where the block of a parameter is "param"."""


class Law(NamedTuple):
    """A distribution by name, with arguments in a known order."""

    name: str
    args: Args
    bounds: Args = ()
    """The lower and upper bounds, if it is truncated."""


_TRUNCATED = {f"{side}Truncated{kind}" for side in ("Left", "Right", "TwoSided") for kind in ("Distribution", "Gamma")}


def _law(whole: Any) -> Law:
    """The name and arguments of a NumPyro distribution that has no family of its own."""
    d, shape = unwrapped(whole), tuple(whole.shape())
    name = type(d).__name__ if type(d).__module__.startswith("numpyro") else "another"
    if name == "InverseGamma":
        return Law(name, floats(shape, d.base_dist.concentration, d.base_dist.rate))
    if name == "Dirichlet":
        return Law(name, floats(shape, d.concentration))
    support = getattr(d.support, "base_constraint", d.support)
    if name == "ImproperUniform" and support is numpyro.constraints.real:
        return Law("Flat", ())
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if name in ("Uniform", "ImproperUniform") and {"lower_bound", "upper_bound"} & set(dir(support)):
        return Law("Flat", (), floats(shape, *ends))
    if name == "HalfNormal":
        return Law("Normal", floats(shape, 0.0, d.scale), floats(shape, *ends))
    if name in _TRUNCATED and type(d.base_dist) in (numpyro.Normal, numpyro.Gamma):
        family, args = describe(d.base_dist)
        return Law(family.name, floats(shape, *args), floats(shape, *ends))
    return Law(name, ())


class Factor(eqx.Module):
    """One site, at one row or with a leading axis of rows. With no `value`, only its arguments' validity counts."""

    site: Site = eqx.field(static=True)
    family: Family = eqx.field(static=True)
    args: Args
    value: Any
    seen: Any = None

    def mapped(self, count: int = 1) -> "Factor":
        family = self.family
        for _ in range(count):
            family = family.mapped()
        return dataclasses.replace(self, family=family)

    def unchecked(self) -> Array:
        """The log density of each element of the batch, whether or not the arguments are valid."""
        if self.seen is None:
            return self.family.log_density(self.args, self.value)
        return self.family.log_marginal(self.args, self.value, self.seen)

    def log_densities(self) -> Array:
        valid = self.family.valid(self.args)
        if self.site.kind == "observe":
            valid |= ~self.family.any_seen(self.seen)
        found = 0.0 if self.value is None else self.unchecked()
        return jnp.where(valid & (found < jnp.inf), found, -jnp.inf)

    def law(self) -> Law:
        if not isinstance(self.family, Generic):
            return Law(self.family.name, self.args)
        names = []

        def arrays(distribution: Any) -> tuple[Args, Args]:
            found = _law(distribution)
            names.append(found.name)
            return found[1:]

        args, bounds = self.family.apply(arrays, self.args)
        return Law(names[0], args, bounds)

    def whitened(self, constant_scale: bool = False) -> tuple[Array, Array]:
        """For a Gaussian factor: the standardised residuals and the logs of the scales. Both are 0 where unobserved.

        `constant_scale` avoids computing a derivative of the scale that is known to be 0.
        """
        name, (mean, scale), _ = self.law()
        scale = jax.lax.stop_gradient(scale) if constant_scale else scale
        seen = jnp.ones(mean.shape, bool) if self.seen is None else self.seen
        error = jnp.where(seen, (jnp.log(self.value) if name == "LogNormal" else self.value) - mean, 0.0)
        if name != "MultivariateNormal":
            scale = jnp.where(seen & (scale > 0), scale, 1.0)
            return error / scale, jnp.log(scale)

        def one(factor: Array, error: Array, seen: Array) -> tuple[Array, Array]:
            if self.seen is not None:
                kept = jnp.where(seen[:, None], factor, 0.0)
                factor = jnp.where(jnp.all(seen), factor, linalg.cholesky(linalg.product(kept, kept.T)))
            degenerate = jnp.diagonal(factor) == 0
            factor += jnp.diag(jnp.where(degenerate, 1.0, 0.0))
            return jnp.where(degenerate, 0.0, linalg.solve_lower(factor, error)), jnp.log(jnp.abs(jnp.diagonal(factor)))

        return jnp.vectorize(one, signature="(n,n),(n),(n)->(n),(n)")(scale, error, seen)


def total(factors: Mapping[Key, Factor]) -> Array:
    return sum((jnp.sum(factor.log_densities()) for factor in factors.values()), jnp.zeros(()))


def _prior(site: Site, args: Args, value: Array) -> Factor:
    """A parameter's site keeps its NumPyro distribution, and its factor has the family that a draw would have."""
    held: Any = Factor(site, site.family, args, value).mapped(len(site.loops))
    if site.collection is not None:
        return held
    families = []

    def arguments(distribution: Any) -> Args:
        family, args = describe(distribution)
        families.append(family)
        return args

    args = held.family.apply(arguments, args)
    return Factor(site, families[0], args, value).mapped(held.family.depth)


@jax.jit(static_argnums=0)
def prior_factors(graph: Graph, params: Mapping[str, Array]) -> dict[Key, Factor]:
    found = run(graph.setup, {}, (), lambda site, args, value: (value, args), params)[1]
    return {("param", name): _prior(site, found[name], params[name]) for name, site in graph.params.items()}
