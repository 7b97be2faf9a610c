"""Units change nothing: a rescaled or shifted problem has the rescaled or shifted answer."""

import warnings

import numpy as np
import pytest
from scipy.linalg import block_diag

import ssmppl as ssm
from tests.support import diffuse

ROWS, SIZE = 20, 6
T = np.arange(ROWS)
U, V, W = np.random.default_rng(0).integers(-64, 64, (3, ROWS)) / 32
LINE, QUARTERS = [[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]
TURN = [[np.cos(np.pi / 2), 1], [-1, np.cos(np.pi / 2)]]


def problem(first, second=None, moves=(), noise=(0.3,), error=0.5, gaps=(), effects=1.0):
    """`first` and `second` list what each series reads of each element. The others never move and are never read."""
    random, reads = np.random.default_rng(1), np.zeros((ROWS, 2, SIZE))
    for series, columns in enumerate([first, second or []]):
        for element, values in enumerate(columns):
            reads[:, series, element] = values
    moves = block_diag(*moves, np.eye(SIZE))[:SIZE, :SIZE]
    y = random.normal(size=(ROWS, 2)).cumsum(0)
    y[list(gaps), 0] = y[slice(None) if second is None else [1, 9], 1] = np.nan
    steady = {"moves": moves, "noise": np.pad(noise, (0, SIZE - len(noise))), "error": np.array([error, 0.7])}
    return {name: np.broadcast_to(x, (ROWS, *x.shape)) for name, x in steady.items()} | {"reads": reads, "y": y}


PROBLEMS = {
    "covariates": problem([1, U, V, W, U * V, 3 + W * W], noise=(0.3, 0.1), gaps=[2, 11]),
    "late covariates": problem([1, T > 9, U * (T > 3), V, T == 15], gaps=[0]),
    "collinear": problem([1, U, V, 3 * U, U - V, W]),
    "collinear with the level": problem([1, T % 2, 1 - T % 2, U, 7, 2000 + U], gaps=[1]),
    "collinear at first": problem([1, U, np.where(T < 12, 5 * U, V), W]),
    "trend and seasonal": problem([1, 0, 1, 0, 0, U], moves=[LINE, QUARTERS], noise=(0.3, 0.1, 0.2), gaps=[0, 1, 3, 7]),
    "trend and year": problem([1, 0, 1990 + T, U], moves=[LINE], gaps=[0, 2]),
    "a quarter that is never seen": problem([1, 1, 0, 0, U], moves=[1, QUARTERS], gaps=T[1::4]),
    "two series": problem([1, 0, U, 0, V], [0.5, 1, 0, W, 2 * V], noise=(0.3, 0.2), gaps=[0, 4]),
    "two series of one sum": problem([1, 1, U], [3, 3, 0, V], noise=(0.3, 0.2), gaps=[2]),
    "no observation noise": problem([1, 0, U, 1], moves=[LINE, 1, 0.5], noise=(0, 0.1, 0, 0.4), error=0, gaps=[0, 3]),
}


def assert_moments(mean, variance, exact, units, tolerance):
    known = np.isfinite(exact[1])
    np.testing.assert_array_equal(np.isfinite(variance), known)
    sd = np.sqrt(exact[1][known])
    assert np.all(np.abs((mean / units)[known] - exact[0][known]) <= tolerance * (1 + sd))
    assert np.all(np.abs(np.sqrt(variance / units**2)[known] - sd) <= tolerance * (1 + sd))


def assert_solves(data, state, series, tolerance=1e-9, exact=None):
    exact, scaled = diffuse.solved(exact or data, state), diffuse.in_units(data, state, series)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.InferenceWarning)
        filtered = ssm.filter(diffuse.general(SIZE), scaled)
        smoothed = ssm.smooth(diffuse.general(SIZE), scaled, paths=1)
    jacobian = np.sum(~np.isnan(data["y"]) * np.log(np.abs(series)))
    assert filtered.log_likelihood + jacobian == pytest.approx(exact.log_likelihood, abs=100 * tolerance)
    assert_moments(filtered.mean["x"], filtered.variance["x"], exact.filtered, state, tolerance)
    assert_moments(smoothed.mean["x"], smoothed.variance["x"], exact.smoothed, state, tolerance)
    assert_moments(smoothed.mean["signal"], smoothed.variance["signal"], exact.signal, series, tolerance)
    np.testing.assert_array_equal(np.isnan(smoothed.paths["x"][0]), np.isinf(exact.smoothed[1]))
    mean, variance = exact.predicted
    residuals = np.where(np.isinf(variance), np.nan, (data["y"] - mean) / np.sqrt(variance)) * np.sign(series)
    np.testing.assert_allclose(filtered.one_step(draws=2).residuals["y"], residuals, atol=10 * tolerance)


def units(seed):
    """Of the state and the series: natural, then at the ends of the range, then anywhere in it."""
    random = np.random.default_rng(seed)
    powers = random.choice([-12, 0, 12], SIZE + 2) if seed % 2 else random.uniform(-12, 12, SIZE + 2)
    return np.split(random.choice([-1, 1], SIZE + 2) * 10.0 ** (powers * (seed > 0)), [SIZE])


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_diffuse_start_in_any_units(name):
    for seed in range(4):
        assert_solves(PROBLEMS[name], *units(seed))
