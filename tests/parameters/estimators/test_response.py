"""The response surface, on functions whose peak and curvature are known, with noise added."""

import numpy as np
import pytest

from ssmppl._src.parameters.estimators.response import fit_response


def problem(size, noise, seed, units=1.0):
    """A correlated and skewed log-likelihood with its peak at 0, its covariance, and a start about an error away."""
    generator, scales = np.random.default_rng(seed), units * np.geomspace(0.02, 0.1, size)
    covariance = scales * scales[:, None] * 0.7 ** np.abs(np.subtract.outer(range(size), range(size)))
    factor = np.linalg.cholesky(covariance)

    def exact(positions):
        z = 0.15 * np.linalg.solve(factor, positions.T)
        return -np.sum(np.expm1(z) - z, 0) / 0.15**2

    def noisy(positions):
        return exact(positions) + noise * generator.normal(size=len(positions))

    return exact, noisy, covariance, factor @ generator.normal(size=size), scales / 2, generator


@pytest.mark.parametrize(
    ("size", "noise", "loss", "error"), [(1, 0.1, 0.01, 0.04), (3, 0.5, 0.05, 0.08), (6, 2.0, 0.4, 0.16)]
)
def test_it_finds_the_peak_and_the_standard_errors(size, noise, loss, error):
    losses, errors = [], []
    for seed in range(12):
        exact, noisy, covariance, start, widths, generator = problem(size, noise, seed)
        found = fit_response(noisy, start, widths, np.ones(size, bool), generator, True)
        assert found.good.all() and found.noise == pytest.approx(noise, rel=0.8)
        losses.append(-exact(found.position[None])[0])
        errors.append(np.log(np.sum(found.axes**2, 1) / np.diag(covariance)) / 2)
    assert np.mean(losses) < loss and np.sqrt(np.mean(np.square(errors))) < error


def test_without_climbing_it_gives_the_slope_at_the_start():
    exact, noisy, _, start, widths, generator = problem(2, 0.05, 0)
    found = fit_response(noisy, start, widths, np.ones(2, bool), generator, False)
    slopes = (exact(start + 1e-4 * found.axes.T) - exact(start - 1e-4 * found.axes.T)) / 2e-4
    assert (found.position == start).all() and found.slopes == pytest.approx(slopes, abs=0.1)


@pytest.mark.parametrize("units", [1e-12, 1e12])
def test_units_change_nothing(units):
    found = []
    for own in (1.0, units):
        _, noisy, _, start, widths, generator = problem(3, 0.5, 0, own)
        found.append(fit_response(noisy, start, widths, np.zeros(3, bool), generator, True).position / own)
    assert found[1] == pytest.approx(found[0], abs=1e-6)


def test_a_direction_with_no_effect_gets_no_curvature():
    generator = np.random.default_rng(0)

    def noisy(positions):
        return -50 * positions[:, 0] ** 2 + 0.3 * generator.normal(size=len(positions))

    found = fit_response(noisy, np.array([0.1, 0.0]), np.array([0.1, 1.0]), np.ones(2, bool), generator, True)
    assert np.abs(found.axes[0]).max() == pytest.approx(0.1, rel=0.15) and np.abs(found.axes[1]).max() > 2


def test_a_likelihood_that_is_zero_nearby_gives_no_slope():
    def cliff(positions):
        return np.where(positions[:, 0] <= 0, positions[:, 0], -np.inf)

    found = fit_response(cliff, np.zeros(1), np.ones(1), np.ones(1, bool), np.random.default_rng(0), False)
    assert np.isnan(found.slopes).all()
