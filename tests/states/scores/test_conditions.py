"""A method that follows a gradient is refused where that is wrong, and a default uses another method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import ssmppl as ssm
from ssmppl import dist, estimators, filters, online, scores
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.plan.derivatives import derivatives
from ssmppl._src.plan.problem import Problem

TRUE = {"width": 2.0}


@ssm.model
def jitter():
    width = ssm.param("width", dist.Uniform(0.5, 5.0))
    ssm.initial(lambda: ssm.sample("x", dist.Uniform(0, width)))
    ssm.transition(lambda x: ssm.sample("x", dist.Uniform(0, width)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.5)))


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    return {"y": rng.uniform(0, 2, 200) + 0.5 * rng.normal(size=200)}


@pytest.mark.parametrize(
    ("call", "method", "fitting"),
    [
        (ssm.learn, online.RecursiveML(), "online.APE"),
        (ssm.learn, online.OnlineEM(), "online.APE"),
        (ssm.maximize, estimators.Newton(), "estimators.IF2"),
        (ssm.maximize, estimators.Gradient(), "estimators.IF2"),
    ],
)
def test_a_refusal_names_the_parameter_the_site_and_what_fits(data, call, method, fitting):
    with pytest.raises(ssm.MethodError, match=f"'width' moves the support of 'x'.*these fit:.*{fitting}"):
        call(jitter, data, method)


def test_a_method_that_does_not_ask_is_refused_too(x64, data):
    target = Problem.of(jitter, data, None).target({}, filters.Bootstrap(8))
    with pytest.raises(ssm.MethodError, match="'width' moves the support"):
        derivatives(target, jnp.zeros(1), stream_of(0), scores.Kernel(), False)


@pytest.mark.slow
def test_the_default_learner_finds_the_posterior(data):
    widths, y = np.linspace(0.5, 5, 901), data["y"][:, None]
    log_likelihoods = np.log((norm.cdf(y / 0.5) - norm.cdf((y - widths) / 0.5)) / widths).sum(0)
    weights = np.exp(log_likelihoods - log_likelihoods.max()) / np.exp(log_likelihoods - log_likelihoods.max()).sum()
    mean = weights @ widths
    with pytest.warns(ssm.InferenceWarning, match="start is not used"):
        found = ssm.learn(jitter, data, start=TRUE).params["width"]
    assert abs(found - mean) < np.sqrt(weights @ (widths - mean) ** 2)


def test_what_looks_like_a_guard_is_reported_and_not_refused(data):
    @ssm.model
    def guarded():
        shift = ssm.param("shift", dist.Normal())
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: jnp.where((u := ssm.previous("y") - shift) > 0, u + 1, 0.0))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    with pytest.warns(ssm.InferenceWarning, match="may miss part of the gradient: 'shift'"):
        ssm.learn(guarded, {"y": data["y"][:5]}, online.RecursiveML())


def test_a_compiled_exact_likelihood_warns_whenever_its_threshold_is_differentiated(x64, data):
    @ssm.model
    def regimes():
        edge, level = ssm.param("edge", dist.Normal()), ssm.param("level", dist.Normal())
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(level * (ssm.previous("y") > edge), 1)))

    compiled, params, y = ssm.compile(regimes, data), {"edge": 0.5, "level": 0.0}, data["y"]
    slope = jax.grad(lambda level: compiled.log_likelihood(params | {"level": level}))(0.0)
    assert slope == pytest.approx(y[1:] @ (y[:-1] > 0.5))
    for call in (compiled.score, compiled.score, jax.grad(compiled.log_likelihood)):
        with pytest.warns(ssm.InferenceWarning, match="'edge' moves"):
            call(params)
