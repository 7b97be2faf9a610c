"""A function of a covariate, against batch Gaussian process regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import ssmppl as ssm
from ssmppl import dist, filters, gp
from tests.support.checks import assert_mean, assert_posterior

RANDOM = np.random.default_rng(1)
U = RANDOM.uniform(-2, 2, 24)
DATA = {"u": U, "y": np.sin(2 * U) + 0.3 * RANDOM.normal(size=24), "slope": 2 * np.cos(2 * U) + RANDOM.normal(size=24)}
DATA["y"][[0, 7]] = DATA["slope"][::2] = np.nan
BASIS, GRID, SCALE = gp.Inducing(np.linspace(-2.5, 2.5, 18)), np.linspace(-2, 2, 7), 1.3


def observing(f):
    @ssm.observation
    def observation():
        ssm.observe("y", dist.Normal(f(ssm.covariate("u")), 0.3))
        ssm.observe("slope", dist.Normal(jax.grad(f)(ssm.covariate("u")), 1.0))


@ssm.model
def regression(basis=BASIS):
    observing(ssm.function("f", gp.SquaredExponential(SCALE, ssm.param("length", dist.Uniform(0.6, 1.5))), basis))


@ssm.model
def continued(earlier):
    observing(ssm.function("f", earlier))


def batch(length, order=0):
    """The log-likelihood, and the mean and sd of this derivative on the grid."""

    def kernel(a, i, b, j):
        r = (a[:, None] - b) / length
        return SCALE**2 * np.exp(-(r**2) / 2) * [[1, r], [-r, 1 - r**2]][i][j] / length ** (i + j)

    values = np.r_[DATA["y"], DATA["slope"]]
    seen = ~np.isnan(values)
    gram = np.block([[kernel(U, i, U, j) for j in (0, 1)] for i in (0, 1)]) + np.diag(np.repeat([0.09, 1.0], 24))
    gram, cross = gram[seen][:, seen], np.hstack([kernel(GRID, order, U, j) for j in (0, 1)])[:, seen]
    gain = np.linalg.solve(gram, cross.T).T
    sd = np.sqrt(np.diag(kernel(GRID, order, GRID, order) - gain @ cross.T))
    return multivariate_normal.logpdf(values[seen], cov=gram), gain @ values[seen], sd


def assert_exact(function):
    for order in (0, 1):
        found, (_, mean, sd) = function.at(GRID, order), batch(0.7, order)
        np.testing.assert_allclose([found.mean, found.sd], [mean, sd], atol=2e-4)
        assert_mean(found.draws, mean)
        assert_mean((found.draws - mean) ** 2, sd**2)


@pytest.fixture(scope="module")
def filtered():
    return ssm.filter(regression, DATA, {"length": 0.7})


def test_the_filter_is_batch_regression(filtered):
    assert filtered.method == filters.Kalman()
    assert filtered.log_likelihood == pytest.approx(batch(0.7)[0], abs=1e-3)
    assert_exact(filtered.function("f"))
    assert len(filtered.function("f").plot(derivative=1).axes) == 1


def test_a_loaded_filter_has_the_function(filtered, tmp_path):
    filtered.save(tmp_path / "run.nc")
    assert_exact(ssm.load(tmp_path / "run.nc", regression).function("f"))


@pytest.mark.slow
def test_a_posterior_carries_over_as_a_prior():
    """The rows that each half leaves out are marked missing, so that the filter is not compiled again."""
    early = np.arange(24) < 12
    halves = [DATA | {n: np.where(mask, DATA[n], np.nan) for n in ("y", "slope")} for mask in (early, ~early)]
    first = ssm.filter(regression, halves[0], {"length": 0.7})
    second = ssm.filter(continued(first.function("f")), halves[1])
    assert first.log_likelihood + second.log_likelihood == pytest.approx(batch(0.7)[0], abs=1e-3)
    assert_exact(second.function("f"))


def test_given_weights_make_a_known_function():
    weights = np.random.default_rng(0).normal(size=18)
    result = ssm.filter(regression, DATA, {"length": 0.7, "f": weights})
    found, slope = (result.function("f").at(U, order) for order in (0, 1))
    errors = np.r_[(DATA["y"] - found.mean) / 0.3, DATA["slope"] - slope.mean]
    constant = np.isfinite(errors).sum() * np.log(2 * np.pi) / 2 + 22 * np.log(0.3)
    assert result.log_likelihood == pytest.approx(-np.nansum(errors**2) / 2 - constant)
    assert not found.sd.any()


def test_inputs_outside_the_basis_and_a_coarse_basis_are_reported(filtered):
    with pytest.warns(ssm.InferenceWarning, match="1 of 2 inputs of the function 'f' lie outside .* as far as 4"):
        filtered.function("f").at([0.0, 4.0])
    with pytest.warns(ssm.InferenceWarning, match="outside .* as far as -7"):
        ssm.filter(regression, DATA | {"u": np.r_[-7, U[1:]]}, {"length": 0.7})
    with pytest.warns(ssm.InferenceWarning, match="too coarse for the length"):
        ssm.filter(regression, DATA, {"length": 0.1})


@pytest.mark.slow
def test_batches_are_independent_functions_of_two_coordinates():
    points, scales = gp.Inducing.grid([0.0, 1.0], [0.0, 0.5, 2.0]).points, np.array([1.0, 3.0])

    @ssm.model
    def both():
        f = ssm.function("f", gp.SquaredExponential(scales, (1.0, 2.0)), gp.Inducing(points), shape=2)
        ssm.observation(lambda: ssm.observe("y", dist.Normal(f(ssm.covariate("u")), 0.5)))

    y = np.random.default_rng(0).normal(size=(6, 2))
    function = ssm.filter(both, {"u": points, "y": y}).function("f", draws=25)
    gram = np.exp(-np.sum(((points[:, None] - points) / [1, 2]) ** 2, -1) / 2)
    for i, scale in enumerate(scales):
        solved = np.linalg.solve(gram + np.eye(6) * (0.5 / scale) ** 2, y[:, i])
        slope = (gram * (points[:, 1] - points[:, 1, None]) / 4) @ solved
        np.testing.assert_allclose(function.at(points).mean[:, i], gram @ solved, atol=1e-7)
        np.testing.assert_allclose(function.at(points, (0, 1)).mean[:, i], slope, atol=1e-7)
    assert len(function.plot().axes) == 8


def mistaken(kernel=None, call=lambda f: f(0.0), **options):
    @ssm.model
    def model():
        f = ssm.function("f", kernel or gp.Matern(), BASIS, **options)
        ssm.observation(lambda: ssm.observe("y", dist.Normal(call(f), 1.0)))

    return model


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (mistaken(gp.Matern(1.0, -1.0)), ssm.ModelError, "must be positive"),
        (mistaken(gp.Matern(np.ones(3)), shape=2), ssm.ModelError, "scale of 'f' has shape"),
        (mistaken(call=lambda f: f(jnp.ones(3)).sum(), shape=2), ssm.ModelError, "input of 'f' has shape"),
        (mistaken("smooth"), ssm.ModelError, "a kernel and a basis"),
        (mistaken(call=lambda f: jnp.exp(f(0.0))), ssm.DataError, "only where it enters one series linearly"),
    ],
)
def test_mistakes_are_named(model, error, message):
    with pytest.raises(error, match=message):
        ssm.filter(model, {"y": np.zeros(3)})


def test_particles_that_would_hold_the_weights_are_refused():
    with pytest.raises(ssm.MethodError, match="never renew.*Kalman"):
        ssm.filter(regression, DATA, {"length": 0.7}, filters.Bootstrap())


@pytest.mark.slow
def test_smoothing_and_maximising_integrate_the_weights_out():
    assert_exact(ssm.smooth(regression, DATA, {"length": 0.7}).function("f"))
    lengths = np.linspace(0.6, 1.5, 901)
    best = lengths[np.argmax([batch(length)[0] for length in lengths])]
    assert ssm.maximize(regression, DATA).params["length"] == pytest.approx(best, abs=2e-3)


@pytest.mark.slow
def test_a_fit_averages_over_the_length(tmp_path):
    lengths = np.linspace(0.6, 1.5, 91)[:-1] + 0.005
    logs, means, sds = map(np.array, zip(*map(batch, lengths), strict=True))
    probabilities = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean, variance = probabilities @ means, probabilities @ (sds**2 + (means - probabilities @ means) ** 2)
    ssm.fit(regression, DATA, chains=2, draws=800).save(tmp_path / "fit.nc")
    posterior = ssm.load(tmp_path / "fit.nc", regression)
    assert list(posterior.draws) == ["length"]
    centre = probabilities @ lengths
    assert_posterior(posterior.draws["length"], centre, np.sqrt(probabilities @ (lengths - centre) ** 2))
    function = posterior.function("f", 800)
    assert_mean(function.at(GRID).draws, mean)
    assert_mean((function.at(GRID).draws - mean) ** 2, variance)
    nothing = DATA | {name: np.full(24, np.nan) for name in ("y", "slope")}
    carried = ssm.filter(continued(function), nothing).function("f").at(GRID)
    np.testing.assert_allclose([carried.mean, carried.sd], function.at(GRID)[1:3], atol=1e-3)
    with pytest.raises(ssm.DataError, match="too few"):
        posterior.function("f", 50).as_prior()


@pytest.mark.slow
def test_a_function_that_enters_through_a_link_is_sampled():
    @ssm.model
    def counts():
        f = ssm.function("f", gp.SquaredExponential(1.0, 1.0), gp.Inducing([0.0]))
        ssm.observation(lambda: ssm.observe("y", dist.Poisson(jnp.exp(f(0.0)))))

    level = np.linspace(-4, 4, 801)
    probabilities = np.exp(9 * level - 3 * np.exp(level) - level**2 / 2)
    mean = np.average(level, weights=probabilities)
    draws = ssm.fit(counts, {"y": [2, 4, 3]}, chains=2).function("f").at(0.0).draws
    assert_posterior(draws.reshape(2, -1), mean, np.sqrt(np.average((level - mean) ** 2, weights=probabilities)))
