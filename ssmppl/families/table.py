"""The table from NumPyro classes to families."""

from collections.abc import Callable
from typing import Any

import numpyro.distributions as numpyro

from ssmppl.families.base import Args, Family
from ssmppl.families.generic import generic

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


def describe(distribution: numpyro.Distribution) -> tuple[Family, Args]:
    """The family of a distribution and its arguments. One without a rule runs NumPyro's own code."""
    shape = tuple(distribution.shape())
    base: Any = distribution
    while type(base) in (numpyro.Independent, numpyro.ExpandedDistribution):
        base = base.base_dist
    if type(base) in _RULES:
        return _RULES[type(base)](base, shape)
    return generic(base.expand(shape[: len(shape) - base.event_dim]), type(base).__name__)
