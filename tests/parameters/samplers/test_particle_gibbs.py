"""Particle Gibbs with 5 particles, against quadrature over the exact likelihood."""

import numpy as np
import pytest
from scipy.stats import halfnorm, lognorm

import ssmppl as ssm
from ssmppl import dist, filters, samplers
from tests.states.smoothers import cases
from tests.support import grid, models
from tests.support.checks import assert_posterior

slow = pytest.mark.slow


def moments(points, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = weights @ points / weights.sum()
    return mean, np.sqrt(weights @ (points - mean) ** 2 / weights.sum())


def fit(model, data, kind, **options):
    method = samplers.ParticleGibbs(kind(5), steps=2, thin=1)
    return ssm.fit(model, data, method, chains=2, draws=15_000, **options)


def pair(spelling, hidden=False):
    y = 2.5 * cases.Y
    return cases.pair_model(spelling, hidden), y, lambda s: cases.pair_answer(spelling, s, y)[0]


def switching(diffuse=False):
    return cases.switching_model(diffuse), cases.Y, lambda s: cases.switching_answer(s, diffuse)[0]


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        (lambda: pair("loaded"), filters.Bootstrap),
        pytest.param(switching, filters.RaoBlackwell, marks=slow),
        pytest.param(switching, filters.Bootstrap, marks=slow),
        pytest.param(lambda: switching(True), filters.RaoBlackwell, marks=slow),
        pytest.param(lambda: pair("singular"), filters.Bootstrap, marks=slow),
        pytest.param(lambda: pair("centred", True), filters.RaoBlackwell, marks=slow),
        pytest.param(lambda: pair("singular", True), filters.RaoBlackwell, marks=slow),
    ],
)
def test_the_posterior_of_a_scale_matches_quadrature(case, kind):
    model, y, log_likelihood = case()
    points = np.geomspace(0.03, 12, 120)
    log_density = [log_likelihood(s) for s in points] + lognorm(0.5, scale=np.exp(-0.5)).logpdf(points) + np.log(points)
    posterior = fit(model, {"y": y, "u": cases.U}, kind)
    assert posterior.tuning["particles"] == 5 and posterior.filter.particles >= 32
    assert_posterior(posterior.draws["s"], *moments(points, log_density))


@slow
def test_two_parameters_of_stochastic_volatility_match_quadrature():
    y = ssm.simulate(models.volatility, 40, {"mu": 0.0, "phi": 0.7, "sigma": 0.9}, seed=1)["y"].copy()
    y[[0, 11, 12]] = np.nan
    mu, sigma = (axis.ravel() for axis in np.meshgrid(np.linspace(-4, 4, 41), np.arange(0.025, 3, 0.05)))
    log_density = np.array([grid.volatility(y, m, 0.7, s, 80)[1] for m, s in zip(mu, sigma, strict=True)])
    log_density += halfnorm.logpdf(sigma) - mu**2 / 8
    posterior = fit(models.volatility, {"y": y}, filters.Bootstrap, fixed={"phi": 0.7})
    assert_posterior(posterior.draws["mu"], *moments(mu, log_density))
    assert_posterior(posterior.draws["sigma"], *moments(sigma, log_density))


def test_a_filter_that_cannot_be_conditioned_is_refused():
    with pytest.raises(ssm.MethodError, match=r"not filters\.Twisted"):
        ssm.fit(models.volatility, {"y": cases.Y}, samplers.ParticleGibbs(filters.Twisted()))


@pytest.mark.parametrize("method", [{"particles": 1}, {"filter": filters.Bootstrap(1)}])
def test_one_particle_could_never_move(method):
    with pytest.raises(ssm.MethodError, match="at least 2"):
        ssm.fit(models.volatility, {"y": cases.Y}, samplers.ParticleGibbs(**method))


@slow
def test_a_run_that_finds_no_path_says_so():
    @ssm.model
    def narrow():
        centre = ssm.param("centre", dist.Normal(0, 1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(centre, 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(centre, 1)))
        ssm.observation(lambda x: ssm.observe("y", dist.Uniform(x - 0.1, x + 0.1)))

    with pytest.raises(ssm.MethodError, match="no path"):
        ssm.fit(narrow, {"y": np.zeros(20)}, samplers.ParticleGibbs(particles=2, warmup=20), chains=1, draws=10)
