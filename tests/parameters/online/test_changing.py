import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, online
from tests.support.checks import assert_mean, assert_unbiased

Y = np.array([0.2, np.nan, 0.5, 3.1, 2.6, -1.0, -1.4])


@ssm.model
def shifting():
    """Two changing parameters, one discrete, and what the body computes from them."""
    level = ssm.param("level", dist.Normal(0, 2), changes=0.15)
    wide = ssm.param("wide", dist.Bernoulli(0.3), changes=0.4)
    sd = ssm.derived("sd", 0.5 + wide)
    ssm.initial(lambda: jnp.sin(level))
    ssm.transition(lambda x: jnp.sin(level))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(level + x, sd)))


def on_a_grid():
    """The log-likelihood, and the filtered means of the level and of the sd."""
    level, sd = np.linspace(-12, 12, 1201)[:, None], np.array([0.5, 1.5])
    levels, widths = stats.norm.pdf(level, 0, 2) * 0.02, np.array([0.7, 0.3])
    law, total, means = levels * widths, 0.0, []
    for value in Y:
        law = law * np.nan_to_num(stats.norm.pdf(value, level + np.sin(level), sd), nan=1.0)
        total, law = total + np.log(law.sum()), law / law.sum()
        means.append([np.sum(law * level), np.sum(law * sd)])
        law = 0.85 * law + 0.15 * levels * law.sum(0)
        law = 0.6 * law + 0.4 * widths * law.sum(1, keepdims=True)
    return total, np.array(means)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.slow_but("False")
def test_any_filter_and_the_adaptive_one_match_a_grid(adaptive):
    def run(seed):
        if adaptive:
            return ssm.learn(shifting, {"y": Y}, online.APE(filters.Auxiliary(4000), jitter=0.0), seed=seed)
        return ssm.filter(shifting, {"y": Y}, method=filters.Bootstrap(4000), seed=seed)

    runs, (log_likelihood, means) = [run(seed) for seed in range(160)], on_a_grid()
    assert_unbiased([one.log_likelihood for one in runs], log_likelihood, resolves=0.06)
    assert_mean([np.column_stack([one.mean["level"], one.mean["sd"]]) for one in runs], means, resolves=0.03)


def test_a_simulated_parameter_changes_as_often_as_declared_and_the_row_sees_its_new_value():
    drawn = ssm.simulate(shifting, 20_000)
    assert_mean(np.diff(drawn["level"]) != 0, 0.15, resolves=0.02)
    assert drawn["x"] == pytest.approx(np.sin(drawn["level"])) and drawn["sd"] == pytest.approx(0.5 + drawn["wide"])


@pytest.mark.slow
def test_the_probability_of_a_change_is_learned_with_a_variance_from_their_statistics():
    @ssm.model
    def model():
        probability, variance = ssm.param("chance", dist.Beta(2, 6)), ssm.param("variance", dist.InverseGamma(4, 2))
        high = ssm.param("high", dist.Bernoulli(0.5), changes=probability)
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(3 * high, jnp.sqrt(variance))))

    y = np.nan_to_num(Y)
    probability, variance = np.meshgrid((np.arange(200) + 0.5) / 200, np.exp(np.linspace(-4, 3, 200)))
    mass = 0.0
    for path in map(np.array, itertools.product([0, 1], repeat=len(y))):
        flips = np.sum(np.diff(path) != 0)
        fit = np.exp(-np.sum((y - 3 * path) ** 2) / (2 * variance)) * variance ** (-len(y) / 2)
        mass = mass + fit * (probability / 2) ** flips * (1 - probability / 2) ** (len(y) - 1 - flips)
    mass = mass * stats.beta.pdf(probability, 2, 6) * stats.invgamma.pdf(variance, 4, scale=2) * variance
    runs = [ssm.learn(model, {"y": y}, seed=seed).params for seed in range(40)]
    for name, values in {"chance": probability, "variance": variance}.items():
        assert_mean([one[name] for one in runs], np.sum(mass * values) / mass.sum(), resolves=0.01)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: ssm.param("a", dist.Normal(0, 1), changes=1.5), "probs of 'a.changed' is 1.5"),
        (lambda: ssm.param("a", dist.Normal(0, 1), changes=True), "changes is one number"),
        (lambda: ssm.param("x", dist.Normal(0, 1), changes=0.1), "name of a part of the state"),
        (
            lambda: ssm.param("b", dist.Normal(ssm.param("a", dist.Normal(0, 1), changes=0.1), 1)),
            "prior of 'b' depends on a parameter that changes",
        ),
    ],
)
def test_mistakes_are_named(declare, message):
    @ssm.model
    def model():
        value = declare()
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(value, 1)))

    with pytest.raises(ssm.ModelError, match=message):
        ssm.simulate(model, 2)
