"""Log densities as `Split` arrays, element by element. Terms that depend on the data alone may be left out."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, i0e

from ssmppl._src.core.numerics.edges import edges_of
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.lowering.sufficient.split import BOTH, DATA, PARAMETERS, Inseparable, Split

_MOST_WITH_GAPS = 4
"""A vector with an unknown covariance needs its own statistics for each pattern of missing elements."""


def _normal(x: Split, mean: Split, sd: Split) -> Split:
    error = x - mean
    found = error.power(2) * sd.power(-2) * -0.5 - sd.log()
    if not sd.side & DATA:
        return found
    # If the data make the sd zero and remove the parameters from the mean, the element carries no information.
    data_factors = [b for _, b in sd.products] + [b for a, b in error.products if a is not None]
    if any(b is None for b in data_factors):
        return found
    return found.where(Split(DATA, functools.reduce(jnp.logical_or, [b != 0 for b in data_factors])))


def _with_atom(found: Split, x: Split, edge: float, shape: Split) -> Split:
    """The mean density beyond an edge is the density there divided by the shape (`numerics.edges`)."""
    return found - shape.apply(jnp.log).where(Split(DATA, x.value == edge)) if shape.side & PARAMETERS else found


def _gamma(x: Split, shape: Split, rate: Split) -> Split:
    found = shape * (rate.log() + x.log()) - rate * x - shape.apply(gammaln)
    return _with_atom(found, x, edges_of(x.value).floor, shape)


def _beta(x: Split, a: Split, b: Split) -> Split:
    found = a * x.log() + b * (-x + 1.0).log() + (a + b).apply(gammaln) - a.apply(gammaln) - b.apply(gammaln)
    floor, _, gap = edges_of(x.value)
    return _with_atom(_with_atom(found, x, floor, a), x, 1 - gap, b)


def _negative_binomial(x: Split, mean: Split, size: Split) -> Split:
    if size.side & PARAMETERS:
        raise Inseparable
    return x * mean.log() - (x + size) * (mean + size).log()


def _von_mises(x: Split, mean: Split, concentration: Split) -> Split:
    if mean.side & PARAMETERS:
        closeness = x.apply(jnp.cos) * mean.apply(jnp.cos) + x.apply(jnp.sin) * mean.apply(jnp.sin) - 1.0
    else:
        closeness = (x - mean).apply(lambda angle: -2 * jnp.sin(angle / 2) ** 2)
    return concentration * closeness - concentration.apply(lambda k: jnp.log(i0e(k)))


_RULES: dict[str, Callable[..., Split]] = {
    "Normal": _normal,
    "LogNormal": lambda x, mean, sd: _normal(x.log(), mean, sd),
    "Gamma": _gamma,
    "Exponential": lambda x, rate: rate.log() - rate * x,
    "Beta": _beta,
    "Poisson": lambda x, rate: x * rate.log() - rate,
    "NegativeBinomial": _negative_binomial,
    "Bernoulli": lambda x, yes, no: x * yes.log() + (-x + 1.0) * no.log(),
    "Binomial": lambda x, trials, yes, no: x * yes.log() + (trials - x) * no.log(),
    "Multinomial": lambda x, trials, probabilities: x * probabilities.log(),
}


def _multivariate_normal(x: Split, mean: Split, factor: Split, seen: Split | None) -> Split:
    size, error = x.shape[-1], x - mean
    outer = error.each(lambda r: r[..., None]) * error.each(lambda r: r[..., None, :])

    def marginal(kept: Split) -> Split:
        both = kept.value[..., None] & kept.value[..., None, :]
        if (side := factor.side | kept.side) == BOTH:
            raise Inseparable
        covariance = jnp.where(both, factor.value @ jnp.swapaxes(factor.value, -1, -2), jnp.eye(size))
        log_det = jnp.linalg.slogdet(covariance)[1][..., None, None] / size**2
        return (outer * Split(side, jnp.where(both, jnp.linalg.inv(covariance), 0.0)) + Split(side, log_det)) * -0.5

    if seen is None or not factor.side & PARAMETERS:
        return marginal(seen or Split.of(np.ones(size, bool)))
    if size > _MOST_WITH_GAPS:
        raise Inseparable
    patterns = [np.array(flags) for flags in itertools.product([True, False], repeat=size) if any(flags)]
    parts = [marginal(Split.of(p)).where(Split(DATA, jnp.all(seen.value == p, -1)[..., None, None])) for p in patterns]
    return sum(parts[1:], parts[0])


def log_density(site: Site, args: list[Split], value: Any, seen: Any) -> Split:
    """The log density of a site. `seen` marks the observed elements, and is None for a latent draw."""
    family: Any = site.family
    x, mask = Split(DATA, jnp.asarray(value, float)), None if seen is None else Split(DATA, seen)
    if family.name == "MultivariateNormal":
        return _multivariate_normal(x, args[0], args[1], mask)
    if family.name == "VonMises":
        fields = (family.template.loc, family.template.concentration)
        found = _von_mises(x, *(args[field.index] if hasattr(field, "index") else Split.of(field) for field in fields))
    elif family.name == "Categorical" and not hasattr(family, "template"):
        found = args[0].log().where(x.apply(lambda k: k[..., None] == np.arange(family.levels)))
        mask = mask and mask.apply(lambda flags: flags[..., None])
    elif family.name in _RULES and not hasattr(family, "template"):
        if family.name in ("Binomial", "Multinomial") and args[0].side & PARAMETERS:
            raise Inseparable
        found = _RULES[family.name](x, *args)
    else:
        raise Inseparable
    return found if mask is None else found.where(mask)
