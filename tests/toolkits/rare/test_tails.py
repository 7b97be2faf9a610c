"""Events that need draws far in the tails of laws that are not normal, against exact probabilities."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import components, dist, rare
from tests.support.checks import assert_unbiased
from tests.toolkits.rare.test_quantiles import Wait

slow = pytest.mark.slow


def walk(law):
    @ssm.model
    def model():
        ssm.initial(lambda: 0.0)
        ssm.transition(lambda x: x + ssm.sample("step", law(x)))

    return model


LEVY = walk(lambda x: dist.Levy(0.0, 1.0))
CHI2 = walk(lambda x: dist.Chi2(1.0))


@ssm.model
def epidemic():
    ssm.initial(lambda: {"S": 40, "I": 1})
    ssm.transition(lambda x: components.flows(x, {"S -> I": 0.004 * x["I"]}))


def infected(rows):
    sizes = np.arange(42)[:, None]
    moves = stats.binom.pmf(sizes.T - sizes, 41 - sizes, -np.expm1(-0.004 * sizes))
    return np.linalg.matrix_power(moves, rows - 1)[1]


@ssm.model
def clusters():
    ssm.initial(lambda: 2)
    ssm.transition(lambda x: ssm.sample("x", dist.NegativeBinomial2(0.5 * x + 0.3, x + 1.0)))


def cluster_passage(level, rows):
    sizes = np.arange(level)[:, None]
    moves = stats.nbinom.pmf(sizes.T, sizes + 1, (sizes + 1) / (1.5 * sizes + 1.3))
    return 1 - np.linalg.matrix_power(moves, rows - 1)[2].sum()


@ssm.model
def stages():
    """Its shape follows the state, and the sum is Gamma(0.4 + 0.8 + 1.2 + 1.6)."""
    ssm.initial(lambda: {"x": 0.0, "k": 0.4})
    ssm.transition(lambda s: {"x": s["x"] + ssm.sample("wait", dist.Gamma(s["k"], 1.0)), "k": s["k"] + 0.4})


EVENTS = {
    "one jump": (LEVY, "x", 1e20, 6, "ever", stats.levy.sf(1e20, 0, 25)),
    "Cauchy": (walk(lambda x: dist.Cauchy(0.0, 1.0)), "x", 1e18, 5, "end", stats.cauchy.sf(1e18, 0, 4)),
    "chi-squared": (CHI2, "x", 70, 9, "end", stats.chi2.sf(70, 8)),
    "lower tail": (CHI2, lambda v: -v["x"], -0.01, 9, "end", stats.chi2.cdf(0.01, 8)),
    "moving shape": (stages, "x", 25, 5, "end", stats.gamma.sf(25, 4)),
    "flows": (epidemic, "I", 23.5, 6, "end", infected(6)[24:].sum()),
    "negative binomial": (clusters, "x", 39.5, 6, "ever", cluster_passage(40, 6)),
}


@pytest.mark.parametrize("name", EVENTS)
@pytest.mark.slow_but("one jump")
def test_the_default_method(name):
    model, score, threshold, steps, when, exact = EVENTS[name]
    result = ssm.rare_event(model, score, threshold, steps, when=when, runs=64 if name == "flows" else 16)
    assert exact < 1e-6
    assert_unbiased(result.log_estimates, np.log(exact), resolves=0.6)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (rare.AdaptiveSplitting(), "population collapsed"),
        pytest.param(rare.Splitting(levels=[1e3, 1e5, 1e7]), "population collapsed", marks=slow),
        pytest.param(rare.CrossEntropy(), "limit on the number of levels", marks=slow),
        pytest.param(rare.Interacting(), "collapsed|so strong|No path", marks=slow),
    ],
    ids=str,
)
def test_a_method_that_cannot_follow_one_big_jump_says_so(method, message):
    with pytest.warns(ssm.InferenceWarning) as caught:
        ssm.rare_event(
            walk(lambda x: dist.Pareto(1.0, 0.5)),
            "x",
            1e8 if method.particles < 2000 else 1e10,
            6,
            None,
            method,
            when="ever",
        )
    assert any(part in str(warning.message) for warning in caught for part in message.split("|"))


@slow
def test_paths_that_lag_behind_the_levels_are_reported():
    with pytest.warns(ssm.InferenceWarning) as caught:
        ssm.rare_event(CHI2, "x", 90, 21, method=rare.Sampler(steps=4))
    assert any("not mixed" in str(warning.message) for warning in caught)


def test_draws_that_cannot_move_are_named():
    turns = walk(lambda x: dist.VonMises(0.0, 2.0))
    with pytest.warns(ssm.InferenceWarning, match="No quantile function is known for 'step'"):
        ssm.rare_event(turns, "x", 0.5, 3, method=rare.SubsetSimulation(200))


@slow
def test_a_tail_beyond_the_reach_of_a_cdf_is_reported():
    class Drawn(Wait):
        def sample(self, key, sample_shape=()):
            return jnp.expm1(dist.Exponential().sample(key, sample_shape))

    with pytest.warns(ssm.InferenceWarning) as caught:
        ssm.rare_event(walk(lambda x: Drawn()), "x", 1e15, 2, method=rare.SubsetSimulation(300))
    assert any("further into a tail" in str(warning.message) for warning in caught)
