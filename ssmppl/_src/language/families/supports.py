"""Where a NumPyro distribution puts its probability, which is not always what its `support` states."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array
from numpyro.distributions import constraints, transforms

from ssmppl._src.language.families.nested import (
    CENSORED,
    INFLATED,
    RESHAPED,
    components,
    holds_tracer,
    laws_within,
    over_event,
    steps_of,
    wrapper_of,
)


def by_element(support: Any) -> Any:
    return getattr(support, "base_constraint", support)


def ends(support: Any) -> tuple[Any, Any]:
    """The least and the greatest value of an element, as far as the constraint tells."""
    support = by_element(support)
    if support is constraints.boolean:
        return 0, 1
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def inside(support: Any, value: Array, event_ndim: int) -> Array:
    """Whether each element of the batch is in the support, whose events may have more or fewer axes than the law's."""
    flags, axes = jnp.asarray(support(value)), value.ndim - event_ndim
    if flags.ndim >= axes:
        return jnp.all(flags, tuple(range(axes, flags.ndim)))
    return jnp.broadcast_to(over_event(flags, axes - flags.ndim), value.shape[:axes])


def harmless(support: Any, value: Array, keep: Array, event_ndim: int) -> Array:
    """`value` where `keep`, and elsewhere a point of the support, so that no NaN reaches a gradient."""
    try:
        point = jnp.nan_to_num(jnp.asarray(support.feasible_like(value)).astype(value.dtype))
    except NotImplementedError:
        return value
    return jnp.where(over_event(keep, event_ndim), value, point)


def _hull(d: Any, pairs: list[tuple[Any, Any]]) -> Any:
    """An interval constraint that contains all of these (low, high) pairs."""
    lows, highs = zip(*pairs, strict=True)
    numbers: Any = jnp if holds_tracer(pairs) else np
    below, above = (not any(not holds_tracer(end) and np.isinf(end).any() for end in side) for side in (lows, highs))
    low, high = functools.reduce(numbers.minimum, lows), functools.reduce(numbers.maximum, highs)
    found: Any
    if d.support.is_discrete:
        found = constraints.integer_interval(low, high) if above else constraints.integer_greater_than(low)
    elif below:
        found = constraints.interval(low, high) if above else constraints.greater_than_eq(low)
    else:
        found = constraints.less_than_eq(high) if above else constraints.real
    return constraints.independent(found, d.event_dim) if d.event_dim else found


def support_of(d: Any) -> Any:
    """A constraint that every possible value meets.

    NumPyro gives a mixture the support of its first component, and a hurdle law that of its base, without 0.
    """
    kind, parts = wrapper_of(d), components(d)
    if kind is numpyro.MixtureGeneral and d._support is None:
        supports = [support_of(part) for part in parts]
        if any(by_element(s) is not by_element(d.support) for s in supports) and not by_element(d.support).event_dim:
            return _hull(d, [ends(support) for support in supports])
    elif kind in (*INFLATED, numpyro.HurdleProbs):
        base = support_of(parts[0])
        return base if base is constraints.nonnegative_integer else _hull(d, [ends(base), (0, 0)])
    elif kind is numpyro.FoldedDistribution and has_atoms(d):
        return constraints.nonnegative
    elif kind in (*RESHAPED, numpyro.MaskedDistribution, numpyro.MixtureSameFamily):
        widened = (*INFLATED, numpyro.HurdleProbs, numpyro.MixtureGeneral)
        if any(wrapper_of(law) in widened for law in laws_within(d)):
            base = support_of(parts[0])
            return constraints.independent(base, more) if (more := d.event_dim - parts[0].event_dim) else base
    return d.support


def _is_atomic(d: Any) -> bool:
    return isinstance(d, numpyro.Delta) or bool(d.support.is_discrete)


def has_atoms(d: Any) -> bool:
    """Whether some single values have a probability above 0."""
    return any(_is_atomic(law) or wrapper_of(law) is numpyro.HurdleProbs for law in laws_within(d))


def only_atoms(d: Any) -> bool:
    """Whether all of the probability lies on single values."""
    return all(_is_atomic(law) for law in laws_within(d) if not components(law))


def atoms_move(d: Any) -> bool:
    """Whether the position of an atom depends on a state, a parameter or data."""
    return any(
        holds_tracer(law.v)
        if isinstance(law, numpyro.Delta)
        else wrapper_of(law) is numpyro.TransformedDistribution and has_atoms(law) and holds_tracer(law.transforms)
        for law in laws_within(d)
    )


def _transform_moves_support(d: Any) -> bool:
    support = by_element(support_of(d.base_dist))
    bounds = ends(support)
    whole_line, fixed = support is constraints.real, not holds_tracer(bounds) and not support.event_dim
    half_line = fixed and all(np.isin(np.abs(end), (0, np.inf)).all() for end in bounds)
    for step in steps_of(d.transforms):
        affine = isinstance(step, transforms.AffineTransform)
        # Scalings and powers leave the ends of a half line where they are.
        keeps_half = isinstance(step, transforms.PowerTransform) or (
            affine and not holds_tracer(step.loc) and not np.any(step.loc)
        )
        if holds_tracer(step) and not whole_line and not (half_line and keeps_half):
            return True
        image = None if affine else by_element(step.codomain)
        half_line = (half_line and keeps_half) or (whole_line and image is constraints.positive)
        whole_line = whole_line and (affine or image is constraints.real)
    return False


def support_moves(d: Any) -> bool:
    """Whether the density has an edge or an atom that moves continuously with the arguments."""
    if d.support.is_discrete:
        return False
    kind = wrapper_of(d)
    if kind is numpyro.TransformedDistribution and _transform_moves_support(d):
        return True
    return atoms_move(d) or holds_tracer(d.support) or any(map(support_moves, components(d)))


def _folding_step(d: Any) -> Any:
    """A transform that is not one-to-one on the values that reach it."""
    low = ends(support_of(d.base_dist))[0]
    signed = not holds_tracer(low) and bool(np.any(np.asarray(low) < 0))
    for step in steps_of(d.transforms):
        if signed and isinstance(step, transforms.AbsTransform | transforms.PowerTransform):
            return step
        signed = signed and isinstance(step, transforms.AffineTransform) and bool(np.all(np.isinf(low)))
    return None


def refusal(d: Any, observed: bool) -> str | None:
    """Why a law cannot be used for an observation, or for an unknown, and what to do."""
    for law in laws_within(d):
        name, kind = type(law).__name__, wrapper_of(law)
        if law.support is None or constraints.is_dependent(law.support):
            return f"{name} states no support. Give its class one, as in support = dist.constraints.positive."
        if isinstance(law, numpyro.Unit):
            return "Unit is a term of a log density, not the distribution of a value. Observe a distribution instead."
        if kind in CENSORED and not observed:
            return (
                f"{name} says that a recorded value is only a bound, so it can only be observed. Draw from its base "
                "distribution, and apply a limit with jnp.maximum or jnp.minimum."
            )
        if kind is numpyro.TransformedDistribution and (step := _folding_step(law)) is not None:
            return (
                f"{type(step).__name__} is not one-to-one on a distribution with negative values, so {name} has the "
                "wrong density. Use dist.FoldedDistribution for the absolute value, and transform that."
            )
        if isinstance(law, numpyro.GaussianCopula) and has_atoms(law.marginal_dist):
            return f"{name} has a density only for continuous margins. Draw the normal scores with ssm.sample."
    if observed and atoms_move(d) and not only_atoms(d):
        return (
            f"{type(d).__name__} mixes a density with a point mass whose position is not a constant, so likelihoods "
            "at different positions cannot be compared. Replace the point mass by a narrow distribution."
        )
    return None
