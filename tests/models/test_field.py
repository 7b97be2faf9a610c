import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import filters, gp
from ssmppl.models.field import exact_field, mapped_field
from tests.support.checks import assert_mean

KERNEL, START, PARAMS = gp.SquaredExponential(2.0, 1.5), ((0.8,), (-0.4,)), {"sigma": 0.4, "noise": 0.3}
MODEL = mapped_field(KERNEL, gp.Inducing(np.linspace(-5, 5, 16)), *START)
DATA = {"y": np.array([[0.7], [0.5], [np.nan], [-0.6], [-0.5]]), "time": np.array([0.0, 0.3, 0.8, 1.2, 1.5])}


def derivative(order, r):
    """Of the kernel, by Hermite's polynomials."""
    return 4 * (-1 / 1.5) ** order * np.polynomial.HermiteE.basis(order)(r / 1.5) * np.exp(-((r / 1.5) ** 2) / 2)


@pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")
@pytest.mark.slow
def test_one_particle_holds_the_batch_regression_on_its_path():
    result = ssm.filter(MODEL, DATA, PARAMS, filters.RaoBlackwell(1), time="time")
    x, v, h = result.mean["x"][:, 0], result.mean["v"][:, 0], np.diff(DATA["time"])
    pushes = np.r_[np.diff(x) - h * v[:-1], np.diff(v)]
    # Each push is a combination of U' and U'' at the step's start.
    mix, where = {1: -np.r_[h**2 / 2, h], 2: -np.r_[0 * h, h**2 / 2 * v[:-1]]}, np.tile(x[:-1], 2)
    gram = sum(
        np.outer(mix[i], mix[j]) * (-1) ** j * derivative(i + j, where[:, None] - where) for i in mix for j in mix
    )
    gram += 0.16 * np.block([[np.diag(h**3 / 3), np.diag(h**2 / 2)], [np.diag(h**2 / 2), np.diag(h)]])
    grid = np.linspace(-2, 2, 9)
    cross = sum(mix[j] * (-1) ** j * derivative(j, grid[:, None] - where) for j in mix)
    gain, found = np.linalg.solve(gram, cross.T).T, result.function("U", draws=1).at(grid)
    np.testing.assert_allclose(found.mean, gain @ pushes, atol=1e-3)
    np.testing.assert_allclose(found.sd**2, 4 - np.sum(gain * cross, 1), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("start", [START, ((0.8, 0.0), (-0.4, 0.6))])
def test_the_filters_on_a_basis_agree_with_the_exact_process(start):
    size, axis = len(start[0]), np.linspace(-3.5, 3.5, 8)
    data = DATA | {"y": DATA["y"] * [1.0, -0.7][:size]}
    model = mapped_field(KERNEL, gp.Inducing.grid(*[axis] * size), *start)

    def runs(model, method):
        found = [ssm.filter(model, data, PARAMS, method, time="time", seed=seed) for seed in range(20)]
        return np.array([[run.log_likelihood, *run.mean["v"][-1]] for run in found])

    exact = runs(exact_field(KERNEL, 5, *start), filters.Bootstrap(4000))
    for guided in (False, True):
        assert_mean(runs(model, filters.RaoBlackwell(1500, guided=guided)) - exact, 0.0, resolves=0.25)


@pytest.mark.slow
def test_leaving_the_map_and_the_memory_are_reported():
    far = mapped_field(KERNEL, gp.Hilbert(0.0, 3.0, 12, margin=1.0), *START)
    with pytest.warns(ssm.InferenceWarning, match="function 'U' lie outside"):
        ssm.filter(far, DATA, PARAMS, time="time")
    with pytest.warns(ssm.InferenceWarning, match="no room"):
        ssm.filter(exact_field(KERNEL, 3, *START), DATA, PARAMS, filters.Bootstrap(), time="time")
