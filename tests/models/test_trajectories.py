import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmppl as ssm
from examples.theses.cao.exact import integrated_log_likelihood, integrated_step
from ssmppl.models.trajectories import integrated_ornstein_uhlenbeck, tractor_spline
from tests.support.track import track

TRACK = track()
TRUTH = {"gamma": 0.5, "lambda2": 1.0, "xi2": 0.04, "sigma2": 0.25, "tau2": 0.09}


@pytest.mark.slow
def test_the_spline_is_the_smoother_of_its_model():
    data = TRACK | {"y": TRACK["p"], "stiffness": np.where(TRACK["mode"] == "up", 30.0, 1.0)}
    params = {"wander": 0.16 / (28 * 0.01), "sigma2": 0.16, "tau2": 0.08}
    exact = ssm.smooth(tractor_spline((2,), varying=True), data, params, time="t")
    tuning = {"label": "mode", "penalty": {"up": 0.3, "down": 0.01}, "velocity_weight": 2, "noise": 0.4}
    curve = ssm.spline(data, position="y", velocity="v", time="t", **tuning)
    for name, part in (("y", "position"), ("v", "velocity")):
        assert_allclose(curve.mean[name], exact.mean[part], rtol=0, atol=1e-9)
        assert_allclose(curve.variance[name], exact.variance[part], rtol=1e-9)


def test_the_closed_form_has_the_reference_values():
    assert integrated_step(1.0, **TRUTH)[1].ravel() == pytest.approx([0.272973, 0.309636, 0.309636, 0.632121], abs=1e-6)


@pytest.mark.parametrize("gamma", [0.01, 0.5, 40.0])
@pytest.mark.slow
def test_the_integrated_ornstein_uhlenbeck_likelihood_is_that_of_the_closed_form(gamma):
    data, params = (
        {"t": TRACK["t"], "y": TRACK["p"][:, 0], "v": TRACK["v"][:, 0]},
        TRUTH | {"gamma": gamma, "lambda2": 40.0},
    )
    found = ssm.filter(integrated_ornstein_uhlenbeck(), data, params, time="t")
    assert found.method == ssm.filters.Kalman()
    assert found.log_likelihood == pytest.approx(integrated_log_likelihood(data, params), abs=1e-7)
