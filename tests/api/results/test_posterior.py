import dataclasses

import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import ssmppl as ssm
from ssmppl import filters, samplers
from ssmppl._src.core.runtime import stream_of
from tests.support import quadrature
from tests.support.checks import assert_posterior
from tests.support.models import autoregression
from tests.support.quadrature import DATA, FIXED, MODEL


def test_states_are_drawn_jointly_with_the_parameters(posterior):
    states = posterior.states(4000)
    for row, (mean, variance) in enumerate(quadrature.state_moments().T):
        assert_posterior(states["x"][:, row].reshape(4, -1), mean, np.sqrt(variance), errors=4.5)
    # Given the path, the probability that tau is small rises as the path nears the data.
    misfit = np.nanmean((states["x"] - DATA["y"]) ** 2, axis=1)
    assert np.corrcoef(misfit, states.params["tau"] ** 2)[0, 1] > 0.5


def test_a_chain_that_stays_put_gets_different_paths_from_an_ensemble(posterior):
    stuck = {name: np.broadcast_to(x[0, 0], x.shape) for name, x in posterior.draws.items()}
    seeds = np.broadcast_to(stream_of(0).seed, (*posterior.stats["lp"].shape, *stream_of(0).seed.shape))
    states = dataclasses.replace(posterior, draws=stuck, filter=filters.EnsembleKalman(), _seeds=seeds).states(200)
    exact = ssm.smooth(MODEL, DATA, {name: x[0] for name, x in states.params.items()})
    for row in (0, 7, 14):
        assert_posterior(states["x"][None, :, row], exact.mean["x"][row], np.sqrt(exact.variance["x"][row]))


def test_forecast_mixes_over_the_posterior(posterior):
    forecast = posterior.forecast(3, draws=4000)
    noise = sum(x**2 for x in quadrature.moments("tau"))
    assert list(forecast.index) == [15, 16, 17]
    for row, (mean, variance) in enumerate(quadrature.state_moments(3).T[-3:]):
        assert_posterior(forecast["x"][:, row].reshape(4, -1), mean, np.sqrt(variance))
        assert_posterior(forecast["y"][:, row].reshape(4, -1), mean, np.sqrt(variance + noise))


def test_a_saved_fit_comes_back_whole_and_opens_without_ssmppl(posterior, tmp_path):
    posterior.save(path := tmp_path / "fit.nc")
    plain, full = ssm.load(path), ssm.load(path, MODEL)
    assert repr(plain) == repr(posterior) and plain.method == posterior.method and plain.tuning == posterior.tuning
    assert plain.inputs.seed == [0, 0] and "jax" in plain.inputs.versions
    np.testing.assert_array_equal(full.forecast(3, draws=30)["y"], posterior.forecast(3, draws=30)["y"])
    with xr.open_datatree(path) as tree:
        effective = arviz_stats.ess(tree["posterior"].to_dataset())["phi"]
        assert float(effective) == pytest.approx(posterior.summary().loc["phi", "ess_bulk"])
    with pytest.raises(ssm.DataError, match=r"ssm.load\(path, model\)"):
        plain.forecast(1)
    with pytest.raises(ssm.DataError, match="computes something else"):
        ssm.load(path, autoregression(centred=False))


def test_files_that_are_not_ours_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("y\n1\n")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc")
    xr.Dataset(attrs={"ssmppl_format": 99}).to_netcdf(tmp_path / "future.nc")
    for name, message in {"text": "not a netCDF", "other": "not one that ssmppl saved", "future": "newer"}.items():
        with pytest.raises(ssm.DataError, match=message):
            ssm.load(tmp_path / f"{name}.nc")


def test_an_updated_fit_is_the_posterior_given_all_rows():
    early = ssm.fit(MODEL, {"y": DATA["y"][:6]}, samplers.PMMH(thin=5), fixed=FIXED)
    for name, draws in early.update({"y": DATA["y"][6:]}).draws.items():
        assert_posterior(draws, *quadrature.moments(name))


@pytest.mark.slow
def test_predictive_checks_pass_a_right_model_and_catch_a_wrong_one():
    data = ssm.simulate(MODEL, 200, {"phi": 0.9, "sigma": 1.0, "tau": 0.5})
    right, wrong = (
        ssm.fit(MODEL, {"y": data["y"][:150]}, samplers.PMMH(thin=3), fixed=fixed)
        for fixed in ({"sigma": 1.0}, {"phi": 0.0, "tau": 0.5})
    )
    assert right.predictive(400).check()["tail"].between(0.01, 0.99).all()
    assert wrong.predictive(400).check().loc[("y", "autocorrelation"), "tail"] == 0
    beside = right.predictive(100, given_states=True)
    assert np.std((beside["y"] - beside["x"]) / beside.params["tau"][:, None]) == pytest.approx(1, abs=0.025)

    later = {"y": data["y"][150:]}
    table = ssm.compare({"wrong": wrong.one_step(later), "right": right.one_step(later)})
    assert (
        list(table.index) == ["right", "wrong"] and table.loc["wrong", "difference"] < -2 * table.loc["wrong", "error"]
    )
    assert wrong.one_step().summary().loc["y", "independent p"] < 1e-6
    with pytest.raises(ssm.DataError, match="other data"):
        ssm.compare({"a": right.one_step(later), "b": right})
    for figure in (
        right.plot(),
        right.predictive(50).plot(),
        right.one_step().plot(),
        right.forecast(5, draws=50).plot(),
    ):
        assert figure.axes[0].has_data()
        plt.close(figure)
    assert "<table" in right._repr_html_()


def test_prior_predictive():
    paths = ssm.prior_predictive(MODEL, DATA, 4000, {"phi": 0.0})
    # E tau^2 = exp(2 * 0.5^2), and the state's variance is 1 at the start and E sigma^2 = 1 afterwards.
    assert_posterior(paths["y"][:, 3].reshape(4, -1), 0.0, np.sqrt(1 + np.exp(0.5)))
    assert paths.to_xarray()["y"].shape == (4000, 15)
