"""Monte Carlo comparisons. Each bound is a number of standard errors."""

import jax
import numpy as np

import ssmppl as ssm


def estimates(model, data, params, method, runs=400, seed=0, **options):
    """Independent log-likelihood estimates, from one compilation."""
    with jax.enable_x64(True):
        compiled = ssm.compile(model, data, method, **options)
        keys = jax.random.split(jax.random.key(seed), runs)
        return np.array([compiled.log_likelihood(params, key) for key in keys])


def assert_mean(samples, exact, errors=4.0, resolves=None):
    """The mean over the first axis is `exact`. `resolves` is a bias that the check must be able to see."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    miss = np.abs(samples.mean(axis=0) - exact)
    assert np.all(miss <= errors * error + 1e-9), f"off by {miss}, with standard error {error}"
    assert resolves is None or np.all(errors * error < resolves), f"too noisy to tell: standard error {error}"


def assert_unbiased(log_estimates, exact, resolves=0.15):
    assert_mean(np.exp(np.asarray(log_estimates) - exact), 1.0, resolves=resolves)


def assert_posterior(draws, mean, sd, errors=4.0):
    """Draws shaped (chain, draw) have this mean and sd, allowing for autocorrelation."""
    from arviz_stats.base import array_stats

    for values, exact in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        error = float(array_stats.mcse(values, method="mean"))
        assert abs(values.mean() - exact) <= errors * error, f"{values.mean()} against {exact}, error {error}"
    assert float(array_stats.mcse(draws, method="mean")) < 0.08 * sd, "too few effective draws to tell"
