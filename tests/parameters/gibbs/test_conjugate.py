"""Conjugate, truncated and Metropolis blocks, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ssmppl as ssm
from ssmppl import dist, gibbs, samplers
from tests.support.checks import assert_posterior

rng = np.random.default_rng(2)
GROUP, EXPOSURE = np.array([0, 1, 1, 0, 1, 1, 0, 1]), rng.uniform(0.5, 2, 8)
Y, COUNTS = rng.normal(0.5, 1.5, 8), rng.poisson(3, 8).astype(float)
WINS, KINDS = rng.binomial(5, 0.3, 8).astype(float), np.array([0, 2, 2, 1, 2, np.nan, 0, 2])
Y[3], COUNTS[0], WINS[7] = np.nan, np.nan, np.nan
PAIRS, FACTOR = rng.normal(size=(8, 2)), np.array([[1.0, 0], [0.6, 0.5]])
PAIRS[1, 0], PAIRS[2] = np.nan, np.nan
DATA = {"group": GROUP, "exposure": EXPOSURE, "counts": COUNTS, "wins": WINS, "kinds": KINDS, "pairs": PAIRS}
DATA |= dict.fromkeys("abcde", Y) | {"f": WINS, "waits": np.abs(Y), "sizes": np.abs(Y)}


def moments(log_density, low, high):
    grid = np.linspace(low, high, 40001)[1:-1]
    weights = special.softmax(log_density(grid[:, None]))
    return weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)


def check(draws, prior, likelihood, low, high):
    assert_posterior(draws, *moments(lambda t: prior(t[:, 0]) + np.nansum(likelihood(t), axis=1), low, high))


@ssm.model
def plain():
    variance = ssm.param("variance", dist.InverseGamma(4, 3).expand((2,)))
    rate = ssm.param("rate", dist.Gamma(2, 0.5))
    chance = ssm.param("chance", dist.Beta(2, 1.5).expand((2,)))
    shares = ssm.param("shares", dist.Dirichlet(jnp.array([0.5, 1, 2])))

    @ssm.observation
    def observation():
        group, exposure = ssm.covariate("group").astype(int), ssm.covariate("exposure")
        ssm.observe("a", dist.Normal(0.2, jnp.sqrt(variance[group] / exposure)))
        ssm.observe("counts", dist.Poisson(rate * exposure))
        ssm.observe("wins", dist.Binomial(5, jnp.where(group == 1, chance[0], 1 - chance[1])))
        ssm.observe("kinds", dist.Categorical(shares))


def test_the_usual_pairs_match_their_posteriors():
    fit = ssm.fit(plain, DATA, samplers.Gibbs(warmup=0), 1, 6000)
    assert list(fit.tuning["acceptance"]) == [f"Conjugate({name!r})" for name in fit.draws]
    for k in range(2):
        own, scale = k == GROUP, EXPOSURE[k == GROUP] ** -0.5
        normal = lambda t: stats.norm.logpdf(Y[own], 0.2, scale * np.sqrt(t))  # noqa: B023, E731
        check(fit.draws["variance"][..., k], stats.invgamma(4, scale=3).logpdf, normal, 0, 200)
        wins = lambda t: stats.binom.logpmf(WINS[~own], 5, 1 - t if k else t)  # noqa: B023, E731
        check(fit.draws["chance"][..., k], stats.beta(2, 1.5).logpdf, wins, 0, 1)
    check(
        fit.draws["rate"], stats.gamma(2, scale=2).logpdf, lambda t: stats.poisson.logpmf(COUNTS, t * EXPOSURE), 0, 20
    )
    exact = stats.dirichlet([2.5, 2, 6])
    for k in range(3):
        assert_posterior(fit.draws["shares"][..., k], exact.mean()[k], np.sqrt(exact.var()[k]))


@ssm.model
def bounded():
    far = ssm.param("far", dist.TruncatedNormal(0, 1, low=15.0))
    line = ssm.param("line", dist.HalfNormal(jnp.array([1.0, 2.0])))
    precision = ssm.param("precision", dist.LeftTruncatedGamma(dist.Gamma(2, 1), 3.0))
    sd = ssm.param("sd", dist.Uniform(0.2, 1.5))
    chance = ssm.param("chance", dist.Uniform(0.5, 0.9))
    size = ssm.param("size", dist.InverseGamma(3, 2))
    rate = ssm.param("rate", dist.Exponential(2))
    other = ssm.param("other", dist.HalfNormal(1).expand((2,)))

    @ssm.observation
    def observation():
        ssm.observe("a", dist.Normal(far, 1))
        ssm.observe("b", dist.Normal(line[0] - line[1] * ssm.covariate("exposure"), 1))
        ssm.observe("c", dist.Normal(0, precision**-0.5))
        ssm.observe("d", dist.Normal(0, sd))
        ssm.observe("e", dist.Normal(0, other[ssm.covariate("group").astype(int)]))
        ssm.observe("f", dist.Binomial(5, chance))
        ssm.observe("pairs", dist.MultivariateNormal(jnp.zeros(2), scale_tril=jnp.sqrt(size) * FACTOR))
        ssm.observe("waits", dist.Gamma(1.5, 2 * rate))
        ssm.observe("sizes", dist.InverseGamma(2.5, rate))


@pytest.mark.slow
def test_truncated_priors_stay_conjugate():
    fit = ssm.fit(bounded, DATA, samplers.Gibbs(), 1, 8000)
    assert [block for block in fit.tuning["acceptance"] if "Metropolis" in block] == ["Metropolis('other')"]
    draws, normal, flat = fit.draws, stats.norm.logpdf, np.zeros_like
    check(draws["far"], normal, lambda t: normal(Y, t), 15, 16)
    check(draws["precision"], stats.gamma(2).logpdf, lambda t: normal(Y, 0, t**-0.5), 3, 8)
    check(draws["sd"], flat, lambda t: normal(Y, 0, t), 0.2, 1.5)
    check(draws["chance"], flat, lambda t: stats.binom.logpmf(WINS, 5, t), 0.5, 0.9)
    for k in range(2):
        check(draws["other"][..., k], normal, lambda t, k=k: normal(Y[k == GROUP], 0, t), 0, 8)

    def rates(t):
        return stats.gamma.logpdf(np.abs(Y), 1.5, scale=0.5 / t) + stats.invgamma.logpdf(np.abs(Y), 2.5, scale=t)

    check(draws["rate"], stats.expon(scale=0.5).logpdf, rates, 0, 5)
    white = np.r_[np.linalg.solve(FACTOR, PAIRS[[0, 3, 4, 5, 6, 7]].T).ravel(), PAIRS[1, 1] / np.hypot(0.6, 0.5)]
    check(draws["size"], stats.invgamma(3, scale=2).logpdf, lambda t: normal(white, 0, np.sqrt(t)), 0, 60)
    grid = np.stack(np.meshgrid(*[np.arange(0.005, 5, 0.01)] * 2)).reshape(2, -1, 1)
    log_densities = np.nansum(normal(Y, grid[0] - grid[1] * EXPOSURE), 1) + normal(grid[..., 0].T, 0, [1, 2]).sum(1)
    for k, values in enumerate(grid[..., 0]):
        mean = special.softmax(log_densities) @ values
        assert_posterior(draws["line"][..., k], mean, np.sqrt(special.softmax(log_densities) @ values**2 - mean**2))


@ssm.model
def hierarchy():
    mean = ssm.param("mean", dist.Normal(0, 2))
    between = ssm.param("between", dist.InverseGamma(4, 3))
    effects = ssm.param("effects", dist.Normal(mean, jnp.sqrt(between)).expand((2,)))
    noise = ssm.param("noise", dist.HalfNormal(1.5))

    @ssm.observation
    def observation():
        ssm.observe("a", dist.Normal(effects[ssm.covariate("group").astype(int)], noise))


@pytest.mark.parametrize("blocks", [[gibbs.Gaussian("effects")], pytest.param([], marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_hierarchy_matches_quadrature(blocks):
    fit = ssm.fit(hierarchy, DATA, samplers.Gibbs(blocks=blocks), 1, 8000)
    assert not blocks or blocks[0].independent(fit.problem.graph)
    seen = ~np.isnan(Y)
    grid = np.stack(np.meshgrid(np.geomspace(0.05, 300, 200), np.geomspace(0.2, 8, 150))).reshape(2, -1)
    between, noise = grid[..., None, None]
    covariance = 4 + between * (GROUP[seen, None] == GROUP[seen]) + noise**2 * np.eye(7)
    solved = np.linalg.solve(covariance, Y[seen])
    log_densities = -(solved @ Y[seen] + np.linalg.slogdet(covariance)[1]) / 2 + np.log(grid).sum(0)
    weights = special.softmax(
        log_densities + stats.invgamma.logpdf(grid[0], 4, scale=3) + stats.norm.logpdf(grid[1], 0, 1.5)
    )
    for name, values in zip(("between", "noise"), np.log(grid), strict=True):
        center = weights @ values
        assert_posterior(np.log(fit.draws[name]), center, np.sqrt(weights @ values**2 - center**2))
    means, variances = 4 * solved.sum(1), 4 - 16 * np.linalg.inv(covariance).sum((1, 2))
    center = weights @ means
    assert_posterior(fit.draws["mean"], center, np.sqrt(weights @ (variances + means**2) - center**2))


@ssm.model
def autoregression(moving):
    phi = ssm.param("phi", dist.Uniform(-0.95, 0.95))
    variance = ssm.param("variance", dist.InverseGamma(4, 3))

    @ssm.initial
    def initial():
        sd = jnp.sqrt(variance / (1 - phi**2))
        return sd * ssm.sample("x", dist.Normal(0, 1)) if moving else ssm.sample("x", dist.Normal(0, sd))

    @ssm.transition
    def transition(x):
        return phi * x + jnp.sqrt(variance) * ssm.sample("noise", dist.Normal(0, 1))

    @ssm.observation
    def observation(x):
        ssm.observe("a", dist.Normal(x, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("moving", [False, True])
def test_parameters_of_a_path_match_quadrature(moving):
    fit = ssm.fit(autoregression(moving), DATA, samplers.Gibbs(), 1, 8000)
    expected = ["Metropolis(['phi', 'variance'], steps=6)"] if moving else ["Gaussian('phi')", "Conjugate('variance')"]
    assert list(fit.tuning["acceptance"]) == ["GaussianPath()", *expected]
    seen = np.flatnonzero(~np.isnan(Y))
    grid = np.stack(np.meshgrid(np.arange(-0.945, 0.95, 0.01), np.linspace(-3, 4, 150))).reshape(2, -1)
    phi, logs = grid[..., None, None]
    covariance = np.exp(logs) / (1 - phi**2) * phi ** np.abs(seen[:, None] - seen) + 0.25 * np.eye(7)
    log_densities = -(np.linalg.solve(covariance, Y[seen]) @ Y[seen] + np.linalg.slogdet(covariance)[1]) / 2
    weights = special.softmax(log_densities + grid[1] + stats.invgamma.logpdf(np.exp(grid[1]), 4, scale=3))
    for draws, values in zip((fit.draws["phi"], np.log(fit.draws["variance"])), grid, strict=True):
        assert_posterior(draws, weights @ values, np.sqrt(weights @ values**2 - (weights @ values) ** 2))
