"""One target in the plane, for `ssm.track` (Johansen, 2006, section 3.2.4, which gives few of the values)."""

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist

__all__ = ["constant_velocity"]


@ssm.model
def constant_velocity(
    acceleration: tuple[float, float] = (1.0, 0.1), noise: float = 2.5, velocity: tuple[float, float] = (3.0, -3.0)
) -> None:
    """A target is born near the origin at about `velocity` and accelerates at random.

    Its position is observed as "z". `acceleration` and `noise` are standard deviations.
    """

    @ssm.initial
    def initial() -> dict:
        return {
            "position": ssm.sample("position", dist.Normal(jnp.zeros(2), jnp.sqrt(10.0))),
            "velocity": ssm.sample("velocity", dist.Normal(jnp.array(velocity), 1.0)),
        }

    @ssm.transition
    def transition(state: dict) -> dict:
        change = ssm.dt() * ssm.sample("push", dist.Normal(0.0, jnp.array(acceleration)))
        return {
            "position": state["position"] + ssm.dt() * (state["velocity"] + change / 2),
            "velocity": state["velocity"] + change,
        }

    @ssm.observation
    def observation(state: dict) -> None:
        ssm.observe("z", dist.Normal(state["position"], noise))
