import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, samplers
from tests.support import quadrature
from tests.support.checks import assert_mean, assert_posterior, assert_unbiased
from tests.support.quadrature import DATA, FIXED, MODEL

# So few particles that a sampler which mishandled the noise would be visibly wrong.
NOISY = filters.Bootstrap(24)


@pytest.mark.parametrize(
    "method",
    [
        samplers.PMMH(NOISY, thin=8),
        samplers.PMMH(NOISY, thin=8, independent=0.0, screen=None, correlation=0.0),
        samplers.PMMH(NOISY, thin=8, independent=0.0, screen="gaussian"),
        samplers.PMMH(filters.Bootstrap(8, 1.0, "sorted"), thin=16, correlation=0.8, screen="laplace"),
        samplers.PMMH(NOISY, thin=8, independent=1.0),
        samplers.PMALA(NOISY, thin=8),
        samplers.PMALA(filters.Kalman(), thin=8),
        None,
    ],
    ids=repr,
)
@pytest.mark.slow_but(r"^None$|PMALA\(filter=Bootstrap|PMMH\(filter=Bootstrap\(particles=24")
def test_chains_match_quadrature(method):
    posterior = ssm.fit(MODEL, DATA, method, draws=2000, fixed=FIXED)
    assert isinstance(posterior.method, type(method) if method else samplers.NUTS)
    assert posterior.draws.keys() == {"phi", "tau"} and posterior.draws["phi"].shape == (4, 2000)
    for name, draws in posterior.draws.items():
        assert_posterior(draws, *quadrature.moments(name))


@pytest.mark.parametrize("method", [filters.Kalman(), NOISY], ids=repr)
@pytest.mark.slow_but("Kalman")
def test_smc_matches_the_posterior_and_the_evidence(method):
    posterior = ssm.fit(MODEL, DATA, samplers.SMC(filter=method), chains=24, draws=512, fixed=FIXED)
    assert_unbiased(posterior.evidence_by_chain, quadrature.log_evidence(), resolves=0.07)
    assert abs(posterior.log_evidence - quadrature.log_evidence()) < 4 * posterior.log_evidence_error
    for name, draws in posterior.draws.items():
        mean, sd = quadrature.moments(name)
        assert_mean(draws.mean(1), mean, resolves=0.1 * sd)
        assert_mean(((draws - mean) ** 2).mean(1), sd**2, resolves=0.2 * sd**2)


@pytest.mark.slow
def test_a_screen_saves_runs_of_the_filter_for_each_effective_draw():
    def yield_of(screen):
        method = samplers.PMMH(filters.Kalman(), independent=0.0, screen=screen, thin=4)
        posterior = ssm.fit(MODEL, DATA, method, draws=2000, fixed=FIXED)
        return posterior.summary()["ess_bulk"].mean() / posterior.stats["n_steps"].sum()

    assert yield_of("gaussian") > 1.5 * yield_of(None)


@pytest.mark.slow
def test_correlation_lets_a_chain_move_with_too_few_particles():
    params = {"phi": 0.8, "sigma": 0.7, "tau": 1.0}
    data, few = {"y": ssm.simulate(MODEL, 128, params)["y"]}, filters.Bootstrap(20, 1.0, "sorted")

    def acceptance(correlation):
        method = samplers.PMMH(few, correlation=correlation, independent=1.0, thin=1, warmup=500)
        with warnings.catch_warnings(action="ignore"):
            return ssm.fit(MODEL, data, method, fixed=FIXED).stats["acceptance_rate"].mean()

    assert acceptance(0.95) > 2 * acceptance(0.0)


@ssm.model
def hierarchy():
    top = ssm.param("top", dist.Gamma(6, 2))
    inner = ssm.param("inner", dist.Uniform(0, top))
    shares = ssm.param("shares", dist.Dirichlet(jnp.array([2.0, 3.0, 5.0])))
    ssm.derived("ratio", inner / top)
    ssm.initial(lambda: ssm.sample("x", dist.Normal(shares[0], top)))
    ssm.transition(lambda x: x)
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, inner)))


@pytest.mark.parametrize("method", [samplers.PMMH(thin=10), samplers.NUTS(), samplers.SMC()], ids=repr)
@pytest.mark.slow_but("PMMH")
def test_with_no_data_bounded_dependent_and_vector_priors_come_back(method):
    draws = ssm.fit(hierarchy, {"y": [np.nan, np.nan]}, method).draws
    assert_posterior(draws["top"], 3.0, 6**0.5 / 2)
    assert_posterior(draws["ratio"], 0.5, 12**-0.5)
    assert_posterior(draws["shares"][..., 0], 0.2, stats.beta(2, 8).std())


@pytest.mark.parametrize("method", [samplers.PMMH(thin=10), samplers.SMC()], ids=repr)
@pytest.mark.slow
def test_fixing_a_parameter_conditions_those_above_it(method):
    fixed = {"inner": 3.0, "shares": [0.2, 0.3, 0.5]}
    draws = ssm.fit(hierarchy, {"y": [np.nan, np.nan]}, method, fixed=fixed).draws
    first, second = (stats.gamma(5, scale=0.5).expect(lambda x, k=k: x**k, lb=3, conditional=True) for k in (1, 2))
    assert_posterior(draws["top"], first, np.sqrt(second - first**2))


@pytest.mark.slow
def test_impossible_proposals_are_rejected_and_the_chain_goes_on():
    @ssm.model
    def model():
        width = ssm.param("width", dist.Uniform(0, 4))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Uniform(0, width)))

    draws = ssm.fit(model, {"y": [2.0]}, samplers.PMMH(filters.Bootstrap(4), thin=5)).draws["width"]
    assert_posterior(draws, 2 / np.log(2), np.sqrt(6 / np.log(2) - 4 / np.log(2) ** 2))
    with pytest.raises(ssm.DataError, match=r"zero at every starting point.*row 0.*'y'"):
        ssm.fit(model, {"y": [5.0]}, samplers.PMMH(filters.Bootstrap(4)), chains=1)
