"""Which levels the loop visits."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmppl._src.core.errors import MethodError, require_probability

_BISECTIONS = 22


class Schedule(eqx.Module):
    @property
    @abc.abstractmethod
    def first(self) -> Any: ...

    @abc.abstractmethod
    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        """The next level, or the last one again once it is reached.

        `log_ratios(level)` gives each particle's log incremental weight for a step to that level.
        """

    @abc.abstractmethod
    def progress(self, stage: Any, level: Any) -> Any:
        """The fraction of the schedule that is done, which is exactly 1 at the end."""


class Levels(Schedule):
    """These levels, the first of which is that of the initial draw. One may be repeated."""

    levels: Any

    def __init__(self, levels: Any) -> None:
        self.levels = np.asarray(levels, float)
        if self.levels.ndim != 1 or not len(self.levels) or not np.isfinite(self.levels).all():
            raise MethodError("The levels must be a list of finite numbers, with at least one.")
        if (np.diff(self.levels) < 0).any():
            raise MethodError("The levels must not decrease.")

    @property
    def first(self) -> Any:
        return self.levels[0]

    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        return self.levels[jnp.minimum(stage + 1, len(self.levels) - 1)]

    def progress(self, stage: Any, level: Any) -> Any:
        return 1 - (len(self.levels) - 1 - stage) / max(len(self.levels) - 1, 1)


class Counting(Schedule):
    """The whole numbers from `start` to `end`. Changing those bounds needs no recompilation."""

    start: Any
    end: Any

    def __init__(self, start: int, end: int) -> None:
        if not start <= end:
            raise MethodError(f"A schedule cannot count from {start} down to {end}.")
        self.start, self.end = np.asarray(start, float), np.asarray(end, float)

    @property
    def first(self) -> Any:
        return self.start

    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        return jnp.minimum(level + 1, self.end)

    def progress(self, stage: Any, level: Any) -> Any:
        return 1 - (self.end - level) / (self.end - self.start + 1)


class Adaptive(Schedule):
    """Each level is the highest that keeps a fraction `keep` of the particles effective.

    That fraction is the conditional effective sample size (sum W w)^2 / sum W w^2 of Zhou, Johansen and Aston (2016),
    among the particles whose density stays positive. Choosing the levels from the particles gives the evidence a bias
    of O(1 / N).
    """

    start: Any
    end: Any
    keep: Any

    def __init__(self, start: float = 0.0, end: float = 1.0, keep: float = 0.6) -> None:
        require_probability("keep", keep)
        if not -math.inf < start < end < math.inf:
            raise MethodError(f"The levels must rise between finite bounds, not from {start} to {end}.")
        self.start, self.end, self.keep = (np.asarray(x, float) for x in (start, end, keep))

    @property
    def first(self) -> Any:
        return self.start

    def following(self, stage: Array, level: Array, weights: Array, log_ratios: Callable[[Array], Array]) -> Array:
        def enough(higher: Array) -> Array:
            logs = log_ratios(higher)
            possible = jnp.isfinite(logs) & (weights > 0)
            logs = jnp.where(possible, logs, -jnp.inf)
            ratios = jnp.where(possible, jnp.exp(logs - logs.max()), 0.0)
            return jnp.sum(weights * ratios) ** 2 >= self.keep * jnp.sum(weights * ratios**2) * (weights @ possible)

        def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            acceptable = enough(level + jnp.exp(middle))
            return jnp.where(acceptable, middle, bounds[0]), jnp.where(acceptable, bounds[1], middle)

        # The search is on the log of the increment, since a vague prior needs a first step of almost nothing.
        least = jnp.log(jnp.maximum(4 * jnp.finfo(level.dtype).eps * abs(level), jnp.finfo(level.dtype).tiny * 1e6))
        log_increment = lax.fori_loop(0, _BISECTIONS, bisect, (least, jnp.maximum(jnp.log(self.end - level), least)))[0]
        return jnp.where(enough(self.end), self.end, jnp.minimum(level + jnp.exp(log_increment), self.end))

    def progress(self, stage: Any, level: Any) -> Any:
        return 1 - (self.end - level) / (self.end - self.start)
