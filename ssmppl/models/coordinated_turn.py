"""A manoeuvring target seen in range and bearing (Nemeth, Fearnhead and Mihaylova, 2014)."""

from typing import Any

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist

__all__ = ["coordinated_turn"]


def turned(state: dict, rate: Any, push: Any) -> dict:
    """One second on a circle at `rate` degrees a second, anticlockwise, with the constant acceleration `push`."""
    angle, velocity = jnp.deg2rad(rate), state["velocity"]
    left = jnp.stack([-velocity[1], velocity[0]])
    # sin(a) / a and (1 - cos(a)) / a, written so that a straight course is no special case.
    ahead, aside = jnp.sinc(angle / jnp.pi), angle / 2 * jnp.sinc(angle / (2 * jnp.pi)) ** 2
    return {
        "position": state["position"] + ahead * velocity + aside * left + push / 2,
        "velocity": (1 - angle * aside) * velocity + angle * ahead * left + push,
    }


@ssm.model
def coordinated_turn(
    changes: float | None = 0.05,
    told: bool = False,
    sensor: tuple[float, float] = (55e3, 55e3),
    position: tuple[float, float] = (30e3, 30e3),
    velocity: tuple[float, float] = (300.0, 0.0),
) -> None:
    """Rows are a second apart, lengths are in metres, and the column "bearing" is in radians from -pi to pi.

    The turn rate is drawn anew with probability `changes` at each row, or never if that is None. If `told`, it is the
    column "turn". The bearing is von Mises, so that -179 and 179 degrees are close. The start is known to 50 m
    and 5 m/s.
    """
    turn = None if told else ssm.param("turn", dist.Uniform(-20, 20), changes=changes)
    push_variance = ssm.param("push_variance", dist.InverseGamma(4.5, 7.5))
    range_variance = ssm.param("range_variance", dist.InverseGamma(2, 2500))
    bearing_variance = ssm.param("bearing_variance", dist.InverseGamma(2, 0.00125))

    @ssm.initial
    def initial() -> dict:
        return {
            "position": ssm.sample("position", dist.Normal(jnp.array(position), 50)),
            "velocity": ssm.sample("velocity", dist.Normal(jnp.array(velocity), 5)),
        }

    @ssm.transition
    def transition(state: dict) -> dict:
        push = ssm.sample("push", dist.Normal(jnp.zeros(2), jnp.sqrt(push_variance)))
        return turned(state, ssm.covariate("turn") if told else turn, push)

    @ssm.observation
    def observation(state: dict) -> None:
        east, north = state["position"] - jnp.array(sensor)
        ssm.observe("range", dist.Normal(jnp.sqrt(east**2 + north**2), jnp.sqrt(range_variance)))
        ssm.observe("bearing", dist.VonMises(jnp.arctan2(north, east), 1 / bearing_variance))
