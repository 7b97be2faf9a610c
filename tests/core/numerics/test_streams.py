import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ssmppl._src.core.numerics.streams import Stream, splitmix64
from ssmppl._src.core.runtime import as_key, stream_of, substream


def test_splitmix64_matches_the_reference_outputs(x64):
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert splitmix64(jnp.uint64(1234567), jnp.arange(4)).tolist() == expected


@pytest.mark.parametrize("wide", [True, False])
def test_draws_have_their_distribution(wide):
    with jax.enable_x64(wide):
        draw = jax.jit(lambda s: (s.child(0).uniform((200_000,)), s.child(1).normal((2, 100_000))))
        uniform, normal = map(np.asarray, draw(Stream.from_key(jax.random.key(0))))
    assert uniform.dtype == (np.float64 if wide else np.float32)
    assert uniform.min() > 0 and uniform.max() < 1
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-3
    # The two halves must be independent, also in their squares.
    assert stats.kstest((normal**2).sum(0), "chi2", (2,)).pvalue > 1e-3
    assert abs(np.corrcoef(normal**2)[0, 1]) < 4 / np.sqrt(100_000)


def test_lanes_and_children_share_no_numbers(x64):
    stream = Stream.from_key(jax.random.key(1))
    draw = jax.vmap(jax.vmap(lambda child, lane: stream.child(child).at(lane).uniform((3,)), (None, 0)), (0, None))
    values = np.asarray(draw(jnp.arange(100), jnp.arange(100)))
    assert len(np.unique(values)) == values.size
    for axis in range(3):
        lagged = np.corrcoef(values.ravel(), np.roll(values, 1, axis).ravel())[0, 1]
        assert abs(lagged) < 4 / np.sqrt(values.size)


@pytest.mark.parametrize("seed", [0, 1, -5, 2**40 + 3, 2**64 - 1])
def test_the_host_derives_the_same_seeds_as_compiled_code(x64, seed):
    own = stream_of(seed)
    assert own.seed.dtype == np.uint64 and own.seed == Stream.from_key(as_key(seed)).seed
    assert substream(own, 3, 2**31).seed == own.child(3).child(2**31).seed
