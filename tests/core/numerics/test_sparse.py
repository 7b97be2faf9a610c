import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from ssmppl._src.core.numerics.sparse import Sparsity, spread, take

SHIFT = np.eye(12, k=-1)
PATTERNS = {
    "seasonal": (SHIFT + np.eye(12)[:, :1], 2),
    "arma": (SHIFT.T + np.eye(12)[0], 2),
    "harmonics": (block_diag(*[np.ones((2, 2))] * 6), 2),
    "both": (SHIFT + np.eye(12)[:, 3:4] + np.eye(12)[5], 3),
    "zero": (np.zeros((12, 12)), 0),
    "dense": (np.ones((12, 12)), 12),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_a_product_is_right_and_takes_few_passes(x64, name):
    (pattern, passes), random = PATTERNS[name], np.random.default_rng(0)
    matrix, right, plan = (
        (pattern > 0) * random.normal(size=(12, 12)),
        random.normal(size=(12, 5)),
        Sparsity.of(pattern > 0),
    )
    assert len(plan.sources) + len(plan.full_rows) + len(plan.full_columns) == passes
    found = jax.jit(lambda matrix, right: plan.times(plan.pack(matrix), right))(matrix, right)
    np.testing.assert_allclose(found, matrix @ right, atol=1e-13)


@pytest.mark.parametrize("indices", [[1, 2], [0, 3], [0, 1, 2, 3]])
def test_spreading_undoes_taking(indices):
    array, indices = np.arange(12.0).reshape(3, 4), np.array(indices)
    found = jax.jit(lambda array: spread(take(array, indices, 1), indices, 4, 1))(array)
    np.testing.assert_array_equal(found, array * np.isin(np.arange(4), indices))
