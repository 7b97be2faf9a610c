"""A condition that a model's own approximations must meet, such as room in a buffer."""

from typing import Any

import numpyro.distributions as numpyro
from jax import Array

from ssmppl._src.language.families.base import Args, Family, floats
from ssmppl._src.language.families.gaussian import PointMass
from ssmppl._src.language.families.table import register


class Guard(numpyro.Distribution):
    """A draw with no randomness, whose arguments are invalid where `failed`. Results then report `trouble`."""

    def __init__(self, failed: Array, trouble: str, remedy: str) -> None:
        self.failed, self.trouble, self.remedy = failed, trouble, remedy
        super().__init__()

    support = numpyro.constraints.boolean


class Guarded(PointMass):
    def __init__(self, trouble: str, remedy: str) -> None:
        super().__init__(discrete=True)
        self.trouble, self.remedy = trouble, remedy

    def valid(self, args: Args) -> Array:
        return args[0] == 0


@register(Guard)
def _guard(d: Any, shape: tuple[int, ...]) -> tuple[Family, Args]:
    return Guarded(d.trouble, d.remedy), floats(shape, d.failed)
