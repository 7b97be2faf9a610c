import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from examples.theses.murphy.b_integrators import ERRORS, errors
from ssmppl import dist, filters
from ssmppl.integrators import Diffrax, Euler, Langevin


@pytest.mark.parametrize("scheme", [pytest.param(s, marks=[] if s == "full" else pytest.mark.slow) for s in ERRORS])
def test_the_schemes_have_their_known_errors(scheme):
    integrator, exact, _ = ERRORS[scheme]
    np.testing.assert_allclose(errors(integrator), exact, atol=1e-4)


@pytest.mark.slow
def test_langevin_has_the_corrected_covariance_for_a_coupled_nonlinear_force():
    def force(x):
        return jnp.array([-jnp.sin(x[0]) + 0.5 * x[1], -x[0] * x[1]])

    @ssm.model
    def model():
        ssm.initial(lambda: {"x": x, "v": v})
        drift = lambda s: {"x": s["v"], "v": force(s["x"])}  # noqa: E731
        ssm.transition(lambda s: ssm.sde("s", s, drift, {"v": loadings}, integrator=Langevin()))
        ssm.observation(lambda s: ssm.observe("y", dist.Normal(jnp.append(s["x"], s["v"]), 0.01)))

    x, v, h, loadings = np.array([0.7, -0.4]), np.array([0.3, 1.1]), 0.5, np.array([[1.0, 0.0], [0.6, 0.4]])
    f, jacobian = np.array([-np.sin(0.7) - 0.2, 0.28]), np.array([[-np.cos(0.7), 0.5], [0.4, -0.7]])
    s = loadings @ loadings.T
    xv = h**2 * s / 2 + h**4 * s @ jacobian.T / 8
    vv = h * s + h**3 * (jacobian @ s + s @ jacobian.T) / 6 + h**5 * jacobian @ s @ jacobian.T / 20
    mean = np.append(x + h * v + h * h * f / 2, v + h * f + h * h * jacobian @ v / 2)
    exact = dist.MultivariateNormal(mean, np.block([[h**3 * s / 3, xv], [xv.T, vv]]) + 1e-4 * np.eye(4))
    data = {"t": [0, h], "y": [np.full(4, np.nan), mean + 0.1]}
    found = ssm.filter(model, data, None, filters.ExtendedKalman(), time="t").log_likelihood
    with jax.enable_x64(True):
        assert found == pytest.approx(float(exact.log_prob(mean + 0.1)), abs=1e-5)


def test_euler_steps_from_the_left_with_noise_and_jumps_that_depend_on_the_state():
    @ssm.model
    def model():
        ssm.initial(lambda: 1.0)

        @ssm.transition(substeps=4)
        def transition(x):
            drops = ssm.Jumps("drops", lambda x: -x * ssm.sample("share", dist.Beta(1, 3)), rate=0.8, capacity=7)
            return ssm.sde("x", x, lambda x: ssm.time() * x, lambda x: 0.3 * x, jumps=drops, integrator=Euler())

        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    result = ssm.filter(model, {"y": [np.nan] * 2}, None, filters.Bootstrap(100_000))
    growth = 1 + np.arange(4) / 16
    mean, square = np.prod(growth) * np.exp(-0.8 / 4), np.prod(growth**2 + 0.09 / 4) * np.exp(-0.8 * (1 - 0.6))
    error = np.sqrt((square - mean**2) / 1e5)
    assert result.mean["x"][1] == pytest.approx(mean, abs=4 * error)
    assert result.variance["x"][1] == pytest.approx(square - mean**2, rel=0.03)


@ssm.model
def logistic(max_steps):
    rate = ssm.param("rate", dist.LogNormal(0, 1))
    ssm.initial(lambda: 0.1)
    solver = Diffrax(max_steps=max_steps)
    ssm.transition(lambda x: ssm.sde("x", x, lambda x: rate * ssm.time() * x * (1 - x), integrator=solver))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.1)))


GROWTH = {"t": np.array([0.0, 0.5, 2.0, 2.2, 6.0]), "y": np.array([0.1, 0.2, 0.5, 0.6, 1.0])}


def logistic_log_likelihood(rate):
    x = 1 / (1 + 9 * jnp.exp(-rate * GROWTH["t"] ** 2 / 2))
    return dist.Normal(x, 0.1).log_prob(GROWTH["y"]).sum()


@pytest.mark.slow
def test_diffrax_solves_an_ordinary_equation_or_says_that_it_could_not():
    result = ssm.filter(logistic(64), GROWTH, {"rate": 0.8}, time="t")
    with jax.enable_x64(True):
        assert result.log_likelihood == pytest.approx(float(logistic_log_likelihood(0.8)), abs=1e-5)
    with pytest.warns(ssm.InferenceWarning, match="solver of 'x' did not finish.*raise max_steps"):
        assert ssm.filter(logistic(64), GROWTH, {"rate": 1e4}, time="t").log_likelihood == -np.inf


@pytest.mark.slow
def test_diffrax_gives_the_score(x64):
    score = ssm.compile(logistic(64), GROWTH, time="t").score({"rate": 0.8}, jax.random.key(0))
    assert score["rate"] == pytest.approx(float(jax.grad(logistic_log_likelihood)(0.8)), rel=1e-4)
