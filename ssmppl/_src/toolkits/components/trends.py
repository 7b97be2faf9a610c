"""The local level and the local linear trend (Harvey, 1989, chapter 2)."""

from typing import Any

from ssmppl import dist
from ssmppl._src.toolkits.components.arguments import disturbed, is_one, scalar, started, stationary_sd
from ssmppl._src.toolkits.components.base import Component, Parts, State


class Level(Component):
    """A random walk:  level' = level + Normal(0, sd).  With sd 0 it is an unknown constant."""

    def __init__(self, sd: Any, *, start: Any = None, name: str = "level") -> None:
        self.sd, self.start, self.name = scalar("The level's sd", sd, 0), start, name

    def initial(self) -> Parts:
        return {self.name: started(self.name, self.start)}

    def transition(self, state: State) -> Parts:
        return {self.name: disturbed(self.name, state[self.name], self.sd)}


class Trend(Component):
    """A level with a slope:

        trend' = trend + slope + Normal(0, level_sd)
        slope' = damping slope + Normal(0, slope_sd)

    A damped slope starts from its stationary distribution unless `slope_start` is given.
    """

    def __init__(
        self,
        level_sd: Any,
        slope_sd: Any,
        *,
        damping: Any = 1.0,
        start: Any = None,
        slope_start: Any = None,
        name: str = "trend",
    ) -> None:
        self.level_sd, self.slope_sd = scalar("level_sd", level_sd, 0), scalar("slope_sd", slope_sd, 0)
        self.damping = scalar("damping", damping, 0, 1)
        self.start, self.slope_start = start, slope_start
        self.name, self.slope = name, f"{name}_slope"

    def initial(self) -> Parts:
        slope_start = self.slope_start
        if slope_start is None and not is_one(self.damping):
            slope_start = dist.Normal(0.0, stationary_sd(self.slope_sd, self.damping))
        return {self.name: started(self.name, self.start), self.slope: started(self.slope, slope_start)}

    def transition(self, state: State) -> Parts:
        return {
            self.name: disturbed(self.name, state[self.name] + state[self.slope], self.level_sd),
            self.slope: disturbed(self.slope, self.damping * state[self.slope], self.slope_sd),
        }
