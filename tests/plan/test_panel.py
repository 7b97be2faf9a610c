import jax
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import filters, samplers, scores
from tests.support import panel
from tests.support.checks import assert_mean, assert_posterior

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
    [None, samplers.PMMH(filters.Bootstrap(6), thin=12), samplers.SMC(filter=filters.Bootstrap(32))],
    ids=["NUTS", "PMMH", "SMC"],
)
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
