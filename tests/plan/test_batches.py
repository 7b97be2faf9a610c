import jax
import numpy as np

from ssmppl import filters
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import host_seeds, precision, stream_of
from ssmppl._src.plan import batches, search
from ssmppl._src.plan.batches import evaluate_all
from ssmppl._src.plan.problem import Problem
from tests.support.quadrature import DATA, FIXED, MODEL

POSITIONS = np.random.default_rng(0).normal(size=(70, 2))


def target_with(method):
    problem = Problem.of(MODEL, DATA, None)
    return problem.target(problem.checked(FIXED, "fixed", False), method)


def test_a_value_depends_on_its_position_and_seed_alone(x64, monkeypatch):
    target, seeds = target_with(filters.Bootstrap(16)), host_seeds(stream_of(0), 0, 70)
    one = jax.jit(lambda at, seed: (target.log_prior(at), target.log_likelihood(at, Stream(seed))))
    expected = np.transpose([one(*pair) for pair in zip(POSITIONS, seeds, strict=True)])
    found = np.array(evaluate_all(target, POSITIONS, seeds))
    np.testing.assert_allclose(found, expected, rtol=1e-10)

    monkeypatch.setattr(batches, "_SHORTEST_CALL", 1)
    monkeypatch.setattr(batches, "workers", lambda: 9)
    np.testing.assert_array_equal(evaluate_all(target, POSITIONS[::-2], seeds[::-2]), found[:, ::-2])
    assert np.shape(evaluate_all(target, POSITIONS[:0], seeds[:0])) == (2, 0)


def test_a_gpu_takes_as_many_as_fit_and_the_program_lowers_for_it(monkeypatch):
    assert batches.lanes(target_with(filters.Bootstrap(16))) == 1
    monkeypatch.setattr(batches, "on_cpu", lambda: False)
    with precision("float32"):
        widths = [batches.lanes(target_with(filters.Bootstrap(n))) for n in (16, 2**16, 2**24)]
        assert widths[0] > widths[1] > widths[2] == 1
        target, seeds = target_with(filters.Bootstrap(16)), host_seeds(stream_of(0), 0, 70)
        function = jax.jit(lambda *batch: batches.side_by_side(target, *batch))
        exported = jax.export.export(function, platforms=["cuda"])(POSITIONS.astype(np.float32), seeds)
    assert exported.out_avals[0].shape == (2, 70) and "callback" not in exported.mlir_module()


def test_searches_in_step_find_the_starts_of_separate_ones(x64, monkeypatch):
    target = target_with(filters.Bootstrap(16))
    apart = search.find_starts(target, 3, stream_of(0))
    monkeypatch.setattr(search, "lanes", lambda target: 8)
    together = search.find_starts(target, 3, stream_of(0))
    np.testing.assert_array_equal([own.position for own in together], [own.position for own in apart])
    assert len({own.log_density for own in together}) == 3
