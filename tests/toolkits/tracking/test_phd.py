import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ssmppl as ssm
from examples.theses.johansen.gaussian_mixture_phd import exact_phd
from ssmppl import dist, tracking
from tests.support.checks import assert_mean

F, Q, START = np.array([[0.9, 0.5], [-0.1, 0.8]]), np.array([0.3, 0.5]), np.array([1.0, -0.5])
SCANS = [[0.7, 4.0], [], [1.2, -3.0, 0.1], None, [0.4], [-0.6, 6.0]]
SCENE = tracking.Scene(births=0.3, initial=1.2, survival=0.8, detection=0.7, clutter=2, clutter_law=dist.Uniform(-8, 8))
METHOD, PARAMS = tracking.PHD(3000, 2000), {"noise": 0.6}


@ssm.model
def target():
    noise = ssm.param("noise", dist.HalfNormal(1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(START, 1.5)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(F @ x, Q)))
    ssm.observation(lambda x: ssm.observe("z", dist.Normal(x[0], noise)))


def track(data, scene=SCENE, seed=0, **options):
    return ssm.track(target, data, scene, PARAMS, METHOD, seed=seed, **options)


def scatter(values):
    return {"x": dist.Normal(values["x"], 2.0)}


@pytest.mark.parametrize("spawning", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_matches_the_gaussian_mixture_recursion(spawning):
    scene = dataclasses.replace(SCENE, spawning=0.4, offspring=scatter) if spawning else SCENE
    masses, increments, candidates = exact_phd(
        SCANS,
        (START, 1.5**2 * np.eye(2)),
        (F, np.diag(Q**2)),
        (np.eye(1, 2), np.array([[0.36]])),
        **{name: getattr(scene, name) for name in ("births", "initial", "survival", "detection")},
        clutter=lambda point: 2 / 16,
        spawn=(0.4, F, np.diag(Q**2 + 4)) if spawning else None,
    )
    results = [track({"z": SCANS}, scene, seed) for seed in range(40)]
    assert_mean([result.count for result in results], masses, resolves=0.02)
    assert_mean([result.increments for result in results], increments - [2, 2, 2, 0, 2, 2], resolves=0.03)
    assert_mean([result.chance[2] for result in results], [pair[0] for pair in candidates[2]], resolves=0.02)
    assert_mean([result.mean["x"][4, 0] for result in results], candidates[4][0][1], resolves=0.03)
    assert results[0].weights.sum() == pytest.approx(results[0].count[-1])


@pytest.mark.slow
def test_rates_that_depend_on_the_state_match_quadrature():
    def probability(x):
        return 1 / (1 + np.exp(-x))

    def expect(function):
        return integrate.quad(lambda x: function(x) * stats.norm.pdf(x, 1, 1.5), -12, 14)[0]

    def logistic(values):
        return 1 / (1 + jnp.exp(-values["x"][0]))

    scene = dataclasses.replace(SCENE, detection=logistic, survival=logistic)
    fit = 1.2 * expect(lambda x: probability(x) * stats.norm.pdf(0.7, x, 0.6))

    def updated(x):
        return 1.2 * (1 - probability(x) + probability(x) * stats.norm.pdf(0.7, x, 0.6) / (2 / 16 + fit))

    exact = [expect(updated), 0.3 + expect(lambda x: updated(x) * probability(x))]
    assert_mean([track({"z": [[0.7], None]}, scene, seed).count for seed in range(30)], exact, resolves=0.01)


def test_the_mass_is_the_number_of_detections_when_none_is_missed_or_false():
    result = track({"z": [[0.7, 4.0], [], [1.2, -3.0, 0.1], [], [0.4], [60.0]]}, tracking.Scene(births=0.3))
    np.testing.assert_allclose(result.count, [2, 0, 3, 0, 1, 1], atol=1e-12)
    assert (
        [len(row["x"]) for row in result.targets()]
        == [len(row["x"]) for row in result.targets(None)]
        == [2, 0, 3, 0, 1, 1]
    )
    assert list(result.to_frame().index) == [0, 0, 2, 2, 2, 4, 5] and "6 scans" in repr(result)


def test_lists_padded_arrays_and_long_frames_agree():
    scans = [scan or [] for scan in SCANS]
    padded = np.full((6, 5), np.nan)
    for row, scan in enumerate(scans):
        padded[row, 1 : 1 + len(scan)] = scan
    frame = pd.DataFrame([(t, z) for t, scan in enumerate(scans) for z in scan or [np.nan]], columns=["t", "z"])
    counts = track({"z": scans}).count
    np.testing.assert_array_equal(track({"z": padded}).count, counts)
    np.testing.assert_array_equal(track(frame, time="t").count, counts)
    assert track({"z": SCANS}).count[3] > 2 * counts[3], "an empty scan is evidence, and one not taken is none"


def test_what_nothing_explains_is_reported():
    with pytest.warns(ssm.InferenceWarning, match="explains the scan at row 0"):
        result = track({"z": SCANS}, tracking.Scene(births=0.3, initial=0))
    assert result.log_likelihood == -np.inf and np.isfinite(result.count).all()


def test_simulated_scenes_have_the_expected_numbers():
    scene = dataclasses.replace(SCENE, births=30, initial=100, survival=0.5, spawning=0.2, clutter=10)
    data = tracking.simulate(target, scene, 25, PARAMS, seed=1)
    sizes, seen = np.array(list(map(len, data.labels))), np.array(list(map(len, data["z"])))
    assert_mean(sizes[1:] - 0.7 * sizes[:-1], 30, resolves=10)
    assert_mean(seen - 0.7 * sizes, 10, resolves=6)
    assert_mean(
        np.concatenate([np.isin(old, new) for old, new in zip(data.labels, data.labels[1:], strict=False)]), 0.5
    )
    assert_mean(data.targets[0]["x"], START)


@pytest.mark.slow
def test_float32_agrees():
    counts = [track({"z": SCANS}, seed=seed, dtype="float32").count for seed in range(20)]
    np.testing.assert_allclose(np.mean(counts, 0), track({"z": SCANS}).count, atol=0.05)


@pytest.mark.parametrize(
    ("data", "scene", "message"),
    [
        ({"z": [[0.1], [np.inf]]}, SCENE, "detection 0 of row 1"),
        ({"z": [[0.1], [[0.2, 0.3]]]}, SCENE, "Row 1 of 'z' has shape"),
        ({"z": [0.1, 0.2]}, SCENE, "one detection per row"),
        ({"y": SCANS}, SCENE, "no column 'z'"),
        ({"z": SCANS}, dataclasses.replace(SCENE, clutter_law=dist.Uniform(np.zeros(2), 1)), r"of shape \(\)"),
        ({"z": SCANS}, dataclasses.replace(SCENE, points=3), "Use tracking.ClusterPHD"),
        ({"z": SCANS}, dataclasses.replace(SCENE, detection="x"), r"one number, not shape \(2,\)"),
        ({"z": SCANS}, dataclasses.replace(SCENE, survival=lambda values: values["noize"]), "Did you mean 'noise'"),
        ({"z": SCANS}, None, "must be a tracking.Scene"),
    ],
)
def test_bad_input_is_named(data, scene, message):
    with pytest.raises((ssm.DataError, ssm.MethodError), match=message):
        track(data, scene)


def test_a_rate_out_of_range_is_an_error():
    for settings in ({"births": -1}, {"births": 1, "survival": 1.1}, {"births": np.nan}, {"births": 1, "clutter": 2}):
        with pytest.raises(ssm.MethodError):
            tracking.Scene(**settings)
    with pytest.raises(ssm.DataError, match="detection must be a probability.*row 0"):
        track({"z": [[0.7]]}, dataclasses.replace(SCENE, detection=lambda values: values["x"][0]))


def test_ospa_matches_points_and_charges_for_the_rest():
    assert tracking.ospa([[0, 0], [10, 0]], [[10, 3], [50, 50], [0, 4]], cutoff=5) == pytest.approx((3 + 4 + 5) / 3)
    assert tracking.ospa([0.0, 1.0], [9.0, 2.0], cutoff=5, order=2) == pytest.approx(np.sqrt((1 + 25) / 2))
    assert tracking.ospa([], [], 5) == 0 and tracking.ospa([], [[1, 2]], 5) == 5
