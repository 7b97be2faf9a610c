import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, kv

import ssmppl as ssm
from ssmppl import gp
from ssmppl._src.language.gp.expansion import Expansion


def matern(r, nu):
    z = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


def covariance(expansion, points):
    def values(weights):
        return expansion.value(expansion.coefficients(weights), points)

    matrix = np.asarray(jax.jit(jax.jacfwd(values))(jnp.zeros(expansion.shape)))
    return matrix @ matrix.T


AXES = np.linspace(-1, 2, 25), np.linspace(0, 1, 13)


@pytest.mark.parametrize(
    ("smoothness", "basis", "tolerance"),
    [
        (None, gp.Inducing.grid(AXES[0][::2], AXES[1][::2]), 1e-4),
        (None, gp.Hilbert([-1, 0], [2, 1], [20, 14], margin=1.0), 1e-3),
        (None, gp.Bins(*AXES), 0.03),
        (2.5, gp.Hilbert([-1, 0], [2, 1], [36, 22], margin=1.0), 0.01),
        (1.5, gp.Inducing.grid(*AXES), 0.01),
    ],
)
def test_a_basis_gives_the_kernel(x64, smoothness, basis, tolerance):
    points, length = np.random.default_rng(0).uniform([-1, 0], [2, 1], (30, 2)), np.array([0.8, 0.4])
    r = np.linalg.norm((points[:, None] - points) / length, axis=-1)
    kernel = gp.Matern(1.5, length, smoothness) if smoothness else gp.SquaredExponential(1.5, length)
    exact = matern(r, smoothness) if smoothness else np.exp(-(r**2) / 2)
    assert np.abs(covariance(Expansion(kernel, basis, (), 0.1), points) / 1.5**2 - exact).max() < tolerance


def test_matern_kernels_have_their_curvature_at_zero(x64):
    for smoothness, curvature in ((1.5, -3), (2.5, -5 / 3)):
        found = jax.jit(jax.hessian(lambda x, nu=smoothness: gp.Matern(smoothness=nu).correlation(x, 0.0)))
        for x in (0.0, 1e-9, 1e-6):
            np.testing.assert_allclose(found(jnp.array([x])), curvature, rtol=1e-4)
    np.testing.assert_allclose(gp.Matern(smoothness=0.5).profile(jnp.array([0.0, 4.0])), np.exp([0, -2]))


def test_bins_interpolate_and_have_a_slope_at_their_edges(x64):
    edges, ordinates = np.array([-1.0, 0.0, 0.5, 2.0]), np.array([3.0, 1.0, 2.0, -1.0])
    x = np.array([-3, -1, -0.3, 0, 0.2, 0.5, 1.7, 2, 5])
    function = jax.value_and_grad(lambda x: gp.Bins(edges).features(None, x[None]) @ ordinates)
    values, slopes = jax.jit(jax.vmap(function))(x)
    np.testing.assert_allclose(values, np.interp(x, edges, ordinates))
    np.testing.assert_allclose(slopes, [0, -2, -2, 2, 2, -2, -2, -2, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gp.Bins([0, 1, 1]), "strictly increasing"),
        (lambda: gp.Inducing([0, np.nan]), "finite"),
        (lambda: gp.Inducing(np.zeros((2, 2, 2))), "shaped"),
        (lambda: gp.Hilbert(1, 0, 5), "low < high"),
        (lambda: gp.Hilbert([0, 0], [1, 1, 1], 5), "each coordinate"),
        (lambda: gp.Matern(smoothness=2.0), "0.5, 1.5 or 2.5"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ssm.ModelError, match=message):
        make()
