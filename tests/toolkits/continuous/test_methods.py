"""The general methods, on models in continuous time."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ssmppl as ssm
from examples.theses.murphy import enumeration as jumps
from ssmppl import dist, filters, samplers, scores, smoothers
from ssmppl._src.plan.choose import UNBIASED
from tests.support.checks import assert_mean, assert_unbiased, estimates

pytestmark = pytest.mark.slow
WALK = jumps.walk(), jumps.WALK_DATA


@pytest.mark.parametrize("kind", [*map(type, UNBIASED), filters.Auxiliary])
@pytest.mark.parametrize("renewal", [False, True])
def test_a_filter_is_unbiased_or_refuses(kind, renewal):
    try:
        found = estimates(jumps.trend(renewal), jumps.TREND_DATA, {}, kind(2048), runs=200, time="t")
    except ssm.MethodError as error:
        assert kind not in (filters.Bootstrap, filters.RaoBlackwell) and "does not fit" in str(error)
    else:
        assert_unbiased(found, jumps.trend_exact(renewal)[0])


@pytest.mark.parametrize("method", [filters.RaoBlackwell(4096), filters.Bootstrap(32768)])
def test_the_score_in_the_rate_and_the_size(x64, method):
    def exact(rate, sd):
        return logsumexp(jumps.walk_given_counts(sd)[0] + stats.poisson.logpmf(jumps.COUNTS, rate).sum(1))

    slopes = [(exact(0.2 + a, 3 + b) - exact(0.2 - a, 3 - b)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
    compiled = ssm.compile(*WALK, method, time="t", score=scores.Path())
    found = [compiled.score(jumps.WALK_PARAMS, key) for key in jax.random.split(jax.random.key(0), 60)]
    assert_mean([[one["rate"], one["jump_sd"]] for one in found], slopes, resolves=0.3)


def test_reversible_jump_in_float32():
    method = smoothers.BirthDeath(iterations=20_000)
    result = ssm.smooth(jumps.trend(True), jumps.TREND_DATA, {}, method, time="t", dtype="float32")
    assert result.mean["x"].dtype == np.float32
    np.testing.assert_allclose(result.mean["jumps.any"], jumps.trend_exact(True)[1], atol=0.02)


def test_a_fit_is_saved_and_gives_states_between_the_rows(tmp_path):
    sampler = samplers.BirthDeath(given_states=["jump_sd"])
    ssm.fit(*WALK, sampler, 2, 1000, {"rate": 0.2}, time="t").save(tmp_path / "fit.nc")
    posterior = ssm.load(tmp_path / "fit.nc", jumps.walk())
    assert posterior.method == sampler
    states = posterior.states(2000, at=[2, 2.5, 3])
    # Given its ends, a walk whose increments are exchangeable is on average half way at half time.
    assert_mean(states["x"] @ [-0.5, 1, -0.5], 0.0, resolves=0.2)
    assert states["x"][:, 1].std() > 2 * states["x"][:, 0].std() and "jumps.any" not in states


def test_a_covariate_holds_over_its_gap_in_each_series_of_a_panel():
    @ssm.model
    def model():
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: ssm.sde("x", x, lambda x: ssm.covariate("speed"), 1.0))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    data = {"who": list("aaabb"), "t": [0, 1, 3, 0, 4], "speed": [9, 1, 5, 9, -1], "y": [np.nan] * 5}
    result = ssm.smooth(model, data, time="t", unit="who", at=[0.5, 2], paths=0)
    np.testing.assert_allclose([result[who].mean["x"] for who in "ab"], [[0.5, 6], [-0.5, -2]])
    with pytest.raises(ssm.DataError, match="'speed' is unknown"):
        ssm.smooth(model, data, time="t", unit="who", at=3.5)
