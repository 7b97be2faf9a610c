"""Residuals, scores, means and intervals of what is censored, has an atom, or is an angle."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, smoothers
from ssmppl._src.analysis.angles import state_angles
from ssmppl._src.core.numerics.circular import wrap
from ssmppl._src.core.runtime import precision
from ssmppl._src.language.graph.cache import graph_of

ROWS, DRAWS = 400, 2000
TRUE = np.random.default_rng(0).normal(size=ROWS)
ROUNDED = np.floor(TRUE)[:, None] + [0, 1]


def observing(law):
    @ssm.model
    def model():
        ssm.observation(lambda: ssm.observe("y", law()))

    return model


def flag():
    return ssm.covariate("flag")


RECORDS = {
    "left": (
        lambda: dist.LeftCensoredDistribution(dist.Normal(), flag()),
        {"y": np.maximum(TRUE, 0.5), "flag": TRUE < 0.5},
        stats.norm.cdf([np.where(TRUE < 0.5, -np.inf, TRUE), np.maximum(TRUE, 0.5)]),
    ),
    "right": (
        lambda: dist.RightCensoredDistribution(dist.Normal(), flag()),
        {"y": np.minimum(TRUE, 0), "flag": TRUE > 0},
        stats.norm.cdf([np.minimum(TRUE, 0), np.where(TRUE > 0, np.inf, TRUE)]),
    ),
    "interval": (
        lambda: dist.IntervalCensoredDistribution(dist.Normal(), 0, 0),
        {"y": ROUNDED},
        stats.norm.cdf(ROUNDED.T),
    ),
    "hurdle": (
        lambda: dist.HurdleLogNormal(0.5, 0.0, 1.0),
        {"y": np.where(TRUE < 0, 0, np.exp(stats.norm.ppf(2 * stats.norm.cdf(np.abs(TRUE)) - 1)))},
        [np.where(TRUE < 0, 0, stats.norm.cdf(TRUE)), np.maximum(0.5, stats.norm.cdf(TRUE))],
    ),
}


@pytest.mark.slow_but("left")
@pytest.mark.parametrize("case", RECORDS)
def test_the_pit_is_uniform_over_all_that_a_record_allows(case):
    law, data, (low, high) = RECORDS[case]
    steps = ssm.filter(observing(law), data).one_step(draws=DRAWS)
    pit, wide, slack = steps.pit["y"], high - low > 0.1, 4.5 * (0.25 / DRAWS) ** 0.5
    assert np.all((low - slack < pit) & (pit < high + slack))
    assert stats.kstest((pit - low)[wide] / (high - low)[wide], "uniform").pvalue > 1e-3
    if case != "hurdle":
        np.testing.assert_array_equal(np.isnan(steps.crps["y"]), high > low)
        np.testing.assert_allclose(steps.log_score[wide], np.log((high - low)[wide]))
        with pytest.warns(ssm.InferenceWarning, match="'y' are censored"):
            assert steps.summary().loc["y", ["rmse", "crps"]].isna().all()
        with pytest.warns(ssm.InferenceWarning, match="'y' are censored"):
            assert ssm.compare({"one": steps})["crps"].isna().all()


@pytest.mark.slow
def test_the_pit_of_a_value_outside_an_interval_lies_in_either_tail():
    model = observing(lambda: dist.IntervalCensoredDistribution(dist.Normal(), 1, 1))
    pit = ssm.filter(model, {"y": np.tile([-1.0, 0.0], (ROWS, 1))}).one_step(draws=DRAWS).pit["y"]
    below = stats.norm.cdf(-1)
    assert stats.kstest(np.where(pit > 0.3, pit - 0.5 + below, pit) / (0.5 + below), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_draws_that_should_have_been_censored_are_named():
    model, data, _ = RECORDS["left"]
    model = observing(model)
    with pytest.warns(ssm.InferenceWarning, match=r"'y' \(LeftCensoredDistribution.* before censoring"):
        ssm.simulate(model, 2, data={"flag": [0, 1]})
    with pytest.warns(ssm.InferenceWarning, match="before censoring"):
        ssm.prior_predictive(model, data, 10)
    assert len(ssm.filter(model, data).forecast(2, {"flag": [0, 0]}, draws=10)["y"]) == 10


GRID = np.linspace(-np.pi, np.pi, 720, endpoint=False)


def test_an_observed_angle_is_predicted_and_scored_on_the_circle():
    y = wrap(np.pi + np.array([-2.5, -0.3, 0.1, 0.9, 3.0]))
    steps = ssm.filter(observing(lambda: dist.VonMises(np.pi, 1.0)), {"y": y}).one_step(draws=20_000)
    weights = np.exp(-np.cos(GRID)) / np.exp(-np.cos(GRID)).sum()
    crps = np.abs(wrap(y[:, None] - GRID)) @ weights - weights @ np.abs(wrap(GRID[:, None] - GRID)) @ weights / 2
    np.testing.assert_allclose(wrap(steps.mean["y"] - np.pi), 0, atol=0.05)
    np.testing.assert_allclose(steps.crps["y"], crps, atol=0.03)
    np.testing.assert_allclose(steps.pit["y"], stats.vonmises.cdf(wrap(y - np.pi), 1), atol=0.02)
    assert steps.summary().loc["y", "rmse"] == pytest.approx(np.sqrt(np.mean(wrap(y - np.pi) ** 2)), abs=0.05)


@ssm.model
def heading():
    ssm.initial(lambda: ssm.sample("x", dist.VonMises(3.0, 4.0)))
    ssm.transition(lambda x: ssm.sample("x", dist.VonMises(x, 10.0)))
    ssm.observation(lambda x: ssm.observe("y", dist.VonMises(x, 5.0)))


def assert_on_circle(result, name, laws):
    """Each row of `laws` is a density on the grid."""
    laws = laws / laws.sum(1, keepdims=True)
    direction = np.angle(laws @ np.exp(1j * GRID))
    sd = np.sqrt(np.sum(laws * wrap(GRID - direction[:, None]) ** 2, 1))
    np.testing.assert_allclose(wrap(result.mean[name] - direction), 0, atol=0.06)
    np.testing.assert_allclose(np.sqrt(result.variance[name]), sd, rtol=0.08)
    low, high = result.interval(name, 0.9)
    assert np.all((low < result.mean[name]) & (result.mean[name] < high))
    covered = np.sum(laws * ((GRID - low[:, None]) % (2 * np.pi) < (high - low)[:, None]), 1)
    np.testing.assert_allclose(covered, 0.9, atol=0.03)


@pytest.mark.slow
def test_a_circular_state_has_the_moments_of_the_exact_filter_on_a_grid():
    y = np.array([3.1, -3.0, 2.9, -2.8])
    move, seen = np.exp(10 * np.cos(GRID[:, None] - GRID)), np.exp(5 * np.cos(y[:, None] - GRID))
    forward, backward = [np.exp(4 * np.cos(GRID - 3)) * seen[0]], [np.ones(len(GRID))]
    for ahead, behind in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ move * ahead)
        backward.insert(0, move @ (behind * backward[0]))
    result = ssm.filter(heading, {"y": y}, method=filters.Bootstrap(5000))
    assert_on_circle(result, "x", np.array(forward))
    for method in (smoothers.Backward(filters.Bootstrap(4000)), smoothers.FixedLag(filters.Bootstrap(4000), lag=4)):
        smoothed = ssm.smooth(heading, {"y": y}, method=method, paths=2000 * isinstance(method, smoothers.Backward))
        assert_on_circle(smoothed, "x", np.multiply(forward, backward))
    future = result.forecast(1, draws=4000)
    assert_on_circle(future, "x", forward[-1][None] @ move)
    assert_on_circle(future, "y", forward[-1][None] @ move @ np.exp(5 * np.cos(GRID[:, None] - GRID)))
    assert ssm.prior_predictive(heading, {"y": y}, 200).check().loc[("y", "mean cosine"), "data"] == np.cos(y).mean()


def test_angles_are_followed_through_a_model():
    @ssm.model
    def model():
        ssm.initial(lambda: {"pose": jnp.zeros(2), "phase": 0.0, "turned": 0.0, "wrapped": 0.0})

        @ssm.transition(substeps=2)
        def transition(x):
            angle, noise = ssm.sample("angle", dist.VonMises(x["pose"][0], 1.0)), ssm.sample("e", dist.Normal())
            return {
                "pose": jnp.stack([jnp.where(noise > 0, angle, x["pose"][0]), x["pose"][1] + noise]),
                "phase": (x["phase"] + noise) % (2 * jnp.pi),
                "turned": x["turned"] + angle,
                "wrapped": (x["wrapped"] + noise + jnp.pi) % (2 * jnp.pi) - jnp.pi,
            }

        @ssm.observation
        def observation(x):
            ssm.derived("bearing", jnp.arctan2(x["turned"], 1.0))
            ssm.derived("hour", x["turned"] % 24)
            ssm.observe("y", dist.Normal(x["pose"][1], 1))

    with precision("float64"):
        found = state_angles(graph_of(model, {"y": ()}))
    np.testing.assert_equal(found, {"pose": [0, np.nan], "phase": np.pi, "wrapped": 0, "bearing": 0})
