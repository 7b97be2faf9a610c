"""Stochastic volatility (Taylor, 1986)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmppl import dist
from ssmppl._src.language.syntax.arguments import is_plain, refuse
from ssmppl._src.toolkits.components.arguments import disturbed, scalar, started, stationary_sd
from ssmppl._src.toolkits.components.base import Component, Parts, State


class Volatility(Component):
    """A time-varying standard deviation exp(h / 2):  h' = mean + persistence (h - mean) + Normal(0, sd).

    Its value is a scale, for the observation's noise. The state, `<name>_log_variance`, starts stationary.
    """

    def __init__(self, mean: Any, persistence: Any, sd: Any, *, start: Any = None, name: str = "volatility") -> None:
        self.mean, self.persistence = scalar("The mean", mean), scalar("persistence", persistence, -1, 1)
        self.sd, self.start = scalar("The volatility's sd", sd, 0), start
        if start is None and is_plain(self.persistence) and abs(self.persistence) == 1:
            refuse(f"With persistence {persistence} the volatility has no stationary distribution. Pass start=.")
        self.name, self.part = name, f"{name}_log_variance"

    def initial(self) -> Parts:
        start = dist.Normal(self.mean, stationary_sd(self.sd, self.persistence)) if self.start is None else self.start
        return {self.part: started(self.part, start)}

    def transition(self, state: State) -> Parts:
        return {self.part: disturbed(self.part, self.mean + self.persistence * (state[self.part] - self.mean), self.sd)}

    def value(self, state: State) -> Array:
        return jnp.exp(state[self.part] / 2)
