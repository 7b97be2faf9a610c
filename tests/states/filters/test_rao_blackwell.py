"""The Rao-Blackwellised filter against enumeration, quadrature and the Kalman filter."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import ssmppl as ssm
from ssmppl import InferenceWarning, MethodError, dist, filters
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.plan.problem import Problem
from tests.support import linear, switching
from tests.support.checks import assert_mean, assert_unbiased, estimates
from tests.support.models import built
from tests.support.passes import assert_streams, differences, last_states, repeated, scores

pytestmark = pytest.mark.usefixtures("x64")


def nodes(dimensions, order):
    """Gauss-Hermite points for standard normals, and their log weights."""
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=dimensions)))
    return points[index], np.log(weights / weights.sum())[index].sum(1)


def test_switching_is_unbiased_with_few_particles():
    found = estimates(switching.model, switching.DATA, switching.PARAMS, filters.RaoBlackwell(8), runs=1500)
    assert_unbiased(found, switching.exact(switching.PARAMS)[0])


@pytest.mark.slow
def test_switching_moments_and_derived_quantities():
    arguments = (switching.model, switching.DATA, switching.PARAMS, filters.RaoBlackwell(2048))
    _, mean, variance = repeated(*arguments, runs=40)
    exact = switching.exact(switching.PARAMS)[1]
    for name in ("s", "x", "square"):
        assert_mean(mean[name], exact[name], resolves=0.03)
    assert_mean(variance["x"], exact["spread"], resolves=0.02)


@pytest.mark.slow
def test_switching_score():
    found = scores(switching.model, switching.DATA, switching.PARAMS, filters.RaoBlackwell(2048), 30)
    assert_mean(found, differences(lambda params: switching.exact(params)[0], switching.PARAMS), resolves=0.2)


@pytest.mark.slow
def test_on_a_linear_model_it_is_the_kalman_filter():
    arguments, exact = (
        (linear.model, linear.data(), linear.PARAMS, filters.RaoBlackwell(2)),
        linear.exact(linear.PARAMS, linear.data()),
    )
    np.testing.assert_allclose(ssm.filter(*arguments).log_likelihood, exact[0], rtol=1e-10)
    states = last_states(*arguments, assert_streams(*arguments))["x"]
    assert_mean(states, exact[1][-1], resolves=0.1)
    assert_mean((states - exact[1][-1]) ** 2, np.diag(exact[2])[-2:], resolves=0.1)


LEVELS = np.array([0.3, 1.9, np.nan, -0.8])


@ssm.model
def restless_level(spelling):
    """A level whose steps have stochastic volatility."""

    @ssm.initial
    def initial():
        level = ssm.sample("level", dist.Diffuse() if spelling == "diffuse" else dist.Normal(0, 2))
        return {"level": level, "h": 0.2} if spelling in ("dict", "diffuse") else jnp.array([level, 0.2])

    @ssm.transition
    def transition(x):
        if spelling == "vector":
            return ssm.sample("x", dist.Normal(x * np.array([1, 0.8]), jnp.array([jnp.exp(x[1] / 2), 0.6])))
        if spelling == "covariance":
            variances = jnp.array([jnp.exp(x[1]), 0.36])
            return ssm.sample("x", dist.MultivariateNormal(x * np.array([1, 0.8]), jnp.diag(variances)))
        level = x["level"] + jnp.exp(x["h"] / 2) * ssm.sample("e", dist.Normal(0, 1))
        return {"level": level, "h": ssm.sample("h", dist.Normal(0.8 * x["h"], 0.6))}

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(x["level"] if isinstance(x, dict) else x[0], 0.4))


def restless_likelihood(start):
    normals, logs = nodes(2, 40)
    h, mean, variance = 0.2, 0.0, start
    for row, y in enumerate(LEVELS):
        if row:
            variance = variance + np.exp(h)
            h = 0.8 * h + 0.6 * normals[:, min(row - 1, 1)]
        if not np.isnan(y):
            logs = logs + norm.logpdf(y, mean, np.sqrt(variance + 0.16))
            mean, variance = mean + variance / (variance + 0.16) * (y - mean), variance * 0.16 / (variance + 0.16)
    return logsumexp(logs)


@pytest.mark.parametrize(
    "spelling", ["vector", *(pytest.param(name, marks=pytest.mark.slow) for name in ("dict", "covariance", "diffuse"))]
)
@pytest.mark.slow
def test_a_level_with_stochastic_volatility(spelling):
    model, data = restless_level(spelling), {"y": LEVELS}
    assert len(partition(Problem.of(model, data, None).graph).state) == 1
    exact = restless_likelihood(1e12) + np.log(2e12 * np.pi) / 2 if spelling == "diffuse" else restless_likelihood(4.0)
    assert_unbiased(estimates(model, data, {}, filters.RaoBlackwell(8)), exact, resolves=0.04)


SIGNAL = np.array([np.nan, 0.9, -0.4])


@ssm.model
def learned_dynamics():
    """Static weights feed a nonlinear state, so each draw of the state is evidence about them."""
    sigma = ssm.param("sigma", dist.HalfNormal(1))

    @ssm.initial
    def initial():
        return {"w": ssm.sample("w", dist.Normal(np.array([0.5, -0.2]), 0.4)), "z": 1.0}

    @ssm.transition
    def transition(x):
        drift = ssm.derived("drift", x["w"] @ jnp.array([jnp.sin(x["z"]), 1.0]))
        return {"w": x["w"], "z": ssm.sample("z", dist.Normal(drift, sigma))}

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(x["z"], 0.7))


def learned_exactly(params):
    normals, logs = nodes(4, 20)
    w, z = np.array([0.5, -0.2]) + 0.4 * normals[:, :2], 1.0
    for row in (1, 2):
        drift = w[:, 0] * np.sin(z) + w[:, 1]
        z = drift + params["sigma"] * normals[:, 1 + row]
        logs = logs + norm.logpdf(SIGNAL[row], z, 0.7)
    weights = np.exp(logs - logsumexp(logs))
    return (
        logsumexp(logs),
        {"w": weights @ w, "z": weights @ z, "drift": weights @ drift},
        weights @ (w - weights @ w) ** 2,
    )


@pytest.mark.slow
def test_static_weights_feeding_a_nonlinear_state():
    arguments = (learned_dynamics, {"y": SIGNAL}, {"sigma": 0.5})
    part = partition(Problem.of(*arguments[:2], None).graph)
    # With the noise of z drawn, two rows would fix the weights exactly.
    assert (part.state, part.pinned, part.noise["transition"]) == ((0, 1), (2,), (0,))
    log_likelihood, means, exact_variance = learned_exactly(arguments[2])
    found, mean, variance = repeated(*arguments, filters.RaoBlackwell(1024), runs=60)
    assert_unbiased(found, log_likelihood, resolves=0.02)
    for name, exact in means.items():
        assert_mean(mean[name], exact, resolves=0.02)
    assert_mean(variance["w"], exact_variance, resolves=0.01)
    exact = differences(lambda params: learned_exactly(params)[0], arguments[2])
    assert_mean(scores(*arguments, filters.RaoBlackwell(1024), 30), exact, resolves=0.06)


@pytest.mark.slow
def test_a_derived_quantity_is_unknown_while_the_state_is_diffuse():
    model = built(
        lambda: ssm.sample("x", dist.Diffuse()),
        observation=lambda x: ssm.observe("y", dist.Normal(ssm.derived("double", 2 * x), 1.0)),
    )
    result = ssm.filter(model, {"y": np.array([np.nan, 3.0])}, {}, filters.RaoBlackwell(400))
    assert np.isnan(result.mean["double"][0]) and abs(result.mean["double"][1] - 3) < 4 / np.sqrt(400)


def test_the_score_warns_of_a_threshold_on_a_gaussian_draw():
    @ssm.model
    def model():
        centre = ssm.param("centre", dist.Normal(0, 1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x + (ssm.sample("h", dist.Normal(centre, 1)) > 0), 1)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    compiled = ssm.compile(model, {"y": LEVELS}, filters.RaoBlackwell())
    with pytest.warns(InferenceWarning, match="'centre' moves the point where a comparison.*jump"):
        jax.eval_shape(lambda: compiled.score({"centre": 0.0}, 0))


@pytest.mark.slow
def test_outliers_drawn_in_the_observation_block():
    y = np.array([0.2, 4.0, np.nan, -0.5])
    model = built(
        observation=lambda x: ssm.observe("y", dist.Normal(x, 0.5 + 2 * ssm.sample("wild", dist.Bernoulli(0.2))))
    )
    walk = np.minimum.outer(np.arange(4), np.arange(4)) + 1.0
    logs = [
        linear.condition(np.zeros(4), walk + np.diag(0.5 + 2 * wild) ** 2, y)[0]
        + np.log(np.where(wild, 0.2, 0.8)).sum()
        for wild in np.array(list(itertools.product(range(2), repeat=4)))
    ]
    assert_unbiased(estimates(model, {"y": y}, {}, filters.RaoBlackwell(16), runs=1500), logsumexp(logs), resolves=0.1)


@pytest.mark.parametrize(
    ("start", "seen", "reason"),
    [
        (dist.Normal(jnp.zeros(2), 1), lambda x: dist.Delta(x), "without noise"),
        (dist.Diffuse(2), lambda x: dist.Normal(x, 1), "infinite variance"),
        (dist.Normal(jnp.zeros(2), 1), lambda x: dist.Normal(jnp.tanh(x), 1), "no part of the state"),
    ],
)
def test_refusals(start, seen, reason):
    model = built(
        lambda: ssm.sample("x", start),
        lambda x: ssm.sample("x", dist.Normal(x.at[1].set(jnp.sin(x[1])), 1)),
        lambda x: ssm.observe("y", seen(x)),
    )
    with pytest.raises(MethodError, match=reason):
        ssm.filter(model, {"y": np.zeros((3, 2))}, {}, filters.RaoBlackwell())
