import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, online


@ssm.model
def scaled():
    level, spread = ssm.param("level", dist.Normal(0, 1e8)), ssm.param("spread", dist.HalfNormal(1))

    @ssm.observation
    def observation():
        size = ssm.covariate("size")
        ssm.observe("y", dist.Normal(level * size, spread * size))


METHOD = online.ParticleLearning(filters.Bootstrap(200))
NOISE = 0.5 * np.random.default_rng(0).normal(size=300)


@pytest.mark.slow
def test_a_row_with_zero_variance_adds_nothing():
    size = np.where(np.arange(300) == 3, 0.0, 1.0)
    found = ssm.learn(scaled, {"y": size * NOISE, "size": size}, METHOD, fixed={"level": 0.0})
    assert found.mean["spread"][-1] == pytest.approx(np.sqrt(np.mean(NOISE**2)), abs=0.01)
    assert found.variance["spread"][-1] ** 0.5 == pytest.approx(0.5 / 600**0.5, rel=0.25)


@pytest.mark.slow
def test_statistics_that_rounding_spoils_are_reported():
    with pytest.warns(ssm.InferenceWarning) as caught:
        ssm.learn(scaled, {"y": 1e8 + NOISE, "size": np.ones(300)}, METHOD)
    assert any("lost to rounding" in str(warning.message) for warning in caught)


def test_sorted_resampling_is_refused():
    with pytest.raises(ssm.MethodError, match="order of their states"):
        ssm.learn(scaled, {"y": NOISE, "size": np.ones(300)}, online.LiuWest(filters.Bootstrap(9, 1.0, "sorted")))
