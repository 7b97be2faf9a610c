"""Seasonal patterns and cycles (Durbin and Koopman, 2012, section 3.2). Periods count rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmppl import dist
from ssmppl._src.language.syntax.arguments import is_plain, refuse, whole
from ssmppl._src.toolkits.components.arguments import disturbed, is_one, scalar, started, stationary_sd
from ssmppl._src.toolkits.components.base import Component, Parts, State


def _rotated(first: Array, second: Array, angle: Any) -> tuple[Array, Array]:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return cos * first + sin * second, cos * second - sin * first


class Seasonal(Component):
    """One effect for each season. Any `period` consecutive effects sum to Normal(0, sd).

    The state, `<name>_effects`, holds the latest period - 1 effects, the current one first.
    """

    def __init__(self, period: int, sd: Any = 0.0, *, start: Any = None, name: str = "seasonal") -> None:
        self.period = whole("Seasonal's period (Harmonics takes any other)", period, 2)
        self.sd, self.start = scalar("The seasonal sd", sd, 0), start
        self.name, self.effects = name, f"{name}_effects"

    def initial(self) -> Parts:
        return {self.effects: started(self.effects, self.start, (self.period - 1,))}

    def transition(self, state: State) -> Parts:
        effects = state[self.effects]
        current = disturbed(f"{self.name}_effect", -jnp.sum(effects), self.sd)
        return {self.effects: jnp.concatenate([current[None], effects[:-1]])}

    def value(self, state: State) -> Array:
        return state[self.effects][0]


class Harmonics(Component):
    """A trigonometric seasonal: the sum of `count` waves, whose period need not be an integer.

    At each step, wave j is a pair that rotates by 2 pi j / period, and Normal(0, sd) noise is added to both members.
    The state, `<name>_waves`, holds the first members and then the second. A wave with a period of two rows has no
    second member, since that would never affect the data.
    """

    def __init__(
        self, period: float, count: int | None = None, sd: Any = 0.0, *, start: Any = None, name: str = "harmonics"
    ) -> None:
        if not is_plain(period):
            refuse("The period of Harmonics must be a plain number. Cycle takes one that is a parameter.")
        self.period = scalar("The period", period, 2)
        most = int(self.period // 2)
        self.count = most if count is None else whole("The count of harmonics", count, 1)
        if self.count > most:
            refuse(f"A period of {period} rows has at most {most} harmonics, not {count}.")
        self.size = 2 * self.count - (2 * self.count == self.period)
        self.sd, self.start = scalar("The harmonics' sd", sd, 0), start
        self.name, self.waves = name, f"{name}_waves"

    def initial(self) -> Parts:
        return {self.waves: started(self.waves, self.start, (self.size,))}

    def transition(self, state: State) -> Parts:
        first, second = jnp.split(jnp.pad(state[self.waves], (0, self.size % 2)), 2)
        rotated = _rotated(first, second, 2 * np.pi * np.arange(1, self.count + 1) / self.period)
        return {self.waves: disturbed(self.waves, jnp.concatenate(rotated)[: self.size], self.sd)}

    def value(self, state: State) -> Array:
        return jnp.sum(state[self.waves][: self.count])


class Cycle(Component):
    """A stochastic cycle: a pair that rotates by 2 pi / period, shrinks by `damping` and gains Normal(0, sd) noise.

    Both members have such noise. The pair starts from its stationary distribution, or diffuse if `damping` is the
    number 1.
    """

    def __init__(self, period: Any, damping: Any, sd: Any, *, start: Any = None, name: str = "cycle") -> None:
        self.period, self.damping = scalar("The cycle's period", period, 2), scalar("damping", damping, 0, 1)
        self.sd, self.start = scalar("The cycle's sd", sd, 0), start
        self.name, self.pair = name, f"{name}_pair"

    def initial(self) -> Parts:
        start = self.start
        if start is None and not is_one(self.damping):
            start = dist.Normal(0.0, stationary_sd(self.sd, self.damping))
        return {self.pair: started(self.pair, start, (2,))}

    def transition(self, state: State) -> Parts:
        rotated = jnp.stack(_rotated(state[self.pair][0], state[self.pair][1], 2 * jnp.pi / self.period))
        return {self.pair: disturbed(self.pair, self.damping * rotated, self.sd)}

    def value(self, state: State) -> Array:
        return state[self.pair][0]
