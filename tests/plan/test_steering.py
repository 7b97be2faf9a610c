import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import host_seeds, precision, stream_of
from ssmppl._src.plan import guided
from ssmppl._src.plan.batches import evaluate_all
from ssmppl._src.plan.problem import Problem
from ssmppl._src.plan.steering import steer
from tests.support import grid
from tests.support.checks import assert_posterior
from tests.support.models import volatility


def target_of(model, y):
    return Problem.of(model, {"y": y}, None).target({}, filters.Bootstrap())


def level(unit, observe):
    @ssm.model
    def model():
        drift = ssm.param("drift", dist.Normal(0, 1e4 * unit))
        sd = ssm.param("sd", dist.LogNormal(np.log(unit), 2))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 2 * unit)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(drift + x, sd)))
        ssm.observation(lambda x: ssm.observe("y", observe(x)))

    return model


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.slow_but("1e-09")
def test_the_peak_and_curvature_are_exact_for_a_linear_model_in_any_units(unit):
    generator, rows = np.random.default_rng(0), np.arange(40)
    y = np.cumsum(generator.normal(0.3, 0.8, 40)) + generator.normal(0, 0.5, 40)

    def loss(at):
        covariance = 4 + np.exp(2 * at[1]) * np.minimum.outer(rows, rows) + 0.25 * np.eye(40)
        return -stats.multivariate_normal(at[0] * rows, covariance).logpdf(y)

    best = optimize.minimize(loss, [0.0, 0.0], method="Nelder-Mead", options={"xatol": 1e-7})
    moves = 1e-3 * np.eye(2)
    hessian = [
        [sum(i * j * loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in moves] for b in moves
    ]
    with precision("float64"):
        found = steer(target_of(level(unit, lambda x: dist.Normal(x, unit / 2)), unit * y), stream_of(0), None, False)
    (peak,), units = found.peaks, np.array([unit, 1.0])
    assert peak.regular and peak.value + 40 * np.log(unit) == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose((peak.position - [0, np.log(unit)]) / units, best.x, atol=5e-3)
    covariance = peak.factor @ peak.factor.T / np.outer(units, units)
    np.testing.assert_allclose(covariance, np.linalg.inv(np.array(hessian) / 4e-6), rtol=0.02, atol=1e-4)
    assert found.variance < 1e-6 and found.target.filter == filters.Importance(8)


@pytest.mark.slow
def test_a_path_with_two_modes_is_not_steered():
    @ssm.model
    def model():
        sd = ssm.param("sd", dist.HalfNormal(1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0.5, 2)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, sd)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(jnp.square(x), 0.5)))

    with precision("float64"):
        assert steer(target_of(model, 9 + np.sin(np.arange(20))), stream_of(0)) is None


@pytest.mark.slow
def test_a_guided_batch_is_the_filter_run_alone_and_lowers_for_a_gpu():
    y = np.array(ssm.simulate(volatility, 100, {"mu": -1.0, "phi": 0.9, "sigma": 0.4})["y"])
    with precision("float64"):
        (peak,), target, _ = steer(target_of(volatility, y), stream_of(0))
        positions = peak.position + np.random.default_rng(0).normal(size=(40, 3)) @ peak.factor.T
        seeds = host_seeds(stream_of(0), 0, 40)
        alone = jax.jit(lambda at, seed: (target.log_prior(at), target.log_likelihood(at, Stream(seed))))
        found = np.array(evaluate_all(target, positions, seeds))
        np.testing.assert_allclose(found.T, [alone(*pair) for pair in zip(positions, seeds, strict=True)], atol=0.02)
        np.testing.assert_allclose(evaluate_all(target, positions[::-3], seeds[::-3]), found[:, ::-3], atol=1e-9)

        def batch(*arguments):
            return guided._approximated(target.parameters, target.rows, target.start.plan, *arguments, guided.NEARBY, 8)

        exported = jax.export.export(jax.jit(batch), platforms=["cuda"])(positions[:32], seeds[:32])
    assert "callback" not in exported.mlir_module()


def _volatility_posterior(y):
    """By quadrature, with mu = -1 and phi = 0.8: the mean and sd of sigma, and those of the state at row 5."""
    sigmas, found = np.linspace(0.01, 4, 160), []
    for sigma in sigmas:
        points, log_likelihood, _, smoothed = grid.volatility(y, -1.0, 0.8, sigma)
        found.append([log_likelihood - sigma**2 / 2, sigma, smoothed[5] @ points, sigma**2, smoothed[5] @ points**2])
    log_weights, *values = np.transpose(found)
    means, squares = np.average(values, 1, np.exp(log_weights - log_weights.max())).reshape(2, 2)
    return np.column_stack([means, np.sqrt(squares - means**2)])


def test_the_default_fit_is_exact_where_the_approximation_is_not():
    y, fixed = np.random.default_rng(3).standard_t(1.5, 30), {"mu": -1.0, "phi": 0.8}
    y[[0, 11]] = np.nan
    posterior = ssm.fit(volatility, {"y": y}, fixed=fixed, draws=3000)
    assert isinstance(posterior.filter, filters.Importance)
    assert_posterior(posterior.draws["sigma"], *_volatility_posterior(y)[0])
    plan = ssm.explain(volatility, {"y": y}, fixed, show=False)
    assert isinstance(plan.filter, filters.Importance) and "the path has one mode" in " ".join(plan.text.split())


@pytest.mark.slow
def test_the_states_of_a_steered_fit_are_exact():
    y = np.random.default_rng(3).standard_t(1.5, 30)
    y[5] = 0.0  # the state there is skewed, and its mean far from its mode
    posterior = ssm.fit(volatility, {"y": y}, filters.Importance(2), fixed={"mu": -1.0, "phi": 0.8}, draws=4000)
    assert posterior.filter == filters.Importance(2)
    assert_posterior(posterior.states(8000)["x"][:, 5].reshape(4, -1), *_volatility_posterior(y)[1])


@pytest.mark.slow
def test_the_default_fit_is_exact_when_the_path_has_two_modes():
    @ssm.model
    def model():
        shift = ssm.param("shift", dist.Normal(0, 1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(shift, 2)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(shift + 0.8 * x, 0.7)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(jnp.square(x) + 0.05 * x, 1)))

    y, points, shifts = 9 + 2 * np.sin(np.arange(12)), np.linspace(-8, 8, 400), np.linspace(-3, 3, 241)
    densities = stats.norm.pdf(y[:, None], points**2 + 0.05 * points)

    def log_posterior(shift):
        start = stats.norm.pdf(points, shift, 2)
        return grid.scalar(points, start, lambda x: shift + 0.8 * x, 0.7, densities)[0] - shift**2 / 2

    weights = np.exp(list(map(log_posterior, shifts)))
    mean = np.average(shifts, weights=weights)
    posterior = ssm.fit(model, {"y": y})
    assert not isinstance(posterior.filter, filters.Importance)
    assert_posterior(posterior.draws["shift"], mean, np.sqrt(np.average((shifts - mean) ** 2, weights=weights)))


@pytest.mark.slow
def test_a_vague_prior_hides_no_second_mode():
    @ssm.model
    def model():
        noise = ssm.param("noise", dist.LogNormal(0, 0.3))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1000)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 0.005)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(jnp.hypot(x, 10), noise)))

    with precision("float64"):
        assert steer(target_of(model, 30 + np.sin(np.arange(20))), stream_of(0)) is None


@pytest.mark.slow
def test_an_outlier_of_heavy_tailed_errors_cuts_off_no_tail():
    @ssm.model
    def model():
        sd = ssm.param("sd", dist.LogNormal(-1, 0.5))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, sd)))
        ssm.observation(lambda x: ssm.observe("y", dist.StudentT(4, x, 0.15)))

    # The path follows the outlier only if sd is large, and the approximation has a spike at the change.
    generator = np.random.default_rng(20)
    y = np.cumsum(generator.normal(0, 0.3, 25)) + 0.15 * generator.standard_t(4, 25)
    y[12] += generator.uniform(1, 2.5)
    points, logs = np.arange(y.min() - 3, y.max() + 3, 0.025), np.linspace(-3, 0.7, 60)
    densities = stats.t.pdf(y[:, None], 4, points, 0.15)
    exact = [grid.scalar(points, stats.norm.pdf(points), lambda x: x, np.exp(own), densities)[0] for own in logs]
    weights = np.exp(exact) * stats.norm.pdf(logs, -1, 0.5)
    mean, square = (np.average(np.exp(power * logs), weights=weights) for power in (1, 2))
    assert_posterior(ssm.fit(model, {"y": y}, draws=4000).draws["sd"], mean, np.sqrt(square - mean**2))
    with pytest.warns(ssm.InferenceWarning) as caught:
        ssm.fit(model, {"y": y}, filters.Importance(), draws=100)
    assert any("may miss a part of the posterior" in str(own.message) for own in caught)


@pytest.mark.slow
def test_an_update_that_gives_the_path_a_second_mode_changes_the_filter():
    @ssm.model
    def model():
        sd = ssm.param("sd", dist.LogNormal(-1, 0.01))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(5, 0.3)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, sd)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(jnp.square(x), 1)))

    y, points = np.r_[25, 26, 22, 20, np.full(100, np.nan), 4, 5], np.linspace(-20, 20, 1500)
    densities = stats.norm.pdf(y[:, None], points**2)
    last = grid.scalar(points, stats.norm.pdf(points, 5, 0.3), lambda x: x, np.exp(-1), densities)[1][-1]
    earlier = ssm.fit(model, {"y": y[:4]})
    later = earlier.update({"y": y[4:]})
    assert isinstance(earlier.filter, filters.Importance) and not isinstance(later.filter, filters.Importance)
    negative, exact = later.states(2000)["x"][:, -1].reshape(4, -1) < 0, last[points < 0].sum()
    assert_posterior(1.0 * negative, exact, np.sqrt(exact * (1 - exact)))
