import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, samplers, scores
from tests.support import panel
from tests.support.checks import assert_mean, assert_posterior
from tests.support.models import built

OPTIONS = {"time": "t", "unit": "site"}
PARAMS = {"slope": 0.4, "center": 0.0, "level": np.array([1.0, 0.2, 2.0])}


def test_a_panel_is_the_sum_of_its_series(x64):
    frame = panel.data()
    together = ssm.filter(panel.model, frame, PARAMS, **OPTIONS)
    for level, site in zip(PARAMS["level"], panel.LENGTHS, strict=True):
        alone = ssm.filter(panel.model, frame[frame["site"] == site], PARAMS | {"level": level}, time="t")
        assert together[site].log_likelihood == pytest.approx(alone.log_likelihood)
        future = {"u": [1.0]}
        assert together[site].forecast(1, future).mean["y"] == pytest.approx(alone.forecast(1, future).mean["y"])
    assert together.to_frame().groupby("site").size().to_dict() == panel.LENGTHS

    exact = ssm.compile(panel.model, frame, **OPTIONS)
    assert float(exact.log_likelihood(PARAMS)) == pytest.approx(together.log_likelihood)
    noisy = ssm.compile(panel.model, frame, filters.Bootstrap(4096), score=scores.Kernel(1.0), **OPTIONS)
    found = [noisy.score(PARAMS, jax.random.key(seed)) for seed in range(50)]
    for name, value in jax.grad(exact.log_likelihood)(PARAMS).items():
        assert_mean([score[name] for score in found], np.asarray(value), resolves=0.05)


@pytest.mark.parametrize(
    "method",
    [
        None,
        samplers.PMMH(filters.Bootstrap(6), thin=12),
        pytest.param(samplers.SMC(filter=filters.Bootstrap(32)), marks=pytest.mark.slow),
    ],
    ids=["NUTS", "PMMH", "SMC"],
)
@pytest.mark.slow
def test_the_hierarchical_posterior_is_exact(method, tmp_path):
    frame = panel.data()
    posterior = ssm.fit(panel.model, frame, method, **OPTIONS)
    evidence, mean, sd = panel.exact()
    draws = np.dstack([posterior.draws[name] for name in ("slope", "center", "level")])
    for i in range(5):
        assert_posterior(draws[..., i], mean[i], sd[i])
    assert posterior.log_evidence is None or abs(posterior.log_evidence - evidence) < 0.15  # 4 standard errors
    assert "excess[east]" in posterior.summary().index

    posterior.save(tmp_path / "panel.nc")
    loaded = ssm.load(tmp_path / "panel.nc", panel.model)
    assert loaded.to_arviz()["posterior"]["level"].sel(unit="east").mean() == pytest.approx(draws[..., 3].mean())
    states = loaded.unit("east").states(2000)["x"]
    for row, i in enumerate(5 + np.flatnonzero(frame["site"] == "east")):
        assert_posterior(states[:, row].reshape(4, -1), mean[i], sd[i])
    forecast = loaded.forecast(1, {"site": ["west", "east"], "u": [0.0, 1.0]}, draws=25).to_frame()
    assert forecast.groupby("site")["t"].first().to_dict() == {"west": 4, "east": 2}


def test_bad_panels():
    frame = panel.data()
    with pytest.raises(ssm.DataError, match=r"In unit 'east': The covariate 'u' is missing at row 1"):
        ssm.fit(panel.model, frame.assign(u=frame["u"].mask(frame.index == 4)), **OPTIONS)
    with pytest.raises(ssm.DataError, match="'site' has no value at row 2"):
        ssm.fit(panel.model, frame.assign(site=frame["site"].mask(frame.index == 2)), **OPTIONS)
    with pytest.raises(ssm.DataError, match=r"shape \(2,\).*shape \(3,\)"):
        ssm.filter(panel.model, frame, PARAMS | {"level": [1, 2]}, **OPTIONS)
    with pytest.raises(ssm.DataError, match="repeats"):
        ssm.fit(panel.model, frame, time="t")
    with pytest.raises(ssm.MethodError, match="random-walk steps only"):
        ssm.fit(panel.model, frame, ssm.samplers.PMMH(independent=0.5), **OPTIONS)


def test_dates_share_one_origin():
    model = built(observation=lambda x: ssm.observe("y", dist.Normal(x + ssm.time(), 1)))
    dates = pd.to_datetime(["2020-01-11", "2020-01-12", "2020-01-01", "2020-01-02"])
    frame = pd.DataFrame({"site": list("aabb"), "date": dates, "day": [10, 11, 0, 1], "y": [9.0, 12, 1, 0]})
    by_date, by_day = (ssm.filter(model, frame, time=time, unit="site").log_likelihood for time in ("date", "day"))
    assert by_date == pytest.approx(by_day)


@pytest.mark.slow
def test_a_short_series_is_not_weighed_by_its_padding():
    # Below zero the scale is invalid, so the paths that would survive 40 more rows are the high ones.
    @ssm.model
    def model():
        ssm.param("unused", dist.Normal(0, 1))
        ssm.initial(lambda: ssm.sample("x", dist.Uniform(0, 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 0.5 * jnp.sqrt(x))))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    data = {"site": ["short"] + ["long"] * 40, "y": np.ones(41)}
    posterior = ssm.fit(model, data, samplers.PMMH(filters.Bootstrap(200), thin=2), draws=300, unit="site")
    first = posterior.unit("short").states(1000)["x"][:, 0]
    law = stats.truncnorm(-1, 0, 1, 1)
    assert_posterior(first.reshape(4, -1), law.mean(), law.std())
    with pytest.raises(ssm.DataError, match="Update the whole panel"):
        posterior.unit("short").update({"y": [1.0]})
