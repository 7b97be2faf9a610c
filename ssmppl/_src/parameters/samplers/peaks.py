"""Short climbs on the host, by which a sampler looks for the modes of a posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmppl._src.core.numerics.bfgs import Points, ascend
from ssmppl._src.core.runtime import current_precision

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""The log density at a position, and its gradient."""


class Summit(NamedTuple):
    height: float
    position: np.ndarray


def climb(
    log_density: LogDensity,
    start: np.ndarray,
    factor: np.ndarray,
    logs: np.ndarray,
    tolerance: float,
    known: Callable[[np.ndarray], bool] = lambda _: False,
) -> Summit:
    """BFGS, until a step promises to gain less than `tolerance` or the position is `known`.

    `factor` is a square root of a guess at the covariance. The iterations are few, so the end may be short of the top.
    """

    def evaluate(_: object, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = log_density(positions[0])
        value = value if np.isfinite(value + gradient.sum()) else -np.inf
        return np.array([value]), np.where(value == -np.inf, 0.0, gradient)[None]

    def arrived(_: object, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.array([values[0] > -np.inf and known(positions[0])])

    begin, eps = Points(start[None], *evaluate(0, start[None])), float(np.finfo(current_precision()).eps)
    most = min(60 + 2 * len(start), 300)
    (run,) = ascend(evaluate, begin, factor[None], logs, most, tolerance / 2, eps, stop=arrived)
    return Summit(run.values[-1], run.positions[-1])
