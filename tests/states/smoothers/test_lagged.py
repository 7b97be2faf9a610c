import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, smoothers
from tests.support import linear

LAGGED = smoothers.FixedLag(filters.RaoBlackwell(8), lag=3)


@pytest.mark.slow
def test_on_a_linear_model_it_is_the_exact_fixed_lag_smoother():
    data = linear.data()
    result = ssm.smooth(linear.model, data, linear.PARAMS, LAGGED)
    for row in range(12):
        _, mean, covariance = linear.exact(linear.PARAMS, data, upto=min(row + 3, 11))
        np.testing.assert_allclose(result.mean["x"][row], mean[row], atol=1e-10)
        np.testing.assert_allclose(result.variance["x"][row], np.diag(covariance).reshape(-1, 2)[row], atol=1e-10)


@ssm.model
def level(derive):
    ssm.initial(lambda: ssm.sample("x", dist.Diffuse()))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 1)))

    @ssm.observation
    def observation(x):
        ssm.derived("d", derive(x))
        ssm.observe("y", dist.Normal(x, 1))


@pytest.mark.slow
def test_a_diffuse_start_is_undetermined_until_the_lag_reaches_a_value():
    with pytest.warns(ssm.InferenceWarning, match="no finite variance at 1 rows"):
        result = ssm.smooth(level(lambda x: 2 * x), {"y": [np.nan] * 4 + [7.0]}, None, LAGGED)
    np.testing.assert_allclose(result.variance["x"], [np.inf, 4, 3, 2, 1])
    np.testing.assert_allclose(result.mean["d"][1:], 14)


def test_a_derived_quantity_that_is_not_linear_is_refused():
    with pytest.raises(ssm.MethodError, match="'d' is not linear"):
        ssm.smooth(level(lambda x: x * x), {"y": [1.0]}, None, LAGGED)
