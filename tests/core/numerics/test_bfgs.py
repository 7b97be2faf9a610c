import numpy as np
import pytest
from scipy import optimize

from ssmppl._src.core.numerics.bfgs import Points, ascend
from ssmppl._src.core.numerics.unfolding import ascend_to_edges

EPS = np.finfo(float).eps


def climbed(function, starts, basis=None, logs=False, most=500, method=ascend):
    """`function(run, position)` gives a value and a gradient."""
    starts = np.array(starts, float)

    def evaluate(runs, positions):
        return tuple(map(np.array, zip(*map(function, runs, positions), strict=True)))

    count, size = starts.shape
    bases = np.broadcast_to(np.eye(size) if basis is None else basis, (count, size, size))
    begin = Points(starts, *evaluate(range(count), starts))
    return method(evaluate, begin, bases, np.full(size, logs), most, 1e-14, EPS)


def rosenbrock(_, x):
    return -optimize.rosen(x), -optimize.rosen_der(x)


def test_a_curved_valley_is_followed_to_its_end_and_no_run_affects_another():
    starts = np.random.default_rng(0).uniform(-2, 2, (6, 3))
    runs = climbed(rosenbrock, starts)
    for start, run in zip(starts, runs, strict=True):
        assert run.positions[-1] == pytest.approx(np.ones(3), abs=1e-5) and (np.diff(run.values) > -1e-12).all()
        assert np.array_equal(run.positions[0], start) and len(run.values) < 100
    assert climbed(rosenbrock, starts[4:5])[0].positions == pytest.approx(runs[4].positions, abs=1e-6)


@pytest.mark.parametrize("method", [ascend, ascend_to_edges])
def test_a_run_ends_at_its_first_point_that_the_stopping_rule_flags(method):
    def stopping(*args):
        return method(*args, stop=lambda runs, positions, values: (runs < 2) & (values > -0.01))

    starts = [[-1.0, 2.0], [0.99, 0.98], [-1.0, 2.0]]
    stopped, never_begun, free = climbed(rosenbrock, starts, method=stopping)
    assert stopped.values[-2] <= -0.01 < stopped.values[-1] < -1e-6 and len(never_begun.values) == 1
    assert stopped.gradient == pytest.approx(rosenbrock(0, stopped.positions[-1])[1])
    assert free.positions[-1] == pytest.approx(np.ones(2), abs=1e-5)


@pytest.mark.parametrize("guess", [1e-6, 1e-3, 1.0, 1e3, 1e9])
def test_each_run_finds_the_peak_of_its_own_quadratic_from_a_wrong_first_scale(guess):
    generator = np.random.default_rng(1)
    roots, peaks = generator.normal(size=(4, 5, 5)) + 2 * np.eye(5), generator.normal(size=(4, 5))

    def quadratic(run, x):
        white = roots[run] @ (x - peaks[run])
        return -white @ white / 2, -white @ roots[run]

    for root, peak, run in zip(roots, peaks, climbed(quadratic, np.zeros((4, 5)), guess * np.eye(5)), strict=True):
        assert np.abs(root @ (run.positions[-1] - peak)).max() < 1e-5


@pytest.mark.parametrize("outside", [np.nan, -np.inf])
def test_a_run_backs_away_from_where_the_function_fails_and_one_that_starts_there_stays(outside):
    def barrier(_, x):
        return (np.log(x[0]) - 50 * x[0], 1 / x - 50) if x[0] > 0 else (outside, 0 * x)

    inside, lost = climbed(barrier, [[1.0], [-1.0]])
    assert inside.positions[-1] == pytest.approx([0.02], rel=1e-6) and len(lost.values) == 1


def test_runs_end_on_a_function_without_a_peak_and_at_the_limit_of_iterations():
    (endless,) = climbed(lambda _, x: (x[0], np.ones(1)), [[0.0]], logs=True)
    assert 90 < endless.positions[-1, 0] < 100
    assert len(climbed(rosenbrock, [[-1.0, 2.0]], most=3)[0].values) == 4


@pytest.mark.parametrize(("power", "side"), [(1, 1), (1, -1), (2, -1)])
def test_a_peak_at_an_edge_is_reached_in_few_steps(power, side):
    def function(_, x):
        tail = np.exp(-side * power * x[1])
        return -np.log1p(20 * tail) - (x[0] - 1) ** 2, np.array(
            [2 - 2 * x[0], side * power * 20 * tail / (1 + 20 * tail)]
        )

    (plain,), (run,) = (climbed(function, [[0.0, 0.0]], logs=True, method=own) for own in (ascend, ascend_to_edges))
    assert run.values[-1] > -1e-12 and len(run.values) < 0.6 * len(plain.values)
    assert run.values == pytest.approx([function(0, x)[0] for x in run.positions], abs=1e-15)
    assert run.gradient == pytest.approx(function(0, run.positions[-1])[1], rel=1e-9, abs=1e-30)
