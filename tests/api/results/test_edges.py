"""Where an edge of the floating-point numbers cannot stand for the values beyond it, the result names the site."""

import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, samplers


@ssm.model
def drawn(offset):
    ssm.initial(lambda: jnp.ones(()))
    ssm.transition(lambda x: ssm.sample("size", dist.Gamma(0.001, 1.0)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(jnp.log(x + offset), 300.0)))


DATA = {"y": np.array([0.0, -900.0, -100.0])}


def test_a_filter_warns_if_the_logarithm_of_a_draw_at_the_floor_matters():
    with pytest.warns(ssm.InferenceWarning, match="'size' .Gamma.* too extreme"):
        ssm.filter(drawn(0.0), DATA, {}, filters.Bootstrap())


@pytest.mark.slow
def test_it_is_silent_if_that_does_not():
    assert not ssm.filter(drawn(1.0), DATA, {}, filters.Bootstrap()).warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "mean", "message"),
    [
        (lambda: dist.Gamma(0.001, 1.0), jnp.log, "too extreme"),
        (lambda: dist.Beta(1.0, 0.01), lambda p: 10 * jnp.log1p(-p), "too extreme"),
        (lambda: dist.Dagum(0.002, 1.0, 1.0), jnp.tanh, "may be cut off"),
    ],
)
def test_a_fit_warns(prior, mean, message):
    @ssm.model
    def model():
        size = ssm.param("size", prior())
        ssm.observation(lambda: ssm.observe("y", dist.Normal(mean(size), 300.0)))

    with pytest.warns(ssm.InferenceWarning, match=f"'size' .*{message}"):
        ssm.fit(model, {"y": [-900.0]}, samplers.SMC(), chains=2)
