import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.core.numerics.lanes import convex_part
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.problem import Problem
from tests.support import grid, linear
from tests.support.checks import assert_mean, assert_unbiased, estimates
from tests.support.models import built, volatility

COUNTS = np.array([9, 14, np.nan, 30, 22, 41, 35, np.nan, 12, 20])
WEIGHTS, PARAMS = np.array([0.5, 0.3, 0.2]), {"rate": 0.6, "sd": 0.3}


@ssm.model
def delayed():
    """Nonlinear in its state and its noise, with a delay line, a deterministic part and noise in the observation."""
    rate, sd = ssm.param("rate", dist.Normal(0, 1)), ssm.param("sd", dist.HalfNormal(1))

    @ssm.initial
    def initial():
        return {"past": ssm.sample("size", dist.LogNormal(2, sd)) * jnp.ones(3), "effort": 1.0}

    @ssm.transition
    def transition(x):
        parents = WEIGHTS @ x["past"]
        new = ssm.sample("size", dist.LogNormal(jnp.log(parents) + rate * (1 - parents / 30), sd))
        return {"past": jnp.concatenate([new[None], x["past"][:-1]]), "effort": 0.9 * x["effort"] + 0.2 * rate}

    @ssm.observation
    def observation(x):
        luck = ssm.sample("luck", dist.Normal(0, sd / 2))
        ssm.observe("y", dist.Poisson(x["effort"] * x["past"][:2].mean() * jnp.exp(luck)))


def _by_hand(noise, rate, sd):
    """The same model's sizes, and minus its log density in the noise."""
    past, effort, sizes, total = jnp.exp(2 + sd * noise[0]) * jnp.ones(3), 1.0, [], noise @ noise / 2
    for t, y in enumerate(COUNTS):
        if t:
            parents = WEIGHTS @ past
            past = jnp.append(parents * jnp.exp(rate * (1 - parents / 30) + sd * noise[2 * t]), past[:2])
            effort = 0.9 * effort + 0.2 * rate
        mean = effort * past[:2].mean() * jnp.exp(sd / 2 * noise[2 * t + 1])
        total, sizes = total - (0 if np.isnan(y) else stats.poisson.logpmf(y, mean)), [*sizes, past[0]]
    return total, jnp.array(sizes)


@jax.jit
def _dense_terms(noise, rate, sd):
    def loss(noise):
        return _by_hand(noise, rate, sd)[0]

    return *_by_hand(noise, rate, sd), jax.grad(loss)(noise), jax.hessian(loss)(noise)


def dense_laplace(theta):
    """The log-likelihood and the modal sizes, from the whole Hessian."""

    def part(k):
        return lambda noise: np.array(_dense_terms(noise, *theta)[k])

    noise = optimize.minimize(part(0), np.zeros(2 * len(COUNTS)), jac=part(2), hess=part(3), method="trust-exact").x
    for _ in range(3):
        noise = noise - np.linalg.solve(part(3)(noise), part(2)(noise))
    return -part(0)(noise) - np.linalg.slogdet(part(3)(noise))[1] / 2, part(1)(noise)


def _differences(function, at, step):
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))])


def _dense_gradient(theta):
    return _differences(lambda at: dense_laplace(at)[0], theta, 1e-4)


@pytest.mark.slow
def test_the_value_and_gradient_are_those_of_the_dense_approximation(x64):
    theta, compiled = np.array(list(PARAMS.values())), ssm.compile(delayed, {"y": COUNTS}, filters.Laplace())
    value, gradient = jax.jit(jax.value_and_grad(compiled.log_likelihood))(PARAMS)
    assert value == pytest.approx(dense_laplace(theta)[0], abs=1e-8)
    np.testing.assert_allclose([gradient[name] for name in PARAMS], _dense_gradient(theta), rtol=1e-5)


@pytest.mark.slow
def test_second_derivatives_and_the_modal_path(x64):
    theta, problem = np.array(list(PARAMS.values())), Problem.of(delayed, {"y": COUNTS}, None)

    def function(theta):
        system = System.at(problem.graph, dict(zip(PARAMS, theta, strict=True)))
        return filters.Laplace().log_likelihood(system, problem.rows, None)

    np.testing.assert_allclose(
        jax.jit(jax.hessian(function))(theta), _differences(_dense_gradient, theta, 3e-4), rtol=2e-4
    )
    smoothed = ssm.smooth(delayed, {"y": COUNTS}, PARAMS, filters.Laplace())
    np.testing.assert_allclose(smoothed.mean["past"][:, 0], dense_laplace(theta)[1], rtol=1e-7)
    assert "approximate" in str(smoothed)


@pytest.mark.slow
def test_it_is_exact_for_a_linear_gaussian_model():
    data = linear.data()
    found, exact = (ssm.filter(linear.model, data, linear.PARAMS, m) for m in (filters.Laplace(), filters.Kalman()))
    assert found.log_likelihood == pytest.approx(linear.exact(linear.PARAMS, data)[0], abs=1e-8)
    np.testing.assert_allclose(found.increments, exact.increments, atol=1e-8)
    np.testing.assert_allclose([found.mean["x"], found.variance["x"]], linear.filtered(linear.PARAMS, data), atol=1e-8)
    assert "approximate" in str(found)

    found = ssm.smooth(linear.model, data, linear.PARAMS, filters.Laplace(), paths=4000)
    exact = ssm.smooth(linear.model, data, linear.PARAMS, filters.Kalman())
    np.testing.assert_allclose(
        [found.mean["x"], found.variance["x"]], [exact.mean["x"], exact.variance["x"]], atol=1e-8
    )
    assert_mean(found.paths["x"], exact.mean["x"], errors=4.5)
    assert_mean((found.paths["x"] - exact.mean["x"]) ** 2, exact.variance["x"], errors=4.5)


def _random_walk(observe):
    @ssm.model
    def model():
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 3)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 0.3)))
        ssm.observation(lambda x: ssm.observe("y", observe(x)))

    return model


@pytest.mark.slow
def test_the_search_leaves_a_saddle_and_crosses_a_region_of_the_wrong_curvature():
    points, y = np.linspace(-15, 15, 2001), 9 + np.sin(np.arange(20))
    start = np.array(stats.norm.pdf(points, 0, 3))
    for observe, modes in ((lambda x: dist.Normal(x**2, 0.5), 2), (lambda x: dist.StudentT(8, x, 0.7), 1)):
        likelihoods = np.exp(observe(points).log_prob(y[:, None]))
        exact = grid.scalar(points, start, lambda x: x, 0.3, np.array(likelihoods, float))[0]
        found = ssm.filter(_random_walk(observe), {"y": y}, {}, filters.Laplace()).log_likelihood
        assert found + np.log(modes) == pytest.approx(exact, abs=0.2)


@pytest.mark.slow
def test_a_mode_at_a_kink_is_reported():
    with pytest.warns(ssm.InferenceWarning, match="no Laplace approximation"):
        found = ssm.filter(_random_walk(lambda x: dist.Laplace(x, 0.01)), {"y": np.arange(5.0)}, {}, filters.Laplace())
    assert found.log_likelihood == -np.inf


def test_a_draw_that_is_not_gaussian_is_refused():
    model = built(lambda: ssm.sample("start", dist.Uniform(0, 1)))
    for method in (filters.Laplace(), filters.Importance()):
        with pytest.raises(ssm.MethodError, match=r"'start'.* is not Gaussian.*These fit: .*Twisted"):
            ssm.filter(model, {"y": np.zeros(3)}, {}, method)


def test_the_convex_part_keeps_a_convex_matrix_and_ignores_units(x64):
    generator = np.random.default_rng(0)
    for size in (2, 6):
        roots, units = generator.normal(size=(20, size, size)), 10 ** generator.uniform(-9, 9, size)
        convex, any_sign = roots[..., 1:] @ roots[..., 1:].mT, roots + roots.mT
        kept, mended, scaled = map(
            jax.jit(jax.vmap(convex_part)), (convex, any_sign, any_sign * np.outer(units, units))
        )
        np.testing.assert_allclose(kept, convex, atol=1e-6)
        np.testing.assert_allclose(scaled / np.outer(units, units), mended, atol=1e-6)
        assert np.linalg.eigvalsh(mended).min() > -1e-12
        assert (np.diagonal(mended, 0, 1, 2) <= np.maximum(np.diagonal(any_sign, 0, 1, 2), 0) + 1e-12).all()


def test_importance_sampling_is_unbiased_where_the_approximation_is_not():
    params = {"mu": -0.5, "phi": 0.7, "sigma": 0.9}
    y = np.random.default_rng(1).standard_t(4, 25)
    y[[0, 7]] = np.nan
    exact = grid.volatility(y, **params)[1]
    found = estimates(volatility, {"y": y}, params, filters.Importance(13), runs=3000)
    assert_unbiased(found, exact, resolves=0.05)


@pytest.mark.slow
def test_the_particle_loop_gives_the_same_weights_as_the_quick_estimate(x64):
    problem, method = Problem.of(delayed, {"y": COUNTS}, None), filters.Importance(13)

    @jax.jit
    def both(stream):
        arguments = System.at(problem.graph, PARAMS), problem.rows, stream
        return method.log_likelihood(*arguments), method.final(*arguments).log_likelihood

    quick, loop = np.transpose([both(stream_of(seed)) for seed in range(5)])
    np.testing.assert_allclose(quick, loop, atol=1e-9)
    assert quick.std() > 1e-3


@pytest.mark.slow
def test_a_derivative_that_is_not_a_number_is_reported():
    def observation(x):
        ssm.observe("y", dist.Normal(x, 0.1))
        ssm.observe("spill", dist.Normal(jnp.sqrt(jnp.maximum(x - 5, 0)), 0.1))

    with pytest.warns(ssm.InferenceWarning, match="finite derivatives"):
        found = ssm.filter(
            built(observation=observation), {"y": np.ones(4), "spill": np.zeros(4)}, {}, filters.Laplace()
        )
    assert found.log_likelihood == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("method", [filters.Laplace(), filters.Importance()], ids=repr)
def test_the_padding_of_a_short_series_is_ignored(method, x64):
    model = built(
        lambda: ssm.sample("x", dist.LogNormal(np.log(100), 0.05)),
        lambda x: ssm.sample("x", dist.LogNormal(jnp.log(x - ssm.covariate("catch")), 0.05)),
        lambda x: ssm.observe("y", dist.LogNormal(jnp.log(x), 0.1)),
    )
    # Six more catches of 20 would leave less than nothing.
    short, long = {"y": [100.0, 80, 60], "catch": [20.0] * 3}, {"y": 100 - np.arange(9.0), "catch": [1.0] * 9}
    panel = {name: np.append(short[name], long[name]) for name in short} | {"stock": np.repeat([0, 1], [3, 9])}
    apart = sum(float(ssm.compile(model, own, filters.Laplace()).log_likelihood({})) for own in (short, long))
    assert float(ssm.compile(model, panel, method, unit="stock").log_likelihood({}, 0)) == pytest.approx(
        apart, abs=0.02
    )
