"""A switching linear Gaussian model with gaps, and its solution by a Kalman filter along every path of regimes."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import ssmppl as ssm
from ssmppl import dist
from tests.support.linear import condition

PARAMS = {"stay": 0.8, "noise": 0.5}
MATRICES = np.array([[[0.9, 0.3], [-0.2, 0.5]], [[0.2, -0.6], [0.4, 0.8]]])
SCALES = np.array([[0.3, 0.6], [1.2, 0.4]])
LOADINGS = np.array([[[1.0, 0.5], [0.2, -0.7]], [[0.6, 0.0], [1.0, 1.0]]])
DATA = {
    "y": np.array([[0.4, -0.2], [np.nan, np.nan], [2.1, 1.0], [np.nan, -1.5], [0.3, 0.9], [-1.0, 0.4]]),
    "u": np.array([0.5, -1.0, 0.2, 1.5, -0.4, 0.7]),
}


@ssm.model
def model():
    stay = ssm.param("stay", dist.Uniform(0, 1))
    noise = ssm.param("noise", dist.HalfNormal(1))

    @ssm.initial
    def initial():
        s = ssm.sample("s", dist.Bernoulli(0.3))
        return {"s": s, "x": ssm.sample("x", dist.Normal(s * jnp.ones(2), 1))}

    @ssm.transition
    def transition(state):
        s = ssm.sample("s", dist.Bernoulli(jnp.where(state["s"] == 1, stay, 0.25)))
        mean = jnp.asarray(MATRICES)[s] @ state["x"] + ssm.covariate("u") * s
        return {"s": s, "x": ssm.sample("x", dist.Normal(mean, noise * jnp.asarray(SCALES)[s]))}

    @ssm.observation
    def observation(state):
        ssm.derived("square", state["x"][0] ** 2)
        ssm.observe("y", dist.Normal(jnp.asarray(LOADINGS)[state["s"]] @ state["x"], noise))


def chain(params):
    return np.array([[0.75, 0.25], [1 - params["stay"], params["stay"]]])


def kalman(params, row, s, mean, covariance):
    """One row in regime s: its log-likelihood, and the new mean and covariance."""
    if row == 0:
        mean, covariance = s * np.ones(2), np.eye(2)
    else:
        mean = MATRICES[s] @ mean + DATA["u"][row] * s
        covariance = MATRICES[s] @ covariance @ MATRICES[s].T + np.diag(params["noise"] * SCALES[s]) ** 2
    both = np.vstack([np.eye(2), LOADINGS[s]])
    joint = both @ covariance @ both.T + np.diag([0, 0, 1, 1]) * params["noise"] ** 2
    log_density, mean, covariance = condition(both @ mean, joint, np.r_[np.nan, np.nan, DATA["y"][row]])
    return log_density, mean[:2], covariance[:2, :2]


def exact(params):
    """The log-likelihood, and by name the means at the last row, with the variance of x as "spread"."""
    logs, values = [], []
    for path in itertools.product(range(2), repeat=len(DATA["u"])):
        total, mean, covariance = np.log([0.7, 0.3][path[0]] * chain(params)[path[:-1], path[1:]].prod()), None, None
        for row, s in enumerate(path):
            log_density, mean, covariance = kalman(params, row, s, mean, covariance)
            total += log_density
        logs.append(total)
        values.append([path[-1], *mean, *(mean**2 + np.diag(covariance))])
    found = np.exp(logs - logsumexp(logs)) @ np.array(values)
    return logsumexp(logs), {"s": found[0], "x": found[1:3], "square": found[3], "spread": found[3:] - found[1:3] ** 2}
