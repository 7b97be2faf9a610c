"""The warning that the curvature at the estimate does not describe the likelihood further out."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, estimators, filters

DATA = {"y": [[0.0, 0.0]]}
METHODS = [None, pytest.param(estimators.IF2(filters.Bootstrap(256), iterations=40), marks=pytest.mark.slow)]


@ssm.model
def ridge():
    """The ridge is b = a + bend a^2, and along it the log-likelihood falls by (limit tanh(a / limit))^2 / 2."""
    a, b = ssm.param("a", dist.Normal(0, 1)), ssm.param("b", dist.Normal(0, 1))
    bend, limit = ssm.param("bend", dist.Normal(0, 1)), ssm.param("limit", dist.HalfNormal(1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 0.06)))
    ssm.transition(lambda x: x)

    @ssm.observation
    def observation(x):
        means = jnp.stack([limit * jnp.tanh(a / limit), b - a - bend * a**2 + x])
        ssm.observe("y", dist.Normal(means, jnp.array([1.0, 0.08])))


def maximum(method, bend, limit):
    return ssm.maximize(ridge, DATA, method, {"a": 0.3, "b": 0.2}, {"bend": bend, "limit": limit})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bend", [0.0, 0.03])
def test_a_ridge_that_flattens_is_reported_with_a_point_on_it(method, bend):
    with pytest.warns(ssm.InferenceWarning, match=r"errors of '[ab]' and '[ab]' may mislead.*\.profile") as caught:
        found = maximum(method, bend, 1.2)
    assert found.converged and len(caught) == 1
    fall, value = map(float, re.search(r"within (\S+) of the maximum where . is (\S+),", found.warnings[0]).groups())
    # The profile has fallen by 0.65 at a = 2.2, and never falls by more than 0.72.
    assert abs(value) > 2.2 and 0.65 - 0.2 * (method is not None) < fall < 1.5
    if method is None:
        assert found.standard_errors["a"] == pytest.approx(1, rel=1e-3)
        assert found.profile("a").interval == (-np.inf, np.inf)


@pytest.mark.parametrize("method", METHODS)
def test_a_ridge_with_a_quadratic_profile_is_not(method):
    found = maximum(method, 0.01, 1e3)
    assert not found.warnings and found.standard_errors["a"] == pytest.approx(1, rel=0.1)


@ssm.model
def scale():
    sd = ssm.param("sd", dist.HalfNormal(1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0, 1)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, sd)))


def test_a_scale_that_may_be_zero_is_not_since_its_error_says_so():
    """The log-likelihood is flat in the log of the scale, and on the natural scale 0 is within two errors."""
    found = ssm.maximize(scale, {"y": np.resize([1.1, -1.1], 40)})
    assert found.params["sd"] == pytest.approx(np.sqrt(0.21), rel=1e-4) and not found.warnings
    assert found.standard_errors["sd"] > found.params["sd"] / 2


@pytest.mark.slow
def test_many_series_are_tested_when_their_errors_are_asked_for():
    @ssm.model
    def model():
        a = ssm.param("a", dist.Normal(0, 1), per_unit=True)

        @ssm.observation
        def observation():
            limit = ssm.covariate("limit")
            ssm.observe("y", dist.Normal(limit * jnp.tanh(a / limit), 1))

    data = {"y": np.zeros(31), "limit": np.where(np.arange(31) == 7, 1.2, 50), "unit": np.arange(31)}
    found = ssm.maximize(model, data, start={"a": 0.3}, unit="unit")
    assert not found.warnings and not found.unit(6).warnings and "may mislead" in found.unit(7).warnings[0]
    with pytest.warns(ssm.InferenceWarning, match="In unit 7: The standard error of 'a' may mislead") as caught:
        np.testing.assert_allclose(found.standard_errors["a"], 1, rtol=1e-3)
    assert len(caught) == 1
