"""The log density of any NumPyro distribution.

The density of a law that wraps others is built from their exact densities. Those are -inf outside their supports, and
allow a mean of 0 or a probability of 0 or 1. In those cases NumPyro's own densities clamp their arguments, give NaN, or
depend on its validation switch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array, lax
from numpyro.distributions import constraints, transforms

from ssmppl._src.language.families import nested
from ssmppl._src.language.families.nested import batch_of, components, over_event, steps_of, wrapper_of
from ssmppl._src.language.families.registry import RULES, family_by_rule
from ssmppl._src.language.families.supports import by_element, harmless, has_atoms, inside, only_atoms
from ssmppl._src.language.families.tails import (
    limits,
    log_between,
    log_complement,
    log_gates,
    log_sum,
    log_tail,
    log_weights,
)
from ssmppl._src.language.families.unconstrained import unconstrained


def _last(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def _checked_log_prob(law: Any, value: Array) -> Array:
    found = jnp.asarray(law.log_prob(value))
    if found.shape not in (tuple(law.batch_shape), value.shape):
        raise ValueError(
            f"the log_prob of {type(law).__name__} has shape {found.shape}, but its batch shape is "
            f"{tuple(law.batch_shape)}. Pass the right batch_shape and event_shape to Distribution.__init__"
        )
    return jnp.sum(found, _last(found.ndim - len(law.batch_shape)))


def stated_log_density(d: Any, value: Array) -> Array:
    """The log density according to the law's own `log_prob` and `support`."""
    within = inside(d.support, value, d.event_dim)
    if by_element(d.support) is not constraints.real:
        value = harmless(d.support, value, within, d.event_dim)
    value = value.astype(int if d.support.is_discrete else float)
    with nested.with_local_validation(d) as law:
        if nested.is_foreign(d):
            found = nested.map_over_values(lambda x: _checked_log_prob(law, x), d, value)
        else:
            found = law.log_prob(value)
    return jnp.where(within, found, -jnp.inf)


def log_density(d: Any, value: Any) -> Array:
    """The log density of each element of the batch; -inf outside the support. At an atom it is a log probability."""
    batch = batch_of(d, value)
    value = jnp.broadcast_to(value, (*batch, *d.event_shape))
    if type(d) in RULES:
        family, args = family_by_rule(d, batch)
        if not family.discrete:
            return _summed(d, family.log_density(args, value.astype(float)), value)
        whole = jnp.isfinite(value) & (value == jnp.round(value))
        found = _summed(d, family.log_density(args, jnp.where(whole, value, 0).astype(int)), value)
        return jnp.where(jnp.all(whole, _last(d.event_dim)), found, -jnp.inf)
    if (law := unconstrained(d, batch)) is not None:
        return _summed(d, law.natural_log_density(value.astype(float)), value)
    kind = wrapper_of(d)
    return stated_log_density(d, value) if kind is None else _WRAPPED[kind](d, value)


def _summed(d: Any, found: Array, value: Array) -> Array:
    """Sum a log density over the trailing axes that belong to one event of this law."""
    return jnp.sum(found, _last(found.ndim - (value.ndim - d.event_dim)))


def _reshaped(d: Any, value: Array) -> Array:
    return _summed(d, log_density(d.base_dist, value), value)


def _masked(d: Any, value: Array) -> Array:
    kept = jnp.broadcast_to(d._mask, d.batch_shape)

    def stop_masked_gradient(leaf: Any) -> Any:
        """An argument that is invalid where it is masked must not put NaN in a gradient."""
        if not isinstance(leaf, jax.core.Tracer) or leaf.shape[: kept.ndim] != kept.shape:
            return leaf
        return jnp.where(over_event(kept, leaf.ndim - kept.ndim), leaf, lax.stop_gradient(leaf))

    aligned = not kept.ndim or not any(law.event_dim for law in nested.laws_within(d))
    aligned = aligned and not any(wrapper_of(law) in nested.MIXTURES for law in nested.laws_within(d) if kept.ndim)
    base = nested.rewrite(d.base_dist, stop_masked_gradient) if aligned else d.base_dist
    return jnp.where(kept, log_density(base, harmless(d.support, value, kept, d.event_dim)), 0.0)


def _inflated(d: Any, value: Array) -> Array:
    log_zero, log_base = log_gates(d)
    terms = jnp.where(value == 0, log_zero, -jnp.inf), log_base + log_density(d.base_dist, value)
    return log_sum(jnp.stack(jnp.broadcast_arrays(*terms), -1))


def log_nonzero(d: Any, batch: tuple[int, ...]) -> Array:
    """log P(X != 0) for a discrete law."""
    return log_complement(log_density(d, jnp.zeros(batch, int)))


def _hurdle(d: Any, value: Array) -> Array:
    log_zero, log_base = log_gates(d)
    found = log_density(d.base_dist, jnp.where(value == 0, jnp.ones_like(value), value))
    if d._is_discrete:
        # As the mean of a count falls to 0, its law given that it is not 0 tends to a point mass at 1.
        log_normaliser = log_nonzero(d.base_dist, value.shape)
        empty = log_normaliser == -jnp.inf
        found = jnp.where(empty, jnp.where(value == 1, 0.0, -jnp.inf), found - jnp.where(empty, 0.0, log_normaliser))
    return jnp.where(value == 0, log_zero, log_base + found)


def _is_atom(d: Any, value: Array) -> Array:
    """Whether the law's density at this value is a probability."""
    kind, batch = wrapper_of(d), batch_of(d, value)
    if not has_atoms(d):
        return jnp.zeros(batch, bool)
    if isinstance(d, numpyro.Delta):
        return log_density(d, value) == 0
    if d.support.is_discrete:
        return inside(d.support, jnp.broadcast_to(value, (*batch, *d.event_shape)), d.event_dim)
    if kind is numpyro.HurdleProbs:
        return (value == 0) | _is_atom(d.base_dist, value)
    if kind in nested.MIXTURES:
        return jnp.any(_by_component(_is_atom, d, value), -1)
    found = _is_atom(d.base_dist, _inverse(d, value)[0] if kind is numpyro.TransformedDistribution else value)
    return jnp.all(found, _last(found.ndim - len(batch)))


def _by_component(function: Callable[[Any, Array], Array], d: Any, value: Array) -> Array:
    if wrapper_of(d) is numpyro.MixtureSameFamily:
        return function(d.component_distribution, jnp.expand_dims(value, -d.event_dim - 1))
    return jnp.stack(jnp.broadcast_arrays(*(function(part, value) for part in components(d))), -1)


def _mixture(d: Any, value: Array) -> Array:
    terms = _by_component(log_density, d, value)
    if has_atoms(d) and not only_atoms(d):
        # A density gives a single value no probability, so it adds nothing at another component's atom.
        atoms = _by_component(_is_atom, d, value)
        terms = jnp.where(atoms | ~jnp.any(atoms, -1, keepdims=True), terms, -jnp.inf)
    return log_sum(log_weights(d) + terms)


def _inverse(d: Any, value: Array) -> tuple[Array, Array, Array]:
    """The value before the transforms, their log Jacobian there, and whether `value` lies in their range."""
    axes, value = value.ndim - d.event_dim, value.astype(float)
    log_jacobian, reached = jnp.zeros(value.shape[:axes]), jnp.ones(value.shape[:axes], bool)
    for step in reversed(steps_of(d.transforms)):
        # An affine map is onto, whatever its `domain` says. NumPyro assumes that a traced scale is positive.
        if not isinstance(step, transforms.AffineTransform) and not constraints.is_dependent(step.codomain):
            within = inside(step.codomain, value, value.ndim - axes)
            reached, value = reached & within, harmless(step.codomain, value, within, value.ndim - axes)
        before = value if isinstance(step, transforms.AbsTransform) else step.inv(value)
        if not isinstance(step, transforms.AbsTransform):
            slope = jnp.asarray(step.log_abs_det_jacobian(before, value))
            log_jacobian += jnp.sum(slope, _last(slope.ndim - axes))
        value = before
    if has_atoms(d):
        nearest = jnp.round(value)
        value = jnp.where(jnp.abs(value - nearest) < jnp.finfo(value.dtype).eps ** 0.5, nearest, value)
    return value, log_jacobian, reached


def _transformed(d: Any, value: Array) -> Array:
    before, log_jacobian, reached = _inverse(d, value)
    if has_atoms(d):
        atoms = _is_atom(d.base_dist, before)
        log_jacobian = jnp.where(jnp.all(atoms, _last(atoms.ndim - reached.ndim)), 0.0, log_jacobian)
    found = _summed(d, log_density(d.base_dist, before), value)
    return jnp.where(reached & (found != -jnp.inf), found - log_jacobian, -jnp.inf)


def _folded(d: Any, value: Array) -> Array:
    mirrored = jnp.where((value == 0) & _is_atom(d.base_dist, value), -jnp.inf, log_density(d.base_dist, -value))
    return jnp.where(value >= 0, log_sum(jnp.stack([log_density(d.base_dist, value), mirrored], -1)), -jnp.inf)


def _truncated(d: Any, value: Array) -> Array:
    low, high = limits(d)
    found = log_density(d.base_dist, value) - log_between(d.base_dist, low, high)
    return jnp.where((value >= low) & (value <= high), found, -jnp.inf)


def _one_sided(d: Any, value: Array) -> Array:
    base, upper = d.base_dist, wrapper_of(d) is numpyro.RightCensoredDistribution
    exact = log_density(base, harmless(base.support, value, ~jnp.broadcast_to(d.censored, value.shape), 0))
    return jnp.where(d.censored, log_tail(base, value, upper), exact)


def censoring(d: Any, value: Array) -> tuple[Array, Array, Array]:
    """The bounds (low, high] of a censored record, and whether the value lies outside them instead of between.

    Equal bounds are an exact value. A bound of an interval that is NaN leaves that side open.
    """
    kind, value = wrapper_of(d), jnp.asarray(value, float)
    if kind is numpyro.LeftCensoredDistribution:
        return jnp.where(d.censored, -jnp.inf, value), value, jnp.zeros(value.shape, bool)
    if kind is numpyro.RightCensoredDistribution:
        return value, jnp.where(d.censored, jnp.inf, value), jnp.zeros(value.shape, bool)
    left, right = d.left_censored & ~d.right_censored, d.right_censored & ~d.left_censored
    low = jnp.where(left | jnp.isnan(value[..., 0]), -jnp.inf, value[..., 0])
    high = jnp.where(right | jnp.isnan(value[..., 1]), jnp.inf, value[..., 1])
    return low, high, jnp.broadcast_to(d.left_censored & d.right_censored, low.shape)


def _interval(d: Any, value: Array) -> Array:
    base, (low, high, outside) = d.base_dist, censoring(d, value)
    exact = (low == high) & ~outside
    found = jnp.where(exact, log_density(base, harmless(base.support, low, exact, 0)), log_between(base, low, high))
    if nested.holds_tracer((d.left_censored, d.right_censored)) or np.any(d.left_censored):
        beyond = log_sum(jnp.stack([log_tail(base, low, False), log_tail(base, high, True)], -1))
        found = jnp.where(outside, jnp.where(low <= high, beyond, -jnp.inf), found)
    return found


_WRAPPED: dict[type, Callable[[Any, Array], Array]] = {
    **dict.fromkeys(nested.RESHAPED, _reshaped),
    **dict.fromkeys(nested.INFLATED, _inflated),
    **dict.fromkeys(nested.MIXTURES, _mixture),
    **dict.fromkeys((*nested.TRUNCATED, *nested.TRUNCATED_GAMMA), _truncated),
    numpyro.MaskedDistribution: _masked,
    numpyro.HurdleProbs: _hurdle,
    numpyro.TransformedDistribution: _transformed,
    numpyro.FoldedDistribution: _folded,
    numpyro.LeftCensoredDistribution: _one_sided,
    numpyro.RightCensoredDistribution: _one_sided,
    numpyro.IntervalCensoredDistribution: _interval,
}
