"""Each quantile has the tail probability of its normal, by SciPy's distribution functions."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from ssmppl._src.core.numerics import quantiles

Z = np.r_[-30, -20, -12, np.linspace(-9, 9, 73) + 0.003, 12, 20, 30][:, None]
SHAPES = np.array([0.003, 0.05, 0.5, 1, 2.5, 11, 130, 990, 1010, 3e4])


def grid(*axes):
    return [axis.ravel() for axis in np.meshgrid(*axes)]


def assert_tails(lower, upper, usable):
    with np.errstate(divide="ignore"):
        errors = np.abs(np.log(np.where(Z > 0, upper, lower)) - special.log_ndtr(-np.abs(Z)))
    assert usable.mean() > 0.7 and errors[usable].max() < 3e-6


def test_gamma(x64):
    logs = np.asarray(quantiles.beta_logit(SHAPES, 1e30, Z)[0]) + np.log(1e30)
    series = np.exp(np.minimum(SHAPES * logs - special.gammaln(SHAPES + 1), 0))
    lower, upper = (
        np.where(logs < -600, far, tail(SHAPES, np.exp(logs)))
        for far, tail in ((series, special.gammainc), (1 - series, special.gammaincc))
    )
    assert_tails(lower, upper, np.ones(logs.shape, bool))


def test_beta_and_its_slope(x64):
    a, b = grid(SHAPES, SHAPES)
    logits, slopes = map(np.asarray, quantiles.beta_logit(a, b, Z))
    x, y = special.expit(logits), special.expit(-logits)
    lower = np.where(x < y, special.betainc(a, b, x), special.betaincc(b, a, y))
    upper = np.where(x < y, special.betaincc(a, b, x), special.betainc(b, a, y))
    assert_tails(lower, upper, np.abs(logits) < 600)
    log_density = -a * np.logaddexp(0, -logits) - b * np.logaddexp(0, logits) - special.betaln(a, b)
    np.testing.assert_allclose(np.log(slopes), stats.norm.logpdf(Z) - log_density, atol=1e-4)


MEANS = np.array([1e-12, 0.01, 0.7, 4, 37, 900, 2e4, 3e5])
COUNTS = {
    "poisson": (quantiles.poisson, [MEANS], stats.poisson),
    "binomial": (
        lambda n, p, z: quantiles.binomial(n, p, 1 - p, z),
        grid([1, 2, 9, 200, 5000, 1e7], [1e-9, 0.02, 0.5, 0.8, 1 - 2**-20]),
        stats.binom,
    ),
    "negative binomial": (
        quantiles.negative_binomial,
        grid(MEANS[1:-1], [0.02, 1, 6.5, 3000]),
        lambda mean, size: stats.nbinom(size, size / (size + mean)),
    ),
}


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.parametrize("wide", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_counts(name, wide):
    quantile, args, law = COUNTS[name]
    # In float32, counts must be few enough to tell apart.
    args = [arg[wide | (np.max(args, 0) < 1e4)] for arg in args]
    z, slack = (Z, 1 + 3e-6) if wide else (Z[2:-2], 1.003)
    with jax.enable_x64(wide):
        k, exact, target = np.asarray(quantile(*args, z), float), law(*args), special.ndtr(-np.abs(z))
    enough = np.where(z > 0, exact.sf(k) <= target * slack, exact.cdf(k) >= target / slack)
    least = np.where(z > 0, exact.sf(k - 1) > target / slack, exact.cdf(k - 1) < target * slack)
    assert (enough & least).all()


def test_counts_with_zero_variance(x64):
    assert not np.any(quantiles.poisson(0 * MEANS, Z))
    found = quantiles.binomial(np.array([0, 5, 5]), np.array([0.3, 0, 1]), np.array([0.7, 1, 0]), Z)
    assert (np.asarray(found) == [0, 0, 5]).all()
