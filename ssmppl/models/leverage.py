"""Stochastic volatility with and without leverage, as in Nemeth (2014)."""

from typing import Any

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist
from ssmppl.models.persistence import stretched_beta

__all__ = ["leverage_volatility", "scaled_volatility"]


@ssm.model
def leverage_volatility() -> None:
    """y ~ N(0, exp(x)), whose shock has correlation rho with the next step of x. The priors suit returns in per cent.

    The thesis prints the correlation with the step into x, but its proposal and its sources have the next step.
    """
    mu = ssm.param("mu", dist.Normal(0, 1))
    phi = ssm.param("phi", stretched_beta(20, 1.5))
    sigma = ssm.derived("sigma", jnp.sqrt(ssm.param("sigma2", dist.InverseGamma(2.5, 0.025))))
    rho = ssm.param("rho", dist.Uniform(-1, 1))

    @ssm.transition
    def transition(x: Any) -> Any:
        shock = ssm.previous("y") * jnp.exp(-x / 2)
        return ssm.sample("x", dist.Normal(mu + phi * (x - mu) + rho * sigma * shock, sigma * jnp.sqrt(1 - rho**2)))

    ssm.initial(lambda: ssm.sample("x", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2))))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x / 2))))


@ssm.model
def scaled_volatility() -> None:
    """x' ~ N(phi x, sigma^2) and y ~ N(0, beta^2 exp(x)). The thesis gives no priors for this one."""
    phi = ssm.param("phi", dist.Uniform(-1, 1))
    sigma = ssm.param("sigma", dist.HalfNormal(1))
    beta = ssm.param("beta", dist.HalfNormal(2))

    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, sigma / jnp.sqrt(1 - phi**2))))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(phi * x, sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(0, beta * jnp.exp(x / 2))))
