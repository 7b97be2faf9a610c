"""The table from NumPyro classes to families."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array

from ssmppl.families.base import Args, Family
from ssmppl.families.generic import generic
from ssmppl.kernels.streams import Stream

Rule = Callable[[Any, tuple[int, ...]], tuple[Family, Args]]

_RULES: dict[type, Rule] = {}


def register(*classes: type) -> Callable[[Rule], Rule]:
    """Decorate `rule(distribution, shape) -> (family, arguments)` to serve exactly these classes.

    `shape` is the shape of a value. A subclass may change the density, so it does not inherit the rule.
    """

    def add(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(classes, rule))
        return rule

    return add


def unwrapped(distribution: Any) -> Any:
    """The distribution without any `.expand` or `.to_event` around it."""
    while type(distribution) in (numpyro.Independent, numpyro.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def describe(distribution: numpyro.Distribution) -> tuple[Family, Args]:
    """The family of a distribution and its arguments. One without a rule runs NumPyro's own code."""
    shape, base = tuple(distribution.shape()), unwrapped(distribution)
    if type(base) in _RULES:
        return _RULES[type(base)](base, shape)
    return generic(base.expand(shape[: len(shape) - base.event_dim]), type(base).__name__)


def draw_from(distribution: numpyro.Distribution, stream: Stream) -> Array:
    family, args = describe(distribution)
    normals = stream.child(0).normal(tuple(distribution.shape())) if family.uses_normals else None
    return jnp.asarray(family.draw(args, normals, stream.child(1))).astype(int if family.discrete else float)


def log_density_of(distribution: numpyro.Distribution, value: Array) -> Array:
    """Of a whole value; -inf outside the support or if the arguments are invalid."""
    family, args = describe(distribution)
    return jnp.sum(jnp.where(family.valid(args), family.log_density(args, value), -jnp.inf))
