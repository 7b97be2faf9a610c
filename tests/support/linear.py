"""An asymmetric, time-varying linear Gaussian model with gaps, and its dense Gaussian solution."""

import jax.numpy as jnp
import numpy as np
from scipy.stats import multivariate_normal

import ssmppl as ssm
from ssmppl import dist

PARAMS = {"a": 0.7, "s": 0.6}
START, START_FACTOR = np.array([0.5, -1.0]), np.array([[1.0, 0.0], [0.4, 0.8]])
NOISE = np.array([[1.0, 0.0], [-0.3, 0.5]])
ERRORS = np.array([[0.9, 0.35], [0.35, 0.7]])


def matrices(a, u, xp=np):
    """The transition matrix, its intercept, and the observation matrix at a row with covariate u."""
    return xp.array([[a, 0.3 * u], [-0.2, 0.5]]), xp.array([u, 0.1]), xp.array([[1.0, 0.5], [u, -0.7]])


@ssm.model
def model():
    a = ssm.param("a", dist.Uniform(-1, 1))
    s = ssm.param("s", dist.LogNormal(-0.5, 0.5))

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.MultivariateNormal(START, scale_tril=START_FACTOR))

    @ssm.transition
    def transition(x):
        matrix, intercept, _ = matrices(a, ssm.covariate("u"), jnp)
        return ssm.sample("x", dist.MultivariateNormal(matrix @ x + intercept, scale_tril=s * NOISE))

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.MultivariateNormal(matrices(a, ssm.covariate("u"), jnp)[2] @ x + 0.2, ERRORS))


def joint(params, u):
    """The mean and covariance of (all states, all observations)."""
    rows = len(u)
    mean, factor = np.zeros((rows, 2)), np.zeros((rows, 2, 2 * rows))
    mean[0], factor[0, :, :2] = START, START_FACTOR
    for t in range(1, rows):
        matrix, intercept, _ = matrices(params["a"], u[t])
        mean[t], factor[t] = matrix @ mean[t - 1] + intercept, matrix @ factor[t - 1]
        factor[t, :, 2 * t : 2 * t + 2] = params["s"] * NOISE
    seen = np.array([matrices(params["a"], value)[2] for value in u])
    both = np.concatenate([factor, seen @ factor]).reshape(4 * rows, -1)
    covariance = both @ both.T
    covariance[2 * rows :, 2 * rows :] += np.kron(np.eye(rows), ERRORS)
    return np.concatenate([mean, np.einsum("tij,tj->ti", seen, mean) + 0.2]).ravel(), covariance


def data(rows=12, seed=0):
    """The first, the last and a middle row are missing, and two more are partly missing."""
    generator = np.random.default_rng(seed)
    u = generator.normal(size=rows)
    y = generator.multivariate_normal(*joint(PARAMS, u), method="cholesky")[2 * rows :].reshape(rows, 2)
    y[[0, 5, -1]] = y[2, 0] = y[7, 1] = np.nan
    return {"y": y, "u": u}


def condition(mean, covariance, values):
    """The log density of the values that are not NaN, and the whole vector's mean and covariance given them."""
    seen = ~np.isnan(values)
    if not seen.any():
        return 0.0, mean, covariance
    block = covariance[np.ix_(seen, seen)]
    gain = np.linalg.solve(block, covariance[seen]).T
    log_density = multivariate_normal(mean[seen], block).logpdf(values[seen])
    return log_density, mean + gain @ (values[seen] - mean[seen]), covariance - gain @ covariance[seen]


def exact(params, data, upto=None):
    """The log-likelihood, and the states' means (rows, 2) and joint covariance, given rows 0 to `upto`."""
    rows, y = len(data["u"]), data["y"].copy()
    y[rows if upto is None else upto + 1 :] = np.nan
    values = np.concatenate([np.full(2 * rows, np.nan), y.ravel()])
    log_likelihood, mean, covariance = condition(*joint(params, data["u"]), values)
    return log_likelihood, mean[: 2 * rows].reshape(rows, 2), covariance[: 2 * rows, : 2 * rows]


def filtered(params, data):
    """The filtered means and variances."""
    found = [exact(params, data, upto=t) for t in range(len(data["u"]))]
    variances = [np.diag(covariance).reshape(-1, 2)[t] for t, (_, _, covariance) in enumerate(found)]
    return np.array([mean[t] for t, (_, mean, _) in enumerate(found)]), np.array(variances)
