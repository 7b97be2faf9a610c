import itertools

import jax
import numpy as np
import pytest

from ssmppl._src.core.numerics.ordering import hilbert_index, hilbert_order


@pytest.mark.parametrize(("axes", "bits"), [(2, 4), (3, 3)])
def test_the_curve_visits_every_cell_by_single_steps(axes, bits):
    cells = np.array(list(itertools.product(range(2**bits), repeat=axes)), np.uint32)
    index = np.asarray(jax.jit(hilbert_index, static_argnums=1)(cells, bits))
    assert sorted(index) == list(range(len(cells)))
    assert (np.abs(np.diff(cells[np.argsort(index)].astype(int), axis=0)).sum(1) == 1).all()


@pytest.mark.parametrize("shape", [(100, 1), (5000, 2), (7, 12), (1, 1)])
def test_the_order_is_a_permutation_whatever_the_points(shape):
    points, order = np.random.default_rng(0).normal(size=shape), jax.jit(hilbert_order)
    if shape[1] == 1:
        assert (np.diff(points[np.asarray(order(points)), 0]) > -1e-3).all()
    points[0], points[-1, 0] = np.nan, np.inf
    for values in (points, np.zeros(shape)):
        assert sorted(np.asarray(order(values))) == list(range(len(points)))
