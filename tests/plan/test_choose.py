import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.core.runtime import precision, stream_of
from ssmppl._src.plan.choose import Pilot
from ssmppl._src.plan.costs import MANY_RUNS, Cost
from ssmppl._src.plan.problem import Problem
from tests.support import grid
from tests.support.checks import assert_unbiased, estimates
from tests.support.models import built

VOLATILITY = built(
    transition=lambda x: ssm.sample("x", dist.Normal(0.9 * x, 0.3)),
    observation=lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x / 2))),
)


def plan_for_many_runs(model, data, runs=MANY_RUNS):
    with precision("float64"):
        return plan_filter(Problem.of(model, data, None), None, {}, stream_of(0), runs=runs)


def test_a_close_approximation_gets_the_twisted_filter_in_blocks_and_explain_names_the_obstacle():
    data = {"y": ssm.simulate(VOLATILITY, 200, seed=1)["y"]}
    plan = ssm.explain(VOLATILITY, data, show=False)
    assert plan.filter == filters.Twisted(resample_every=32) and "for many runs" in plan.text
    assert "jnp.exp(x / 2)" in " ".join(plan.text.split()) and "the transition has a density" in plan.text


@pytest.mark.slow
def test_the_plan_falls_back_when_the_path_has_two_modes():
    # The sign of x is never seen, and one mode holds only a fraction of the likelihood.
    model = built(
        lambda: ssm.sample("x", dist.Normal(0.3, 2)),
        lambda x: ssm.sample("x", dist.Normal(0.5 * x, 2)),
        lambda x: ssm.observe("y", dist.Normal(x**2, 1)),
    )
    y, points = np.array([9.0, 4.0, 12.0, 6.0, 8.0] * 4), np.linspace(-12, 12, 1500)
    densities = stats.norm.pdf(y[:, None], points**2)
    exact = grid.scalar(points, stats.norm.pdf(points, 0.3, 2), lambda x: 0.5 * x, 2, densities)[0]
    chosen = ssm.explain(model, {"y": y}, show=False).filter
    assert not isinstance(chosen, filters.Twisted)
    assert_unbiased(estimates(model, {"y": y}, {}, chosen), exact)


@pytest.mark.slow
def test_a_prior_far_from_the_origin_is_found():
    @ssm.model
    def model():
        level = ssm.param("level", dist.Gamma(400, 1e-4))
        spread = ssm.param("spread", dist.HalfCauchy(1e5))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(level, 1)))
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, spread)))

    y = np.random.default_rng(0).normal(4.1e6, 3e4, 200)
    draws = ssm.fit(model, {"y": y}).draws
    assert draws["level"].mean() == pytest.approx(y.mean(), abs=400)
    assert draws["spread"].mean() == pytest.approx(y.std(), rel=0.02)


def test_quasi_monte_carlo_gets_no_credit_for_accuracy_that_a_sampler_gives_up():
    """The pilot runs of the README's model, where SQMC leads at 256 particles and trails at 64."""
    quasi = Pilot(filters.SQMC(256), 0, 0.043, 0, Cost(0, 0, 5))
    twisted = Pilot(filters.Twisted(32), 0, 0.64, 0, Cost(0, 0, 7.5))
    assert quasi.cost.run(256 * 0.043 / 0.6) < twisted.work < quasi.work
