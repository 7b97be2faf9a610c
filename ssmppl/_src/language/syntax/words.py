"""The functions with which a model names its unknowns and reads its data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Bernoulli, Distribution, MaskedDistribution, constraints

from ssmppl._src.core.errors import DataError, ModelError, suggest, warn
from ssmppl._src.language.families.collections import Bounded, keys_of
from ssmppl._src.language.families.conditions import in_words, stated_constraints
from ssmppl._src.language.families.gaussian import Diffuse
from ssmppl._src.language.families.generic import generic
from ssmppl._src.language.families.nested import components, contents, holds_tracer, laws_within, rewrite
from ssmppl._src.language.families.registry import RULES
from ssmppl._src.language.families.supports import refusal, support_of
from ssmppl._src.language.families.table import describe, unwrapped
from ssmppl._src.language.syntax.extension import Mark, caller, emit, mark_of, marks_within
from ssmppl._src.language.syntax.recording import Recording, active

GAP_RULES = (None, "carry", "first")


def _in_block(word: str) -> Recording:
    recording = active(word)
    if recording.block is None:
        raise ModelError(
            f"ssm.{word} belongs inside a block. Move it into the initial, transition or observation "
            "function" + ("; for a static unknown use ssm.param." if word == "sample" else "."),
            caller(),
        )
    return recording


def _check_name(word: str, name: object) -> None:
    if not isinstance(name, str) or not name:
        raise ModelError(f'ssm.{word} takes a name first, as in ssm.{word}("x", ...).', caller())


def _check_constants(name: str, distribution: Any) -> None:
    """Refuse arguments that are plain numbers and out of range. A Gaussian may have a scale of 0."""
    if isinstance(distribution, MaskedDistribution):
        return
    public = [value for field, value in vars(distribution).items() if not field.startswith("_")]
    for part in components(distribution) or public:
        if isinstance(part, Distribution):
            _check_constants(name, part)
    for argument, constraint, value in stated_constraints(distribution):
        if constraint.event_dim > 1 or holds_tracer((value, constraint)):
            continue
        if argument == "scale" and type(distribution).__name__ in ("Normal", "LogNormal"):
            constraint = constraints.nonnegative
        with jax.ensure_compile_time_eval():
            if not np.all(constraint(np.asarray(value))):
                raise ModelError(
                    f"The {argument} of {name!r} is {value}, but {type(distribution).__name__} needs "
                    f"{in_words(argument, constraint)}.",
                    caller(),
                )


def _without_masks(name: str, distribution: Any) -> Any:
    """Remove any masks from a latent draw's distribution, with a warning.

    With a mask, some methods would leave the draw's density out while others would still draw from it.
    """
    if not any(isinstance(law, MaskedDistribution) for law in laws_within(distribution)):
        return distribution
    warn(
        f"The draw {name!r} has a MaskedDistribution, but .mask() applies only to observations, so it is ignored. "
        "For a flat prior on the initial state use dist.Diffuse."
    )
    return rewrite(distribution, lambda leaf: leaf, lambda d: d.base_dist if isinstance(d, MaskedDistribution) else d)


def _site(word: str, name: str, distribution: Any, kind: str | None = None) -> Array:
    _check_name(word, name)
    if not isinstance(distribution, Distribution):
        raise ModelError(
            f"ssm.{word}({name!r}, ...) needs a distribution such as dist.Normal(0, 1), "
            f"not {type(distribution).__name__}. For a value with no noise use dist.Delta(value).",
            caller(),
        )
    base = unwrapped(distribution)
    if isinstance(base, Diffuse) and (word != "sample" or active(word).block != "initial"):
        raise ModelError("dist.Diffuse can only be sampled in the initial block.", caller())
    if isinstance(base, Bounded) != (word == "collection"):
        raise ModelError(
            "ssm.collection takes dist.Collection, dist.Subset or dist.Arrivals, and no other function does.", caller()
        )
    if isinstance(base, Bounded) and base is not distribution:
        raise ModelError(f"The collection {name!r} cannot be expanded. Declare several in a Python loop.", caller())
    if any(isinstance(law, Diffuse | Bounded) for law in laws_within(base) if law is not base):
        raise ModelError(f"{type(base).__name__} cannot wrap dist.Diffuse or a collection.", caller())
    if type(base) not in RULES and (reason := refusal(base, observed=word == "observe")):
        raise ModelError(f"The distribution of {name!r} cannot be used. {reason}", caller())
    distribution = _without_masks(name, distribution) if word == "sample" else distribution
    _check_constants(name, distribution)
    label = type(distribution).__name__
    family, args = generic(distribution, label) if word in ("param", "collection") else describe(distribution)
    for held in contents(getattr(family, "template", ())):
        for equation in getattr(held, "eqns", ()):
            if inner := mark_of(equation) or next(iter(marks_within(equation)), None):
                raise ModelError(
                    f"ssm.{inner.kind} is called by a function that the {label} of {name!r} holds. Call it in the "
                    "block, and let the function use the result.",
                    caller(),
                )
    support = support_of(distribution)
    support = None if holds_tracer(support) else support
    dtype = jnp.result_type(int if family.discrete else float)
    return emit(Mark(kind or word, name, tuple(distribution.shape()), dtype, caller(), family, support), *args)


def _changing(name: str, prior: Distribution, probability: Any) -> Array:
    """The nodes that `graph/changing.py` moves into the state."""
    if jnp.ndim(probability) or isinstance(probability, bool):
        raise ModelError(
            f"changes must be one number: the probability that {name!r} changes between two rows.", caller()
        )
    old = _site("sample", name, prior, "changing")
    flag = _site("sample", f"{name}.changed", Bernoulli(probability))
    return derived(f"{name}.now", jnp.where(flag == 1, _site("sample", f"{name}.new", prior), old))


def param(name: str, prior: Distribution, *, per_unit: bool = False, changes: Any = None) -> Array:
    """A static unknown of the prior's shape. The prior may depend on earlier parameters.

    In a panel, a parameter is shared by all the series unless `per_unit` gives each its own.
    With `changes`, it is drawn anew from its prior with that probability at each row, and so is part of the state.
    """
    if active("param").block is not None:
        raise ModelError(
            f"ssm.param({name!r}) is inside a block. Move it to the model's body, or use ssm.sample for a "
            "value that is drawn anew at each step.",
            caller(),
        )
    if changes is not None:
        return _changing(name, prior, changes)
    return _site("param", name, prior, "unit param" if per_unit else "param")


class Items(NamedTuple):
    """A collection as the model sees it, with a slot for each item that it could hold."""

    values: Array
    """The items, in increasing order of their first coordinate. Empty slots come last, and hold a placeholder."""
    present: Array
    size: Array


def collection(name: str, prior: Bounded) -> Items:
    """A static unknown that is a collection of items, whose number is unknown too.

    In `params`, `fixed` and draws, it is an array with NaN in the empty slots. Draws also have `name`.size.
    """
    if active("collection").block is not None:
        raise ModelError(f"ssm.collection({name!r}) is inside a block. Move it to the model's body.", caller())
    value = _site("collection", name, prior, "param")
    present = ~jnp.isnan(keys_of(value))
    return Items(
        prior.filled(value).astype(int if prior.whole else float), present, derived(f"{name}.size", present.sum())
    )


def sample(name: str, distribution: Distribution) -> Array:
    """A latent draw. Discrete distributions give integers."""
    _in_block("sample")
    return _site("sample", name, distribution)


def observe(name: str, distribution: Distribution) -> None:
    """State that column `name` of the data has this distribution."""
    _in_block("observe")
    _site("observe", name, distribution)


def derived(name: str, value: Any) -> Array:
    """Report `value` with the parameters (in the model's body) or the states (in a block). Returns it."""
    active("derived")
    _check_name("derived", name)
    value = jnp.asarray(value)
    emit(Mark("derived", name, value.shape, value.dtype, caller()), value)
    return value


def _read(kind: str, name: str = "", shape: tuple[int, ...] = (), dtype: Any = float) -> Array:
    return emit(Mark(kind, name, shape, jnp.result_type(dtype), caller()))


def _column_shape(word: str, name: str) -> tuple[int, ...]:
    recording = _in_block(word)
    _check_name(word, name)
    shape = recording.shape_of(name)
    if shape is None:
        source = caller()
        raise DataError(
            f"The model reads the column {name!r}, which the data lack. {suggest(name, recording.columns)}"
            + (f"\n{source.quoted()}" if source else "")
        )
    return shape


def covariate(name: str) -> Array:
    """Column `name` at the current row, as floats. In a transition, that is the row being entered."""
    return _read("covariate", name, _column_shape("covariate", name))


def observed(name: str) -> Array:
    """The current row's value of an observed column. Only a proposal may look at it."""
    recording = _in_block("observed")
    if "proposal" not in str(recording.block):
        raise ModelError(
            "ssm.observed belongs in an @ssm.proposal block. A model reads earlier rows with ssm.previous.",
            caller(),
        )
    return _read("observed", name, recording.shape_of(name) or ())


def time() -> Array:
    """The current time. In a transition, that is the time at the end of the step or sub-step."""
    _in_block("time")
    return _read("time")


def dt() -> Array:
    """The length of the current step or sub-step. The first row has that of the step after it."""
    _in_block("dt")
    return _read("dt")


def previous(name: str, first: Any = 0.0, *, gaps: str | None = None) -> Array:
    """The previous row's value of column `name`, and `first` at the first row.

    A missing value is an error unless `gaps` says what replaces it: "carry" for the latest value that was observed, or
    "first" for `first`.
    """
    recording = _in_block("previous")
    _check_name("previous", name)
    if gaps not in GAP_RULES:
        raise ModelError(f"gaps must be 'carry' or 'first', not {gaps!r}.", caller())
    shape = recording.shape_of(name)
    if shape is None or (shape == (1,) and jnp.ndim(first) == 0):
        shape = jnp.shape(first)
    value = _read("previous", f"{gaps}:{name}", shape)
    return jnp.where(_read("known", f"{gaps}:{name}", shape, bool), value, first)
