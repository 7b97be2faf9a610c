"""An AR(1) state seen in noise, with the priors of Nemeth (2014)."""

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist
from ssmppl.models.persistence import stretched_beta

__all__ = ["centred_autoregression", "loaded_autoregression", "noisy_autoregression", "vague_autoregression"]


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


@ssm.model
def centred_autoregression() -> None:
    """`loaded_autoregression` with the same prior and likelihood, in terms of the means of x and of y.

    That straightens the ridge between alpha and mu, which a sampler with one fixed scale seldom crosses.
    """
    tau = jnp.sqrt(ssm.param("tau2", dist.InverseGamma(1, 0.35)))
    beta = ssm.param("beta", dist.Normal(1.2, 0.5**0.5 * tau))
    phi = ssm.param("phi", stretched_beta(20, 5))
    sigma = jnp.sqrt(ssm.param("sigma2", dist.InverseGamma(2, 0.025)))
    x_mean = ssm.param("x_mean", dist.Normal(0.15 / (1 - phi), 0.5**0.5 / (1 - phi)))
    y_mean = ssm.param("y_mean", dist.Normal(0.3 + beta * x_mean, 0.5 * tau))
    ssm.derived("signal_sd", jnp.abs(beta) * sigma)
    ssm.derived("mu", x_mean * (1 - phi))
    ssm.derived("alpha", y_mean - beta * x_mean)

    ssm.initial(lambda: ssm.sample("deviation", dist.Normal(0, sigma / jnp.sqrt(1 - phi**2))))
    ssm.transition(lambda deviation: ssm.sample("deviation", dist.Normal(phi * deviation, sigma)))
    ssm.observation(lambda deviation: ssm.observe("y", dist.Normal(y_mean + beta * deviation, tau)))


@ssm.model
def vague_autoregression(start: float = 1.0) -> None:
    """x' ~ N(phi x, tau2) and y ~ N(x, sigma2), in the notation of Cao (2017), with log-normal priors on the variances.

    One step before the first row, x has the standard deviation `start`.
    """
    phi = ssm.param("phi", dist.Uniform(-1, 1))
    tau, sigma = (jnp.sqrt(ssm.param(name, dist.LogNormal(0, 2))) for name in ("tau2", "sigma2"))

    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, start)), at=-1)
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(phi * x, tau)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, sigma)))
