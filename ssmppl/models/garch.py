"""GARCH(1, 1) seen in noise, with the priors of Nemeth (2014)."""

from typing import Any

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist
from ssmppl.models.persistence import PositiveStretchedBeta

__all__ = ["noisy_garch"]


@ssm.model
def noisy_garch() -> None:
    """x ~ N(0, variance), variance' = alpha + beta x^2 + gamma variance, and y ~ N(x, tau2).

    The parameters are the long-run variance `mu`, at which the variance starts, the persistence
    `phi` = beta + gamma (which the thesis prints as alpha + beta), and `share` = beta / phi.
    """
    phi = ssm.param("phi", PositiveStretchedBeta(10, 1.5))
    mu = ssm.param("mu", dist.Uniform(0, 2))
    share = ssm.param("share", PositiveStretchedBeta(20, 1.5))
    tau = jnp.sqrt(ssm.param("tau2", dist.InverseGamma(2, 0.5)))
    alpha = ssm.derived("alpha", mu * (1 - phi))
    beta, gamma = ssm.derived("beta", phi * share), ssm.derived("gamma", phi * (1 - share))

    def drawn(variance: Any) -> dict:
        return {"x": ssm.sample("x", dist.Normal(0, jnp.sqrt(variance))), "variance": variance}

    ssm.initial(lambda: drawn(mu))
    ssm.transition(lambda state: drawn(alpha + beta * state["x"] ** 2 + gamma * state["variance"]))
    ssm.observation(lambda state: ssm.observe("y", dist.Normal(state["x"], tau)))
