import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, samplers, scores
from ssmppl._src.plan.problem import Problem
from tests.support import quadrature
from tests.support.checks import assert_posterior
from tests.support.quadrature import DATA, FIXED, MODEL

NOISY, SLOW = filters.Bootstrap(24), pytest.mark.slow


@pytest.mark.parametrize(
    "method",
    [
        samplers.PMALA(NOISY, thin=6, curvature=True),
        pytest.param(samplers.PMALA(filters.Kalman(), thin=4, curvature=True), marks=SLOW),
        pytest.param(samplers.PMALA(NOISY, thin=6, curvature=True, walk="tau", score=scores.PaRIS()), marks=SLOW),
        pytest.param(samplers.PMALA(NOISY, thin=6, walk=["phi"], score=scores.Marginal()), marks=SLOW),
        pytest.param(samplers.PMALA(NOISY, thin=6, score=scores.FixedLag(2)), marks=SLOW),
    ],
    ids=["curvature", "exact curvature", "PaRIS", "marginal", "fixed lag"],
)
@pytest.mark.slow
def test_the_chain_is_exact_however_it_is_steered(method):
    posterior = ssm.fit(MODEL, DATA, method, chains=2, draws=2500, fixed=FIXED)
    for name, draws in posterior.draws.items():
        assert_posterior(draws, *quadrature.moments(name))


@ssm.model
def stepped():
    size, level = ssm.param("size", dist.Uniform(0, 4)), ssm.param("level", dist.Normal(0, 1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(level, 1)))
    ssm.transition(lambda x: x)
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x + jnp.floor(size), 1)))


def test_a_rounded_parameter_is_found_and_walks(x64):
    target = Problem.of(stepped, {"y": [2.5]}, None).target({}, NOISY)
    assert samplers.PMALA().chain_kernel(target).walk == ("size",)
    with pytest.raises(ssm.MethodError, match="'sise', which is not a parameter. Did you mean 'size'"):
        ssm.fit(stepped, {"y": [2.5]}, samplers.PMALA(walk="sise"))


@SLOW
def test_a_rounded_parameter_gets_its_posterior():
    draws = ssm.fit(stepped, {"y": [2.5]}, samplers.PMALA(NOISY, thin=5)).draws["size"]
    probabilities = stats.norm.pdf(2.5, np.arange(4), 3**0.5)
    middles, probabilities = np.arange(4) + 0.5, probabilities / probabilities.sum()
    assert_posterior(
        draws, probabilities @ middles, np.sqrt(probabilities @ middles**2 - (probabilities @ middles) ** 2 + 1 / 12)
    )
