"""The Kalman filter in blocks of rows and in parallel, against dense Gaussian calculations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.lowering.gaussian import GaussianStep
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.kalman_blocks import block_length
from ssmppl._src.states.filters.kalman_parallel import all_at_once
from tests.states.smoothers import cases
from tests.support import linear
from tests.support.checks import assert_mean

ROWS, PARALLEL = 61, filters.Kalman(parallel=True)
MOVES, READS = np.array([[1.0, 0.4, 0], [-0.2, 0.5, 0.3], [0.1, 0, -0.6]]), np.array([[1.0, 0.5, 0], [0, -0.7, 0.2]])
NOISE = np.array([[0.5, 0], [0.2, 0.3], [0, 0]])


@ssm.model
def steady():
    a, s, start = (ssm.param(name, dist.HalfNormal(1)) for name in ("a", "s", "start"))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(jnp.arange(3.0), start)))

    @ssm.transition
    def transition(x):
        shocks = ssm.sample("e", dist.Normal(jnp.zeros(2), jnp.sqrt(ssm.dt())))
        return a * jnp.dot(MOVES, x) + ssm.covariate("u") + jnp.dot(NOISE, shocks)

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(jnp.dot(READS, x) - ssm.covariate("u"), s))
        ssm.observe("n", dist.Poisson(1 + s))


def steady_data(uneven):
    generator = np.random.default_rng(0)
    y, times = generator.normal(size=(ROWS, 2)), np.arange(ROWS) + uneven * (np.arange(ROWS) > 30)
    y[[0, 13, 14, -1]] = y[20, 0] = y[40:55, 1] = np.nan
    return {"y": y, "u": generator.normal(size=ROWS), "n": np.zeros(ROWS), "t": times}


def textbook(params, data):
    """The covariance form, one observation at a time, in extended precision."""
    a, s, start = (np.longdouble(params[name]) for name in ("a", "s", "start"))
    mean, covariance, total = np.arange(3.0), start**2 * np.eye(3), -ROWS * (1 + s)
    for t, (y, u) in enumerate(zip(data["y"], data["u"], strict=True)):
        if t:
            gap = data["t"][t] - data["t"][t - 1]
            mean, covariance = a * MOVES @ mean + u, a * a * MOVES @ covariance @ MOVES.T + gap * NOISE @ NOISE.T
        for reads, value in zip(READS[~np.isnan(y)], y[~np.isnan(y)], strict=True):
            error, variance = value + u - reads @ mean, reads @ covariance @ reads + s * s
            total, gain = (
                total - (error**2 / variance + np.log(2 * np.pi * variance)) / 2,
                covariance @ reads / variance,
            )
            mean, covariance = mean + gain * error, covariance - variance * np.outer(gain, gain)
        covariance = (covariance + covariance.T) / 2
    return total


def system_and_rows(model, data, params, time=None):
    problem = Problem.of(model, data, time)
    return System.at(problem.graph, problem.checked(params, "params")), jax.device_put(problem.rows)


@pytest.mark.parametrize("uneven", [0.0, 1.5])
@pytest.mark.slow
def test_blocks_give_the_likelihood_and_its_gradient(uneven, x64):
    data, usual = steady_data(uneven), {"a": 0.9, "s": 0.6, "start": 1.0}
    assert block_length(*system_and_rows(steady, data, usual, "t")) == 12
    compiled = ssm.compile(steady, data, time="t")
    # A vague start and explosive dynamics would each cost a block many digits.
    for params in (usual, usual | {"start": 1e4}, usual | {"a": 1.8}, usual | {"s": 0.0}):
        assert compiled.log_likelihood(params) == pytest.approx(float(textbook(params, data)), rel=1e-9)
        score = compiled.score(params)
        for name in ("a", "s"):
            up, down = (textbook(params | {name: params[name] + h}, data) for h in (1e-5, -1e-5))
            assert score[name] == pytest.approx(float(up - down) / 2e-5, rel=1e-5, abs=1e-4)
    assert compiled.log_likelihood(usual | {"s": -0.1}) == -np.inf


def test_a_matrix_that_varies_is_never_taken_in_blocks(x64):
    assert block_length(*system_and_rows(linear.model, linear.data(ROWS), linear.PARAMS)) is None


@pytest.mark.slow
def test_parallel_filter_and_smoother_equal_the_dense_calculation(x64):
    data = linear.data(8)
    system, rows = system_and_rows(linear.model, data, linear.PARAMS)

    def trusted(system, rows):
        def step(before, row):
            return GaussianStep(system, partition(system.graph), row)(before)[:2]

        return all_at_once(system, step(None, rows.take(0))[0], rows.take(slice(1, None)), step)[1:]

    increments, used = jax.jit(trusted)(system, rows)
    exact, mean, covariance = linear.exact(linear.PARAMS, data)
    assert used and increments.sum() == pytest.approx(exact, abs=1e-10)
    result = ssm.smooth(linear.model, data, linear.PARAMS, PARALLEL, paths=20_000)
    np.testing.assert_allclose(result.mean["x"], mean, atol=1e-9)
    np.testing.assert_allclose(result.variance["x"].ravel(), np.diag(covariance), atol=1e-9)
    centred = (result.paths["x"] - mean).reshape(20_000, -1)
    assert_mean(centred[:, :, None] * centred[:, None], covariance, 4.5, resolves=0.06)


@pytest.mark.slow
def test_parallel_gradient_singular_noise_and_the_fallback(x64):
    data = steady_data(1.5)
    compiled = ssm.compile(steady, data, PARALLEL, time="t")
    for params in ({"a": 0.9, "s": 0.6, "start": 1e3}, {"a": 0.9, "s": 0.0, "start": 1.0}):
        found = ssm.filter(steady, data, params, PARALLEL, time="t") if params["s"] else None
        assert found is None or found.log_likelihood == pytest.approx(float(textbook(params, data)), rel=1e-9)
        up, down = (textbook(params | {"a": 0.9 + h}, data) for h in (1e-5, -1e-5))
        assert compiled.score(params)["a"] == pytest.approx(float(up - down) / 2e-5, rel=1e-5)
    case = cases.pair("singular")
    result = ssm.smooth(case.model, case.data, case.params, PARALLEL)
    for name in case.mean:
        np.testing.assert_allclose(result.mean[name], case.mean[name], atol=1e-8)


def test_parallel_refuses_a_diffuse_start():
    @ssm.model
    def level():
        ssm.initial(lambda: ssm.sample("x", dist.Diffuse()))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 1)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    with pytest.raises(ssm.MethodError, match="is diffuse"):
        ssm.filter(level, {"y": [1.0, 2.0]}, method=PARALLEL)
