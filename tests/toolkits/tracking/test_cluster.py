import itertools
import math

import jax
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, tracking
from ssmppl._src.toolkits.tracking.scans import Scan


def by_assignment(weights, fit, detection, points, clutter, most):
    """Bayes' rule over every ordered list of targets and every way to give each point to one of them or to clutter."""
    total, expected, norm = 0.0, np.zeros(len(weights)), 0.0
    for number in range(most + 1):
        norm += weights.sum() ** number / math.factorial(number)
        for targets in itertools.product(range(len(weights)), repeat=number):
            for owners in itertools.product(range(-1, number), repeat=len(fit)):
                term = math.prod(
                    clutter[z] if o < 0 else points[targets[o]] * fit[z, targets[o]] for z, o in enumerate(owners)
                )
                for slot, i in enumerate(targets):
                    term *= weights[i] * (
                        detection[i] * math.exp(-points[i]) + (slot not in owners) * (1 - detection[i])
                    )
                total += term / math.factorial(number)
                np.add.at(expected, list(targets), term / math.factorial(number))
    return expected / total, math.log(total / norm)


@pytest.mark.parametrize(("most", "clutter"), [(1, 0.0), (2, 0.0), (3, 0.3), (None, 0.3)])
def test_the_update_is_the_sum_over_all_assignments(x64, most, clutter):
    generator = np.random.default_rng(most or 0)
    weights, detection, points = generator.uniform(0.2, 1, (3, 2)) * np.array([[0.01 if most is None else 1], [1], [3]])
    fit, clutter = generator.uniform(0.1, 2, (4, 2)), clutter * generator.uniform(0.5, 1, 4)
    present = np.array([True, False, True, True])
    with np.errstate(divide="ignore"):
        scan = Scan({}, present, True, np.log(clutter))
    found = jax.jit(tracking.ClusterPHD(most=most).update)(np.log(weights), np.log(fit), detection, points, scan)
    exact, log_likelihood = by_assignment(weights, fit[present], detection, points, clutter[present], most or 6)
    np.testing.assert_allclose(found.weights, exact, rtol=1e-9)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)


@ssm.model
def group():
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 10)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 0.3)))
    ssm.observation(lambda x: ssm.observe("z", dist.Normal(x, 0.3)))


SCENE = tracking.Scene(births=0.1, initial=2, survival=0.99, points=3, clutter=0.2, clutter_law=dist.Uniform(-30, 30))


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_two_groups_are_two_targets(dtype):
    scans = [[-5.2, 4.1, -4.8, 3.9, 4.3], [4.0, -5.1, -4.7, 4.4, -5.0, 25.0], None, [4.2, 4.5, -5.3, -5.0]]
    result = ssm.track(group, {"z": scans}, SCENE, dtype=dtype)
    assert isinstance(result.method, tracking.ClusterPHD) and (np.round(result.count) == 2).all()
    assert result.count[2] == pytest.approx(0.99 * result.count[1] + 0.1, rel=1e-5)
    np.testing.assert_allclose(np.sort(result.targets()[-1]["x"]), [-5.1, 4.3], atol=0.15)


def test_too_many_detections_are_refused():
    with pytest.raises(ssm.MethodError, match="at most 10 detections, and a row has 11"):
        ssm.track(group, {"z": [np.arange(11.0)]}, SCENE)
