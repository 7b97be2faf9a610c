"""An AR(1) state seen in noise, with the priors of Nemeth (2014)."""

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist
from ssmppl.models.persistence import stretched_beta


@ssm.model
def noisy_autoregression(stationary: bool = True) -> None:
    """x' ~ N(phi x, sigma2) and y ~ N(x, tau2).

    Unless `stationary`, x starts as N(0, 1) and phi is unbounded, which makes all three priors conjugate.
    """
    sigma2 = ssm.param("sigma2", dist.InverseGamma(2.5, 1.75))
    tau2 = ssm.param("tau2", dist.InverseGamma(2.5, 2.5))
    sigma, tau = ssm.derived("sigma", jnp.sqrt(sigma2)), ssm.derived("tau", jnp.sqrt(tau2))
    phi = ssm.param("phi", dist.Uniform(-1, 1) if stationary else dist.Normal(0.6, sigma))

    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, sigma / jnp.sqrt(1 - phi**2) if stationary else 1.0)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(phi * x, sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, tau)))


@ssm.model
def loaded_autoregression() -> None:
    """x' ~ N(mu + phi x, sigma2) and y ~ N(alpha + beta x, tau2).

    The data determine only phi, tau2, beta^2 sigma2 and the mean of y, so the posterior has curved ridges.
    """
    tau = jnp.sqrt(ssm.param("tau2", dist.InverseGamma(1, 0.35)))
    alpha = ssm.param("alpha", dist.Normal(0.3, 0.5 * tau))
    beta = ssm.param("beta", dist.Normal(1.2, 0.5**0.5 * tau))
    mu = ssm.param("mu", dist.Normal(0.15, 0.5**0.5))
    phi = ssm.param("phi", stretched_beta(20, 5))
    sigma = jnp.sqrt(ssm.param("sigma2", dist.InverseGamma(2, 0.025)))

    ssm.initial(lambda: ssm.sample("x", dist.Normal(mu / (1 - phi), sigma / jnp.sqrt(1 - phi**2))))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(mu + phi * x, sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(alpha + beta * x, tau)))
