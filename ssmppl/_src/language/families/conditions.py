"""The conditions on the arguments of any NumPyro distribution, as text and as flags for each element."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms

from ssmppl._src.language.families import nested
from ssmppl._src.language.families.base import Conditions, all_hold
from ssmppl._src.language.families.densities import log_nonzero
from ssmppl._src.language.families.nested import components, wrapper_of
from ssmppl._src.language.families.registry import RULES, family_by_rule
from ssmppl._src.language.families.supports import by_element, ends, inside, support_of
from ssmppl._src.language.families.tails import limits

Shape = tuple[int, ...]

_WORDS = {
    "Real": "finite",
    "Boolean": "0 or 1",
    "Simplex": "at least 0, and to add up to 1",
    "OrderedVector": "in rising order",
    "PositiveDefinite": "symmetric and positive definite",
    "LowerCholesky": "lower triangular with a positive diagonal",
}
_ALLOW_ZERO_CONCENTRATION = (numpyro.BetaBinomial, numpyro.DirichletMultinomial, numpyro.VonMises)
"""A concentration of 0 rules an outcome out, or makes an angle uniform."""


def in_words(argument: str, constraint: Any) -> str:
    """A constraint as a phrase for a message, such as "its scale to be above 0"."""
    constraint = by_element(constraint)
    kind, (low, high) = type(constraint).__name__.lstrip("_"), ends(constraint)
    words = _WORDS.get(kind)
    if words is None and all(isinstance(end, int | float) for end in (low, high)) and (low, high) != (-np.inf, np.inf):
        sides = [
            f"{closed if constraint(np.asarray(end)) else open_} {end:g}"
            for end, closed, open_ in ((low, "at least", "above"), (high, "at most", "below"))
            if np.isfinite(end)
        ]
        words = " and ".join(["a whole number"] * constraint.is_discrete + sides)
    return f"its {argument} to be {words or 'in ' + kind}"


def stated_constraints(d: Any) -> Iterator[tuple[str, Any, Any]]:
    """The name, constraint and value of each argument that the law itself restricts.

    An argument that a wrapper copies from its base is checked by the base, which may allow the boundary of its range.
    """
    inherited = {name for part in components(d) for law in nested.laws_within(part) for name in law.arg_constraints}
    inherited -= {"gate", "gate_logits"}
    for name, constraint in d.arg_constraints.items():
        value = vars(d).get(name)
        if value is None or constraints.is_dependent(constraint) or (name in inherited and not nested.is_foreign(d)):
            continue
        if isinstance(d, _ALLOW_ZERO_CONCENTRATION) and name.startswith("concentration"):
            constraint = constraints.nonnegative
        # A limit or a log odds may be infinite, and NumPyro's test of a circulant row depends on its units.
        if not (name in ("low", "high", "gate_logits") and constraint is constraints.real) and name != "covariance_row":
            yield name, constraint, value


def _by_batch(flags: Any, d: Any, batch: Shape) -> Array:
    """An argument's flags for each element of the batch. If their shape does not match it, all must hold."""
    flags, own = jnp.asarray(flags), tuple(d.batch_shape)
    aligned = flags.ndim <= len(own) and all(a in (1, b) for a, b in zip(flags.shape[::-1], own[::-1], strict=False))
    return jnp.broadcast_to(flags if aligned else jnp.all(flags), batch)


def _between_arguments(d: Any, batch: Shape) -> Iterator[tuple[str, Any]]:
    """The conditions that NumPyro's constraints leave out, since each of those concerns a single argument."""
    kind = wrapper_of(d)
    if kind in (*nested.TRUNCATED, *nested.TRUNCATED_GAMMA) or isinstance(d, numpyro.DoublyTruncatedPowerLaw):
        yield "its low to be below its high", jnp.less(*limits(d))
    if isinstance(d, numpyro.Uniform | numpyro.DiscreteUniform):
        yield "a finite low that is not above its finite high", jnp.isfinite(d.high - d.low) & (d.low <= d.high)
    if isinstance(d, numpyro.DiscreteUniform):
        yield "its low and its high each to be a whole number", (d.low % 1 == 0) & (d.high % 1 == 0)
    if isinstance(d, numpyro.WishartCholesky | numpyro.InverseWishartCholesky):
        yield "its concentration to be above its size less 1", d.concentration > d.event_shape[-1] - 1
    if isinstance(d, numpyro.CirculantNormal) and "covariance_row" in vars(d):
        row = jnp.asarray(d.covariance_row)
        gap = jnp.abs(row[..., 1:] - row[..., :0:-1])
        yield "its covariance_row to be symmetric", jnp.all(gap <= 1e-5 * row[..., :1], -1)
    if kind is numpyro.HurdleProbs and d._is_discrete:
        at_one = inside(support_of(d.base_dist), jnp.ones(batch, int), 0)
        possible = (d.gate == 1) | at_one | (log_nonzero(d.base_dist, batch) > -jnp.inf)
        yield "a base that can be other than 0", possible
    for step in nested.steps_of(d.transforms) if kind is numpyro.TransformedDistribution else ():
        if isinstance(step, transforms.AffineTransform):
            usable = jnp.isfinite(step.loc + step.scale) & (step.scale != 0)
            yield (
                "an AffineTransform that is finite, with a scale other than 0",
                jnp.all(usable) if d.event_dim else usable,
            )


def _of_parts(d: Any, batch: Shape) -> Iterator[tuple[Any, Conditions]]:
    kind = wrapper_of(d)
    if kind is None:
        # The private parts of NumPyro's own laws are made from their arguments, and would repeat those conditions.
        fields = [value for name, value in vars(d).items() if nested.is_foreign(d) or not name.startswith("_")]
        held = [part for value in fields for part in (value if isinstance(value, list | tuple) else [value])]
        for part in (part for part in held if isinstance(part, Distribution)):
            found = conditions(part, tuple(part.batch_shape), exact_edges=False)
            yield part, {text: _by_batch(jnp.all(f) if d.event_dim else f, d, batch) for text, f in found.items()}
        return
    if kind in nested.MIXTURES:
        yield d.mixing_distribution, conditions(d.mixing_distribution, batch)
    for part in components(d):
        if kind is numpyro.MixtureSameFamily:
            found = conditions(part, (*batch, d.mixture_size))
        else:
            found = conditions(part, batch if kind is numpyro.MixtureGeneral else nested.base_batch(d, batch))
        yield part, {text: jnp.all(flags, tuple(range(len(batch), flags.ndim))) for text, flags in found.items()}


def conditions(d: Any, batch: Shape, exact_edges: bool = True) -> Conditions:
    """Each condition, and whether it holds at each element of a batch against which the law broadcasts.

    Without `exact_edges`, a continuous law that wraps no other has NumPyro's ranges even if it has a family.
    """
    kind = wrapper_of(d)
    if kind in nested.RESHAPED:
        found = conditions(d.base_dist, nested.base_batch(d, batch), exact_edges)
        return {text: jnp.all(flags, tuple(range(len(batch), flags.ndim))) for text, flags in found.items()}
    if type(d) in RULES and (exact_edges or d.support.is_discrete):
        family, args = family_by_rule(d, batch)
        found = family.conditions(args) or {"its arguments to be in range": family.valid(args)}
        return {text: jnp.all(flags, tuple(range(len(batch), jnp.ndim(flags)))) for text, flags in found.items()}
    pairs = [(in_words(name, rule), rule(value)) for name, rule, value in stated_constraints(d)]
    pairs += [*_between_arguments(d, batch), *getattr(d, "traced_conditions", ())]
    found = {}
    for text, flags in pairs:
        flags = _by_batch(flags, d, batch) if kind is None else jnp.broadcast_to(flags, batch)
        found[text] = flags & found.get(text, True)
    for part, own in _of_parts(d, batch):
        for text, flags in own.items():
            text = text if kind is numpyro.MaskedDistribution else f"{text} (in its {_name(part)})"
            found[text] = flags & found.get(text, True)
    if kind is numpyro.MaskedDistribution:
        return {text: flags | ~jnp.asarray(d._mask) for text, flags in found.items()}
    return found


def _name(d: Any) -> str:
    return _name(d.base_dist) if wrapper_of(d) in nested.RESHAPED else type(d).__name__.lstrip("_")


def arguments_valid(d: Any) -> Array:
    return jnp.all(all_hold(conditions(d, tuple(d.batch_shape), exact_edges=False)))
