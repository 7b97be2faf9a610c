"""Release 0.1.0 saved this filter after eight rows, with one coefficient still diffuse. It is never made again."""

from pathlib import Path

import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist

pytestmark = pytest.mark.filterwarnings("ignore:This file comes from other library versions")
T = np.arange(12)
Y, X = np.sin(T * T), np.column_stack([T**0, np.cos(T) + 0.3, T > 9])


@ssm.model
def regression():
    ssm.initial(lambda: ssm.sample("b", dist.Diffuse(3)))
    ssm.transition(lambda b: b)
    ssm.observation(lambda b: ssm.observe("y", dist.Normal(b @ ssm.covariate("x"), 1.0)))


def test_it_goes_on_as_least_squares_does():
    result = ssm.load(Path(__file__).parent / "diffuse_filter_1.nc", regression).update({"y": Y[8:], "x": X[8:]})
    assert np.isinf(result.variance["x"]).tolist() == [[0, 0, 1]] * 2 + [[0, 0, 0]] * 2
    np.testing.assert_allclose(result.mean["x"][-1], np.linalg.lstsq(X, Y)[0], atol=1e-12)
    np.testing.assert_allclose(result.variance["x"][-1], np.diag(np.linalg.inv(X.T @ X)), atol=1e-12)
