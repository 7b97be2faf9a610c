"""A signal made of an unknown number of decaying exponentials (Peters, 2005, section 5.4)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

import ssmppl as ssm
from ssmppl import dist

__all__ = ["decays", "signal"]


def _responses(items: Array, present: Array, length: int, g: float) -> tuple[Array, Any]:
    ages = jnp.arange(1, length + 1)[:, None] - items[:, 0]
    # The thesis prints the exponent without its minus sign.
    design = jnp.where(present & (ages >= 0), jnp.exp(-items[:, 1] * jnp.maximum(ages, 0)), 0.0)
    return design, dist.GPriorRegression(design, g, 0.005, 0.005)


@ssm.model
def decays(
    length: int, rate: float = 0.05, slowest: float = 0.2, fastest: float = 0.5, g: float = 100.0, capacity: int = 16
) -> None:
    """y_t = sum of a exp(-b (t - onset)) over the onsets up to t, plus noise, for t = 1, ..., length.

    An item is (onset, b). The amplitudes and the noise variance are integrated out, so the series is one row of
    data: {"y": y[None]}. The data tell only between which two times an onset lies.
    """
    pulses = ssm.collection("pulses", dist.Arrivals(rate, length, capacity, dist.Uniform(slowest, fastest)))
    ssm.observation(lambda: ssm.observe("y", _responses(pulses.values, pulses.present, length, g)[1]))


def signal(pulses: Array, y: Any, g: float = 100.0) -> Array:
    """The mean of the signal, given the series and one draw of the pulses."""
    design, responses = _responses(jnp.nan_to_num(pulses), ~jnp.isnan(pulses[:, 0]), len(y), g)
    return design @ responses.coefficients(y)
