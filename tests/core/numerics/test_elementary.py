import jax
import numpy as np

from ssmppl._src.core.numerics.elementary import bounded_exp, log_complement, log_of_positive, sine


def test_the_logarithm_and_the_sine_reach_rounding_error(x64):
    generator = np.random.default_rng(0)
    edges = [1.0, 2**-0.5, 2**0.5, 2.0**-53, 1 - 2.0**-53, 1 + 2.0**-52, 2.3e-308, 1.7e308]
    x = np.concatenate([np.exp(generator.uniform(-700, 700, 5000)), generator.uniform(0.5, 2, 5000), edges])
    np.testing.assert_allclose(jax.jit(log_of_positive)(x), np.log(x), rtol=1e-15)
    assert jax.grad(log_of_positive)(4.0) == 0.25
    angles = np.linspace(-np.pi / 2, np.pi / 2, 1001)
    np.testing.assert_allclose(sine(angles), np.sin(angles), atol=5e-16)


def test_the_exponential_and_the_log_of_a_complement_are_right_to_rounding(x64):
    x = np.r_[np.linspace(-700, 700, 20_001), 0, -1e-300, 1e-9]
    np.testing.assert_allclose(jax.jit(bounded_exp)(x), np.exp(x), rtol=1e-15)
    assert jax.jit(bounded_exp)(-np.inf) < 1e-300
    p = np.r_[0, np.geomspace(1e-300, 0.5, 2000), np.linspace(0.01, 0.5, 2000)]
    np.testing.assert_allclose(jax.jit(log_complement)(p), np.log1p(-p), rtol=1e-15)
