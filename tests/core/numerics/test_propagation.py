import jax
import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov

from ssmppl._src.core.numerics.propagation import changes_within, expand, flow_over

DIFFUSION = np.array([[0.25, 0.02], [0.02, 0.01]])
MATRICES = {
    "trend": [[-0.3, 1], [0, -0.2]],
    "repeated": [[-0.3, 1], [0, -0.3]],
    "nilpotent": [[0, 1], [0, 0]],
    "zero": [[0, 0], [0, 0]],
    "oscillator": [[0, 1], [-10, 0]],
    "unstable": [[0.1, -0.4], [0.7, 0.2]],
}


@jax.jit
def flow(matrix, span, diffusion=DIFFUSION):
    return flow_over(expand(matrix, diffusion), span)


@pytest.mark.parametrize("kind", MATRICES)
def test_the_flow_equals_quadrature(x64, kind):
    matrix = np.array(MATRICES[kind], float)
    for span in (1e-7, 0.4, 1.0, 23.0):
        change, integral, covariance = flow(matrix, span)
        np.testing.assert_allclose(change + np.eye(2), expm(matrix * span), rtol=1e-10, atol=1e-14)
        for found, integrand in ((integral, lambda f: f), (covariance, lambda f: f @ DIFFUSION @ f.T)):
            exact = quad_vec(lambda t, g=integrand: g(expm(matrix * t)), 0, span, epsrel=1e-12)[0]
            np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-13 * span)


@pytest.mark.parametrize("kind", MATRICES)
def test_the_flow_is_the_same_in_any_units(x64, kind):
    matrix = np.array(MATRICES[kind], float)
    for units in np.array([[1e12, 1e-12], [1e-12, 1e12]]):
        ratios, squares = np.outer(units, 1 / units), np.outer(units, units)
        found = flow(matrix * ratios, 23.0, DIFFUSION * squares)
        for own, scale, natural in zip(found, (ratios, ratios, squares), flow(matrix, 23.0), strict=True):
            np.testing.assert_allclose(own / scale, natural, rtol=1e-10, atol=1e-13)


def test_a_long_gap_reaches_the_stationary_law_though_the_rates_differ_a_millionfold(x64):
    matrix = np.array([[-1e3, 1], [0, -1e-3]])
    change, _, covariance = flow(matrix, 1e8)
    np.testing.assert_allclose(change, -np.eye(2), atol=1e-12)
    np.testing.assert_allclose(covariance, solve_continuous_lyapunov(matrix, -DIFFUSION), rtol=1e-10)
    assert all(np.all(part == 0) for part in flow(matrix, 0.0))


def test_two_steps_make_one(x64):
    generator = np.random.default_rng(0)
    for _ in range(20):
        matrix, (a, b) = generator.normal(size=(2, 2)), generator.exponential(2, 2)
        first, second, both = flow(matrix, a), flow(matrix, b), flow(matrix, a + b)
        moves = np.eye(2) + second.change
        np.testing.assert_allclose(both.covariance, moves @ first.covariance @ moves.T + second.covariance, rtol=1e-9)


@pytest.mark.slow
def test_derivatives_equal_differences_over_short_and_long_gaps(x64):
    def total(matrix, span):
        within = changes_within(expand(matrix, DIFFUSION), span, np.array([0.0, 0.3]))
        return sum(part.sum() for part in flow(matrix, span)) + within.sum()

    both, direction = jax.jit(jax.value_and_grad(total)), np.array([[1.0, -0.5], [0.3, 2.0]])
    for kind, span in (("zero", 1.0), ("trend", 2.0), ("repeated", 90.0)):
        matrix = np.array(MATRICES[kind], float)
        difference = (both(matrix + 1e-7 * direction, span)[0] - both(matrix - 1e-7 * direction, span)[0]) / 2e-7
        assert np.sum(both(matrix, span)[1] * direction) == pytest.approx(float(difference), rel=1e-6)
