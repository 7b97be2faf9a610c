"""Laws whose code uses a state, a parameter or data without holding it as an array.

An example is a law with a drift function that closes over a parameter. Such a law's methods are traced where the model
constructs it, and the values that they close over become its arguments.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from ssmppl._src.language.families import nested
from ssmppl._src.language.families.conditions import conditions
from ssmppl._src.language.families.densities import log_density
from ssmppl._src.language.families.draws import draw
from ssmppl._src.language.families.registry import RULES
from ssmppl._src.language.families.supports import support_of


class Traced(Distribution):
    """A law as pure functions. Each takes one value of exactly the law's shape."""

    def __init__(self, law: Any, methods: dict[str, Any]) -> None:
        self.traced_methods = list(methods.items())
        self.traced_conditions = list(conditions(law, tuple(law.batch_shape)).items())
        self._support = support_of(law)
        super().__init__(law.batch_shape, law.event_shape, validate_args=False)

    def _call(self, name: str, *args: Any) -> Any:
        method = dict(self.traced_methods)[name]
        if isinstance(method, str):
            raise NotImplementedError(method)
        return method(*args)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self._call("log_prob", _typed(self, value))

    def cdf(self, value: Any) -> Array:
        return self._call("cdf", jnp.asarray(value).astype(float))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            return draw(self, key, (*sample_shape, *self.batch_shape))
        return self._call("sample", jax.random.key_data(key))

    @property
    def mean(self) -> Array:
        return self._call("mean")


def _typed(d: Any, value: Any) -> Array:
    return jnp.asarray(value).astype(jnp.result_type(int if d.support.is_discrete else float))


def _converted(method: Callable[..., Any], *examples: Any) -> Any:
    """The method as a pure function, or the text of the error if tracing it fails.

    A failure is not raised here, because a law that is only observed needs no sampler.
    """
    try:
        return eqx.filter_closure_convert(method, *examples)
    except Exception as error:
        return f"{type(error).__name__}: {error}".rstrip(": ")


def _is_opaque(leaf: Any) -> bool:
    if isinstance(leaf, dict):
        return any(map(_is_opaque, leaf.values())) or any(isinstance(v, jax.core.Tracer) for v in leaf.values())
    return not (eqx.is_array_like(leaf) or isinstance(leaf, str | Traced))


def _closed(d: Any) -> Any:
    """The law itself, or its `Traced` form if its methods use a traced value that it does not hold."""
    held = nested.contents(d)
    transformed = nested.wrapper_of(d) is not None and any(map(nested.is_foreign, getattr(d, "transforms", ())))
    if type(d) in RULES or not (nested.is_foreign(d) or transformed or any(map(_is_opaque, held))):
        return d
    if any(law.support is None for law in nested.laws_within(d)):
        return d
    value, key = _typed(d, jnp.zeros(d.shape())), jax.random.key(0, impl="threefry2x32")
    methods = {
        "log_prob": _converted(lambda x: log_density(d, x), value),
        "cdf": _converted(lambda x: d.cdf(x), value.astype(float)),
        "sample": _converted(
            lambda bits: draw(d, jax.random.wrap_key_data(bits, impl="threefry2x32"), tuple(d.batch_shape)),
            jax.random.key_data(key),
        ),
        "mean": _converted(lambda: jnp.asarray(nested.with_fields(d).mean)),
    }
    used = [leaf for leaf in jax.tree.leaves(methods) if isinstance(leaf, jax.core.Tracer)]
    return d if all(any(leaf is own for own in held) for leaf in used) else Traced(d, methods)


def without_closures(distribution: Any) -> Any:
    return nested.rewrite(distribution, lambda leaf: leaf, _closed)
