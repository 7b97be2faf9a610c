"""Arrays in separated form: sums of products a(parameters) * b(data)."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssmppl._src.language.families.base import log_probability

CONSTANT, PARAMETERS, DATA, BOTH = range(4)
"""What an array depends on, as bits."""
Product = tuple[Any, Any]
"""(a, b), each with the array's whole shape, or None for 1."""

_MOST_PRODUCTS = 400


class Inseparable(Exception):
    """A value that is not known to be such a sum."""


def _times(left: Any, right: Any) -> Any:
    return right if left is None else left if right is None else left * right


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    side: int
    value: Any
    """An array, or for BOTH a list of products."""

    @staticmethod
    def of(value: Any) -> "Split":
        return value if isinstance(value, Split) else Split(CONSTANT, value)

    @staticmethod
    def total(products: list[Product]) -> "Split":
        """The sum of these products. Those of the parameters alone are merged, and so are those of the data alone."""
        mixed = [(a, b) for a, b in products if a is not None and b is not None]
        if len(mixed) > _MOST_PRODUCTS:
            raise Inseparable
        own, data = [a for a, b in products if b is None], [b for a, b in products if a is None]
        mixed += [(sum(own[1:], own[0]), None)] if own else []
        mixed += [(None, sum(data[1:], data[0]))] if data else []
        shape = np.broadcast_shapes(*(jnp.shape(x) for pair in mixed for x in pair if x is not None))
        return Split(BOTH, mixed).each(lambda factor: jnp.broadcast_to(factor, shape))

    @property
    def products(self) -> list[Product]:
        if self.side == BOTH:
            return self.value
        array = jnp.asarray(self.value, float)
        return [(array, None) if self.side == PARAMETERS else (None, array)]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(next(factor for factor in self.products[0] if factor is not None))

    @property
    def literal(self) -> np.ndarray | None:
        """The value, if it is a literal constant in the model."""
        known = self.side == CONSTANT and isinstance(self.value, int | float | np.ndarray)
        return np.asarray(self.value) if known else None

    def each(self, function: Callable[[Any], Any]) -> "Split":
        """Apply a function that only moves elements about, or that turns a product into a product."""
        if self.side != BOTH:
            return Split(self.side, function(self.value))
        return Split(BOTH, [tuple(None if x is None else function(x) for x in pair) for pair in self.value])

    def apply(self, function: Callable[[Any], Any]) -> "Split":
        """Apply an arbitrary function. The array must not depend on both the parameters and the data."""
        if self.side == BOTH:
            raise Inseparable
        return self.each(function)

    def __add__(self, other: Any) -> "Split":
        other = Split.of(other)
        if isinstance(other, Choice):
            return other + self
        if self.side | other.side != BOTH:
            return Split(self.side | other.side, self.value + other.value)
        # Adding a literal 0, as Python's `sum` does, must not turn one product into two.
        parts = [x for x in (self, other) if x.literal is None or x.literal.any()]
        shape = np.broadcast_shapes(self.shape, other.shape)
        return Split.total([p for part in parts for p in part.products]).each(lambda x: jnp.broadcast_to(x, shape))

    def __mul__(self, other: Any) -> "Split":
        other = Split.of(other)
        if self.side | other.side != BOTH:
            return Split(self.side | other.side, self.value * other.value)
        if self.side == CONSTANT or isinstance(other, Choice):
            return other * self
        if other.side == CONSTANT:
            return Split.total([(a * other.value, b) if b is None else (a, b * other.value) for a, b in self.value])
        pairs = itertools.product(self.products, other.products)
        return Split.total([(_times(a, c), _times(b, d)) for (a, b), (c, d) in pairs])

    def __neg__(self) -> "Split":
        return self * -1.0

    def __sub__(self, other: Any) -> "Split":
        return self + -Split.of(other)

    def __truediv__(self, other: Any) -> "Split":
        return self * Split.of(other).power(-1)

    def power(self, exponent: Any) -> "Split":
        whole = isinstance(exponent, int)
        if self.side != BOTH or len(self.value) == 1:
            # A product under a root is not negative, but its two factors may both be.
            return self.each(lambda x: (jnp.asarray(x, float) if whole else jnp.abs(x)) ** exponent)
        if not whole or exponent < 1:
            raise Inseparable
        if exponent != 2:
            return self if exponent == 1 else self * self.power(exponent - 1)
        found = []
        for (i, (a, b)), (j, (c, d)) in itertools.combinations_with_replacement(enumerate(self.value), 2):
            own, data, count = _times(a, c), _times(b, d), 1.0 if i == j else 2.0
            found.append((count * own, None) if data is None else (own, count * data))
        return Split.total(found)

    def log(self) -> "Split":
        if self.side != BOTH:
            return self.each(lambda x: log_probability(jnp.asarray(x, float)))
        if len(self.value) > 1:
            raise Inseparable
        a, b = self.each(lambda x: log_probability(jnp.abs(x))).value[0]
        return Split.total([(a, None)] * (a is not None) + [(None, b)] * (b is not None))

    def exp(self) -> "Split":
        if self.side != BOTH:
            return self.each(jnp.exp)
        if any(a is not None and b is not None for a, b in self.value):
            raise Inseparable
        a, b = (next((pair[k] for pair in self.value if pair[k] is not None), None) for k in range(2))
        return Split(BOTH, [(a, b)]).each(jnp.exp)

    def where(self, flags: "Split") -> "Split":
        """The array with 0 where `flags` are false, whatever it holds there."""

        def kept(factor: Any) -> Any:
            return jnp.where(flags.value, 1.0 if factor is None else factor, 0.0)

        if flags.side == BOTH:
            raise Inseparable
        if self.side | flags.side != BOTH:
            return Split(self.side | flags.side, kept(self.value))
        on_data = [flags.side == DATA or (flags.side == CONSTANT and a is None) for a, _ in self.products]
        return Split.total(
            [(a, kept(b)) if x else (kept(a), b) for (a, b), x in zip(self.products, on_data, strict=True)]
        )

    def sum(self, axes: tuple[int, ...]) -> "Split":
        if self.side != BOTH:
            return self.each(lambda x: jnp.sum(x, axes))
        found, front = [], tuple(range(len(axes)))
        for a, b in self.value:
            if a is None or b is None:
                found.append(tuple(None if x is None else jnp.sum(x, axes) for x in (a, b)))
            else:
                a, b = (jnp.moveaxis(x, axes, front) for x in (a, b))
                found += [(a[index], b[index]) for index in np.ndindex(a.shape[: len(axes)])]
        return Split.total(found)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False)
class Choice(Split):
    """One of several arrays, selected by the data, as when a discrete state indexes a parameter.

    Functions act on it case by case.
    """

    cases: tuple[tuple[Any, Split], ...]
    """Each with flags that say where it is chosen."""

    @staticmethod
    def among(cases: Iterable[tuple[Any, Split]]) -> "Choice":
        cases = tuple(cases)
        flat = Split.total([product for flags, case in cases for product in case.where(Split(DATA, flags)).products])
        shaped = [
            (jnp.broadcast_to(f, flat.shape), x.each(lambda y: jnp.broadcast_to(y, flat.shape))) for f, x in cases
        ]
        return Choice(BOTH, flat.value, tuple(shaped))

    def _by_case(self, function: Callable[[Split], Split]) -> Split:
        return Choice.among((flags, function(case)) for flags, case in self.cases)

    def each(self, function: Callable[[Any], Any]) -> Split:
        return Choice.among((function(flags.astype(float)) != 0, case.each(function)) for flags, case in self.cases)

    def apply(self, function: Callable[[Any], Any]) -> Split:
        return self._by_case(lambda case: case.apply(function))

    def __add__(self, other: Any) -> Split:
        return self._by_case(lambda case: case + _flat(other))

    def __mul__(self, other: Any) -> Split:
        return self._by_case(lambda case: case * _flat(other))

    def power(self, exponent: Any) -> Split:
        return self._by_case(lambda case: case.power(exponent))

    def log(self) -> Split:
        return self._by_case(lambda case: case.log())

    def exp(self) -> Split:
        return self._by_case(lambda case: case.exp())


def _flat(value: Any) -> Any:
    return Split(BOTH, value.value) if isinstance(value, Choice) else value
