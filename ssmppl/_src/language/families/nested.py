"""What a NumPyro distribution holds, and how to run its own code whatever NumPyro's validation switch says."""

import contextlib
import contextvars
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.distribution import COERCIONS

_CONTAINERS = (Distribution, transforms.Transform, constraints.Constraint)

RESHAPED = (numpyro.Independent, numpyro.ExpandedDistribution)
INFLATED = (numpyro.ZeroInflatedProbs, numpyro.ZeroInflatedLogits)
MIXTURES = (numpyro.MixtureSameFamily, numpyro.MixtureGeneral)
CENSORED = (numpyro.LeftCensoredDistribution, numpyro.RightCensoredDistribution, numpyro.IntervalCensoredDistribution)
TRUNCATED = (
    numpyro.LeftTruncatedDistribution,
    numpyro.RightTruncatedDistribution,
    numpyro.TwoSidedTruncatedDistribution,
)
TRUNCATED_GAMMA = (numpyro.LeftTruncatedGamma, numpyro.RightTruncatedGamma, numpyro.TwoSidedTruncatedGamma)
_WRAPPERS = {
    *(*RESHAPED, *INFLATED, *MIXTURES, *CENSORED, *TRUNCATED, *TRUNCATED_GAMMA),
    *(numpyro.MaskedDistribution, numpyro.HurdleProbs, numpyro.TransformedDistribution, numpyro.FoldedDistribution),
}


def is_foreign(thing: Any) -> bool:
    """Whether the object's code comes from neither NumPyro nor ssmppl."""
    return type(thing).__module__.partition(".")[0] not in ("numpyro", "ssmppl") or hasattr(thing, "traced_methods")


def wrapper_of(d: Any) -> type | None:
    """The NumPyro wrapper class (mixture, truncation and so on) that gives this law its density, or None.

    NumPyro's named transformed laws, such as the inverse gamma, state their supports correctly and count as plain laws.
    """
    found = next((kind for kind in type(d).__mro__ if kind in _WRAPPERS), None)
    if found is None or type(d).log_prob is not found.log_prob:  # type: ignore[attr-defined]
        return None
    if found is numpyro.TransformedDistribution:
        return found if next(k for k in type(d).__mro__ if k.__module__.startswith("numpyro.")) is found else None
    return found


def components(d: Any) -> list[Any]:
    """The laws from which a wrapper's values come."""
    kind = wrapper_of(d)
    if kind is numpyro.MixtureGeneral:
        return list(d.component_distributions)
    if kind is numpyro.MixtureSameFamily:
        return [d.component_distribution]
    return [] if kind is None else [d.base_dist]


def laws_within(d: Any) -> Iterator[Any]:
    """This law, and those that it wraps at any depth."""
    yield d
    for part in components(d):
        yield from laws_within(part)


def steps_of(parts: Any) -> list[Any]:
    """The transforms in the order in which they act, with compositions flattened."""
    return [s for t in parts for s in (steps_of(t.parts) if isinstance(t, transforms.ComposeTransform) else [t])]


def with_fields(node: Any, **fields: Any) -> Any:
    clone = object.__new__(type(node))
    vars(clone).update(vars(node) | fields)
    return clone


def rewrite(node: Any, change: Callable[[Any], Any], finish: Callable[[Any], Any] = lambda d: d) -> Any:
    """Copy a distribution with `change` applied to what it holds, and then `finish` to each distribution in it.

    NumPyro's pytree rule is not used: it drops undeclared fields of a user's class, and its order
    changes from one process to the next.
    """
    if isinstance(node, _CONTAINERS):
        # A transform's cached inverse points back at the transform; an inverse's own `_inv` is what it inverts.
        cached = {"_inv": None} if "_inv" in vars(node) and type(node).__name__ != "_InverseTransform" else {}
        fields = {n: rewrite(value, change, finish) for n, value in sorted(vars(node).items()) if n not in cached}
        # NumPyro compares some constraints by identity, so what has not changed is not copied.
        if any(value is not vars(node)[name] for name, value in fields.items()):
            node = with_fields(node, **fields, **cached)
        return finish(node) if isinstance(node, Distribution) else node
    if isinstance(node, dict) or jax.tree_util.all_leaves([node]):
        return change(node)
    parts, structure = jax.tree.flatten(node, is_leaf=lambda part: part is not node)
    changed = [rewrite(part, change, finish) for part in parts]
    return node if all(map(operator.is_, parts, changed)) else jax.tree.unflatten(structure, changed)


def contents(node: Any) -> list[Any]:
    """Everything that a distribution holds, at any depth."""
    found: list[Any] = []

    def note(leaf: Any) -> Any:
        found.append(leaf)
        return leaf

    rewrite(node, note)
    return found


def holds_tracer(node: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in contents(node))


_CHECKING: contextvars.ContextVar[bool | None] = contextvars.ContextVar("checking", default=None)


def _construct(kind: type, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if (checking := _CHECKING.get()) is None:
        return None
    made: Any = object.__new__(kind)
    made._validate_args = False
    made.__init__(*args, **options)
    made._validate_args = checking
    return made


@contextlib.contextmanager
def with_local_validation(d: Any) -> Iterator[Any]:
    """A copy of a law whose methods can be called without regard to NumPyro's global validation switch.

    The caller checks the law's own support. The laws that a user's class holds or builds check their own.
    """
    checking = is_foreign(d)
    token = _CHECKING.set(checking)
    COERCIONS.append(_construct)
    try:
        copy = rewrite(d, lambda leaf: leaf, lambda part: with_fields(part, _validate_args=checking))
        yield with_fields(copy, _validate_args=False)
    finally:
        COERCIONS.remove(_construct)
        _CHECKING.reset(token)


def batch_of(d: Any, value: Any) -> tuple[int, ...]:
    """The shape of the log density at this value."""
    return jnp.broadcast_shapes(tuple(d.batch_shape), jnp.shape(value)[: jnp.ndim(value) - d.event_dim])


def base_batch(d: Any, batch: tuple[int, ...]) -> tuple[int, ...]:
    """The batch of a wrapper's base, whose last axes may have become part of the event."""
    return (*batch, *d.base_dist.batch_shape[len(d.batch_shape) :])


def map_over_values(function: Callable[[Array], Array], d: Any, value: Array) -> Array:
    """Apply a function of values of exactly the law's shape to a value that is broadcast against it."""
    batch = batch_of(d, value)
    value, extra = jnp.broadcast_to(value, (*batch, *d.event_shape)), len(batch) - len(d.batch_shape)

    def along(axis: int, inner: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return jax.vmap(lambda x: jnp.squeeze(inner(jnp.expand_dims(x, axis)), axis), axis, axis)

    for axis, size in enumerate(d.batch_shape):
        function = function if size == batch[extra + axis] else along(axis, function)
    for _ in range(extra):
        function = jax.vmap(function)
    return function(value)


def over_event(flags: Any, event_ndim: int) -> Array:
    """Flags by element of the batch, in a shape that broadcasts against a value."""
    return jnp.reshape(flags, jnp.shape(flags) + (1,) * event_ndim)
