"""Files of format 1 open whole in this version. They are never made again.

They are a fit of `level` with the arguments of `fitted`, its checkpoint from halfway through the draws, and the Kalman
filter of the first nine rows at a drift of 0.5.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, samplers, smc
from ssmppl._src.core import version
from tests.support.checks import assert_posterior

pytestmark = pytest.mark.filterwarnings("ignore:This file comes from other library versions")
HERE = Path(__file__).parent
Y, OFFER = np.array([0.3, 1.4, np.nan, 2.9, 1.1, 0.2, 2.5, 3.8, 3.1, 4.4]), np.arange(10.0) % 2
DATA = pd.DataFrame({"y": Y, "offer": OFFER}, index=pd.date_range("2020-01-31", periods=10, freq="ME"))


@ssm.model
def level():
    drift, noise = ssm.param("drift", dist.Gamma(3, 4)), ssm.param("noise", dist.HalfNormal(1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, drift)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x + ssm.covariate("offer"), noise)))


def fitted(checkpoint=None):
    method = samplers.PMMH(filters.Bootstrap(64), warmup=100, thin=4, screen=None, correlation=0.0)
    return ssm.fit(level, DATA, method, 2, 300, {"noise": 0.8}, checkpoint=checkpoint)


def log_likelihood(drift):
    covariance, seen = 1 + drift**2 * np.minimum(*np.indices((10, 10))) + 0.64 * np.eye(10), ~np.isnan(Y)
    return stats.multivariate_normal(OFFER[seen], covariance[np.ix_(seen, seen)]).logpdf(Y[seen])


def assert_right(posterior):
    grid = np.linspace(0.01, 4, 200)
    weights = np.exp([log_likelihood(drift) for drift in grid]) * stats.gamma.pdf(grid, 3, scale=0.25)
    mean, square = (np.average(grid**power, weights=weights) for power in (1, 2))
    assert_posterior(posterior.draws["drift"], mean, np.sqrt(square - mean**2))


@pytest.fixture(autouse=True)
def _a_later_release(monkeypatch):
    monkeypatch.setattr(version, "VERSION", "later")


def test_a_saved_fit():
    posterior = ssm.load(HERE / "posterior_1.nc")
    assert_right(posterior)
    assert posterior.timings == ssm.load(HERE / "filter_1.nc").timings == {}
    assert (posterior.fixed, posterior.filter, posterior.method.thin) == ({"noise": 0.8}, filters.Bootstrap(64), 4)
    np.testing.assert_array_equal(posterior.to_arviz()["observed_data"]["y"], Y)
    posterior = ssm.load(HERE / "posterior_1.nc", level)
    assert posterior.forecast(1, {"offer": [0]}, draws=10).index[0] == pd.Timestamp("2020-11-30")


def test_a_saved_filter_goes_on():
    stream = ssm.load(HERE / "filter_1.nc", level)
    assert stream.update(DATA[9:]).log_likelihood == pytest.approx(log_likelihood(0.5), abs=1e-9)


def test_a_checkpoint_goes_on(tmp_path):
    with pytest.warns(ssm.InferenceWarning, match="other library versions"):
        resumed = fitted(shutil.copy(HERE / "checkpoint_1.npz", tmp_path))
    with np.load(HERE / "checkpoint_1.npz") as archive:
        done = int(archive["sampling.0"])
    assert 0 < done < 300
    unbroken = ssm.load(HERE / "posterior_1.nc")
    np.testing.assert_allclose(resumed.draws["drift"][:, :done], unbroken.draws["drift"][:, :done], rtol=1e-12)
    assert_right(resumed)


def test_a_move_that_has_gained_a_setting_is_known_to_a_checkpoint_by_its_old_text():
    proposal = smc.BirthDeath("changes")
    assert repr(smc.Weighted(proposal)) == f"Weighted(proposal={proposal!r})" != repr(smc.Weighted(proposal, 0.5))
