import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import ssmppl as ssm
from examples.theses.cao.exact import hermite_solve
from tests.support.track import track

NAMES = {"position": "p", "velocity": "v", "time": "t"}
GIVEN = {"penalty": 0.02, "velocity_weight": 1.7, "noise": 1.0}


def assert_same(curve, other, tolerance=1e-9):
    for name in other.mean:
        assert_allclose(curve.mean[name], other.mean[name], rtol=0, atol=tolerance)
        assert_allclose(curve.variance[name], other.variance[name], rtol=tolerance)


def assert_solves(curve, data, stiffness, weight, tolerance=1e-9, **options):
    for k in range(2):
        mean, variance = hermite_solve(data["t"], data["p"][:, k], data["v"][:, k], stiffness, weight, **options)
        assert_allclose(np.stack([curve.mean[n][:, k] for n in "pv"], 1), mean, rtol=tolerance, atol=tolerance)
        assert_allclose(np.stack([curve.variance[n][:, k] for n in "pv"], 1), variance, rtol=tolerance)


@pytest.mark.parametrize("weight", [0.0, 1.7])
def test_labelled_penalties_with_holes_equal_the_dense_solve(weight):
    data, penalty = track(), {"up": 0.3, "down": 0.004}
    curve = ssm.spline(data, **NAMES, label="mode", penalty=penalty, velocity_weight=weight, noise=1)
    assert_solves(curve, data, [28 * penalty[mode] for mode in data["mode"][1:]], weight)
    assert curve.penalty == penalty and "0.3 for 'up'" in repr(curve)


def test_the_adjusted_penalty_equals_the_dense_solve():
    data = track(holes=False)
    factor = np.diff(data["t"]) ** 3 / np.sum(np.diff(data["p"], axis=0) ** 2, axis=1)
    assert_solves(ssm.spline(data, **NAMES, **GIVEN, adjusted=True), data, 30 * 0.02 * factor, 1.7)


def test_a_long_track_without_velocities_equals_scipy():
    data = track(2500, holes=False)
    t, between = data["t"], np.random.default_rng(0).uniform(data["t"][0], data["t"][-1], 50)
    curve = ssm.spline({"t": t, "y": data["p"][:, 0]}, position="y", time="t", penalty=1e-3)
    exact = make_smoothing_spline(t, data["p"][:, 0], lam=2.5)
    assert_allclose(curve.mean["y"], exact(t), atol=1e-9)
    assert_allclose(curve.at(between).mean["y_velocity"], exact.derivative()(between), atol=1e-9)


@pytest.mark.parametrize("penalty", [1e-30, 1e-9, 1.0, 1e12, 1e40])
@pytest.mark.parametrize("weight", [0.0, 1e-6, 1e8])
def test_extreme_values_and_close_times_equal_exact_arithmetic(penalty, weight):
    data = track(6, holes=False)
    data["t"] = np.array([0, 2**-40, 1, 1 + 2**-30, 3, 2**12])
    penalty, weight = 2.0 ** round(np.log2(penalty)), weight and 2.0 ** round(np.log2(weight))
    curve = ssm.spline(data, **NAMES, penalty=penalty, velocity_weight=weight, noise=1)
    assert_solves(curve, data, 6 * penalty, weight, rational=True)


def test_rows_that_share_a_time_are_the_limit_of_close_ones():
    data = track()
    data["t"][[1, 9, 10]] = data["t"][[0, 8, 8]]
    apart = data | {"t": data["t"] + 1e-13 * np.arange(30)}
    curves = [ssm.spline(own, **NAMES, **GIVEN) for own in (data, apart)]
    assert_same(*curves)
    assert curves[0].score == pytest.approx(curves[1].score, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"adjusted": True, "folds": 5}], ids=str)
@pytest.mark.slow
def test_offsets_units_and_empty_rows_change_nothing(options):
    data = track()
    data["t"], data["p"] = np.round(data["t"] * 64) / 64, np.round(data["p"] * 64) / 64
    plain = ssm.spline(data, **NAMES, **options)
    far = {"t": data["t"] * 1024 + 2.0**45, "p": data["p"] + 2.0**40, "v": data["v"] / 1024}
    far = {name: np.insert(x, 3, x[2] + 1 if name == "t" else np.nan, axis=0) for name, x in far.items()}
    scale = 1.0 if options else 1024.0**3
    given = {"penalty": plain.penalty * scale, "velocity_weight": plain.velocity_weight * 1024**2}
    moved = ssm.spline(far, **NAMES, **options, **given)
    assert_allclose(np.delete(moved.mean["v"], 3, 0) * 1024, plain.mean["v"], atol=1e-10)
    assert (moved.score, moved.noise) == pytest.approx((plain.score, plain.noise), rel=1e-10)
    assert ssm.spline(far, **NAMES, **options).penalty == pytest.approx(given["penalty"], rel=0.1)


@pytest.mark.parametrize("folds", [None, 4])
def test_the_score_is_that_of_fitting_again_without_the_rows(folds):
    data, errors = track(), []
    seen = np.setdiff1d(np.arange(30), [12, 29])
    for out in seen[:, None] if folds is None else [seen[1:-1][fold::folds] for fold in range(folds)]:
        for y, v in zip(data["p"].T, data["v"].T, strict=True):
            kept = (np.where(np.isin(np.arange(30), out), np.nan, x) for x in (y, v))
            errors += list(y[out] - hermite_solve(data["t"], *kept, 28 * 0.02, 1.7)[0][out, 0])
    assert ssm.spline(data, **NAMES, **GIVEN, folds=folds).score == pytest.approx(np.nanmean(np.square(errors)), 1e-10)


@pytest.mark.parametrize("folds", [None, 4])
def test_a_row_that_is_left_out_has_no_say_in_the_adjusted_penalty(folds):
    data, errors = track(holes=False), []
    for out in np.arange(30)[:, None] if folds is None else [np.arange(1 + fold, 29, 4) for fold in range(4)]:
        rest = {name: np.delete(values, out, axis=0) for name, values in data.items()}
        curve = ssm.spline(rest, **NAMES, **GIVEN | {"penalty": 0.02 * 30 / (30 - len(out))}, adjusted=True)
        errors += list(data["p"][out] - curve.at(data["t"][out]).mean["p"])
    score = ssm.spline(data, **NAMES, **GIVEN, adjusted=True, folds=folds).score
    assert score == pytest.approx(np.mean(np.square(errors)), 1e-10)


@pytest.mark.parametrize("folds", [None, 3])
def test_no_point_of_a_grid_beats_the_choice(folds):
    data = track(200)
    best = ssm.spline(data, **NAMES, folds=folds)
    for penalty in best.penalty * np.array([1e-3, 0.1, 0.8, 1, 1.25, 10, 1e3]):
        for weight in best.velocity_weight * np.array([1e-2, 0.8, 1, 1.25, 1e2]):
            assert ssm.spline(data, **NAMES, penalty=penalty, velocity_weight=weight, folds=folds).score >= best.score


def test_the_choice_finds_the_noise_and_each_labels_penalty_and_the_bands_cover():
    generator, rows = np.random.default_rng(1), 4000
    gaps, rough = generator.uniform(0.2, 1, rows), np.arange(rows) // 200 % 2 == 1
    shocks = generator.normal(size=(2, rows)) * np.sqrt(np.where(rough, 1.0, 0.001) * gaps)
    speed = np.cumsum(shocks[0])
    place = np.cumsum(gaps * (speed - shocks[0] / 2 + shocks[1] / 12**0.5))
    noisy = {"p": place + 2 * generator.normal(size=rows), "v": speed + generator.normal(size=rows)}
    curve = ssm.spline({"t": np.cumsum(gaps), "rough": rough, **noisy}, **NAMES, label="rough")
    assert curve.noise == pytest.approx(2, rel=0.05) and 2 < curve.velocity_weight < 8
    assert abs(np.log(curve.penalty[True] * rows / 4)) < 1 and abs(np.log(curve.penalty[False] * rows / 4000)) < 1
    for name, truth in (("p", place), ("v", speed)):
        lower, upper = curve.interval(name)
        assert np.mean((lower < truth) & (truth < upper)) == pytest.approx(0.9, abs=0.05)


def test_a_choice_at_the_edge_is_reported():
    t = np.arange(40.0)
    with pytest.warns(ssm.InferenceWarning, match="penalty chosen.*highest.*straight"):
        line = ssm.spline({"p": 2 * t + (-1) ** t}, position="p")
    assert line.degrees_of_freedom == pytest.approx(2, abs=1e-3) and line.warnings
    with pytest.warns(ssm.InferenceWarning, match="highest.*straight"):
        assert ssm.spline({"p": 0.1 * t + 7}, position="p").noise < 1e-12
    t = np.arange(200.0)
    data = {"t": t, "p": np.sin(t / 9) + 0.01 * np.random.default_rng(0).normal(size=200), "v": -30 * np.cos(t / 9)}
    with pytest.warns(ssm.InferenceWarning, match="velocity_weight chosen.*lowest.*sign"):
        ssm.spline(data, **NAMES)


@pytest.mark.parametrize("kind", ["index", "polars"])
def test_frames_and_dates(kind):
    data = track()
    data["t"] = np.round(data["t"] - data["t"][0], 3)
    dates = pd.Timestamp("2024-03-31 00:59:50", tz="Europe/London") + pd.to_timedelta(np.round(data["t"] * 1e3), "ms")
    frame = pd.DataFrame(np.hstack([data["p"], data["v"]]), dates.rename("when"), ["x", "y", "u", "w"])
    frame, time = (frame, None) if kind == "index" else (pl.from_pandas(frame.tz_convert(None).reset_index()), "when")
    curve = ssm.spline(frame, position=["x", "y"], velocity=["u", "w"], time=time, per="s", **GIVEN)
    plain = ssm.spline(data, **NAMES, **GIVEN)
    assert_allclose(curve.mean["w"], plain.mean["v"][:, 1], atol=1e-10)
    assert_allclose(curve.at("2024-03-31 00:59:52.5").mean["x"], plain.at(2.5).mean["p"][:, 0], atol=1e-10)
    table = curve.to_frame()
    assert list(table["name"].unique()) == ["x", "y", "u", "w"] and (table["when"][:30] == curve.index).all()
    assert len(curve.plot("x").axes[0].lines[1].get_xdata()) == 30
    with pytest.raises(ssm.DataError, match="must be dates"):
        curve.at([1.0])
    with pytest.raises(ssm.MethodError, match="what the velocities are per"):
        ssm.spline(frame, position="x", velocity="u", time=time)


@pytest.mark.slow
def test_float32():
    data = track(300)
    single, double = (ssm.spline(data, **NAMES, dtype=dtype) for dtype in ("float32", "float64"))
    assert 0 < np.abs(single.mean["p"] - double.mean["p"]).max() < 0.02


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"t": np.arange(30.0)[::-1]}, {}, "not sorted"),
        ({"t": np.zeros(30)}, {}, "two different times"),
        ({"p": np.full((30, 2), np.nan)}, {}, "too few observations of 'p'"),
        ({"v": np.full((30, 2), np.inf)}, {}, "'v' is infinite at row 0"),
        ({"v": np.zeros(30)}, {}, "has shape"),
        ({"v": np.zeros((29, 2))}, {}, "has 29 rows"),
        ({"mode": [None] * 30}, {"label": "mode"}, "'mode' is missing at row 1"),
        ({}, {"label": "mode", "penalty": {"upp": 1}}, "Did you mean 'up'"),
        ({}, {"label": "mode", "penalty": 1}, "a dict by label"),
        ({}, {"penalty": 0}, "above 0"),
        ({}, {"penalty": 1e-320, "velocity_weight": 1}, "overflows"),
        ({}, {"velocity": None, "velocity_weight": 1}, "needs velocity="),
        ({}, {"velocity": "p"}, "names two"),
        ({}, {"folds": 27}, "27 folds need 29 rows"),
        ({}, {"per": "s"}, "these times are numbers"),
        ({"t": [0, 1], "p": [1, 2]}, {"velocity": None}, "too few rows"),
        ({"t": [0, 1], "p": [1, 2]}, {"velocity": None, "penalty": 1}, "Give noise="),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises((ssm.DataError, ssm.MethodError), match=message):
        ssm.spline(track() | change, **NAMES | options)
