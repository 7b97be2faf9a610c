import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import ssmppl as ssm
from ssmppl import dist, filters
from tests.support.linear import condition

MATRIX, LOADINGS = np.array([[-0.4, 1.0], [-0.3, -0.9]]), np.array([[0.5, 0.0, 0.1], [0.2, 0.6, 0.0]])
STATIONARY = solve_continuous_lyapunov(MATRIX, -LOADINGS @ LOADINGS.T)
TIMES = np.array([0.0, 0.3, 0.301, 2.0, 2.5, 900.0, 901.0])
DATA = {"t": TIMES, "y": np.array([1.2, 0.7, 0.9, np.nan, 2.1, 0.4, 1.0])}


@ssm.model
def stationary():
    level = ssm.param("level", dist.Normal(0, 1))

    @ssm.initial
    def initial():
        x = ssm.sample("x", dist.MultivariateNormal(jnp.array([level, 0.0]), STATIONARY))
        return {"a": x[0], "b": x[1]}

    @ssm.transition
    def transition(x):
        def drift(x):
            return dict(zip("ab", MATRIX @ jnp.array([x["a"] - level, x["b"]]), strict=True))

        return ssm.sde("x", x, drift, {"a": LOADINGS[0], "b": LOADINGS[1]})

    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x["a"], 0.3)))


def kernel(times):
    return np.array([[(expm(MATRIX * abs(s - t)) @ STATIONARY)[0, 0] for s in times] for t in times])


def test_a_linear_equation_goes_to_kalman_and_equals_its_gaussian_process():
    result, seen = ssm.filter(stationary, DATA, {"level": 0.8}, time="t"), ~np.isnan(DATA["y"])
    exact = multivariate_normal(np.full(6, 0.8), kernel(TIMES[seen]) + 0.09 * np.eye(6)).logpdf(DATA["y"][seen])
    assert result.method == filters.Kalman()
    assert result.log_likelihood == pytest.approx(exact, abs=1e-10)


@pytest.mark.slow
def test_states_at_any_time_equal_the_gaussian_process():
    wanted = np.array([0.1, 0.3, 1.7, 450.0, 903.0])
    result = ssm.smooth(stationary, DATA, {"level": 0.8}, time="t", at=wanted, paths=0)
    covariance = kernel(np.concatenate([wanted, TIMES])) + np.diag([0.0] * 5 + [0.09] * 7)
    _, mean, covariance = condition(np.full(12, 0.8), covariance, np.concatenate([np.full(5, np.nan), DATA["y"]]))
    np.testing.assert_array_equal(result.index, wanted)
    np.testing.assert_allclose(result.mean["a"], mean[:5], atol=1e-10)
    np.testing.assert_allclose(result.variance["a"], np.diag(covariance)[:5], atol=1e-10)


def with_step(step, start=1.0):
    @ssm.model
    def model():
        ssm.initial(lambda: start)
        ssm.transition(step)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(0, 1)))

    return model


def renewal():
    return ssm.Jumps("j", NORMAL, wait=dist.Weibull(1.0, 5.0), age="v", on="x")


PAIR, NORMAL, EULER = {"x": 0.0, "v": 0.0}, dist.Normal(0, 1), ssm.integrators.Euler()
MISTAKES = {
    "drift is not linear.*test_linear.py": (lambda x: ssm.sde("x", x, lambda x: -(x**3), 1.0), 1.0),
    "drift changes with ssm.time": (lambda x: ssm.sde("x", x, lambda x: ssm.time() - x, 1.0), 1.0),
    "diffusion depends on the state": (lambda x: ssm.sde("x", x, None, lambda x: x), 1.0),
    "diffusion is computed from the state": (lambda x: ssm.sde("x", x, None, 0.1 * x), 1.0),
    "diffusion is computed from .* ssm.time": (lambda x: ssm.sde("x", x, None, jnp.exp(-ssm.time())), 1.0),
    "size of 'j' is computed from": (lambda x: ssm.sde("x", x, jumps=ssm.Jumps("j", dist.Normal(0, x), rate=1.0)), 1.0),
    "drift reads the age": (lambda x: ssm.sde("x", x, lambda x: {"x": x["v"]}, jumps=renewal()), PAIR),
    "size of 'j' depends on the state": (
        lambda x: ssm.sde("x", x, jumps=ssm.Jumps("j", lambda x: ssm.sample("s", dist.Normal(0, x)), rate=1.0)),
        1.0,
    ),
    "must be a function": (lambda x: ssm.sde("x", x, -x), 1.0),
    "cannot draw": (lambda x: ssm.sde("x", x, lambda x: ssm.sample("e", NORMAL), integrator=EULER), 1.0),
    "no part 'w'": (lambda x: ssm.sde("x", x, None, {"w": 1.0}), PAIR),
    "a dict with some of the keys": (lambda x: ssm.sde("x", x, None, 1.0), PAIR),
    r"diffusion of 'x' has shape \(2,\)": (lambda x: ssm.sde("x", x, None, jnp.ones(2)), np.zeros(3)),
    r"jump of 'j' has shape \(\)": (lambda x: ssm.sde("x", x, jumps=ssm.Jumps("j", NORMAL, rate=1.0)), np.zeros(3)),
    "either rate=": (lambda x: ssm.sde("x", x, jumps=ssm.Jumps("j", NORMAL)), 1.0),
    "must be positive": (lambda x: ssm.sde("x", x, jumps=ssm.Jumps("j", NORMAL, wait=NORMAL, age="x")), 1.0),
    "drift of 'x' must be 'v'": (
        lambda x: ssm.sde("x", x, lambda x: {"x": x["x"], "v": 0}, integrator=ssm.integrators.Langevin()),
        PAIR,
    ),
    "no diffusion or jumps": (lambda x: ssm.sde("x", x, None, 1.0, integrator=ssm.integrators.Diffrax()), 1.0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.simulate(with_step(*MISTAKES[message]), 3)


def test_an_age_that_no_wait_can_reach_is_reported():
    with pytest.raises((ssm.DataError, ssm.ModelError), match="'j"):
        ssm.simulate(with_step(lambda x: ssm.sde("x", x, jumps=renewal()), {"x": 0.0, "v": 2.2}), 3)


@pytest.mark.slow
def test_a_forecast_at_dates_equals_the_smoother_there():
    days = lambda times: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(times, "D")  # noqa: E731
    result = ssm.filter(stationary, DATA | {"t": days(TIMES)}, {"level": 0.8}, time="t")
    forecast = result.forecast(at=["2022-06-20 12:00", "2022-06-22 00:00"], draws=8)
    covariance = kernel(np.append([901.5, 903.0], TIMES)) + np.diag([0.0] * 2 + [0.09] * 7)
    _, mean, _ = condition(np.full(9, 0.8), covariance, np.append([np.nan] * 2, DATA["y"]))
    assert forecast.index.equals(days([901.5, 903.0]))
    np.testing.assert_allclose(forecast.mean["a"], mean[:2], atol=1e-9)


@pytest.mark.parametrize(
    ("step", "at", "message"),
    [
        (lambda x: ssm.sample("x", dist.Normal(x, 1)), [0.5], "does not read ssm.dt"),
        (lambda x: ssm.sde("x", x, None, 1.0) + ssm.sample("e", NORMAL), [0.5], "'x' changes in a step of no length"),
        (lambda x: ssm.sde("x", x, None, 1.0), ["2020-01-01"], "at must hold numbers"),
        (lambda x: ssm.sde("x", x, None, 1.0), [0.7, 0.5], "not sorted"),
    ],
)
def test_times_that_would_change_the_model_are_refused(step, at, message):
    with pytest.raises((ssm.MethodError, ssm.DataError), match=message):
        ssm.smooth(with_step(step), {"y": [0.0, 1.0]}, at=at)


@pytest.mark.parametrize("start", [1.0, 5e8])
def test_an_impulse_at_any_row_is_not_repeated_between_rows(start):
    dosed = with_step(lambda x: ssm.sde("x", x, None, 1.0) + ssm.covariate("dose"), start)
    with pytest.raises(ssm.MethodError, match="step of no length"):
        ssm.smooth(dosed, {"y": [0.0, 1.0, 2.0], "dose": [0, 10, 0]}, at=[0.5])
