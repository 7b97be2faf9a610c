"""The approximate filters: exact on a linear model, and equal to textbook forms on others."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import ssmppl as ssm
from ssmppl import MethodError, dist, filters
from tests.support import linear, models, switching
from tests.support.checks import assert_mean
from tests.support.passes import assert_streams, differences, last_states, repeated, smoothed

pytestmark = pytest.mark.usefixtures("x64")

LINEAR = (linear.model, linear.data(), linear.PARAMS)


def assert_paths(paths, mean, covariance):
    errors = paths - mean
    assert_mean(errors, 0.0, resolves=0.1)
    assert_mean(errors[:, 1:, 0] * errors[:, :-1, 1], np.diag(covariance[2::2, 1:-1:2]), resolves=0.1)


@pytest.mark.parametrize("method", [filters.ExtendedKalman(), filters.UnscentedKalman(), filters.IMM()], ids=repr)
@pytest.mark.slow
def test_on_a_linear_model_they_are_exact(method):
    result, (log_likelihood, mean, covariance) = ssm.filter(*LINEAR, method), linear.exact(linear.PARAMS, linear.data())
    assert "(approximate)" in repr(result)
    np.testing.assert_allclose(result.log_likelihood, log_likelihood, rtol=1e-10)
    np.testing.assert_allclose(
        (result.mean["x"], result.variance["x"]), linear.filtered(linear.PARAMS, linear.data()), atol=1e-10
    )
    (means, variances), paths = smoothed(*LINEAR, method, 4000)
    np.testing.assert_allclose(means["x"], mean, atol=1e-10)
    np.testing.assert_allclose(variances["x"].ravel(), np.diag(covariance), atol=1e-10)
    assert_paths(paths["x"], mean, covariance)


@pytest.mark.slow
def test_on_a_linear_model_a_large_ensemble_is_right():
    log_likelihood, mean, covariance = linear.exact(linear.PARAMS, linear.data())
    found, means, variances = repeated(*LINEAR, filters.EnsembleKalman(4000), runs=30)
    assert_mean(found, log_likelihood, resolves=0.08)
    assert_mean(means["x"], mean[-1], resolves=0.02)
    assert_mean(variances["x"], np.diag(covariance)[-2:], resolves=0.02)
    (means, _), paths = smoothed(*LINEAR, filters.EnsembleKalman(40_000), 4000)
    assert_paths(paths["x"], mean, covariance)
    assert_paths(paths["x"], means["x"], covariance)


ANGLES = np.array([0.7, 0.9, np.nan, 0.1, -0.5, -0.6, np.nan])
PARAMS = {"pull": 1.5}
START, NOISE = np.array([0.8, 0.1]), np.array([0.1, 0.3])


def swing(x, pull, xp=np):
    return xp.array([x[0] + 0.4 * x[1], x[1] - 0.4 * pull * xp.sin(x[0])])


@ssm.model
def pendulum():
    pull = ssm.param("pull", dist.HalfNormal(2))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(START, 0.5)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(swing(ssm.derived("before", x), pull, jnp), NOISE)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(jnp.sin(x[0]) + 0.1 * ssm.derived("speed", x[1]), 0.2)))


def expanded(function, mean, covariance):
    """The mean and covariance of function(x), and its covariance with x, by a complex-step Jacobian."""
    jacobian = np.array([function(mean + 1e-20j * unit).imag / 1e-20 for unit in np.eye(2)]).T
    return function(mean), jacobian @ covariance @ jacobian.T, covariance @ jacobian.T


def sigma_points(function, mean, covariance):
    """The same, for sigma points at radius sqrt(n + kappa), where n counts the noise too and kappa is 1."""
    count = 2 + len(function(mean))
    offsets = np.sqrt(count + 1) * np.linalg.cholesky(covariance).T
    points, weights = mean + np.vstack([np.zeros(2), offsets, -offsets]), np.r_[count - 1, [0.5] * 4] / (count + 1)
    values = np.array([function(point) for point in points])
    errors = values - weights @ values
    return weights @ values, errors.T * weights @ errors, (points - mean).T * weights @ errors


def sensor(x):
    return np.sin(x[:1]) + 0.1 * x[1:]


def textbook(transform, pull):
    """The log-likelihood, and the filtered and the smoothed (mean, covariance) of each row."""
    mean, covariance, total, filtered, predicted = START, 0.25 * np.eye(2), 0.0, [], []
    for row, y in enumerate(ANGLES):
        if row:
            mean, covariance, cross = transform(lambda x: swing(x, pull), mean, covariance)
            covariance = covariance + np.diag(NOISE**2)
            predicted.append((mean, covariance, cross @ np.linalg.inv(covariance)))
        if not np.isnan(y):
            expected, innovation_variance, cross = transform(sensor, mean, covariance)
            innovation_variance = innovation_variance + 0.04
            total += norm.logpdf(y, expected, np.sqrt(innovation_variance)).item()
            mean, covariance = (
                mean + cross / innovation_variance @ (y - expected),
                covariance - cross @ cross.T / innovation_variance,
            )
        filtered.append((mean, covariance))
    smooth = [filtered[-1]]
    for (mean, covariance), (ahead, ahead_covariance, gain) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        smooth.insert(
            0, (mean + gain @ (smooth[0][0] - ahead), covariance + gain @ (smooth[0][1] - ahead_covariance) @ gain.T)
        )
    return total, filtered, smooth


@pytest.mark.parametrize(
    ("method", "transform"),
    [
        pytest.param(filters.ExtendedKalman(), expanded, marks=pytest.mark.slow),
        (filters.UnscentedKalman(kappa=1), sigma_points),
    ],
)
@pytest.mark.slow
def test_on_a_pendulum_they_match_the_textbook(method, transform):
    arguments, (total, *exact) = (pendulum, {"y": ANGLES}, PARAMS, method), textbook(transform, **PARAMS)
    result = ssm.filter(*arguments)
    np.testing.assert_allclose(result.log_likelihood, total, rtol=1e-10)
    for (mean, variance), laws in zip([(result.mean, result.variance), smoothed(*arguments, 1)[0]], exact, strict=True):
        np.testing.assert_allclose(mean["x"], [m for m, _ in laws], atol=1e-10)
        np.testing.assert_allclose(variance["x"], [np.diag(c) for _, c in laws], atol=1e-10)
        np.testing.assert_allclose(variance["speed"], variance["x"][:, 1], atol=1e-10)
    np.testing.assert_allclose(mean["before"], np.vstack([[np.nan] * 2, mean["x"][:-1]]), atol=1e-10)
    score = ssm.compile(pendulum, {"y": ANGLES}, method).score(PARAMS)["pull"]
    np.testing.assert_allclose(score, differences(lambda p: textbook(transform, **p)[0], PARAMS)[0], rtol=1e-6)


def test_on_a_pendulum_the_ensemble_matches_the_textbook():
    random, members, theirs = np.random.default_rng(0), 20, []
    for _ in range(1500):
        x, total = START[:, None] + 0.5 * random.normal(size=(2, members)), 0.0
        for row, y in enumerate(ANGLES):
            x = swing(x, **PARAMS) + NOISE[:, None] * random.normal(size=x.shape) if row else x
            if not np.isnan(y):
                covariance = np.cov(np.vstack([x, sensor(x)]))
                innovation_variance = covariance[2, 2] + 0.04
                total -= (
                    (y - sensor(x).mean()) ** 2 / innovation_variance + np.log(2 * np.pi * innovation_variance)
                ) / 2
                x = x + covariance[:2, 2:] / innovation_variance * (y - sensor(x) - 0.2 * random.normal(size=members))
        theirs.append([total, *x.mean(1), *x.var(1, ddof=1)])
    found, mean, variance = repeated(pendulum, {"y": ANGLES}, PARAMS, filters.EnsembleKalman(members), runs=1500)
    assert_mean(np.c_[found, mean["x"], variance["x"]] - theirs, 0.0, resolves=0.15)


def mixed(weights, means, covariances):
    mean = weights @ means
    return mean, np.tensordot(weights, covariances, 1) + (means - mean).T * weights @ (means - mean)


def textbook_imm(params):
    """The log-likelihood, and each row's probabilities, means and covariances by regime."""
    probabilities, laws, total, history = np.array([0.7, 0.3]), [(None, None)] * 2, 0.0, []
    for row in range(len(switching.DATA["u"])):
        if row:
            joint = probabilities[:, None] * switching.chain(params)
            probabilities, laws = joint.sum(0), [mixed(column / column.sum(), *history[-1][1:]) for column in joint.T]
        logs, *moments = map(np.array, zip(*(switching.kalman(params, row, s, *laws[s]) for s in (0, 1)), strict=True))
        increment = logsumexp(logs, b=probabilities)
        total, probabilities = total + increment, probabilities * np.exp(logs - increment)
        history.append((probabilities, *moments))
    return total, history


def textbook_kim(params):
    history = textbook_imm(params)[1]
    smooth = [history[-1]]
    for row in range(len(history) - 1, 0, -1):
        (probabilities, means, covariances), later = history[row - 1], smooth[0]
        joint = probabilities[:, None] * switching.chain(params)
        joint, laws = joint / joint.sum(0) * later[0], []
        for weights, mean, covariance in zip(joint, means, covariances, strict=True):
            pairs = []
            for s, matrix in enumerate(switching.MATRICES):
                ahead = matrix @ covariance @ matrix.T + np.diag(params["noise"] * switching.SCALES[s]) ** 2
                gain, error = (
                    covariance @ matrix.T @ np.linalg.inv(ahead),
                    later[1][s] - matrix @ mean - switching.DATA["u"][row] * s,
                )
                pairs.append((mean + gain @ error, covariance + gain @ (later[2][s] - ahead) @ gain.T))
            laws.append(mixed(weights / weights.sum(), *map(np.array, zip(*pairs, strict=True))))
        smooth.insert(0, (joint.sum(1), *map(np.array, zip(*laws, strict=True))))
    return smooth


def test_imm_has_the_textbook_likelihood():
    found = ssm.compile(switching.model, switching.DATA, filters.IMM()).log_likelihood(switching.PARAMS)
    np.testing.assert_allclose(found, textbook_imm(switching.PARAMS)[0], rtol=1e-10)


@pytest.mark.slow
def test_imm_matches_the_textbook():
    arguments = (switching.model, switching.DATA, switching.PARAMS, filters.IMM())
    result, (total, history) = ssm.filter(*arguments), textbook_imm(switching.PARAMS)
    np.testing.assert_allclose(result.log_likelihood, total, rtol=1e-10)
    moments, paths = smoothed(*arguments, 4000)
    for (mean, variance), exact in (
        ((result.mean, result.variance), history),
        (moments, textbook_kim(switching.PARAMS)),
    ):
        np.testing.assert_allclose(mean["s"], [row[0][1] for row in exact], atol=1e-10)
        np.testing.assert_allclose(mean["x"], [mixed(*row)[0] for row in exact], atol=1e-10)
        np.testing.assert_allclose(variance["x"], [np.diag(mixed(*row)[1]) for row in exact], atol=1e-10)
    assert_mean(paths["x"], moments[0]["x"], resolves=0.1)
    # One regime is nearly certain, so the sample's own variance is no guide to the error.
    assert np.all(np.abs(paths["s"].mean(0) - moments[0]["s"]) < 4 * np.sqrt(moments[1]["s"] / 4000))


@pytest.mark.slow
def test_imm_score():
    score = ssm.compile(switching.model, switching.DATA, filters.IMM()).score(switching.PARAMS)
    exact = differences(lambda params: textbook_imm(params)[0], switching.PARAMS)
    np.testing.assert_allclose([score[name] for name in switching.PARAMS], exact, rtol=1e-6)


@pytest.mark.parametrize("method", [filters.UnscentedKalman(), filters.EnsembleKalman(), filters.IMM()], ids=repr)
@pytest.mark.slow
def test_streaming_and_the_last_state(method):
    arguments = (models.built(), {"y": ANGLES}, {}, method)
    states, result = last_states(*arguments, assert_streams(*arguments))["x"], ssm.filter(*arguments)
    assert_mean(states, result.mean["x"][-1], resolves=0.1)
    assert_mean((states - result.mean["x"][-1]) ** 2, result.variance["x"][-1], resolves=0.2)


@pytest.mark.parametrize(
    ("method", "blocks", "reason"),
    [
        (
            filters.ExtendedKalman(),
            {"observation": lambda x: ssm.observe("y", dist.Poisson(jnp.exp(x)))},
            "not Gaussian",
        ),
        (
            filters.EnsembleKalman(),
            {"observation": lambda x: ssm.observe("y", dist.Poisson(jnp.exp(x)))},
            "not Gaussian",
        ),
        (filters.UnscentedKalman(), {"transition": lambda x: ssm.sample("x", dist.StudentT(4, x, 1))}, "not Gaussian"),
        (filters.UnscentedKalman(), {"initial": lambda: ssm.sample("x", dist.Diffuse())}, "infinite variance"),
        (filters.IMM(), {"transition": lambda x: ssm.sample("x", dist.Normal(jnp.sin(x), 1))}, "not linear"),
    ],
)
def test_refusals(method, blocks, reason):
    with pytest.raises(MethodError, match=reason):
        ssm.filter(models.built(**blocks), {"y": np.ones(3)}, {}, method)


def test_bad_settings():
    with pytest.raises(MethodError, match="members"):
        filters.EnsembleKalman(1)
    with pytest.raises(MethodError, match="kappa"):
        filters.UnscentedKalman(-1)
