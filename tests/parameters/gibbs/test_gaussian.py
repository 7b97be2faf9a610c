"""Gaussian blocks and spike-and-slab indicators, against joint Gaussian solves and enumeration."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, gibbs, samplers
from tests.support.checks import assert_posterior

rng = np.random.default_rng(0)
X = rng.normal(size=(12, 3, 2)) + 0.5
Y = X.reshape(12, 6) @ [1.0, -0.5, 0, 0, 0.3, 0.2] + 2 + rng.normal(size=12)
Y[[0, 7]] = np.nan
SEEN, DATA = ~np.isnan(Y), {"x": X, "y": Y}


@ssm.model
def grouped():
    on = ssm.param("on", dist.Bernoulli(jnp.array([0.3, 0.5, 0.6])))
    w = ssm.param("w", dist.Normal(0.1, 0.8).expand((3, 2)))
    level = ssm.param("level", dist.Normal(1, 2))

    @ssm.observation
    def observation():
        ssm.observe("y", dist.Normal(level + jnp.sum(on[:, None] * w * ssm.covariate("x")), 1.1))


def solved(on):
    """The log evidence, and the mean and variance of (w, level), given the indicators."""
    design = np.c_[(X * np.array(on)[:, None]).reshape(12, 6), np.ones(12)][SEEN]
    mean, prior = np.r_[np.full(6, 0.1), 1], np.diag(np.r_[np.full(6, 0.64), 4])
    covariance = design @ prior @ design.T + 1.21 * np.eye(len(design))
    gain = prior @ design.T @ np.linalg.inv(covariance)
    evidence = stats.multivariate_normal(design @ mean, covariance).logpdf(Y[SEEN])
    return evidence, mean + gain @ (Y[SEEN] - design @ mean), np.diag(prior - gain @ design @ prior)


def check(fit, mean, variance):
    draws = np.concatenate([fit.draws["w"].reshape(2, -1, 6), fit.draws["level"][..., None]], axis=-1)
    for k in range(7):
        assert_posterior(draws[..., k], mean[k], np.sqrt(variance[k]))


@pytest.mark.parametrize(
    "blocks",
    [
        (),
        pytest.param([gibbs.Gaussian("w", each=1)], marks=pytest.mark.slow),
        [gibbs.Gaussian(["w", "level"], groups=[[0, 6, 3], [1], [2, 4, 5]])],
    ],
)
def test_a_gaussian_block_matches_the_joint_solve(blocks):
    fit = ssm.fit(grouped, DATA, samplers.Gibbs(blocks=blocks), 2, 3000, {"on": [1, 0, 1]})
    check(fit, *solved([1, 0, 1])[1:])
    assert blocks or "Gaussian(['w', 'level'])" in fit.tuning["plan"]


def test_indicators_match_enumeration():
    fit = ssm.fit(grouped, DATA, samplers.Gibbs(), 2, 4000)
    assert "SpikeSlab(['on', 'w'])" in fit.tuning["plan"]
    options = np.array(list(itertools.product([0, 1], repeat=3)))
    evidence, means, variances = map(np.array, zip(*map(solved, options), strict=True))
    weights = np.exp(evidence) * stats.bernoulli.pmf(options, [0.3, 0.5, 0.6]).prod(1)
    weights /= weights.sum()
    for k, probability in enumerate(weights @ options):
        assert_posterior(fit.draws["on"][..., k] * 1.0, probability, np.sqrt(probability * (1 - probability)))
    check(fit, weights @ means, weights @ (variances + means**2) - (weights @ means) ** 2)
