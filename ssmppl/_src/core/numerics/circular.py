"""Angles, and summaries of them (Mardia and Jupp, 2000).

A sample of angles is summarised by its mean direction, and by the usual statistics of the sample once each angle is
written within half a turn of that direction. An interval may therefore reach beyond plus or minus pi.
"""

import math
from collections.abc import Mapping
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
    """The same angle between -pi and pi, for a NumPy or a JAX array. An angle in that range is returned exactly."""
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


Centres = Mapping[str, np.ndarray]
"""For each named quantity and each element: the middle of its range if it is an angle, and otherwise NaN."""


def around(values: Any, centres: np.ndarray, weights: Any = 1.0, xp: Any = np) -> tuple[Any, Any]:
    """The mean direction along the first axis, and the values written within half a turn of it.

    An element that is not an angle is left unchanged, and its direction is meaningless. Values of zero weight may be
    NaN.
    """
    middle = np.nan_to_num(centres).astype(values.dtype)
    direction = middle + mean_direction(xp.where(weights > 0, values - middle, 0.0), 0, weights, xp)
    return direction, xp.where(np.isnan(centres), values, direction + wrap(values - direction))


def sample_moments(values: Any, centres: np.ndarray | None, xp: Any = np) -> tuple[Any, Any]:
    """The mean and variance along the first axis, for a quantity of which some elements may be angles."""
    if centres is None:
        return values.mean(0), values.var(0)
    direction, values = around(values, centres, xp=xp)
    return xp.where(np.isnan(centres), values.mean(0), direction), values.var(0)
