"""The default for Gaussian noise, against the maximum of a grid filter."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats

import ssmppl as ssm
from ssmppl import dist, estimators, filters
from tests.support import grid

SLOW = pytest.mark.slow
NAMES = ("mu", "phi", "sigma")
LAWS = {
    "binary": (lambda x: dist.Bernoulli(logits=x), lambda x: stats.bernoulli(special.expit(x))),
    "counts": (lambda x: dist.Poisson(jnp.exp(x)), lambda x: stats.poisson(np.exp(x))),
    "volatility": (lambda x: dist.Normal(0, jnp.exp(x / 2)), lambda x: stats.norm(0, np.exp(x / 2))),
    "square": (lambda x: dist.Normal(x**2, 1), lambda x: stats.norm(x**2, 1)),
}
LAWS |= {"strong binary": LAWS["binary"], "sparse counts": LAWS["counts"]}
CASES = {
    "binary": (300, 0.3, 0.85, 0.6),
    "strong binary": (200, 0.3, 0.85, 1.0),
    "counts": (150, 0.5, 0.8, 0.35),
    "sparse counts": (150, -0.7, 0.7, 0.8),
    "volatility": (300, -1.0, 0.93, 0.25),
    "square": (60, 0.0, 0.7, 1.0),
}


@ssm.model
def latent(law, unit=1.0):
    mu, phi = ssm.param("mu", dist.Normal(0, 2 * unit)) / unit, ssm.param("phi", dist.Uniform(-1, 1))
    sigma = ssm.param("sigma", dist.HalfNormal(unit)) / unit
    ssm.initial(lambda: ssm.sample("x", dist.Normal(mu, 1.5)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(mu + phi * (x - mu), sigma)))
    ssm.observation(lambda x: ssm.observe("y", LAWS[law][0](x)))


@functools.cache
def series(law):
    (rows, mu, phi, sigma), generator = CASES[law], np.random.default_rng(0)
    x = mu + signal.lfilter([sigma], [1, -phi], generator.normal(size=rows))
    y = LAWS[law][1](x).rvs(random_state=generator).astype(float)
    y[[0, 30, 31]] = np.nan
    return y


@functools.cache
def on_grid(law):
    points, y = np.linspace(-12, 12, 161), series(law)[:, None]
    seen = LAWS[law][1](points)
    likelihoods = seen.pmf(y) if isinstance(seen.dist, stats.rv_discrete) else seen.pdf(y)
    return lambda x: grid.scalar(
        points, stats.norm.pdf(points, x[0], 1.5), lambda at: x[0] + x[1] * (at - x[0]), x[2], likelihoods
    )[0]


@functools.cache
def exact(law):
    return grid.maximum(on_grid(law), CASES[law][1:])


def distances(params, law, unit=1.0):
    _, position, errors = exact(law)
    return np.abs(np.array([params[name] for name in NAMES]) / [unit, 1, unit] - position) / errors


def assert_exact(found, law, unit=1.0, distance=0.15, rel=0.1):
    top, _, errors = exact(law)
    assert isinstance(found.method, estimators.CorrectedLaplace) and found.converged
    assert distances(found.params, law, unit).max() < distance
    assert [found.standard_errors[name] for name in NAMES] == pytest.approx(errors * [unit, 1, unit], rel=rel)
    assert abs(found.log_likelihood - top) < 4 * found.log_likelihood_error + 0.02


def laplace_error(found, law):
    """How far the peak of the approximation, where the run starts, is from the exact one, in standard errors."""
    return distances(found.runs[0].start, law).max()


@pytest.mark.parametrize("law", ["binary", pytest.param("counts", marks=SLOW), pytest.param("volatility", marks=SLOW)])
def test_importance_sampling_corrects_to_the_exact_maximum_and_errors(law):
    found = ssm.maximize(latent(law), {"y": series(law)})
    assert_exact(found, law)
    assert isinstance(found.filter, filters.Importance) and found.log_likelihood_error < 0.1
    assert law != "binary" or laplace_error(found, law) > 0.25


@SLOW
def test_where_the_weights_have_a_heavy_tail_a_filter_that_resamples_corrects():
    found = ssm.maximize(latent("sparse counts"), {"y": series("sparse counts")})
    assert not isinstance(found.filter, filters.Importance)
    assert_exact(found, "sparse counts", distance=0.3, rel=0.2)


@SLOW
def test_a_large_correction_is_not_left_to_importance_sampling():
    """The likelihood levels off as sigma grows, since the data then tell only the sign of the state."""
    law = "strong binary"
    with pytest.warns(ssm.InferenceWarning, match="'sigma'.* may mislead"):
        found = ssm.maximize(latent(law), {"y": series(law)})
    assert not isinstance(found.filter, filters.Importance)
    assert distances(found.params, law).max() < 0.3 and laplace_error(found, law) > 0.7
    assert abs(found.log_likelihood - exact(law)[0]) < 4 * found.log_likelihood_error + 0.05


@SLOW
def test_the_approximation_alone_is_labelled_and_is_where_the_correction_starts():
    data = {"y": series("binary")}
    found = ssm.maximize(latent("binary"), data, filters.Laplace())
    assert found.converged and "(approximate)" in repr(found) and distances(found.params, "binary").max() > 0.25
    start = ssm.maximize(latent("binary"), data).runs[0].start
    assert [found.params[name] for name in NAMES] == pytest.approx([float(start[name]) for name in NAMES], abs=0.01)


@SLOW
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_nothing(unit):
    assert_exact(ssm.maximize(latent("counts", unit), {"y": series("counts")}), "counts", unit)


@SLOW
def test_starts_a_profile_and_a_forecast():
    starts, value = [{"phi": -0.5}, {"mu": 1.0, "phi": 0.9, "sigma": 0.2}], on_grid("counts")
    found = ssm.maximize(latent("counts"), {"y": series("counts")}, start=starts)
    assert_exact(found, "counts")
    assert len(found.runs) == 2 and found.forecast(3).to_frame().notna().all(axis=None)
    top, (mu, _, sigma), _ = exact("counts")
    for end in found.profile("phi").interval:
        highest = grid.maximum(lambda x, end=end: value([x[0], end, x[1]]), [mu, sigma])[0]
        assert top - highest == pytest.approx(1.92, abs=0.35)


@SLOW
def test_a_path_with_two_modes_goes_to_particles():
    data, fixed = {"y": series("square")}, {"mu": 0.0, "phi": 0.7}
    with pytest.raises(ssm.DataError, match="several modes"):
        ssm.maximize(latent("square"), data, estimators.CorrectedLaplace(), fixed=fixed)
    found = ssm.maximize(latent("square"), data, fixed=fixed)
    top, (sigma,), (error,) = grid.maximum(lambda x: on_grid("square")([0.0, 0.7, *x]), [1.0])
    assert not isinstance(found.method, estimators.CorrectedLaplace)
    assert abs(found.params["sigma"] - sigma) < 0.3 * error
    assert abs(found.log_likelihood - top) < 4 * found.log_likelihood_error + 0.05


@SLOW
def test_a_variance_of_zero_is_reported_as_the_edge():
    y = np.resize([1.0, 2.0, 1.0, 2.0, 2.0, 1.0], 90)
    with pytest.warns(ssm.InferenceWarning, match="no standard error for 'sigma'"):
        found = ssm.maximize(latent("counts"), {"y": y}, fixed={"phi": 0.5})
    assert isinstance(found.method, estimators.CorrectedLaplace) and found.params["sigma"] < 0.05
