"""Small models, with priors under which a few rows are informative."""

import jax.numpy as jnp

import ssmppl as ssm
from ssmppl import dist


@ssm.model
def linear():
    phi, sigma = ssm.param("phi", dist.Uniform(-0.9, 0.9)), ssm.param("sigma", dist.Gamma(3, 3))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(phi * x, sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


@ssm.model
def volatility():
    mu, sigma = ssm.param("mu", dist.Normal(0, 1)), ssm.param("sigma", dist.Gamma(3, 6))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(mu, sigma / 0.6)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(mu + 0.8 * (x - mu), sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x / 2))))


@ssm.model
def binary():
    """Each row says little about a widely spread state, so the Laplace approximation is poor."""
    mu, sigma = ssm.param("mu", dist.Normal(0, 1)), ssm.param("sigma", dist.Gamma(4, 1.5))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, sigma)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0.5 * x, sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Bernoulli(logits=mu + x)))


@ssm.model
def squared():
    """The sign of the state is not seen, so the path has several modes for some data, and one for others."""
    shift, sigma = ssm.param("shift", dist.Normal(0.5, 0.5)), ssm.param("sigma", dist.Gamma(4, 6))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(shift, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(shift + 0.6 * x, sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(jnp.square(x), 1)))


@ssm.model
def counts():
    stay, arrive = ssm.param("stay", dist.Beta(3, 3)), ssm.param("arrive", dist.Gamma(4, 2))
    ssm.initial(lambda: ssm.sample("x", dist.Poisson(4.0)))
    ssm.transition(lambda x: ssm.sample("stayed", dist.Binomial(x, stay)) + ssm.sample("came", dist.Poisson(arrive)))
    ssm.observation(lambda x: ssm.observe("y", dist.Poisson(0.5 * x + 0.5)))


@ssm.model
def switching():
    stay, shift = ssm.param("stay", dist.Beta(6, 2)), ssm.param("shift", dist.Gamma(4, 2))
    ssm.initial(lambda: {"regime": ssm.sample("regime", dist.Bernoulli(0.5)), "x": ssm.sample("x", dist.Normal(0, 1))})

    @ssm.transition
    def transition(s):
        regime = ssm.sample("regime", dist.Bernoulli(jnp.where(s["regime"] == 1, stay, 1 - stay)))
        return {"regime": regime, "x": ssm.sample("x", dist.Normal(0.5 * s["x"] + shift * regime, 0.5))}

    ssm.observation(lambda s: ssm.observe("y", dist.Normal(s["x"], 1)))


@ssm.model
def jumps():
    rate, size = ssm.param("rate", dist.Uniform(0.05, 0.3)), ssm.param("size", dist.Gamma(6, 2))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    shocks = ssm.Jumps("shocks", dist.Normal(0, size), rate=rate, capacity=6)
    ssm.transition(lambda x: ssm.sde("x", x, lambda x: -0.3 * x, 0.5, jumps=shocks))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


@ssm.model
def changes():
    """Its jumps are a collection, so the number of unknowns is unknown."""
    found = ssm.collection("changes", dist.Arrivals(rate=0.2, end=8, capacity=8, mark=dist.Normal(0, 2)))
    noise = ssm.param("noise", dist.Gamma(8, 8))

    @ssm.observation
    def observation():
        past = found.present & (found.values[:, 0] <= ssm.time())
        ssm.observe("y", dist.Normal(jnp.sum(past * found.values[:, 1]), noise))
