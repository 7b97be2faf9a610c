"""The family of any NumPyro distribution that has no rule of its own, and of every prior."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints

from ssmppl._src.core.errors import ModelError
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families import densities, draws, supports
from ssmppl._src.language.families.base import Args, Conditions, Family, all_hold
from ssmppl._src.language.families.closures import without_closures
from ssmppl._src.language.families.conditions import arguments_valid, conditions
from ssmppl._src.language.families.nested import (
    CENSORED,
    contents,
    holds_tracer,
    laws_within,
    rewrite,
    with_fields,
    with_local_validation,
    wrapper_of,
)
from ssmppl._src.language.families.registry import RULES, unwrapped

__all__ = ["Generic", "arguments_valid", "contents", "generic", "holds_tracer"]


@dataclasses.dataclass(frozen=True)
class _Slot:
    index: int


def unmasked(d: Any) -> Any:
    """The law inside any `.mask`, `.expand` and `.to_event`."""
    d = unwrapped(d)
    return unmasked(d.base_dist) if wrapper_of(d) is numpyro.MaskedDistribution else d


@dataclasses.dataclass(frozen=True, eq=False)
class Generic(Family):
    """A distribution whose arrays are taken out to be its arguments. `depth` counts the `vmap`s around the site."""

    name: str
    template: Distribution
    event_ndim: int
    discrete: bool
    moving_support: bool
    depth: int = 0
    atoms: bool = False
    moving_atoms: bool = False

    @property
    def censored(self) -> bool:
        return wrapper_of(unmasked(self.template)) in CENSORED

    @property
    def masked(self) -> bool:
        return unmasked(self.template) is not unwrapped(self.template)

    @property
    def intervals(self) -> bool:
        """Whether a value is a lower and an upper bound, along its last axis."""
        return wrapper_of(unmasked(self.template)) is numpyro.IntervalCensoredDistribution

    @property
    def has_marginals(self) -> bool:  # type: ignore[override]
        return self.intervals

    @property
    def proper(self) -> bool:  # type: ignore[override]
        flat = (numpyro.ImproperUniform, numpyro.MaskedDistribution)
        return not any(isinstance(law, flat) for law in laws_within(self.template))

    @property
    def why_no_unconstrained_scale(self) -> str | None:
        """The reason why this prior has no unconstrained scale for continuous moves, or None if it has one."""
        if self.atoms:
            return "puts probability on single values"
        law = unmasked(self.template)
        if isinstance(law, numpyro.ProjectedNormal) or vars(type(law)).get("support") is constraints.sphere:
            return "lies on a sphere"
        return None

    @property
    def loose_support(self) -> bool:
        """Whether the stated support may hold values of density 0."""
        loose = (numpyro.TransformedDistribution, numpyro.FoldedDistribution, numpyro.MixtureGeneral)
        return any(wrapper_of(law) in loose for law in laws_within(self.template))

    def apply(self, function: Callable[..., Any], args: Args, *values: Any) -> Any:
        """`function(distribution, *values)`, mapped over the site's `vmap` axes."""

        def call(args: Args, *values: Any) -> Any:
            filled = rewrite(self.template, lambda x: args[x.index] if isinstance(x, _Slot) else x)
            return function(filled, *values)

        for _ in range(self.depth):
            call = jax.vmap(call)
        return call(args, *values)

    def slots(self, *fields: str) -> list[int]:
        """The positions among the arguments of the arrays with these names, in the law or in those that it wraps."""
        held = (vars(law).get(field) for law in laws_within(self.template) for field in fields)
        return [value.index for value in held if isinstance(value, _Slot)]

    def mapped(self) -> "Generic":
        return dataclasses.replace(self, depth=self.depth + 1)

    @contextlib.contextmanager
    def _errors_naming_law(self, lack: str, method: str) -> Iterator[None]:
        try:
            yield
        except (NotImplementedError, ImportError, AttributeError, TypeError, ValueError) as error:
            cause = str(error).rstrip(".") or f"it has no {method} method"
            raise ModelError(f"The distribution {self.name} {lack}: {cause}.") from error

    def conditions(self, args: Args) -> Conditions:
        return self.apply(lambda d: conditions(d, tuple(d.batch_shape), exact_edges=False), args)

    def valid(self, args: Args) -> Array:
        return all_hold(self.conditions(args)) & self.apply(lambda d: jnp.ones(d.batch_shape, bool), args)

    def log_density(self, args: Args, value: Array) -> Array:
        def of(d: Any, value: Array) -> Array:
            base = unwrapped(d)
            if type(base) not in RULES or self.discrete:
                return densities.log_density(d, value)
            found = densities.stated_log_density(base, jnp.asarray(value))
            return jnp.sum(found, tuple(range(base.event_dim - d.event_dim, 0)))

        with self._errors_naming_law("has no density", "log_prob"):
            return self.apply(of, args, value)

    def log_marginal(self, args: Args, value: Array, seen: Array) -> Array:
        return super().log_marginal(args, jnp.where(seen, value, jnp.nan) if self.intervals else value, seen)

    def draw(self, args: Args, normals: Any, stream: Stream) -> Array:
        outer = args[-1].shape
        keys = jax.random.split(stream.key(), math.prod(outer)).reshape(outer) if outer else stream.key()
        with self._errors_naming_law("cannot be drawn from", "sample"):
            return self.apply(lambda d, key: draws.draw(d, key, tuple(d.batch_shape), exact_edges=False), args, keys)

    def mean(self, args: Args) -> Array:
        def central(d: Any) -> Array:
            fallback = jnp.zeros(d.shape())
            with contextlib.suppress(NotImplementedError):
                fallback = jnp.asarray(supports.support_of(d).feasible_like(fallback))
            try:
                with with_local_validation(d) as law:
                    mean = law.mean
                return jnp.where(jnp.isfinite(mean), mean, fallback)
            except (NotImplementedError, ZeroDivisionError):
                return fallback

        return self.apply(central, args)

    def kept(self, args: Args) -> Array:
        """Which elements of a value are not masked out."""

        def of(d: Any) -> Array:
            found = jnp.ones(d.shape(), bool)
            while wrapper_of(d := unwrapped(d)) is numpyro.MaskedDistribution:
                found &= jnp.reshape(d._mask, jnp.shape(d._mask) + (1,) * d.event_dim)
                d = d.base_dist
            return found

        return self.apply(of, args)

    def censoring(self, args: Args, value: Array) -> tuple[Array, Array, Array]:
        """The bounds that a censored record gives, and whether the value lies outside them and not between."""
        return self.apply(lambda d, x: densities.censoring(unmasked(d), x), args, value)


def _with_whole_support(d: Any) -> Any:
    """Make a mixture state a support that covers all its components, since a prior's support bounds its parameter."""
    return with_fields(d, _support=supports.support_of(d)) if wrapper_of(d) is numpyro.MixtureGeneral else d


def generic(distribution: Any, name: str) -> tuple[Generic, Args]:
    arrays: list[Any] = []

    def take(value: Any) -> Any:
        if not isinstance(value, jax.Array | np.ndarray):
            return value
        arrays.append(value)
        return _Slot(len(arrays) - 1)

    if distribution.support is None or constraints.is_dependent(distribution.support):
        raise ValueError(supports.refusal(distribution, observed=False))
    discrete = bool(distribution.support.is_discrete)
    atoms = not discrete and supports.has_atoms(distribution)
    moving_atoms = atoms and supports.atoms_move(distribution)
    moving = supports.support_moves(distribution)
    template = rewrite(rewrite(without_closures(distribution), lambda leaf: leaf, _with_whole_support), take)
    # The last argument only records the `vmap` axes, for a distribution that holds no array.
    args = (*map(jnp.asarray, arrays), jnp.zeros(()))
    return Generic(name, template, distribution.event_dim, discrete, moving, 0, atoms, moving_atoms), args
