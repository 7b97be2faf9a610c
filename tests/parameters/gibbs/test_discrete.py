"""Discrete parameters and the draws of each row, against enumeration and quadrature."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

import ssmppl as ssm
from ssmppl import dist, gibbs, samplers
from tests.support.checks import assert_posterior

pytestmark = pytest.mark.slow
Y, LEVELS = np.array([1.2, -0.3, np.nan, 2.0, 0.4]), np.array([-1.0, 0.3, 1.5])
PRIOR = np.array([[3.0, 1, 0.5], [1, 2, 2], [0.3, 1, 2]])


def assert_probability(flags, probability):
    assert_posterior(flags * 1.0, probability, np.sqrt(probability * (1 - probability)))


@ssm.model
def regimes(echo=0.0):
    matrix = ssm.param("matrix", dist.Dirichlet(PRIOR))

    def step(last, _):
        return (ssm.param("regime", dist.Categorical(matrix[last])),) * 2

    levels = jnp.array(LEVELS)[lax.scan(step, 0, length=5)[1]]
    levels = levels + echo * levels.mean() if echo else levels

    @ssm.observation
    def observation():
        ssm.observe("y", dist.Normal(levels[ssm.time().astype(int)], 0.9))


@pytest.mark.parametrize(("echo", "block"), [(0.0, "ForwardBackward"), (0.5, "Enumerate")])
def test_a_markov_chain_parameter_matches_enumeration(echo, block):
    fit = ssm.fit(regimes(echo), {"y": Y}, samplers.Gibbs(), 1, 10000)
    assert list(fit.tuning["acceptance"]) == [f"{block}('regime')", "Conjugate('matrix')"]
    options = np.array(list(itertools.product(range(3), repeat=5)))
    counts = PRIOR + np.eye(9)[3 * np.pad(options, ((0, 0), (1, 0)))[:, :-1] + options].sum(1).reshape(-1, 3, 3)
    log_priors = special.gammaln(counts).sum((1, 2)) - special.gammaln(counts.sum(2)).sum(1)
    means = LEVELS[options] + echo * LEVELS[options].mean(1, keepdims=True)
    weights = special.softmax(log_priors + np.nansum(stats.norm.logpdf(Y, means, 0.9), 1))
    for t, k in itertools.product(range(5), (1, 2)):
        assert_probability(fit.draws["regime"][..., t] == k, weights @ (options[:, t] == k))
    own, whole = counts[:, 1, 2], counts[:, 1].sum(1)
    mean, square = weights @ (own / whole), weights @ (own * (own + 1) / whole / (whole + 1))
    assert_posterior(fit.draws["matrix"][..., 1, 2], mean, np.sqrt(square - mean**2))


@ssm.model
def outliers():
    center = ssm.param("center", dist.Normal(0, 2))

    @ssm.observation
    def observation():
        flags = ssm.sample("flags", dist.Bernoulli(jnp.array([0.3, 0.6])))
        weight = ssm.sample("weight", dist.Gamma(2, 2))
        ssm.observe("y", dist.Normal(center + flags @ jnp.array([1.5, -1.0]), 0.7 / jnp.sqrt(weight)))


def test_the_draws_of_each_row_match_quadrature():
    fit = ssm.fit(outliers, {"y": Y}, samplers.Gibbs(store=["center", "flags"]), 1, 10000)
    assert list(fit.tuning["acceptance"]) == ["Enumerate('flags')", "Conjugate('weight')", "Gaussian('center')"]
    grid, options = np.linspace(-8, 8, 2001), np.array(list(itertools.product([0, 1], repeat=2)))
    each = stats.t.pdf(Y[:, None], 4, grid[:, None, None] + options @ [1.5, -1.0], 0.7)
    each = np.nan_to_num(each, nan=1.0) * stats.bernoulli.pmf(options, [0.3, 0.6]).prod(1)
    weights = special.softmax(np.log(each.sum(2)).sum(1) + stats.norm.logpdf(grid, 0, 2))
    assert_posterior(fit.draws["center"], weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2))
    for t, k in np.ndindex(5, 2):
        assert_probability(fit.draws["flags"][..., t, k], weights @ (each[:, t] @ options[:, k] / each[:, t].sum(1)))


@ssm.model
def two_chains():
    @ssm.initial(at=-1)
    def initial():
        return jnp.array([0, 1])

    @ssm.transition
    def transition(x):
        return ssm.sample("x", dist.Bernoulli(jnp.array([0.2, 0.4]) + 0.5 * x[::-1]))

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(x @ jnp.array([1.5, -0.5]), 0.8))


@pytest.mark.parametrize("each", [0, 1])
def test_coupled_chains_with_a_known_start_match_enumeration(each):
    method = samplers.Gibbs(blocks=gibbs.ForwardBackward("x", each=each), store="x")
    fit = ssm.fit(two_chains, {"y": Y, "t": np.arange(5.0)}, method, 1, 10000, time="t")
    options = np.array(list(itertools.product([0, 1], repeat=10))).reshape(-1, 5, 2)
    parents = np.concatenate([np.tile([0, 1], (1024, 1, 1)), options[:, :-1]], axis=1)
    log_priors = stats.bernoulli.logpmf(options, [0.2, 0.4] + 0.5 * parents[..., ::-1]).sum((1, 2))
    weights = special.softmax(log_priors + np.nansum(stats.norm.logpdf(Y, options @ [1.5, -0.5], 0.8), 1))
    for t, k in np.ndindex(5, 2):
        assert_probability(fit.draws["x"][..., t, k], weights @ options[:, t, k])
