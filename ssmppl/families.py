"""What the compiler knows about each family of distributions. `register` adds a family."""

from ssmppl._src.language.families.base import Family
from ssmppl._src.language.families.conjugacy import conjugate
from ssmppl._src.language.families.table import describe, register

__all__ = ["Family", "conjugate", "describe", "register"]
