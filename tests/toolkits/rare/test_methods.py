"""Every method against an exact probability."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, rare, smc
from ssmppl.models.extremes import gambler, gaussian_walk, knapsack
from tests.support.checks import assert_mean, assert_unbiased

slow = pytest.mark.slow
PUSH, TIMES = np.array([0.0, 1.0, -0.5, 2.0, 0.3, -1.0]), np.array([1.0, 1.5, 3.0, 3.2, 5.0, 6.0])


@ssm.model
def driven():
    drift = ssm.param("drift", dist.Normal(0.2, 0.3))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(1, 0.5)), at=0.0)
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0.9 * x + drift + ssm.covariate("push"), jnp.sqrt(ssm.dt()))))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x + 0.2 * ssm.previous("y"), 0.4)))


def law_of_last_y():
    """Each quantity is its mean followed by its loadings on independent standard normals."""
    basis = iter(np.eye(15))
    one = next(basis)
    drift, x, y = 0.2 * one + 0.3 * next(basis), one + 0.5 * next(basis), 0 * one
    for push, gap in zip(PUSH, np.diff(TIMES, prepend=0), strict=True):
        x = 0.9 * x + drift + push * one + math.sqrt(gap) * next(basis)
        y = x + 0.2 * y + 0.4 * next(basis)
    return stats.norm(y[0], np.linalg.norm(y[1:]))


@pytest.mark.parametrize(
    ("method", "deviations", "dtype"),
    [
        (rare.Sampler(400), 6, "float64"),
        pytest.param(rare.SubsetSimulation(), 5, "float64", marks=slow),
        pytest.param(rare.SubsetSimulation(), 5, "float32", marks=slow),
        (rare.CrossEntropy(), 9, "float64"),
        (rare.Interacting(), 4, "float64"),
        pytest.param(rare.Crude(), 2, "float64", marks=slow),
        pytest.param(rare.Sampler(400), 6, "float32", marks=slow),
        pytest.param(rare.CrossEntropy(), 9, "float32", marks=slow),
    ],
    ids=str,
)
@pytest.mark.slow_but("Sampler")
def test_a_gaussian_tail_with_inputs_lags_and_a_drawn_parameter(method, deviations, dtype):
    law = law_of_last_y()
    threshold = law.mean() + deviations * law.std()
    result = ssm.rare_event(
        driven, "y", threshold, 6, method=method, data={"push": PUSH}, time=TIMES, runs=30, dtype=dtype
    )
    assert_unbiased(result.log_estimates, law.logsf(threshold), resolves=0.25)
    beyond = stats.truncnorm(deviations, np.inf, law.mean(), law.std()).mean()
    assert result.weights @ result.samples["score"] == pytest.approx(beyond, abs=0.04)
    assert set(result.samples["row"]) == {5} and result.weights @ result.samples["drift"] > 0.3
    edges = threshold + np.array([-1.0, -0.5, 0.0, 0.5])
    found = result.density(edges)
    assert (abs(found.density + np.diff(law.sf(edges)) / 0.5) < 4 * found.standard_error).all()
    assert (found.standard_error < 0.1 * found.density).all()


def passage(up, goal, steps):
    """The probability that the gambler reaches the goal within so many rows, before he is in debt."""
    probabilities, reached = np.eye(goal)[0], 0.0
    for _ in range(steps - 1):
        reached += up * probabilities[-1]
        probabilities = up * np.r_[0, probabilities[:-1]] + (1 - up) * np.r_[probabilities[1:], 0]
    return reached


def in_debt(values):
    return values["x"] < 0


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (rare.AdaptiveSplitting(), None),
        (rare.Splitting(levels=[1, 2.5, 3, 5, 6, 7]), 12),
        pytest.param(rare.AdaptiveSplitting(20, keep=0.9), 12, marks=slow),
        pytest.param(rare.Interacting(), 12, marks=slow),
        pytest.param(rare.CrossEntropy(), 12, marks=slow),
        pytest.param(rare.Sampler(500), 12, marks=slow),
        pytest.param(rare.SubsetSimulation(500), 12, marks=slow),
        pytest.param(rare.Crude(50_000), None, marks=slow),
    ],
    ids=str,
)
def test_first_passage_before_ruin(method, steps):
    runs = 4000 if method.particles < 100 else 80
    result = ssm.rare_event(gambler, "x", 8, steps, {"up": 0.3}, method, until=in_debt, runs=runs)
    assert_unbiased(result.log_estimates, math.log(passage(0.3, 8, steps or 2000)))
    assert result.samples["x"].min() == 8


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
@pytest.mark.slow
def test_adaptive_splitting_is_unbiased_with_few_particles_and_paths_that_jump(dtype):
    exact = 1 - stats.multivariate_normal(cov=np.minimum.outer(*[np.arange(1.0, 4)] * 2), seed=0).cdf(np.full(3, 3.5))
    method = rare.AdaptiveSplitting(6)
    result = ssm.rare_event(gaussian_walk, "x", 3.5, 3, method=method, when="ever", runs=6000, dtype=dtype)
    assert_unbiased(result.log_estimates, math.log(exact))


@slow
@pytest.mark.parametrize("in_order", [True, False])
def test_weighted_gibbs_moves_count_packings_without_bias(in_order):
    sizes = (3, 1, 4, 1, 5, 9, 2, 6)
    count = sum(np.dot(packed, sizes) <= 3 for packed in itertools.product((0, 1), repeat=8))
    method = rare.Sampler(20, sharpness=1.5, stages=24, move=smc.NearOptimal(rare.Reflect(in_order)), kernel=None)
    result = ssm.rare_event(knapsack(sizes), lambda values: -values["load"], -3.5, method=method, runs=1000)
    assert_unbiased(result.log_estimates, math.log(count / 256), resolves=0.08)
    assert np.exp(result.log_path_sampling).mean() == pytest.approx(count / 256, rel=0.15)


@slow
@pytest.mark.parametrize("method", [None, rare.Sampler(), rare.CrossEntropy()], ids=str)
def test_counts(method):
    @ssm.model
    def claims():
        ssm.initial(lambda: 0)
        ssm.transition(lambda total: total + jnp.sum(ssm.sample("claims", dist.Poisson(jnp.array([0.5, 1.0])))))

    result = ssm.rare_event(claims, "x", 25, 7, method=method, runs=20)
    assert_unbiased(result.log_estimates, stats.poisson(9).logsf(24), resolves=0.3)


@slow
def test_the_sampler_is_unbiased_with_few_particles():
    result = ssm.rare_event(gaussian_walk, "x", 10, 4, method=rare.Sampler(30), runs=2000)
    assert_unbiased(result.log_estimates, stats.norm.logsf(5))


@slow
def test_the_sampler_finds_both_ways_that_an_event_can_happen():
    result = ssm.rare_event(gaussian_walk, lambda values: jnp.abs(values["x"] - 0.3), 10, 4, runs=40)
    ways = stats.norm(0, 2).sf([10.3, 9.7])
    assert_unbiased(result.log_estimates, math.log(ways.sum()))
    assert result.weights @ (result.samples["x"] > 0) == pytest.approx(ways[0] / ways.sum(), abs=0.04)


@slow
def test_too_steep_a_tilt_is_reported():
    """Its runs agree with one another, on the probability of winning every round."""
    with pytest.warns(ssm.InferenceWarning, match="Lower tilt"):
        ssm.rare_event(gambler, "x", 8, 12, {"up": 0.3}, rare.Interacting(tilt=9), until=in_debt)


@slow
def test_the_interval_covers():
    results = [
        ssm.rare_event(gaussian_walk, "x", 12, 4, method=rare.CrossEntropy(500), seed=seed) for seed in range(200)
    ]
    assert_mean([low < stats.norm.sf(6) < high for low, high in (result.interval(0.8) for result in results)], 0.8)
