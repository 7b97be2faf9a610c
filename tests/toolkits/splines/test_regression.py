import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import ssmppl as ssm
from ssmppl import gp, splines
from tests.support.track import track
from tests.toolkits.splines.test_spline import NAMES, assert_same

DATA = track()
TIMES = np.concatenate([np.linspace(33, 0, 28), DATA["t"][[0, 9]]])
NOISES = {"noise": 0.4, "velocity_noise": 0.3}


def test_a_spline_with_any_penalty_is_its_gaussian_process_between_and_beyond_the_rows():
    curve = ssm.spline(DATA, **NAMES, adjusted=True, label="mode", penalty={"up": 0.3, "down": 0.01}, velocity_weight=2)
    process = curve.gaussian_process()
    assert_same(curve, process, 1e-8)
    assert_same(curve.at(TIMES), process.at(TIMES), 1e-8)


def test_the_integrated_wiener_process_is_the_spline_with_a_constant_penalty():
    curve = ssm.spline(DATA, **NAMES, penalty=0.02, velocity_weight=(0.4 / 0.3) ** 2, noise=0.4)
    process = splines.gaussian_process(DATA, splines.IntegratedWiener(0.4 / (28 * 0.02) ** 0.5), **NAMES, **NOISES)
    assert_same(curve.at(TIMES), process.at(TIMES), 1e-8)


def test_a_covariance_written_with_minimum_and_maximum_has_its_whole_derivative_at_a_tie():
    def wiener(s, t):
        low, high = jnp.minimum(s, t) + 1, jnp.maximum(s, t) + 1
        return low**2 * (3 * high - low) / 6

    found = [
        splines.gaussian_process(DATA, f, **NAMES, **NOISES, trend=2) for f in (wiener, splines.IntegratedWiener(1))
    ]
    assert_same(*(process.at(TIMES) for process in found), 1e-7)


@pytest.mark.slow
def test_the_third_order_is_a_twice_integrated_wiener_process():
    @ssm.model
    def quintic():
        @ssm.transition
        def transition(x):
            h, powers = ssm.dt(), np.array([2, 1, 0])
            moves = jnp.array([[1, h, h * h / 2], [0, 1, h], [0, 0, 1]])
            root = (
                np.linalg.cholesky(linalg.hilbert(3)[::-1, ::-1]) * (h ** (powers + 0.5) / np.array([2, 1, 1]))[:, None]
            )
            return moves @ x + 0.7 * root @ ssm.sample("e", ssm.dist.Normal(jnp.zeros(3), 1))

        ssm.initial(lambda: ssm.sample("x", ssm.dist.Diffuse().expand((3,))))
        ssm.observation(lambda x: ssm.observe("z", ssm.dist.Normal(x[:2], jnp.array([0.4, 0.3]))))

    exact = ssm.smooth(quintic, {"t": DATA["t"], "z": np.stack([DATA["p"][:, 0], DATA["v"][:, 0]], 1)}, {}, time="t")
    process = splines.gaussian_process(DATA, splines.IntegratedWiener(0.7, order=3), **NAMES, **NOISES)
    assert_allclose(process.mean["p"][:, 0], exact.mean["x"][:, 0], atol=1e-7)
    assert_allclose(process.variance["v"][:, 0], exact.variance["x"][:, 1], rtol=1e-6)


def test_a_squared_exponential_equals_the_textbook_formula():
    def joint(s, t):
        d = np.subtract.outer(s, t) / 2.5
        return (
            9
            * np.block([[np.ones_like(d), d / 2.5], [-d / 2.5, (1 - d * d) / 2.5**2]])
            * np.tile(np.exp(-d * d / 2), (2, 2))
        )

    z = np.concatenate([DATA["p"][:, 1], DATA["v"][:, 1]])
    seen = ~np.isnan(z)
    covariance = (joint(DATA["t"], DATA["t"]) + np.diag(np.repeat([0.16, 0.09], 30)))[np.ix_(seen, seen)]
    across = joint(TIMES, DATA["t"])[:, seen]
    found = splines.gaussian_process(DATA, gp.SquaredExponential(3, 2.5), **NAMES, **NOISES).at(TIMES)
    assert_allclose(
        np.append(found.mean["p"][:, 1], found.mean["v"][:, 1]), across @ np.linalg.solve(covariance, z[seen])
    )
    left = np.diag(joint(TIMES, TIMES) - across @ np.linalg.solve(covariance, across.T))
    assert_allclose(np.append(found.variance["p"][:, 1], found.variance["v"][:, 1]), left)


@pytest.mark.parametrize(
    ("covariance", "options", "message"),
    [
        (lambda s, t: jnp.exp(-jnp.sqrt((s - t) ** 2)), {}, "finite derivatives"),
        (gp.Matern(1, 1, 0.5), {}, "no velocity"),
        (lambda s, t: -s * t, {}, "not positive definite"),
        (splines.IntegratedWiener(1), {"trend": 1}, "at least 2"),
        (splines.IntegratedWiener(1), {"velocity_noise": None}, "together"),
    ],
)
def test_refusals(covariance, options, message):
    with pytest.raises(ssm.MethodError, match=message):
        splines.gaussian_process(DATA, covariance, **NAMES, **NOISES | options)
