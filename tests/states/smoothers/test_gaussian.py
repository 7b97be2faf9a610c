import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist
from tests.states.smoothers import cases
from tests.support import linear
from tests.support.checks import assert_mean
from tests.support.models import built


def assert_exact(result, case, tolerance=1e-9):
    for name in case.mean:
        np.testing.assert_allclose(result.mean[name], case.mean[name], atol=tolerance)
        defined = ~np.isnan(case.mean[name])
        np.testing.assert_allclose(result.variance[name][defined], case.variance[name][defined], atol=tolerance)


def test_moments_and_the_joint_law_of_paths_match_the_dense_solution():
    case = cases.vector()
    result = ssm.smooth(case.model, case.data, case.params, paths=20_000)
    assert_exact(result, case)
    assert result.log_likelihood == pytest.approx(case.log_likelihood)
    centred = (result.paths["x"] - case.mean["x"]).reshape(20_000, -1)
    assert_mean(centred, 0.0)
    assert_mean(centred[:, :, None] * centred[:, None], linear.exact(case.params, case.data)[2], 4.5, resolves=0.06)


@pytest.mark.slow
def test_singular_noise_and_derived_quantities():
    case = cases.pair("singular")
    result = ssm.smooth(case.model, case.data, case.params, paths=20_000)
    assert_exact(result, case)
    assert_mean(cases.moment_errors(case, result.paths), 0.0, resolves=0.04)
    p, v = result.paths["p"], result.paths["v"]
    np.testing.assert_allclose(p[:, 1:], 0.6 * p[:, :-1] + cases.U[1:] * v[:, :-1], atol=1e-12)
    np.testing.assert_allclose(result.paths["change"][:, 1:], np.diff(p), atol=1e-12)


@pytest.mark.parametrize("error", [0.0, 0.4])
@pytest.mark.slow
def test_a_diffuse_trend_with_a_static_weight(error):
    def transition(x):
        return jnp.array([x[0] + x[1], x[1] + 0.3 * ssm.sample("e", dist.Normal(0, 1)), x[2]])

    def observation(x):
        mean = x[0] + x[2] * ssm.covariate("u")
        ssm.observe("y", dist.Normal(mean, error) if error else dist.Delta(mean))

    def simulate(e):
        x = [e[:3]]
        for t in range(1, cases.ROWS):
            x.append(x[-1] + [x[-1][1], 0.3 * e[2 + t], 0])
        x = np.array(x)
        return {"x": x}, x[:, 0] + x[:, 2] * cases.U + error * e[-cases.ROWS :]

    model = built(lambda: ssm.sample("x", dist.Diffuse(3)), transition, observation)
    case = cases.Case(model, cases.DATA, {}, *cases.dense(simulate, 2 + 2 * cases.ROWS, cases.Y, flat=(0, 1, 2)))
    result = ssm.smooth(model, cases.DATA, paths=20_000)
    assert_exact(result, case)
    assert_mean(cases.moment_errors(case, result.paths), 0.0, resolves=0.04)


@pytest.mark.slow
def test_a_diffuse_element_that_no_data_reach_is_reported():
    model = built(
        lambda: ssm.sample("x", dist.Diffuse(2)),
        observation=lambda x: ssm.observe("y", dist.Normal(x[0], 1)),
    )
    with pytest.warns(ssm.InferenceWarning, match="do not determine"):
        result = ssm.smooth(model, {"y": cases.Y}, paths=3)
    assert np.isfinite(result.variance["x"][:, 0]).all() and np.isinf(result.variance["x"][:, 1]).all()
    assert np.isfinite(result.paths["x"][..., 0]).all() and np.isnan(result.paths["x"][..., 1]).all()


@pytest.mark.slow
def test_an_earlier_start_time_and_float32():
    result = ssm.smooth(built(at=-1), {"y": np.array([3.0])}, paths=2, dtype="float32")
    assert result.paths["x"].shape == (2, 1) and result.mean["x"].dtype == np.float32
    np.testing.assert_allclose([result.mean["x"], result.variance["x"]], [[2.0], [2 / 3]], rtol=1e-5)
