"""What the compiler knows about each family of distributions. `register` adds a family."""

from ssmppl.families import beta, counts, gaussian, positive, student  # noqa: F401  (they register their rules)
from ssmppl.families.base import Family
from ssmppl.families.conjugacy import conjugate
from ssmppl.families.table import describe, register

__all__ = ["Family", "conjugate", "describe", "register"]
