"""The abstract value of one array element: which variables it depends on, and in which it is not affine.

The variables are called *origins*, and a set of them is an integer with one bit for each.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ssmppl._src.core.errors import Source

Terms = Any
"""A NumPy object array of `Term`, which NumPy's own types cannot describe."""


class Nonlinearity(NamedTuple):
    """A product of a function of `left` with a function of `right`; both are sets of origins, as bits.

    Any other nonlinear function of a value is recorded with both sides equal to that value's origins.
    """

    left: int
    right: int
    what: str
    source: Source | None
    jump: bool = False

    def within(self, origins: int) -> bool:
        return bool(self.left & origins and self.right & origins)

    def __str__(self) -> str:
        return f"{self.what} at {self.source}" + (
            f" (`{self.source.text}`)" if self.source and self.source.text else ""
        )


@dataclasses.dataclass(frozen=True, slots=True)
class Term:
    """An element is affine in a set of origins if none of its nonlinearities lies within the set."""

    origins: int = 0
    nonlinearities: frozenset[Nonlinearity] = frozenset()
    zero: bool = False

    def __add__(self, other: "Term") -> "Term":
        """The term of a sum, which also covers a value that may be either one."""
        if not isinstance(other, Term):
            return NotImplemented
        if other is ZERO or other is self:
            return self
        if self is ZERO:
            return other
        nonlinearities = (
            self.nonlinearities | other.nonlinearities
            if self.nonlinearities and other.nonlinearities
            else self.nonlinearities or other.nonlinearities
        )
        return Term(self.origins | other.origins, nonlinearities, self.zero and other.zero)

    def times(self, other: "Term", source: Source | None, what: str = "a product") -> "Term":
        both = self + other
        if self.zero or other.zero:
            # The nonlinearities stay: 0 * log(x) is not 0 everywhere.
            return Term(0, both.nonlinearities, True) if both.nonlinearities else ZERO
        if self.origins and other.origins:
            return Term(both.origins, both.nonlinearities | {Nonlinearity(self.origins, other.origins, what, source)})
        return both

    def nonlinear(self, what: str, source: Source | None, jump: bool = False) -> "Term":
        if not self.origins:
            return Term(0, self.nonlinearities) if self.nonlinearities else FIXED
        return Term(self.origins, self.nonlinearities | {Nonlinearity(self.origins, self.origins, what, source, jump)})

    def nonlinearity_within(self, origins: int) -> Nonlinearity | None:
        """The first nonlinearity, in source order, that keeps this element from being affine in these origins."""
        found = [item for item in self.nonlinearities if item.within(origins)]
        return min(found, key=lambda item: (item.source or Source("", 0), item.what), default=None)


ZERO = Term(zero=True)
FIXED = Term()


def filled(shape: tuple[int, ...], term: Term) -> Terms:
    return np.full(shape, term, object)


def terms(values: Any) -> Terms:
    """The values as an object array, since NumPy returns a bare object where a result has no axes."""
    return np.asarray(values, object)


def each(function: Any, *arrays: Terms) -> Terms:
    return terms(np.frompyfunc(function, len(arrays), 1)(*arrays))


def joined(arrays: Iterable[Terms]) -> Term:
    """One term that covers every element."""
    return functools.reduce(Term.__add__, {term for array in arrays for term in array.flat}, ZERO)


def bits(origins: int) -> list[int]:
    """The single origins in a set."""
    return [1 << position for position in range(origins.bit_length()) if origins >> position & 1]
