import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmppl._src.core.numerics import linalg


@pytest.mark.parametrize("size", [2, 6])
def test_cholesky_takes_singular_matrices_and_refuses_indefinite_ones(size, x64):
    generator, factorise = np.random.default_rng(size), jax.jit(linalg.cholesky)
    for rank in range(size + 1):
        root = generator.integers(-3, 4, (size, rank)).astype(float)
        factor = np.asarray(factorise(root @ root.T))
        np.testing.assert_allclose(factor @ factor.T, root @ root.T, atol=1e-10)
    assert np.isnan(factorise(np.ones((size, size)) - 0.1 * np.eye(size))).any()
    assert np.isnan(factorise(1 - np.eye(size))).any()


@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 4, 5], [0, 2, 3]])
def test_a_large_factor_has_the_first_two_derivatives_of_the_one_that_made_the_matrix(kept, x64):
    base, first, second = np.random.default_rng(0).normal(size=(3, 6, 6)) * np.tri(6) * np.isin(np.arange(6), kept) / 3

    def made(theta):
        return np.diag(np.isin(np.arange(6), kept)) * 2 + base + theta[0] * first + jnp.sin(theta[1]) * second

    def derivatives(factor):
        def measure(theta):
            return jnp.sum(jnp.sin(factor(theta) + np.arange(6)))

        return jax.jit(lambda t: (jax.grad(measure)(t), jax.hessian(measure)(t)))(jnp.array([0.1, 0.2]))

    found = derivatives(lambda theta: linalg.cholesky(made(theta) @ made(theta).T))
    for ours, exact in zip(found, derivatives(made), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-9)


@pytest.mark.parametrize("rank", [2, 3])
def test_compress_has_the_first_two_derivatives_of_the_covariance(rank, x64):
    left, right, more = (
        np.random.default_rng(i).normal(size=s) for i, s in enumerate([(3, rank), (rank, 5), (rank, 5)])
    )

    def measure(theta, shrink):
        root = shrink((left + theta[0]) @ (right + theta[1] * more))
        return jnp.sum(jnp.sin(root @ root.T / 10))

    def derivatives(shrink):
        return jax.jit(lambda t: (jax.grad(measure)(t, shrink), jax.hessian(measure)(t, shrink)))(jnp.array([0.1, 0.2]))

    for ours, plain in zip(derivatives(lambda a: linalg.compress(a)[0]), derivatives(lambda a: a), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-7)
