"""Priors and marks with much of their mass beyond the floating-point numbers, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ssmppl as ssm
from ssmppl import dist, filters, gibbs, online, samplers
from tests.support.checks import assert_mean, assert_unbiased, estimates

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::ssmppl.InferenceWarning")]
DATA = {"count": np.zeros(6, int), "hit": np.ones(6, int), "kind": np.array([0, 2, 2, 0, 2, 2])}


@ssm.model
def vague():
    rate, success = ssm.param("rate", dist.Gamma(0.001, 0.001)), ssm.param("success", dist.Beta(0.01, 0.01))
    shares = ssm.param("shares", dist.Dirichlet(jnp.array([0.5, 0.002, 0.5])))

    @ssm.observation
    def observation():
        ssm.observe("count", dist.Poisson(rate))
        ssm.observe("hit", dist.Bernoulli(success))
        ssm.observe("kind", dist.Categorical(shares))


def log_beta(weights):
    return special.gammaln(weights).sum() - special.gammaln(np.sum(weights))


LOG_EVIDENCE = (
    0.001 * np.log(0.001 / 6.001)
    + log_beta([6.01, 0.01])
    - log_beta([0.01, 0.01])
    + log_beta([2.5, 0.002, 4.5])
    - log_beta([0.5, 0.002, 0.5])
)


def assert_edges(draws, dtype=float):
    floor, gap = float(np.finfo(dtype).tiny), float(np.finfo(dtype).epsneg)
    found = [draws["rate"] == floor, draws["success"] == 1 - gap, draws["shares"][..., 1] == floor]
    exact = [
        np.exp(0.001 * np.log(6.001 * floor)) / special.gamma(1.001),
        special.betainc(0.01, 6.01, gap),
        special.betainc(0.002, 7, floor),
    ]
    assert_mean(np.mean(found, -1).T, exact, resolves=0.08)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_smc_keeps_the_mass_beyond_the_edges(dtype):
    posterior = ssm.fit(vague, DATA, samplers.SMC(), chains=16, draws=512, dtype=dtype)
    assert_unbiased(posterior.evidence_by_chain, LOG_EVIDENCE)
    assert_edges(posterior.draws, dtype)


@pytest.mark.parametrize("block", [gibbs.Conjugate, gibbs.Metropolis])
def test_gibbs_blocks_keep_it(block):
    sampler = samplers.Gibbs([block(name) for name in ("rate", "success", "shares")])
    assert_edges(ssm.fit(vague, DATA, sampler, chains=12, draws=4000).draws)


def test_a_walk_in_each_element_enters_and_leaves_the_floor():
    @ssm.model
    def rates():
        rate = ssm.param("rate", dist.Gamma(0.001, 0.001).expand((12,)))
        ssm.observation(lambda: ssm.observe("count", dist.Poisson(rate)))

    sampler = samplers.Gibbs([gibbs.Metropolis("rate")])
    draws = ssm.fit(rates, {"count": np.zeros((2, 12), int)}, sampler, draws=2000).draws["rate"]
    floor = np.finfo(float).tiny
    assert_mean(np.mean(draws == floor, 1).ravel(), (2.001 * floor) ** 0.001 / special.gamma(1.001), resolves=0.02)


@pytest.mark.parametrize(("learner", "rows"), [(online.ParticleLearning, 3), (online.LiuWest, 1)])
def test_a_learner_starts_from_the_whole_prior(learner, rows):
    """Liu and West's kernel step is approximate, and it first acts at the second row."""

    @ssm.model
    def hidden():
        rate = ssm.param("rate", dist.Gamma(0.001, 0.001))
        ssm.derived("vanishing", 1.0 * (rate < 1e-300))
        ssm.initial(lambda: ssm.sample("x", dist.Poisson(rate)))
        ssm.transition(lambda x: ssm.sample("x", dist.Poisson(rate)))
        ssm.observation(lambda x: ssm.observe("y", dist.Poisson(x + 1.0)))

    runs = [ssm.learn(hidden, {"y": np.zeros(rows, int)}, learner(), seed=seed) for seed in range(12)]
    later = 0.001 + rows * (1 - np.exp(-1))
    assert_mean([run.mean["vanishing"][-1] for run in runs], (later * 1e-300) ** 0.001, resolves=0.03)
    assert_unbiased([run.log_likelihood for run in runs], 0.001 * np.log(0.001 / later) - rows, resolves=0.01)


def test_items_that_tie_at_the_floor():
    @ssm.model
    def sources():
        items = ssm.collection("items", dist.Collection(dist.Binomial(6, 0.5), dist.Gamma(0.002, 0.002), 6))
        ssm.observation(lambda: ssm.observe("y", dist.Poisson(items.present @ items.values + 0.1)))

    posterior, each = ssm.fit(sources, {"y": [0]}, chains=12), (0.002 / 1.002) ** 0.002
    assert_unbiased(posterior.evidence_by_chain, 6 * np.log((1 + each) / 2) - 0.1, resolves=0.02)
    assert_mean(posterior.draws["items.size"].mean(1), 6 * each / (1 + each), resolves=0.1)


def test_a_chain_of_marks_that_dies_out_keeps_its_prior():
    """Each mark has the last as its mean. Most chains reach the floor, where the shape and the rate underflow to 0."""

    @ssm.model
    def marks():
        prior = dist.Arrivals(1.0, 4.0, 16, lambda last: dist.Gamma(last**2 / 5, last / 5), first=0.5)
        size = ssm.collection("marks", prior).size
        ssm.observation(lambda: ssm.observe("y", dist.Normal(size, 2.0)))

    sizes = np.arange(17)
    mass = stats.poisson.pmf(sizes, 4) * stats.norm.pdf(7.0, sizes, 2)
    posterior = ssm.fit(marks, {"y": [7.0]}, chains=12)
    assert np.mean((posterior.draws["marks"] == np.finfo(float).tiny).any((2, 3))) > 0.5
    assert_unbiased(posterior.evidence_by_chain, np.log(mass.sum()), resolves=0.1)
    assert_mean(posterior.draws["marks.size"].mean(1), mass @ sizes / mass.sum(), resolves=0.15)


def test_a_proposal_for_a_state_weighs_the_floor_by_its_probability():
    @ssm.model
    def model():
        ssm.initial(lambda: jnp.ones(()))
        ssm.transition(lambda x: ssm.sample("x", dist.Gamma(0.001, 1.0)))
        ssm.proposal(lambda x: ssm.sample("x", dist.Gamma(0.003, 1.0)))
        ssm.observation(lambda x: ssm.observe("y", dist.Poisson(x)))

    found = estimates(model, {"y": np.zeros(5, int)}, {}, filters.Guided(4096), runs=100)
    assert_unbiased(found, -1 - 4 * 0.001 * np.log(2), resolves=0.05)


def test_sufficient_statistics_for_a_shape_count_the_draws_at_an_edge():
    @ssm.model
    def model():
        shape = ssm.param("shape", dist.Gamma(2.0, 500.0))
        ssm.initial(lambda: jnp.ones(()))
        ssm.transition(lambda x: ssm.sample("x", dist.Gamma(shape, 1.0)) + ssm.sample("p", dist.Beta(1.0, shape)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(0 * x, 1.0)))

    runs = [ssm.learn(model, {"y": np.zeros(8)}, online.ParticleLearning(), seed=seed) for seed in range(8)]
    assert_mean([run.mean["shape"][-1] for run in runs], 2 / 500, resolves=2e-4)
