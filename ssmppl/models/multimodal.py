"""Models for `estimators.Annealed` (Johansen, 2006, section 4.3), and the conditional laws of their latents."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import ssmppl as ssm
from ssmppl import dist
from ssmppl.estimators import Conditionals

__all__ = [
    "gaussian_mixture",
    "gaussian_mixture_conditionals",
    "log_volatility",
    "logistic_regression",
    "student_t",
    "student_t_conditionals",
]

Values = Mapping[str, Array]

FREEDOM = 0.05
STRENGTH, SPREAD = 0.1, 0.1
"""The mixture's lambda and beta, which the thesis does not give. Its alpha is 0, and the weights' prior is flat."""


@ssm.model
def student_t() -> None:
    """The location of a t distribution with so few degrees of freedom that the likelihood peaks at each "y"."""
    location = ssm.param("location", dist.Uniform(-50, 50))
    ssm.observation(lambda: ssm.observe("y", dist.StudentT(FREEDOM, location, 1.0)))


def _precisions(key: Array, params: Values, data: Values, power: Array) -> Array:
    rate = (FREEDOM + (data["y"] - params["location"]) ** 2) / 2
    return jax.random.gamma(key, (FREEDOM + 1) / 2, rate.shape) / rate


def _location(key: Array, params: Values, data: Values, precisions: Array, powers: Array, prior_power: Array) -> Values:
    pooled = jnp.nan_to_num(powers @ precisions)
    total = jnp.sum(pooled)
    return {"location": jnp.nansum(pooled * data["y"]) / total + jax.random.normal(key) / jnp.sqrt(total)}


student_t_conditionals = Conditionals(_precisions, _location)
"""The t distribution as a normal with a gamma precision."""


@ssm.model
def gaussian_mixture(components: int = 3) -> None:
    """The column "y" is from a mixture of normals with conjugate priors. Maximise it with `prior=True`."""
    weights = ssm.param("weights", dist.Dirichlet(jnp.ones(components)))
    variances = ssm.param("variances", dist.InverseGamma((STRENGTH + 3) / 2, SPREAD / 2).expand([components]))
    means = ssm.param("means", dist.Normal(0, jnp.sqrt(variances / STRENGTH)))
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, jnp.sqrt(variances)))
    ssm.observation(lambda: ssm.observe("y", mixture))


def _log_joint(params: Values, data: Values) -> Array:
    """The joint log density of each value and each component that it may come from."""
    return jnp.log(params["weights"]) + norm.logpdf(data["y"][:, None], params["means"], jnp.sqrt(params["variances"]))


def _allocations(key: Array, params: Values, data: Values, power: Array) -> Array:
    sums = jnp.cumsum(jax.nn.softmax(power * _log_joint(params, data)), 1)
    return jnp.sum(sums[:, :-1] < jax.random.uniform(key, (len(sums), 1)), 1)


def _components(key: Array, params: Values, data: Values, labels: Array, powers: Array, prior_power: Array) -> Values:
    """The thesis's shape and scale for the variances are right only when the power is 1."""
    members = jnp.tensordot(powers, jax.nn.one_hot(labels, len(params["weights"])), 1)
    count, first, second = (jnp.nansum(members * data["y"][:, None] ** k + 0 * data["y"][:, None], 0) for k in range(3))
    gamma_key, mean_key = jax.random.split(key)
    strength = prior_power * STRENGTH + count
    shape, scale = (
        (prior_power * (STRENGTH + 6) + count - 3) / 2,
        (prior_power * SPREAD + second - first**2 / strength) / 2,
    )
    weights, gammas = jax.random.gamma(gamma_key, jnp.stack([1 + count, shape]))
    means = first / strength + jnp.sqrt(scale / gammas / strength) * jax.random.normal(mean_key, count.shape)
    return {"weights": weights / jnp.sum(weights), "variances": scale / gammas, "means": means}


def _log_sum(params: Values, data: Values, power: Any) -> Array:
    return jnp.nansum(logsumexp(power * _log_joint(params, data), 1))


gaussian_mixture_conditionals = Conditionals(_allocations, _components, _log_sum)
"""The latents say which component each value came from."""


@ssm.model
def log_volatility() -> None:
    """Stochastic volatility: the log variance of "y" is an autoregression, started from its stationary distribution."""
    alpha, delta = ssm.param("alpha", dist.Normal(0, 1)), ssm.param("delta", dist.Uniform(-1, 1))
    sigma = ssm.derived("sigma", jnp.sqrt(ssm.param("variance", dist.InverseGamma(1, 0.1))))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(alpha / (1 - delta), sigma / jnp.sqrt(1 - delta**2))))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(alpha + delta * x, sigma)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x / 2))))


@ssm.model
def logistic_regression(size: int, scale: float = 10.0) -> None:
    """The column "y" is 0 or 1, with log odds linear in the `size` columns of the covariate "x"."""
    beta = ssm.param("beta", dist.Normal(jnp.zeros(size), scale))
    ssm.observation(lambda: ssm.observe("y", dist.Bernoulli(logits=ssm.covariate("x") @ beta)))
