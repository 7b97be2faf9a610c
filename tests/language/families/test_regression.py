import jax
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist

RNG = np.random.default_rng(0)
DESIGN, Y = RNG.normal(size=(6, 5)), np.array([0.3, -1.2, np.nan, 2.0, 0.7, -0.1])
CHOICE = {"columns": np.array([3, 0, 1]), "active": np.array([True, False, True])}
LAWS = {
    "ridge": lambda: dist.Regression(DESIGN, 1.5, 0.4, **CHOICE),
    "g": lambda: dist.GPriorRegression(DESIGN, 7.0, 4.0, 3.0, **CHOICE),
}


def exact(kind, rows):
    """The law of these responses, and the map from them to the mean of the coefficients."""
    used = DESIGN[rows][:, [3, 1]]
    prior = 1.5**2 / 0.4**2 * np.eye(2) if kind == "ridge" else 7 * np.linalg.inv(used.T @ used)
    unit_covariance = np.eye(len(used)) + used @ prior @ used.T
    law = (
        stats.multivariate_normal(cov=0.16 * unit_covariance)
        if kind == "ridge"
        else stats.multivariate_t(shape=0.75 * unit_covariance, df=8)
    )
    return law, prior @ used.T @ np.linalg.inv(unit_covariance), (0.16 if kind == "ridge" else 1.0) * unit_covariance


@pytest.mark.parametrize("kind", LAWS)
def test_a_collapsed_regression_is_the_dense_law_of_what_is_seen(kind, x64):
    seen, model = ~np.isnan(Y), ssm.model(lambda: ssm.observation(lambda: ssm.observe("y", LAWS[kind]())))
    law, solver, _ = exact(kind, seen)
    assert ssm.filter(model, {"y": Y[None]}, {}).log_likelihood == pytest.approx(law.logpdf(Y[seen]), rel=1e-8)
    np.testing.assert_allclose(LAWS[kind]().coefficients(Y), np.insert(solver @ Y[seen], 1, 0), rtol=1e-8)
    draws, covariance = np.asarray(LAWS[kind]().sample(jax.random.key(0), (20000,))), exact(kind, slice(None))[2]
    scales = np.sqrt(np.diag(covariance))
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(scales, scales)).max() < 0.06


def test_repeated_and_empty_columns_add_nothing_under_a_g_prior(x64):
    y, wide = np.nan_to_num(Y), np.column_stack([DESIGN[:, :2], DESIGN[:, 0], np.zeros(6)])
    narrow, repeated = (float(dist.GPriorRegression(own, 7.0, 4.0, 3.0).log_prob(y)) for own in (DESIGN[:, :2], wide))
    assert repeated == pytest.approx(narrow, abs=1e-4)
    assert not dist.Regression(DESIGN, 1, 1, columns=[5]).family.valid(dist.Regression(DESIGN, 1, 1, columns=[5]).args)


def test_a_batch_and_a_gradient_agree_with_single_values(x64):
    def log_density(noise):
        return dist.Regression(DESIGN, 1.5, noise).log_prob(np.nan_to_num(Y))

    low, high = jax.jit(jax.vmap(log_density))(np.array([0.4 - 1e-6, 0.4 + 1e-6]))
    assert float(jax.jit(jax.grad(log_density))(0.4)) == pytest.approx(float(high - low) / 2e-6, rel=1e-6)
