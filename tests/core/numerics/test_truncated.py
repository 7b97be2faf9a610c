"""Truncated draws against their distribution functions, found by quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from ssmppl._src.core.numerics import truncated
from ssmppl._src.core.runtime import precision, stream_of

INF = np.inf
CASES = {
    "normal": (
        lambda x, a, b: a * x - b * x * x / 2,
        [(0, 1, -1, 2), (0, 1, 40, INF), (3, 4, -INF, -30), (0, 0, 2, 5), (-2, 0, 1, 3), (1, 2, -INF, INF)],
    ),
    "gamma": (
        lambda x, a, b: (a - 1) * np.log(x) - b * x,
        [(1.5, 20, 0, 1), (2, 1, 900, INF), (400, 1, 0, 2), (-1.5, 0.1, 0.5, INF), (1, 0, 1, 4), (0, 1e-3, 1, 90)],
    ),
    "beta": (
        lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        [(2, 3, 0, 1), (3, 2000, 0.5, 1), (1, 1, 0.2, 0.3), (500, 2, 0, 0.1), (0.3, 0.5, 0.01, 0.9), (9, 9, 0.4, 1)],
    ),
}


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize("law", CASES)
def test_draws_follow_the_law_far_into_the_tails(law, dtype):
    log_density, cases = CASES[law]
    arguments = np.array(cases, float).T[:, :, None] + np.zeros(20000)
    with precision(dtype):
        found = np.asarray(getattr(truncated, law)(stream_of(0), *arguments), float)
    for draws, (a, b, low, high) in zip(found, cases, strict=True):
        assert np.float32(low) - 1e-6 <= draws.min() and draws.max() <= np.float32(high) + 1e-6
        margin = np.ptp(draws)
        grid = np.linspace(max(low, draws.min() - margin), min(high, draws.max() + margin), 200001)[1:-1]
        log_densities = log_density(grid, a, b)
        area = integrate.cumulative_trapezoid(np.exp(log_densities - log_densities.max()), grid, initial=0)
        assert stats.kstest(np.interp(draws, grid, area / area[-1]), "uniform").pvalue > 1e-3
