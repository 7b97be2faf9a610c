"""The distance between two sets of targets."""

from typing import Any

import numpy as np
import scipy

from ssmppl._src.core.errors import DataError, MethodError


def ospa(first: Any, second: Any, cutoff: float, order: float = 1.0) -> float:
    """The OSPA distance (Schuhmacher, Vo and Vo, 2008) between two sets of points, each along its first axis.

    It is the mean Euclidean distance under the best matching. None exceeds `cutoff`, the cost of an unmatched point.
    """
    if not (0 < cutoff < np.inf and 1 <= order < np.inf):
        raise MethodError(f"cutoff must be above 0 and order at least 1, both finite, not {cutoff} and {order}.")
    fewer, more = sorted((np.asarray(points, float) for points in (first, second)), key=len)
    if not (np.isfinite(fewer).all() and np.isfinite(more).all()):
        raise DataError("The points must be finite.")
    if not len(fewer):
        return float(cutoff) if len(more) else 0.0
    if fewer.shape[1:] != more.shape[1:]:
        raise DataError(f"The two sets hold points of different shapes, {fewer.shape[1:]} and {more.shape[1:]}.")
    distances = np.linalg.norm((fewer[:, None] - more).reshape(len(fewer), len(more), -1), axis=-1)
    costs = np.minimum(distances, cutoff) ** order
    total = costs[scipy.optimize.linear_sum_assignment(costs)].sum() + cutoff**order * (len(more) - len(fewer))
    return float((total / len(more)) ** (1 / order))
