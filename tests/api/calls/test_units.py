"""`maximize` and `fit` give the same answer in any units and from any origin.

The units are fixed parameters, so that every choice of them runs the same compiled code.
"""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import ssmppl as ssm
from ssmppl import dist, estimators, filters, gibbs, samplers
from tests.support.checks import assert_posterior

SLOW = pytest.mark.slow
GENERATOR, ROWS = np.random.default_rng(5), 100
X = GENERATOR.normal(size=ROWS)
SHAPE = 0.8 ** np.abs(np.subtract.outer(range(ROWS), range(ROWS))) / (1 - 0.8**2)
Y = 1 + 2 * X + GENERATOR.multivariate_normal(np.zeros(ROWS), 0.6**2 * SHAPE + 0.8**2 * np.eye(ROWS))
NAMES, PLAIN = ("level", "slope", "step", "noise"), {"y_unit": 1.0, "x_unit": 1.0, "state_unit": 1.0, "origin": 0.0}


def random_units(seed, shifts=True):
    """The first two are extremes. An origin lies up to 1e9 standard deviations away."""
    generator = np.random.default_rng(seed)
    powers = [(12, -12, -12), (-12, 12, 12)][seed] if seed < 2 else generator.uniform(-12, 12, 3)
    y, x, state = 10.0 ** np.array(powers)
    origin = y * generator.choice([-1, 1]) * 10 ** (9 if seed < 2 else generator.uniform(0, 9)) * shifts
    return {"y_unit": y, "x_unit": x, "state_unit": state, "origin": origin}


def in_units(units):
    """The data, and each parameter's unit and origin."""
    y, x, state, origin = units.values()
    scales = {"level": (y, origin), "slope": (y / x, 0.0), "step": (state, 0.0), "noise": (y, 0.0)}
    return {"y": origin + y * Y, "x": x * X}, scales


def declared_units():
    return [ssm.param(name, dist.Normal(0, 1)) for name in PLAIN]


@ssm.model
def series(priors="matched"):
    y, x, state, origin = declared_units()
    laws = [dist.Normal(origin, 3 * y), dist.StudentT(2, 0, 2 * y / x), dist.HalfNormal(state), dist.HalfNormal(y)]
    if priors == "unchanged":
        laws = [dist.Normal(0, 1)] * 2 + [dist.HalfNormal(1)] * 2
    if priors == "flat":
        supports = [dist.constraints.real] * 2 + [dist.constraints.positive] * 2
        laws = [dist.ImproperUniform(support, (), ()) for support in supports]
    level, slope, step, noise = (ssm.param(name, law) for name, law in zip(NAMES, laws, strict=True))
    ssm.initial(lambda: ssm.sample("z", dist.Normal(0, step / 0.6)))
    ssm.transition(lambda z: ssm.sample("z", dist.Normal(0.8 * z, step)))
    ssm.observation(lambda z: ssm.observe("y", dist.Normal(level + slope * ssm.covariate("x") + z * y / state, noise)))


def dense(values):
    level, slope, step, noise = values
    return stats.multivariate_normal(level + slope * X, step**2 * SHAPE + noise**2 * np.eye(ROWS)).logpdf(Y)


@functools.cache
def exact_maximum():
    found = optimize.minimize(lambda x: -dense(x), [1, 2, 0.6, 0.8], method="Nelder-Mead", tol=1e-9)
    steps, signs = 1e-3 * np.eye(4), [(i, j) for i in (1, -1) for j in (1, -1)]
    matrix = [[-sum(i * j * dense(found.x + i * u + j * v) for i, j in signs) / 4e-6 for u in steps] for v in steps]
    return -found.fun, found.x, np.sqrt(np.diag(np.linalg.inv(matrix)))


def assert_maximum(found, units, within=1e-3, errors_within=2e-3):
    (top, values, errors), scales = exact_maximum(), in_units(units)[1]
    assert found.converged and not found.warnings
    log_likelihood = found.log_likelihood + ROWS * np.log(units["y_unit"])
    assert log_likelihood == pytest.approx(top, abs=1e-4 + 2 * within**2 + 4 * found.log_likelihood_error)
    for (name, (unit, origin)), value, error in zip(scales.items(), values, errors, strict=True):
        assert (found.params[name] - origin) / unit == pytest.approx(value, abs=within * error), name
        assert found.standard_errors[name] / unit == pytest.approx(error, rel=errors_within), name


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=SLOW) for seed in range(3, 16))])
@pytest.mark.parametrize("priors", ["matched", "unchanged", pytest.param("flat", marks=SLOW)])
def test_the_maximum_and_its_standard_errors(priors, seed):
    units = random_units(seed)
    assert_maximum(ssm.maximize(series(priors), in_units(units)[0], fixed=units, seed=seed), units)


@SLOW
@pytest.mark.parametrize("name", ["level", "noise"])
def test_a_profile_interval(name):
    index, (top, values, _) = NAMES.index(name), exact_maximum()
    for units in map(random_units, range(3)):
        data, scales = in_units(units)
        interval = ssm.maximize(series(), data, fixed=units).profile(name).interval
        for end in (np.array(interval) - scales[name][1]) / scales[name][0]:
            best = optimize.minimize(lambda rest, at=end: -dense(np.insert(rest, index, at)), np.delete(values, index))
            assert top + best.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=2e-3)


@pytest.mark.parametrize("shift", [1e4, 1e8])
def test_a_covariate_far_from_zero_moves_only_the_level(shift):
    found = ssm.maximize(series("unchanged"), {"y": Y, "x": X + shift}, fixed=PLAIN)
    top, values, errors = exact_maximum()
    assert found.log_likelihood == pytest.approx(top, abs=1e-5)
    assert [found.params[name] for name in NAMES[1:]] == pytest.approx(values[1:], abs=1e-3)
    assert [found.standard_errors[name] for name in NAMES[1:]] == pytest.approx(errors[1:], rel=5e-3)


@SLOW
@pytest.mark.parametrize(
    "method",
    [
        estimators.Newton(filters.Adapted(256)),
        estimators.Gradient(filters.Adapted(128)),
        estimators.IF2(filters.Bootstrap(1024)),
        estimators.Annealed(particles=128),
        estimators.SAME(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_the_other_estimators(method):
    for units in map(random_units, range(2)):
        assert_maximum(ssm.maximize(series(), in_units(units)[0], method, fixed=units), units, 0.6, 0.35)


@SLOW
def test_a_noisy_estimator_far_from_its_prior_is_right_or_says_that_it_is_not():
    units = PLAIN | {"y_unit": 1e6, "state_unit": 1e6}
    with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):
        found = ssm.maximize(series("unchanged"), in_units(units)[0], filters.Adapted(256), fixed=units)
    if found.converged:
        assert found.log_likelihood + ROWS * np.log(1e6) > exact_maximum()[0] - 1
    else:
        assert "has not converged" in found.warnings[0]


@functools.cache
def exact_posterior():
    """The mean and sd of each parameter, by importance sampling from a t law around the maximum."""
    _, values, errors = exact_maximum()
    law = stats.multivariate_t(values, np.diag(2 * errors**2), df=5, seed=0)
    points = law.rvs(100_000)
    points = points[(points[:, 2:] > 0).all(1)]
    level, slope, step, noise = points.T[..., None]
    roots, vectors = np.linalg.eigh(SHAPE)
    logs = stats.norm.logpdf((Y - level - slope * X) @ vectors, 0, np.sqrt(step**2 * roots + noise**2)).sum(1)
    priors = stats.norm.logpdf(level, 0, 3) + stats.t.logpdf(slope, 2, 0, 2) - (step**2 + noise**2) / 2
    weights = np.exp(logs + priors[:, 0] - law.logpdf(points))
    mean = np.average(points, 0, weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, 0, weights))


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(samplers.NUTS(), marks=SLOW),
        samplers.PMMH(filters.Kalman()),
        pytest.param(samplers.PMMH(filters.Adapted(64)), marks=SLOW),
        pytest.param(samplers.SMC(), marks=SLOW),
        pytest.param(samplers.ParticleGibbs(), marks=SLOW),
        pytest.param(samplers.Gibbs([gibbs.Metropolis(NAMES)], thin=8), marks=SLOW),
    ],
    ids=["NUTS", "Metropolis", "PMMH", "SMC", "ParticleGibbs", "Gibbs"],
)
def test_the_posterior_and_its_summary(method):
    for units in map(random_units, range(2)):
        data, scales = in_units(units)
        posterior = ssm.fit(series(), data, method, fixed=units)
        table = posterior.summary()
        for (name, (unit, origin)), mean, sd in zip(scales.items(), *exact_posterior(), strict=True):
            assert_posterior((posterior.draws[name] - origin) / unit, mean, sd)
            row = table.loc[name]
            assert row["r_hat"] < 1.05 and 0.5 < row["mcse_mean"] / unit / sd * np.sqrt(row["ess_bulk"]) < 2


@SLOW
def test_an_update_and_a_flat_prior():
    units = random_units(1)
    data, scales = in_units(units)
    early, late = ({name: column[rows] for name, column in data.items()} for rows in (slice(90), slice(90, None)))
    posterior = ssm.fit(series(), early, fixed=units).update(late)
    for (name, (unit, origin)), mean, sd in zip(scales.items(), *exact_posterior(), strict=True):
        assert_posterior((posterior.draws[name] - origin) / unit, mean, sd)
    # With the scales given, the posterior of the slope under a flat prior is normal, around generalised least squares.
    known = {"step": 0.6 * units["state_unit"], "noise": 0.8 * units["y_unit"]}
    draws = ssm.fit(series("flat"), data, fixed=units | known).draws["slope"] / scales["slope"][0]
    design = np.column_stack([np.ones(ROWS), X])
    weighted = np.linalg.solve(0.6**2 * SHAPE + 0.8**2 * np.eye(ROWS), design).T
    covariance = np.linalg.inv(weighted @ design)
    assert_posterior(draws, (covariance @ weighted @ Y)[1], np.sqrt(covariance[1, 1]))


@SLOW
def test_a_covariance_matrix_whose_columns_are_in_different_units():
    units = np.array([1e-9, 1e9])

    @ssm.model
    def model():
        root = ssm.param("root", dist.ImproperUniform(dist.constraints.lower_cholesky, (), (2, 2)))
        ssm.observation(lambda: ssm.observe("y", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root)))

    y = np.column_stack([X, Y])
    found = ssm.maximize(model, {"y": y * units})
    np.testing.assert_allclose(found.params["root"] / units[:, None], np.linalg.cholesky(y.T @ y / ROWS), atol=1e-4)
