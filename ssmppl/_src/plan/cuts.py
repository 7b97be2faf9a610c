"""The unconstrained scale of a circle that is cut open, as in `Parameters`: angle = center + pi tanh(element / 2)."""

import math
from typing import Any

import numpy as np

from ssmppl._src.core.numerics.circular import wrap


def angle_of(element: Any, center: Any = 0.0, xp: Any = np) -> Any:
    return center + math.pi * xp.tanh(element / 2)


def element_of(angle: Any, center: Any = 0.0, xp: Any = np) -> Any:
    fraction = wrap(angle - center) / math.pi
    inside = 1 - 4 * xp.finfo(fraction.dtype).eps
    return 2 * xp.arctanh(xp.clip(fraction, -inside, inside))


def log_slope(element: Any, xp: Any = np) -> Any:
    """The log of the angle's derivative."""
    return math.log(2 * math.pi) - xp.logaddexp(0.0, element) - xp.logaddexp(0.0, -element)
