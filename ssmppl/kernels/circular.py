"""Angles, and summaries of them (Mardia and Jupp, 2000).

A sample of angles is summarised by its mean direction, and by the usual statistics of the sample once each angle is
written within half a turn of that direction. An interval may therefore reach beyond plus or minus pi.
"""

import math
from typing import Any

import numpy as np
from numpyro.distributions import constraints

TURN = 2 * math.pi


def is_circular(support: Any) -> bool:
    """Whether every element of a value with this support is an angle."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.circular))


def wrap(angle: Any) -> Any:
    """The same angle between -pi and pi, for a NumPy or a JAX array. One that is in that range keeps every digit."""
    return angle - TURN * (angle / TURN).round()


def mean_direction(angles: Any, axis: Any = None, weights: Any = 1.0, xp: Any = np) -> Any:
    """The direction of the weighted sum of the unit vectors."""
    return xp.arctan2(xp.sum(weights * xp.sin(angles), axis), xp.sum(weights * xp.cos(angles), axis))


def unwrapped(angles: np.ndarray, axis: Any = None) -> np.ndarray:
    """The angles, each within half a turn of their mean direction along `axis`."""
    center = mean_direction(angles, axis)
    center = center if axis is None else np.expand_dims(center, axis)
    return center + wrap(angles - center)


def opposite_widest_gap(angles: np.ndarray) -> np.ndarray:
    """The direction opposite the middle of the longest arc that holds none of the angles along the first axis."""
    ordered = np.sort(wrap(angles), axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + TURN)
    return wrap(np.take_along_axis(ordered + gaps / 2, gaps.argmax(0)[None], 0)[0] + math.pi)
