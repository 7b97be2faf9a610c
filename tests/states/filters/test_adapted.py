"""The fully adapted filter against the Kalman filter, quadrature and grids."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import MethodError, dist, families, filters
from ssmppl._src.language.families.conjugacy import PAIRS
from tests.support import grid, linear
from tests.support.checks import assert_mean, assert_unbiased, estimates
from tests.support.models import built
from tests.support.passes import assert_streams, differences, repeated, scores

pytestmark = pytest.mark.usefixtures("x64")


def assert_fully_adapted(model, data, params):
    result = ssm.filter(model, data, params, filters.Adapted(64, resample_below=1.0))
    np.testing.assert_allclose(result.effective_size, 64, rtol=1e-9)


@pytest.mark.slow
def test_unbiased_against_kalman_with_partly_missing_data():
    arguments = (linear.model, linear.data(), linear.PARAMS)
    assert_unbiased(estimates(*arguments, filters.Adapted(8), runs=1000), linear.exact(linear.PARAMS, linear.data())[0])
    assert_fully_adapted(*arguments)


@pytest.mark.slow
def test_its_draws_can_be_replayed_for_the_score():
    exact = differences(lambda params: linear.exact(params, linear.data())[0], linear.PARAMS)
    assert_mean(scores(linear.model, linear.data(), linear.PARAMS, filters.Adapted(2048), 30), exact, resolves=0.4)


@ssm.model
def noisy_garch():
    tau = ssm.param("tau", dist.HalfNormal(1))

    def step(variance):
        x = ssm.sample("x", dist.Normal(0, jnp.sqrt(variance)))
        return {"x": x, "variance": 0.2 + 0.4 * x**2 + 0.5 * variance}

    ssm.initial(lambda: step(1.0))
    ssm.transition(lambda state: step(state["variance"]))
    ssm.observation(lambda state: ssm.observe("y", dist.Normal(state["x"], tau)))


RETURNS = {"y": np.array([2.0, np.nan, -2.5])}


@pytest.mark.slow
def test_noisy_garch():
    points = np.linspace(-12, 12, 241)
    weights, variance = 1.0, 1.0
    for y, x in zip(RETURNS["y"], np.ix_(points, points, points), strict=True):
        weights = (
            weights * stats.norm.pdf(x, 0, np.sqrt(variance)) * np.nan_to_num(stats.norm.pdf(y, x, 0.3), nan=1) * 0.1
        )
        variance = 0.2 + 0.4 * x**2 + 0.5 * variance
    arguments = (noisy_garch, RETURNS, {"tau": 0.3}, filters.Adapted(1024))
    found, mean, _ = repeated(*arguments, runs=40)
    assert_unbiased(found, np.log(weights.sum()), resolves=0.01)
    assert_mean(mean["variance"], np.sum(weights * variance) / weights.sum(), resolves=0.03)
    assert_streams(*arguments)


@pytest.mark.slow
def test_the_plan_prefers_it_for_noisy_garch():
    data = ssm.simulate(noisy_garch, 60, {"tau": 0.1}, seed=0)
    assert isinstance(ssm.explain(noisy_garch, {"y": data["y"]}, {"tau": 0.1}, show=False).filter, filters.Adapted)


COUNTS = np.array([[2, 1], [np.nan, np.nan], [6, np.nan], [0, 3], [1, 2]])
EXPOSURE = np.array([1.0, 2.0, 2.5, 0.5, 1.5])


def test_gamma_poisson():
    model = built(
        lambda: ssm.sample("x", dist.Gamma(3.0, 2.0)),
        lambda x: ssm.sample("x", dist.Gamma(3 + x, 2.5)),
        lambda x: ssm.observe("y", dist.Poisson(x * ssm.covariate("u") * np.array([1, 0.5]))),
    )
    x, data = np.arange(0.01, 20, 0.02), {"y": COUNTS, "u": EXPOSURE}
    rates = x[:, None, None] * EXPOSURE[:, None] * [1, 0.5]
    fits = np.nan_to_num(stats.poisson.pmf(COUNTS, rates), nan=1).prod(-1).T
    exact, probabilities, _ = grid.forward_backward(
        stats.gamma.pdf(x, 3, scale=0.5) / 50, stats.gamma.pdf(x, 3 + x[:, None], scale=0.4) / 50, fits
    )
    found, mean, _ = repeated(model, data, {}, filters.Adapted(512), runs=60)
    assert_unbiased(found, exact, resolves=0.01)
    assert_mean(mean["x"], probabilities[-1] @ x, resolves=0.02)
    assert_fully_adapted(model, data, {})


@pytest.mark.slow
def test_beta_binomial_beside_a_gaussian_pair():
    def draws(p, z):
        return {"p": ssm.sample("p", dist.Beta(2 + 3 * p, 3 - p)), "z": ssm.sample("z", dist.Normal(z, 1))}

    def observation(x):
        ssm.observe("y", dist.Binomial(np.array([7, 4]), x["p"][::-1]))
        ssm.observe("u", dist.Normal(x["z"], 0.5))

    model = built(lambda: draws(np.array([0.1, 0.9]), 0.0), lambda x: draws(**x), observation)
    p, data = np.arange(0.001, 1, 0.002), {"y": COUNTS, "u": EXPOSURE}
    exact = linear.condition(np.zeros(5), np.minimum.outer(range(1, 6), range(1, 6)) + np.eye(5) / 4, EXPOSURE)[0]
    for counts, trials, start in zip(COUNTS.T, (7, 4), (0.9, 0.1), strict=True):
        laws = [stats.beta.pdf(p, 2 + 3 * q, 3 - q) / 500 for q in (start, p[:, None])]
        exact += grid.forward_backward(*laws, np.nan_to_num(stats.binom.pmf(counts[:, None], trials, p), nan=1))[0]
    assert_unbiased(estimates(model, data, {}, filters.Adapted(32)), exact, resolves=0.04)


@pytest.mark.slow
def test_a_user_can_add_a_pair_and_the_first_row_need_not_be_conjugate():
    model = built(
        lambda: ssm.sample("x", dist.LogNormal(0, 0.4)),
        lambda x: ssm.sample("x", dist.Gamma(3 + x, 2.5)),
        lambda x: ssm.observe("y", dist.Gamma(2.0, 1.5 * x)),
    )
    x = np.arange(0.01, 20, 0.02)
    fits = stats.gamma.pdf(EXPOSURE[:, None], 2, scale=1 / (1.5 * x))
    exact = grid.forward_backward(
        stats.lognorm.pdf(x, 0.4) / 50, stats.gamma.pdf(x, 3 + x[:, None], scale=0.4) / 50, fits
    )[0]

    @families.conjugate("Gamma", "Gamma", argument=1, scaled=True)
    def update(prior, likelihood, value, total):
        return prior[0] + total(likelihood[0]), prior[1] + total(likelihood[1] * value)

    try:
        assert_unbiased(estimates(model, {"y": EXPOSURE}, {}, filters.Adapted(16)), exact, resolves=0.04)
    finally:
        del PAIRS["Gamma", "Gamma"]


@pytest.mark.parametrize(
    ("law", "seen", "reason"),
    [
        (dist.Gamma(2.0, 1.0), lambda x: dist.Poisson(x + 1e-9), "not conjugate"),
        (dist.Gamma(2.0, 1.0), lambda x: dist.Poisson(x * x), "not conjugate"),
        (dist.Gamma(2.0, 1.0), lambda x: dist.Poisson(x * ssm.sample("g", dist.Gamma(2.0, 1.0))), "not conjugate"),
        (dist.Gamma(2.0, 1.0), lambda x: dist.Normal(x, 1), "not Gaussian"),
        (dist.Beta(2.0, 1.0), lambda x: dist.Binomial(5, x / 2), "not conjugate"),
        (dist.Beta(2.0, 1.0), lambda x: dist.Binomial(5, 1 - x), "not conjugate"),
        (dist.Beta(2.0, 1.0), lambda x: dist.Binomial(5, logits=x), "not conjugate"),
        (dist.Beta(2.0, 1.0), lambda x: dist.Binomial(1 + (x > 0.5), x), "not conjugate"),
        (dist.Normal(0, 1), lambda x: dist.Normal(0, jnp.exp(x)), "not linear"),
        (dist.Normal(0, 1), lambda x: dist.Normal(jnp.clip(x, -1e9, 1e9), 1), "not linear"),
        (dist.Normal(0, 1), lambda x: dist.Delta(x), "without noise"),
    ],
)
def test_refusals(law, seen, reason):
    model = built(lambda: ssm.sample("x", law), lambda x: ssm.sample("x", law), lambda x: ssm.observe("y", seen(x)))
    with pytest.raises(MethodError, match=reason):
        ssm.filter(model, {"y": np.ones(3)}, {}, filters.Adapted())
