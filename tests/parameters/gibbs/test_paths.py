"""Blocks for paths, against a dense Gaussian solve and against enumeration."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, gibbs, samplers
from tests.support.checks import assert_posterior

slow = pytest.mark.slow
MOVES = np.array([[0.7, 0.6, 0.0], [-0.5, 0.4, 0.3], [0.2, -0.6, 0.5]])
FACTOR = np.array([[0.6, 0, 0], [0.4, 0.5, 0], [-0.3, 0.2, 0.7]])
ROWS = 5
rng = np.random.default_rng(1)
PUSH, Y = rng.normal(size=ROWS), rng.normal(size=(ROWS, 3))
Y[2], Y[3, 1] = np.nan, np.nan


@ssm.model
def coupled(form):
    factor = np.diag(np.diag(FACTOR)) if form == "separate" else FACTOR

    @ssm.initial
    def initial():
        return ssm.sample("x", dist.Normal(jnp.array([1.0, 0, -1]), 0.9))

    @ssm.transition
    def transition(x):
        mean = MOVES @ x + ssm.covariate("push")
        if form == "solved":
            return mean + factor @ ssm.sample("noise", dist.Normal(jnp.zeros(3), 1))
        if form == "separate":
            return ssm.sample("x", dist.Normal(mean, np.diag(factor)))
        return ssm.sample("x", dist.MultivariateNormal(mean, scale_tril=factor))

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(x, 0.8))


def smoothed(factor):
    steps = np.eye(3 * ROWS) - np.kron(np.eye(ROWS, k=-1), MOVES)
    noise = np.kron(np.eye(ROWS), factor @ factor.T)
    noise[:3, :3] = 0.81 * np.eye(3)
    seen = ~np.isnan(Y.ravel())
    weights = steps.T @ np.linalg.inv(noise)
    covariance = np.linalg.inv(weights @ steps + np.diag(seen / 0.64))
    shifts = np.r_[1.0, 0, -1, np.repeat(PUSH[1:], 3)]
    return covariance @ (weights @ shifts + np.nan_to_num(Y.ravel()) / 0.64), np.diag(covariance)


@pytest.mark.parametrize(
    ("form", "blocks"),
    [
        ("solved", [gibbs.ParticlePath("x", each=1, particles=4)]),
        pytest.param("separate", [gibbs.ParticlePath("x", each=1, particles=8, backward=False)], marks=slow),
        pytest.param("joint", [gibbs.ParticlePath("x", groups=[[0, 2], [1]], particles=4)], marks=slow),
        pytest.param("joint", [gibbs.ParticlePath()], marks=slow),
        pytest.param("solved", [], marks=slow),
    ],
)
def test_paths_match_the_gaussian_solve(form, blocks):
    fit = ssm.fit(coupled(form), {"y": Y, "push": PUSH}, samplers.Gibbs(blocks=blocks, store="x"), 1, 12000)
    mean, variance = smoothed(np.diag(np.diag(FACTOR)) if form == "separate" else FACTOR)
    draws = fit.draws["x"].reshape(1, -1, 3 * ROWS)
    for k in range(3 * ROWS):
        assert_posterior(draws[..., k], mean[k], np.sqrt(variance[k]))
    assert len(fit.tuning["acceptance"]) == 1
    np.testing.assert_allclose(fit.mean["x"], fit.draws["x"].mean((0, 1)), atol=1e-9)
    np.testing.assert_allclose(fit.variance["x"], fit.draws["x"].var((0, 1)), atol=1e-9)


SWITCHES = np.array([[0.8, 0.2], [0.35, 0.65]])
LEVELS, SCALES = np.array([-0.5, 1.0]), np.array([0.4, 1.1])
Z = np.array([0.3, 2.0, np.nan, -1.0, 0.4])


@ssm.model
def switching():
    @ssm.initial
    def initial():
        return {"k": ssm.sample("k", dist.Bernoulli(0.3)), "x": ssm.sample("x", dist.Normal(0, 1))}

    @ssm.transition
    def transition(state):
        k = ssm.sample("k", dist.Categorical(jnp.array(SWITCHES)[state["k"]]))
        mean = 0.6 * state["x"] + jnp.array(LEVELS)[state["k"]]
        return {"k": k, "x": mean + jnp.array(SCALES)[k] * ssm.sample("noise", dist.Normal(0, 1))}

    @ssm.observation
    def observation(state):
        ssm.observe("y", dist.Normal(state["x"] + 0.5 * state["k"], 0.5))


def given_regimes(k):
    """The probability of these regimes with the data, and the mean and second moment of x given both."""
    seen, lift = ~np.isnan(Z), np.linalg.inv(np.eye(ROWS) - 0.6 * np.eye(ROWS, k=-1))
    mean, prior = lift @ np.r_[0, LEVELS[k[:-1]]], lift * np.r_[1, SCALES[k[1:]]] ** 2 @ lift.T
    covariance, error = prior[seen][:, seen] + 0.25 * np.eye(4), (Z - mean - 0.5 * k)[seen]
    gain = prior[:, seen] @ np.linalg.inv(covariance)
    probability = (
        [0.7, 0.3][k[0]] * SWITCHES[k[:-1], k[1:]].prod() * stats.multivariate_normal(cov=covariance).pdf(error)
    )
    return probability, mean + gain @ error, np.diag(prior - gain @ prior[seen]) + (mean + gain @ error) ** 2


@pytest.mark.parametrize("blocks", [[], pytest.param([gibbs.ParticlePath("k", particles=3)], marks=slow)])
@pytest.mark.slow
def test_regimes_and_a_linear_part_match_enumeration(blocks):
    fit = ssm.fit(switching, {"y": Z}, samplers.Gibbs(blocks=blocks, store=["k", "x"]), 1, 12000)
    assert blocks or list(fit.tuning["acceptance"]) == ["GaussianPath()", "ForwardBackward('k')"]
    options = np.array(list(itertools.product([0, 1], repeat=ROWS)))
    probabilities, means, squares = map(np.array, zip(*map(given_regimes, options), strict=True))
    regimes, mean, square = (probabilities @ values / probabilities.sum() for values in (options, means, squares))
    for t in range(ROWS):
        assert_posterior(fit.draws["k"][..., t] * 1.0, regimes[t], np.sqrt(regimes[t] * (1 - regimes[t])))
        assert_posterior(fit.draws["x"][..., t], mean[t], np.sqrt(square[t] - mean[t] ** 2))
    paths = fit.states(draws=50)
    np.testing.assert_array_equal(paths["x"], fit.draws["x"][0, ::240])
    if not blocks:
        ahead = fit.forecast(1, draws=2000)["x"][:, 0]
        exact = 0.6 * mean[-1] + LEVELS[0] + regimes[-1] * (LEVELS[1] - LEVELS[0])
        assert abs(ahead.mean() - exact) < 4 * ahead.std() / np.sqrt(2000)


def walking(initial, transition):
    @ssm.model
    def model():
        ssm.initial(initial)
        ssm.transition(transition)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.3)))

    return model


STEADY = {"y": np.array([3, 3.1, 2.9, 3.2, 3])}
FROM_ANYWHERE = walking(lambda: ssm.sample("x", dist.Uniform(-10, 10)), lambda x: ssm.sample("x", dist.Normal(x, 0.3)))
MULTIPLYING = walking(
    lambda: ssm.sample("x", dist.Normal(1, 1)), lambda x: x + 0.3 * x * ssm.sample("e", dist.Normal(0, 1))
)


@pytest.mark.parametrize("model", [FROM_ANYWHERE, MULTIPLYING], ids=["start", "noise"])
def test_a_draw_that_the_gaussian_block_holds_gets_a_block_of_its_own(model):
    assert gibbs.ParticlePath("x") in gibbs.plan(model, STEADY).blocks


@slow
def test_a_start_that_is_not_gaussian_moves():
    differences = np.diff(np.eye(5), axis=0)
    covariance = 0.09 * np.linalg.inv(differences.T @ differences + np.eye(5))
    first = ssm.fit(FROM_ANYWHERE, STEADY, samplers.Gibbs(store="x"), 2, 2000).draws["x"][..., 0]
    assert_posterior(first, covariance[0] @ STEADY["y"] / 0.09, covariance[0, 0] ** 0.5)


@slow
def test_a_fixed_first_state_need_not_be_a_value_of_the_transition():
    model = walking(lambda: 2, lambda x: ssm.sample("x", dist.Bernoulli(jnp.array([0.1, 0.9, 0.5])[x])))
    posterior = ssm.fit(model, {"y": np.array([2.0, 3, 3, -2, 3])}, samplers.Gibbs(), 2, 100)
    np.testing.assert_array_equal(posterior.mean["x"], [2, 1, 1, 0, 1])
