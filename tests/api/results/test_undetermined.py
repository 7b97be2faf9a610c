"""Quantities that depend on an undetermined diffuse state are NaN and named in a warning. The others are given."""

import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, samplers, smoothers
from tests.support.checks import assert_mean

RANDOM = np.random.default_rng(0)
Y, PRICE = RANDOM.normal(size=15).cumsum(), RANDOM.normal(size=15)
DATA = {"y": Y, "x": np.column_stack([PRICE, 1e9 * PRICE, np.zeros(15)])}
"""The price is there twice, in two units, and an intervention is yet to come."""
PARAMS = {"noise": 0.7}


@ssm.model
def regression(outliers=False, nonlinear=True):
    noise = ssm.param("noise", dist.LogNormal(0, 0.3))
    ssm.initial(lambda: {"level": ssm.sample("level", dist.Diffuse()), "b": ssm.sample("b", dist.Diffuse(3))})
    ssm.transition(lambda state: state | {"level": ssm.sample("level", dist.Normal(state["level"], 1.0))})

    @ssm.observation
    def observation(state):
        mean = ssm.derived("mean", state["level"] + state["b"] @ ssm.covariate("x"))
        if nonlinear:
            ssm.derived("square", state["b"][2] ** 2)
            ssm.derived("high", jnp.where(state["level"] > 0, 1.0, 0.0))
        wide = ssm.sample("wide", dist.Bernoulli(1e-12)) if outliers else 0
        ssm.observe("y", dist.Normal(mean, noise * (1 + wide)))


def kriged(rows, price):
    """The mean and variance of y at a later row, given the first `rows`, in the model without the idle covariates."""
    t = np.arange(rows)
    design, covariance = np.column_stack([t**0, PRICE[:rows]]), np.minimum.outer(t, t) + 0.49 * np.eye(rows)
    target = np.append(t, [1, price])
    weights = np.linalg.solve(np.block([[covariance, design], [design.T, np.zeros((2, 2))]]), target)
    return weights[:rows] @ Y[:rows], rows + 0.49 - weights @ target


def assert_forecasts(result, draws):
    mean, variance = kriged(15, 2.0)
    forecast = None
    for second in ([1, 1e9, 1], [1, 0, 0]):
        with pytest.warns(
            ssm.InferenceWarning, match=r"'y' \(first at 16\). The state 'b\[0\]', 'b\[1\]', 'b\[2\]' is unknown"
        ):
            forecast = result.forecast(3, {"x": [[2, 2e9, 0], second, [0, 0, 0]]}, draws=draws)
        for name in ("y", "mean"):
            assert np.isinf(forecast.variance[name]).tolist() == np.isnan(forecast[name]).any(0).tolist() == [0, 1, 0]
    assert_mean((forecast["y"][:, 0] - mean) / variance**0.5, 0.0, resolves=0.3)
    assert np.isinf(forecast.variance["b"]).all() and np.isinf(forecast.variance["square"]).all()
    assert np.isfinite(forecast["level"]).all() and np.isfinite(forecast["high"]).all()
    with pytest.raises(ssm.DataError, match=r"No observation of the forecast is determined.*proper initial"):
        result.forecast(3, {"x": np.ones((3, 3))}, draws=draws)
    return forecast


def test_the_kalman_filter_forecasts_what_is_determined():
    result = ssm.filter(regression(), DATA, PARAMS)
    assert np.isinf(result.variance["square"]).all() and np.isfinite(result.variance["mean"]).all()
    forecast = assert_forecasts(result, 1000)
    assert (forecast.mean["y"][0], forecast.variance["y"][0]) == pytest.approx(kriged(15, 2.0), rel=1e-10)


@pytest.mark.slow
def test_rao_blackwellised_particles_give_what_is_determined():
    model, method = regression(outliers=True), filters.RaoBlackwell(64)
    result = ssm.filter(model, DATA, PARAMS, method)
    assert_forecasts(result, 1000)
    predicted, (mean, variance) = result.one_step(draws=1000).mean["y"], kriged(14, PRICE[14])
    assert np.isnan(predicted).tolist() == [True] * 2 + [False] * 13
    assert abs(predicted[-1] - mean) < 4 * (variance / 1000) ** 0.5
    with pytest.warns(ssm.InferenceWarning, match="'b' has no finite variance"):
        exact = ssm.smooth(regression(), DATA, PARAMS)
        paths = ssm.smooth(model, DATA, PARAMS, smoothers.Backward(method), paths=1000).paths
        lagged = ssm.smooth(regression(outliers=True, nonlinear=False), DATA, PARAMS, smoothers.FixedLag(method))
    assert np.isnan(paths["b"]).all() and np.isinf(lagged.variance["b"]).all()
    assert_mean((paths["mean"] - exact.mean["mean"]) / exact.variance["mean"] ** 0.5, 0.0, resolves=0.3)
    np.testing.assert_allclose(lagged.variance["mean"], exact.variance["mean"], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(R-hat|effective):ssmppl.InferenceWarning")
def test_a_fit_gives_what_is_determined():
    method = samplers.SMC(filter=filters.Kalman(), particles=256)
    fit = ssm.fit(regression(), DATA, method, chains=2, draws=200)
    with pytest.warns(ssm.InferenceWarning, match="infinite variance and NaN draws for 'square'"):
        forecast = fit.forecast(1, {"x": [[2, 2e9, 0]]}, draws=400)
    assert abs(forecast.mean["y"][0] - kriged(15, 2.0)[0]) < forecast.variance["y"][0] ** 0.5 / 2
    with pytest.warns(ssm.InferenceWarning, match=r"'b\[2\]' is unknown"):
        states = fit.states(draws=50)
    assert np.isinf(states.variance["b"]).all() and np.isfinite(states["mean"]).all()
    assert np.isfinite(fit.predictive(draws=50)["y"]).all()
    assert np.isnan(fit.one_step(draws=4).residuals["y"]).tolist() == [True] * 2 + [False] * 13


def test_a_value_that_feeds_on_an_undetermined_one_is_undetermined():
    @ssm.model
    def autoregression():
        ssm.initial(lambda: ssm.sample("b", dist.Diffuse()))
        ssm.transition(lambda b: b)
        ssm.observation(lambda b: ssm.observe("y", dist.Normal(b * ssm.covariate("law") + ssm.previous("y") / 2, 1.0)))

    result = ssm.filter(autoregression, {"y": Y, "law": np.zeros(15)})
    with pytest.warns(ssm.InferenceWarning, match="first at 16"):
        forecast = result.forecast(3, {"law": [0, 1, 0]})
    assert np.isinf(forecast.variance["y"]).tolist() == [False, True, True]
    assert_mean(forecast["y"][:, 0], Y[-1] / 2, resolves=0.3)
