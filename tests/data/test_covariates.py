"""A covariate may be missing where it cannot matter, and nothing that is reported depends on its placeholder."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters
from tests.support.checks import assert_posterior
from tests.support.models import built

nan, PARAMS = np.nan, {"slope": 0.6}
DATA = pd.DataFrame(
    {
        "y": [0.3, nan, 1.1, nan, 2.0],
        "high": [3.0, nan, 9.0, 1.0, 4.0],
        "low": [2.0, 7.0, 5.0, nan, 1.0],
        "push": [nan, 0.5, -1.0, 0.2, 0.4],
        "base": [1.5, nan, nan, nan, nan],
    }
)
GAPS = DATA["y"].isna().to_numpy()


@ssm.model
def ranges():
    """Filling `high` or `low` alone from the row before would take the logarithm of a negative number."""
    slope = ssm.param("slope", dist.Normal(0, 1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(ssm.covariate("base"), 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x + ssm.covariate("push"), 1)))

    @ssm.observation
    def observation(x):
        ssm.derived("double", 2 * x)
        mean = ssm.derived("signal", x + slope * jnp.log(ssm.covariate("high") - ssm.covariate("low")))
        ssm.observe("y", dist.Normal(mean, 0.5))


def exact(slope):
    rows = np.flatnonzero(~GAPS)
    mean = 1.5 + DATA["push"].fillna(0).cumsum() + slope * np.log(DATA["high"] - DATA["low"])
    return stats.multivariate_normal(mean[rows], 1 + np.minimum.outer(rows, rows) + np.eye(3) / 4).logpdf(
        DATA["y"][rows]
    )


def test_the_likelihood_and_its_gradient_are_exact(x64):
    assert ssm.filter(ranges, DATA, PARAMS).log_likelihood == pytest.approx(exact(0.6))
    assert ssm.compile(ranges, DATA).score(PARAMS, None)["slope"] == pytest.approx((exact(0.7) - exact(0.5)) / 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [filters.Kalman(), filters.Bootstrap(2048)], ids=repr)
def test_only_what_rests_on_a_missing_value_is_nan(method):
    result = ssm.filter(ranges, DATA, PARAMS, method)
    for own in (result, ssm.smooth(ranges, DATA, PARAMS, method)):
        assert (np.isnan(own.mean["signal"]) == GAPS).all()
        np.testing.assert_allclose(own.mean["double"], 2 * own.mean["x"], equal_nan=False)
    assert (np.isnan(result.one_step(draws=20).mean["y"]) == GAPS).all()
    replicates = ssm.prior_predictive(ranges, DATA, 10)
    assert (np.isnan(replicates["y"]) == GAPS).all() and (np.isnan(replicates["signal"]) == GAPS).all()


def test_a_mask_cannot_read_a_missing_value():
    model = built(observation=lambda x: ssm.observe("y", dist.Normal(x, 1).mask(ssm.covariate("u") > 0)))
    with pytest.raises(ssm.DataError, match="'u' is missing at row 1"):
        ssm.filter(model, {"y": [0.0, 1.0], "u": [1.0, nan]})


def test_a_gap_may_arrive_in_an_update(tmp_path):
    result = ssm.filter(ranges, DATA[:1], PARAMS).update(DATA[1:2].drop(columns="base"))
    assert np.isnan(result.mean["signal"]).all()
    result.save(tmp_path / "filter.nc")
    assert ssm.load(tmp_path / "filter.nc", ranges).update(DATA[2:]).log_likelihood == pytest.approx(exact(0.6))
    with pytest.raises(ssm.DataError, match="'high' is missing at row 0.*the observation 'y'"):
        result.forecast(1, {"push": [0.0], "high": [nan], "low": [1.0]})
    with pytest.raises(ssm.DataError, match="'push' is missing at row 0.*the transition"):
        result.update(DATA[:1])


def test_each_element_of_a_vector_needs_only_its_own():
    model = built(lambda: 2.0, lambda x: x, lambda x: ssm.observe("y", dist.Poisson(x * ssm.covariate("exposure"))))
    data = {"y": [[1, nan], [nan, 4]], "exposure": [[0.5, nan], [nan, 3.0]]}
    assert ssm.filter(model, data).log_likelihood == pytest.approx(stats.poisson.logpmf([1, 4], [1, 6]).sum())
    with pytest.raises(ssm.DataError, match="'exposure' is missing at row 1"):
        ssm.filter(model, data | {"y": [[1, nan], [0, 4]]})


@pytest.mark.parametrize(
    ("model", "reader"),
    [
        (built(lambda: ssm.covariate("u")), "the initial block"),
        (built(transition=lambda x: x + ssm.covariate("u"), at=-1), "the transition"),
        (
            built(
                observation=lambda x: ssm.observe("y", dist.Normal(ssm.sample("e", dist.Normal(ssm.covariate("u"))), 1))
            ),
            "a latent draw",
        ),
    ],
)
def test_a_value_that_matters_is_still_needed(model, reader):
    with pytest.raises(ssm.DataError, match=f"'u' is missing at row 0, where {reader}"):
        ssm.filter(model, {"y": [nan, 1.0], "u": [nan, 1.0]})


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, ssm.samplers.Gibbs()], ids=["default", "Gibbs"])
def test_a_fit_is_exact_and_its_replicates_have_the_gaps(method):
    posterior, grid = ssm.fit(ranges, DATA, method, 2, 2000), np.linspace(-5, 5, 201)
    weights = np.exp([exact(slope) - slope**2 / 2 for slope in grid])
    mean = np.average(grid, weights=weights)
    assert_posterior(posterior.draws["slope"], mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
    for given_states in (False, True)[: 1 + (method is None)]:
        assert (np.isnan(posterior.predictive(10, given_states=given_states)["y"]) == GAPS).all()
    assert (np.isnan(posterior.states(10)["signal"]) == GAPS).all()
