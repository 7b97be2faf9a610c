import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters
from tests.support import linear
from tests.support.checks import assert_mean
from tests.support.models import built, volatility


def rows(data, part):
    return {name: column[part] for name, column in data.items()}


def test_a_linear_forecast_is_exact_and_its_paths_have_that_law():
    data, u = linear.data(), np.array([0.0, 2.0, -1.0])
    mean, covariance = linear.joint(linear.PARAMS, np.concatenate([data["u"], u]))
    values = np.concatenate([np.full(30, np.nan), data["y"].ravel(), np.full(6, np.nan)])
    _, mean, covariance = linear.condition(mean, covariance, values)
    mean, covariance = mean[-6:], covariance[-6:, -6:]
    forecast = ssm.filter(linear.model, data, linear.PARAMS).forecast(3, {"u": u}, draws=5000)
    exact = stats.norm.interval(0.9, mean, np.sqrt(np.diag(covariance)))
    np.testing.assert_allclose(np.reshape(forecast.interval("y"), (2, 6)), exact, atol=1e-9)
    errors = forecast["y"].reshape(-1, 6) - mean
    assert_mean(errors, 0.0, resolves=0.15)
    assert_mean(errors[:, :, None] * errors[:, None], covariance, errors=4.5)


@pytest.mark.slow
def test_particle_forecast_intervals_cover_at_their_rate():
    params, covered = {"mu": 0.0, "phi": 0.9, "sigma": 0.6}, []
    for seed in range(400):
        data = ssm.simulate(volatility, 23, params, seed=seed)
        with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):
            result = ssm.filter(volatility, rows(data, slice(20)), params, filters.Bootstrap(256), seed=1000 + seed)
        forecast = result.forecast(3, draws=200, seed=2000 + seed)
        covered.append(
            [(low < data[n][20:]) & (data[n][20:] < high) for n in "xy" for low, high in [forecast.interval(n)]]
        )
    assert_mean(covered, 0.9, resolves=0.075)


def test_forecasts_continue_the_dates_and_start_from_the_same_state():
    model = built(transition=lambda x: ssm.sample("x", dist.Normal(x + ssm.covariate("u"), 1)))
    frame = pd.DataFrame({"y": [1.0, 2, 3], "u": 0.0}, pd.date_range("2023-11-30", periods=3, freq="ME", name="month"))
    for time in (None, "month"):
        result = ssm.filter(model, frame, time=time)
        calm, shocked = (result.forecast(3, {"u": u}, draws=50) for u in ([0, 0, 0], [0, 5, 0]))
        np.testing.assert_allclose(shocked["y"] - calm["y"], np.tile([0, 5, 5], (50, 1)), atol=1e-9)
        assert [str(day.date()) for day in calm.to_frame()["month"][:3]] == ["2024-02-29", "2024-03-31", "2024-04-30"]
    with pytest.raises(ssm.DataError, match="future values of 'u'"):
        result.forecast(3)
    with pytest.raises(ssm.DataError, match="'u' has 2 rows"):
        result.forecast(3, {"u": [0, 0]})


@pytest.mark.parametrize("method", [filters.Kalman(), filters.Bootstrap(64)], ids=repr)
@pytest.mark.slow_but("Kalman")
def test_streaming_through_a_saved_file_equals_one_pass(method, tmp_path):
    def transition(x):
        return ssm.sample("x", dist.Normal(0.5 * x + 0.3 * ssm.previous("y", gaps="carry"), ssm.dt() ** 0.5))

    model = built(transition=transition, at="2020-01-01")
    days = pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta([1, 2, 4, 5, 8, 9, 11, 12, 15], "D")
    frame = pd.DataFrame({"y": [0.2, 1, np.nan, -1, 0.4, np.nan, 2, 1, 0], "day": days})
    whole, result = (ssm.filter(model, part, method=method, time="day") for part in (frame, frame[:3]))
    size = sum(leaf.size for leaf in jax.tree.leaves(result._position.carry))
    for first in (3, 6):
        result.save(tmp_path / "filter.nc")
        assert repr(ssm.load(tmp_path / "filter.nc")) == repr(result)
        result = ssm.load(tmp_path / "filter.nc", model).update(frame[first : first + 3])
    assert result.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-10)
    np.testing.assert_allclose(result.mean["x"], whole.mean["x"][6:], atol=1e-10)
    assert result.index.equals(whole.index[6:])
    assert sum(leaf.size for leaf in jax.tree.leaves(result._position.carry)) == size
    with pytest.raises(ssm.DataError, match="not after the last row"):
        result.update(frame[-1:])
    with pytest.raises(ssm.DataError, match="unevenly spaced"):
        result.forecast(1)


@pytest.mark.slow
def test_one_step_predictions_match_the_dense_ones():
    data, exact = linear.data(), np.full((2, 12, 2), np.nan)
    for t in range(12):
        y = np.where(np.arange(12)[:, None] < t, data["y"], np.nan)
        _, mean, covariance = linear.condition(*linear.joint(linear.PARAMS, data["u"]), np.append([np.nan] * 24, y))
        exact[:, t] = mean[24:].reshape(12, 2)[t], np.sqrt(np.diag(covariance)[24:].reshape(12, 2)[t])
    kalman = ssm.filter(linear.model, data, linear.PARAMS).one_step()
    np.testing.assert_allclose(kalman.pit["y"], stats.norm.cdf(data["y"], *exact), atol=1e-9)
    assert np.nansum(kalman.log_score) == pytest.approx(linear.exact(linear.PARAMS, data)[0])
    result = ssm.filter(linear.model, data, linear.PARAMS, filters.Bootstrap(2048))
    sampled = [result.one_step(draws=500, seed=seed) for seed in range(30)]
    seen = ~np.isnan(data["y"])
    assert_mean([step.pit["y"][seen] for step in sampled], kalman.pit["y"][seen], errors=4.5, resolves=0.04)
    assert_mean([step.crps["y"][seen] for step in sampled], kalman.crps["y"][seen], errors=4.5, resolves=0.1)
    for figure in (result.plot(), result.plot_health()):
        assert figure.axes[-1].has_data()
        plt.close(figure)


@pytest.mark.slow
def test_the_pit_of_counts_is_uniform():
    model = built(lambda: 0.7, lambda x: x, lambda x: ssm.observe("y", dist.Poisson(x)))
    step = ssm.filter(model, ssm.simulate(model, 2000, seed=1)).one_step(draws=50)
    assert stats.kstest(step.pit["y"], "uniform").pvalue > 1e-3


def test_a_state_that_is_still_diffuse_is_not_forecast():
    result = ssm.filter(built(lambda: ssm.sample("x", dist.Diffuse())), {"y": [np.nan]})
    assert result.variance["x"][0] == np.inf
    with pytest.raises(ssm.DataError, match="'x' is unknown"):
        result.forecast(1)
