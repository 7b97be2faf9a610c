"""Small models in the public language."""

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist


@ssm.model
def volatility():
    mu = ssm.param("mu", dist.Normal(0, 2))
    phi = ssm.param("phi", dist.Uniform(-1, 1))
    sigma = ssm.param("sigma", dist.HalfNormal(1))

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.Normal(mu, sigma / jnp.sqrt(1 - phi**2)))

    @ssm.transition
    def transition(x):
        return ssm.sample("x", dist.Normal(mu + phi * (x - mu), sigma))

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(0, jnp.exp(x / 2)))


@ssm.model
def autoregression(centred=True):
    phi = ssm.param("phi", dist.Uniform(-1, 1))
    sigma = ssm.param("sigma", dist.HalfNormal(1))
    tau = ssm.param("tau", dist.LogNormal(0, 0.5))

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.Normal(0, 1))

    @ssm.transition
    def transition(x):
        if centred:
            return ssm.sample("x", dist.Normal(phi * x, sigma))
        return phi * x + sigma * ssm.sample("e", dist.Normal(0, 1))

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(x, tau))


def built(initial=None, transition=None, observation=None, **options):
    """A model with no parameters. A block that is left out is that of a random walk seen in noise."""

    @ssm.model
    def model():
        ssm.initial(initial or (lambda: ssm.sample("x", dist.Normal(0, 1))), at=options.get("at"))
        steps = {name: value for name, value in options.items() if name != "at"}
        ssm.transition(transition or (lambda x: ssm.sample("x", dist.Normal(x, 1))), **steps)
        ssm.observation(observation or (lambda x: ssm.observe("y", dist.Normal(x, 1))))

    return model
