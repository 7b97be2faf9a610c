"""The nonlinear growth benchmark (Gordon, Salmond and Smith, 1993), as Cao (2017) states it."""

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist

__all__ = ["nonlinear_growth"]


@ssm.model
def nonlinear_growth() -> None:
    """The state starts at time 0, so give the rows the times 1, 2, ... The data do not show its sign."""
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, jnp.sqrt(10.0))), at=0)

    @ssm.transition
    def transition(x: jnp.ndarray) -> jnp.ndarray:
        return ssm.sample("x", dist.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * ssm.time()), jnp.sqrt(10.0)))

    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x**2 / 20, 1)))
