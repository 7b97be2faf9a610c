import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmppl._src.core.numerics import resampling
from ssmppl._src.core.numerics.streams import Stream
from tests.support.checks import assert_mean


def repeated(scheme, runs):
    def one(weights, run):
        return resampling.SCHEMES[scheme](weights, Stream.from_key(jax.random.key(0)).child(run))

    return jax.jit(lambda weights: jax.vmap(one, (None, 0))(weights, jnp.arange(runs)))


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_offspring_are_unbiased(scheme, x64):
    weights = np.array([0.0, 0.31, 0.02, 0.0, 0.4, 0.07, 0.2, 0.0])
    counts = (np.asarray(repeated(scheme, 20_000)(weights))[..., None] == np.arange(8)).sum(1)
    assert_mean(counts, 8 * weights, resolves=0.05)
    if scheme in ("systematic", "residual"):
        assert (counts >= np.floor(8 * weights)).all()


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_weights_that_round_badly_never_give_a_zero_weight(scheme, wide):
    generator, size = np.random.default_rng(0), 333
    with jax.enable_x64(wide):
        draw = repeated(scheme, 50)
        for case in range(40):
            weights = np.exp(generator.normal(size=size) * generator.choice([0, 1, 30]))
            weights[generator.random(size) < generator.choice([0.0, 0.5, 0.99])] = 0
            weights[: case % 3], weights[size - case % 4 :], weights[100] = 0, 0, weights.max() or 1
            weights = (weights / weights.sum() * (1 + 1e-7 * (case % 3 - 1))).astype(float if wide else np.float32)
            ancestors = np.asarray(draw(weights))
            assert ancestors.min() >= 0 and ancestors.max() < size
            assert (weights[ancestors] > 0).all()


@pytest.mark.parametrize("size", [1, 65, 1024, 5000])
def test_running_sum(size, x64):
    values = np.random.default_rng(size).integers(0, 2**35, size).astype(float)
    np.testing.assert_array_equal(jax.jit(resampling.running_sum)(values), np.cumsum(values))


def test_all_zero_weights_give_minus_infinity_and_no_nan(x64):
    weights, total = resampling.normalise(jnp.full(4, -jnp.inf))
    assert total == -np.inf and weights.tolist() == [0.25] * 4
