"""What the blocks need to know of an unknown's conditional density, proved from the graph."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl._src.analysis.flow import trace_flow
from ssmppl._src.analysis.forms import Tag, follow, traced
from ssmppl._src.analysis.powers import Forms
from ssmppl._src.analysis.terms import FIXED, Term, Terms, filled, joined
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Site
from ssmppl._src.parameters.gibbs.current import Current, examined, involving, own_key, sites_of
from ssmppl._src.parameters.gibbs.factors import Key
from ssmppl._src.parameters.gibbs.layout import layout

GAUSSIAN = ("Normal", "MultivariateNormal", "LogNormal")


class Use(NamedTuple):
    """How one factor depends on one unknown."""

    site: Site
    law: str
    truncated: bool
    arguments: dict[int, Forms]
    """The forms of the arguments that depend on the unknown, by index. Bounds come after the law's own arguments."""
    single: bool
    """Whether those arguments all depend on one and the same element of the unknown."""
    in_value: bool
    """Whether the value at which the density is evaluated depends on the unknown."""
    opaque: bool
    """Whether the distribution is one whose arguments cannot be inspected."""


def uses(graph: Graph, name: str) -> dict[Key, Use]:
    """How each factor that involves the unknown depends on it. Solved noise is left out, as the state replaces it."""

    def answer(blank: Current) -> dict[Key, Use]:
        factors = {key: f for key, f in blank.factors(involving(graph, name)).items() if f.value is not None}

        def arrays(value: Array) -> dict[Key, Any]:
            found = blank.replace({name: value}).factors(factors)
            return {key: ([*(law := f.law()).args, *law.bounds], f.value) for key, f in found.items()}

        found = {}
        for key, (args, value) in follow(arrays, blank[name]).items():
            law, site = factors[key].law(), factors[key].site
            single = all(tag.owner is not None and not tag.owner.indices.ndim for tag in args if tag)
            forms = {i: tag.forms for i, tag in enumerate(args) if tag}
            found[key] = Use(site, law.name, bool(law.bounds), forms, single, bool(value), not args)
        return found

    return examined(graph, (uses, name), answer)


def own_use(graph: Graph, name: str) -> Use:
    """How the unknown enters its own density, which for a parameter is its prior."""
    return uses(graph, name)[own_key(graph, name)]


def own_law_obstacle(graph: Graph, name: str) -> str | None:
    """Why the unknown has no closed-form conditional, whatever its law."""
    if name not in sites_of(graph):
        return f"{name!r} is a part of the state, which takes a block for paths"
    if name in layout(graph).moving:
        return f"the state is computed from {name!r}, so every later row depends on it"
    return None


def terms_of(function: Callable[[Any], Any], values: Any, inputs: Sequence[Terms]) -> Any:
    """The terms of a function's results, given those of the leaves of its argument."""
    program, _, structure = traced(function, values)
    return jax.tree.unflatten(structure, trace_flow(program, {}, inputs, lambda *_: filled((), FIXED)).outputs)


def gaussian_terms(graph: Graph, names: tuple[str, ...]) -> dict[Key, tuple[Term, Term]]:
    """The terms of the residual and the scale of each Gaussian factor. Name number k has the origin 1 << k."""
    keys = sorted({key for name in names for key, use in uses(graph, name).items() if use.law in GAUSSIAN})

    def answer(blank: Current) -> dict[Key, tuple[Term, Term]]:
        def parts(values: list[Array]) -> dict[Key, Any]:
            factors = blank.replace(dict(zip(names, values, strict=True))).factors(keys)
            return {key: (f.value - f.law().args[0], f.law().args[1]) for key, f in factors.items()}

        values = [blank[name] for name in names]
        found = terms_of(parts, values, [filled(value.shape, Term(1 << k)) for k, value in enumerate(values)])
        return {key: (joined([error]), joined([scale])) for key, (error, scale) in found.items()}

    return examined(graph, (gaussian_terms, names), answer)


def not_gaussian(graph: Graph, names: tuple[str, ...]) -> dict[Key, str]:
    """The factors whose logs are not known to be quadratic in these unknowns together, each with the reason."""
    found, every = {}, (1 << len(names)) - 1
    for name in names:
        for key, use in uses(graph, name).items():
            own = key == own_key(graph, name) and not use.arguments
            if use.law not in (*GAUSSIAN, *["Flat"] * own) or (use.law == "LogNormal" and use.in_value):
                found[key] = f"{use.site} is not Gaussian"
            elif use.truncated and not own:
                found[key] = f"the truncated {use.site} depends on {name!r}"
    for key, (error, scale) in gaussian_terms(graph, names).items():
        site = next(uses(graph, name)[key].site for name in names if key in uses(graph, name))
        if scale.origins:
            found.setdefault(key, f"the scale of {site} depends on {names[scale.origins.bit_length() - 1]!r}")
        elif nonlinearity := error.nonlinearity_within(every):
            involved = " and ".join(
                repr(n) for k, n in enumerate(names) if (nonlinearity.left | nonlinearity.right) >> k & 1
            )
            found.setdefault(key, f"the mean of {site} is not linear in {involved} ({nonlinearity.what})")
    return found


def _log_densities(current: Current, name: str, keys: Sequence[Key]) -> Callable[[Array], list[Array]]:
    return lambda value: [factor.log_densities() for factor in current.replace({name: value}).factors(keys).values()]


def _owned(tags: Sequence[Tag | None]) -> bool:
    return all(tag is None or tag.owner is not None for tag in tags)


def separable(graph: Graph, name: str, keys: Sequence[Key] | None = None) -> bool:
    """Whether each term of these factors, or of all, depends on at most one element of the unknown."""
    keys = tuple(involving(graph, name) if keys is None else keys)
    return examined(
        graph, (separable, name, keys), lambda blank: _owned(follow(_log_densities(blank, name, keys), blank[name]))
    )


def by_element(current: Current, name: str, keys: Sequence[Key] | None = None) -> Callable[[Array], Array]:
    """For a separable unknown: a function that gives each element's conditional log density, up to a constant."""
    function = _log_densities(current, name, involving(current.graph, name) if keys is None else keys)
    tags = follow(function, current[name])

    def log_conditionals(value: Array) -> Array:
        found = jnp.zeros(value.size)
        for terms, tag in zip(function(value), tags, strict=True):
            if tag is not None and terms.size:
                indices = tag.owner.indices
                along = tuple(a for a in range(terms.ndim) if not indices.ndim or indices.shape[a] == 1)
                found = found.at[indices.ravel()].add(jnp.sum(terms, along).ravel())
        return found.reshape(value.shape)

    return log_conditionals


def is_chain(graph: Graph, name: str) -> bool:
    """Whether the prior of each element depends only on the one before it along the first axis."""

    def answer(blank: Current) -> bool:
        value = blank[name]
        own = np.array([Term(1 << k) for k in range(value.size)], object).reshape(value.shape)
        key = own_key(graph, name)
        found = terms_of(lambda value: blank.replace({name: value}).factors([key])[key].unchecked(), value, [own])
        allowed = own + np.concatenate([own[:1], own[:-1]])
        return found.shape == own.shape and not any(
            term.origins & ~may.origins for term, may in zip(found.flat, allowed.flat, strict=True)
        )

    return examined(graph, (is_chain, name), answer)
