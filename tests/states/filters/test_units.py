"""Units change nothing: a rescaled or shifted problem has the rescaled or shifted answer."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import ssmppl as ssm
from ssmppl import dist, filters, smoothers
from ssmppl.components import Harmonics, Level, Seasonal, observing
from tests.support import diffuse
from tests.support.models import built

ROWS, SIZE = 20, 6
T = np.arange(ROWS)
U, V, W = np.random.default_rng(0).integers(-64, 64, (3, ROWS)) / 32
LINE, QUARTERS = [[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]


def problem(first, second=None, moves=(), noise=(0.3,), error=0.5, gaps=()):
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
    for seed in range(3):
        assert_solves(PROBLEMS[name], *units(seed))


@pytest.mark.parametrize(
    ("columns", "level"),
    [([1, 1.7e9 + T, U], 0), ([1, 1e9 + U, -1e9 + V, W], 0), ([1, 1e9 + U, V, 3 * V], 0), ([1, U, V, U + V], 1e9)],
)
def test_a_shift_costs_only_the_digits_that_it_takes(columns, level):
    data = problem(columns, gaps=[1, 6])
    for seed in range(3):
        state, series = units(seed)
        # Powers of 2 leave the few digits that the shifted columns have.
        state, series = (2.0 ** np.round(np.log2(np.abs(x))) for x in (state, series))
        assert_solves(data | {"y": data["y"] + level}, state, series, tolerance=1e-4)


def test_the_cosine_of_a_right_angle_determines_nothing():
    def quarterly(cosine):
        return problem([1, 1, 0, U], moves=[1, [[cosine, 1], [-1, cosine]]], gaps=[1, 3, 5, 7, 9])

    for seed in range(3):
        assert_solves(quarterly(np.cos(np.pi / 2)), *units(seed), exact=quarterly(0))


def test_lost_digits_are_reported():
    with pytest.warns(ssm.InferenceWarning, match="At row 6, rounding error reaches"):
        ssm.filter(diffuse.general(SIZE), problem([1, np.where(T == 5, 1e-16, U * (T > 5))]))


@ssm.model
def steady():
    """A trend, and a weight that only the second series reads. Every unit is a parameter."""
    state, series = (ssm.param(name, dist.Normal(0, 1).expand([n])) for name, n in (("state", 3), ("series", 2)))
    rate, loading, sd = ssm.param("free", dist.Normal(0, 1).expand([3]))
    moves, noise = jnp.array([[1, 1, 0], [0, rate, 0], [0, 0, 1]]), sd * jnp.array([1, 0.5, 0])
    reads, error = jnp.array([[1, 0, loading], [rate, 0, 1]]), jnp.array([0.5, 0.7])
    ssm.initial(lambda: ssm.sample("x", dist.Diffuse(3)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(moves @ (x / state) * state, noise * state)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(reads @ (x / state) * series, error * series)))


@pytest.mark.slow_but("1-short")
@pytest.mark.parametrize(("order", "rows"), [(1, 8), (1, 40), (2, 8)], ids=["1-short", "1-blocks", "2-short"])
def test_derivatives_of_the_likelihood_in_any_units(x64, order, rows):
    y = np.random.default_rng(2).normal(size=(rows, 2)).cumsum(0)
    y[0, 1] = y[1] = y[rows // 2, 0] = np.nan

    def exact(free):
        rate, loading, sd = free
        each = {"moves": [[1, 1, 0], [0, rate, 0], [0, 0, 1]], "noise": [sd, sd / 2, 0], "error": [0.5, 0.7]}
        each["reads"] = [[1, 0, loading], [rate, 0, 1]]
        return diffuse.solved({name: np.array([x] * len(y)) for name, x in each.items()} | {"y": y}).log_likelihood

    free, way, step = np.array([0.8, 0.0, 0.6]), np.array([0.3, 1.0, -0.7]), 1e-4
    down, here, up = (exact(free + h * way) for h in (-step, 0, step))
    for seed in range(4):
        state, series = np.split(np.abs(np.concatenate(units(seed)))[:5], [3])
        compiled, fixed = ssm.compile(steady, {"y": y * series}), {"state": state, "series": series}
        jacobian = np.sum(~np.isnan(y) * np.log(series)) - np.log(state).sum()

        def along(h, compiled=compiled, fixed=fixed):
            return compiled.log_likelihood(fixed | {"free": free + h * way})

        if order == 1:
            value, slope = jax.value_and_grad(along)(0.0)
            assert value + jacobian == pytest.approx(here, abs=1e-9)
            assert slope == pytest.approx((up - down) / (2 * step), rel=1e-6)
        else:
            assert jax.hessian(along)(0.0) == pytest.approx((up - 2 * here + down) / step**2, rel=1e-5)


@pytest.mark.parametrize("weights", [[0.3, 0.0], [0.3, -0.7]])
def test_a_repeated_observation_without_noise_adds_nothing(weights):
    @ssm.model
    def constrained():
        sd, reads = (ssm.param(name, dist.Normal(0, 1).expand([2])) for name in ("sd", "reads"))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(sd, sd)))
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Delta(reads @ x)))

    first = (
        -(np.sum(weights) ** 2) / np.sum(np.square(weights)) / 2 - np.log(2 * np.pi * np.sum(np.square(weights))) / 2
    )
    for seed in range(1, 12):
        sd = np.abs(units(seed)[0][:2])
        result = ssm.filter(constrained, {"y": np.zeros(4)}, {"sd": sd, "reads": weights / sd})
        np.testing.assert_allclose(result.increments, [first, 0, 0, 0], atol=1e-12)


def test_a_variance_that_overflows_is_not_a_perfect_fit(x64):
    model = built(observation=lambda x: ssm.observe("y", dist.Normal(x, 1e200)))
    assert ssm.compile(model, {"y": [1.0]}).log_likelihood({}) == -np.inf


def _with_level(*parts):
    @ssm.model
    def model():
        observing(sum((part() for part in parts), Level(0.3)))(lambda mean: ssm.observe("y", dist.Normal(mean, 0.5)))

    return model


@pytest.mark.slow
def test_slow_waves_that_the_first_rows_cannot_tell_apart():
    t, y = np.arange(800), np.random.default_rng(0).normal(size=800).cumsum() * 0.3
    waves = [wave(2 * np.pi * j * t / 365.25) for j in range(1, 11) for wave in (np.cos, np.sin)]
    lower = np.linalg.cholesky(0.09 * np.minimum.outer(t, t) + 0.25 * np.eye(len(t)))
    upper = np.linalg.qr(np.linalg.solve(lower, np.column_stack([t**0, *waves, y])), mode="r")
    logs = np.log(np.diag(lower)).sum() + np.log(np.abs(np.diag(upper)[:-1])).sum()
    exact = -(upper[-1, -1] ** 2 + (len(t) - 21) * np.log(2 * np.pi)) / 2 - logs
    found = ssm.filter(_with_level(lambda: Harmonics(365.25, 10)), {"y": y}).log_likelihood
    assert found == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_two_seasonals_that_are_confounded_stay_undetermined():
    y = np.random.default_rng(0).normal(size=5000).cumsum() * 0.3
    both = ssm.filter(_with_level(lambda: Seasonal(7), lambda: Harmonics(7, 2)), {"y": y})
    alone = ssm.filter(_with_level(lambda: Seasonal(7)), {"y": y})
    np.testing.assert_allclose(both.increments[7:], alone.increments[7:], atol=1e-8)
    assert np.isinf(both.variance["harmonics_waves"]).all() and np.isfinite(both.variance["level"][7:]).all()


@ssm.model
def measured(kind):
    """Two elements and two series, each with its own unit and origin."""
    scale, origin = (ssm.param(name, dist.Normal(0, 1).expand([2, 2])) for name in ("scale", "origin"))

    def drawn(mean, sd):
        return ssm.sample("x", dist.Normal(origin[0] + scale[0] * mean, scale[0] * sd))

    def regime(p):
        return {"regime": ssm.sample("regime", dist.Bernoulli(p))} if kind in ("switching", "diffuse") else {}

    @ssm.initial
    def initial():
        return {"x": ssm.sample("x", dist.Diffuse(2)) if kind == "diffuse" else drawn(jnp.zeros(2), 1.0), **regime(0.5)}

    @ssm.transition
    def transition(state):
        x, new = (state["x"] - origin[0]) / scale[0], regime(0.2 + 0.6 * state.get("regime", 0))
        mean = jnp.array([0.8 * x[0] + 0.3 * (jnp.sin(x[1]) if kind == "nonlinear" else x[1]), 0.9 * x[1] - 0.2 * x[0]])
        return {"x": drawn(mean, 0.4 + new.get("regime", 0)), **new}

    @ssm.observation
    def observation(state):
        x = (state["x"] - origin[0]) / scale[0]
        mean = jnp.array([x[0] + 0.5 * x[1], x[0] * x[1] if kind == "nonlinear" else x[1]])
        ssm.observe("y", dist.Normal(origin[1] + scale[1] * mean, scale[1] * 0.8))


METHODS = {
    "parallel": ("linear", filters.Kalman(parallel=True), smoothers.Recursive),
    "extended": ("nonlinear", filters.ExtendedKalman(), smoothers.Recursive),
    "unscented": ("nonlinear", filters.UnscentedKalman(), smoothers.Recursive),
    "ensemble": ("nonlinear", filters.EnsembleKalman(64), smoothers.Recursive),
    "imm": ("switching", filters.IMM(), smoothers.Recursive),
    "bootstrap": ("nonlinear", filters.Bootstrap(64), smoothers.Backward),
    "twisted": ("nonlinear", filters.Twisted(32), None),
    "lagged": ("diffuse", filters.RaoBlackwell(32), smoothers.FixedLag),
    "backward": ("diffuse", filters.RaoBlackwell(32), smoothers.Backward),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")
@pytest.mark.parametrize("name", METHODS)
def test_every_method_gives_the_same_answer_in_other_units(name):
    kind, method, smoother = METHODS[name]
    y = np.random.default_rng(3).normal(size=(12, 2))
    y[4] = y[7, 0] = np.nan

    def standardised(scale, origin):
        arguments = (measured(kind), {"y": origin[1] + scale[1] * y}, {"scale": scale, "origin": origin})
        results = [ssm.filter(*arguments, method), *([ssm.smooth(*arguments, smoother(method))] if smoother else [])]
        jacobian = np.sum(~np.isnan(y) * np.log(scale[1])) - (kind == "diffuse") * np.log(scale[0]).sum()
        moments = [[(r.mean["x"] - origin[0]) / scale[0], r.variance["x"] / scale[0] ** 2] for r in results]
        return np.append(moments, results[0].log_likelihood + jacobian)

    natural = standardised(np.ones((2, 2)), np.zeros((2, 2)))
    assert np.isfinite(natural).all()
    for scale in np.array([[[1e12, 1e-12], [1e-12, 1e7]], [[1e-12, 1e12], [1e12, 1e-3]]]):
        np.testing.assert_allclose(standardised(scale, 0 * scale), natural, atol=1e-8)
    np.testing.assert_allclose(standardised(np.ones((2, 2)), np.full((2, 2), 1e9)), natural, atol=1e-4)
