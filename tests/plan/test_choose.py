import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.api.calls.planning import plan_filter
from ssmppl._src.core.runtime import precision, stream_of
from ssmppl._src.plan.choose import Pilot, TrialRun, choose_for_one_run
from ssmppl._src.plan.costs import Cost, filter_cost
from ssmppl._src.plan.problem import Problem
from tests.support import grid
from tests.support.checks import assert_unbiased, estimates
from tests.support.models import built

VOLATILITY = built(
    transition=lambda x: ssm.sample("x", dist.Normal(0.9 * x, 0.3)),
    observation=lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x / 2))),
)


def graph_of(model):
    with precision("float64"):
        return Problem.of(model, {"y": np.ones(3)}, None).graph


def plan_for(model, data, runs):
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


def one_run_plan(model, trials, smoothing=False, rows=1000):
    """The plan if the trial runs give these results in turn, and the filters that it tried."""
    tried = []

    def run(method):
        tried.append(type(method).__name__)
        return TrialRun(*trials[len(tried) - 1])

    return choose_for_one_run(graph_of(model), rows, run, smoothing), tried


@pytest.mark.parametrize(
    ("trials", "chosen"),
    [
        ([(-50, 0.1, 100)], filters.Bootstrap),
        ([(-50, 6.0, 100), (-48, 6.0, 100)], filters.Twisted),
        ([(-np.inf, np.inf, 0), (-48, np.inf, 0)], filters.Twisted),
        ([(-50, 6.0, 100), (-70, 6.0, 100)], filters.Bootstrap),
        ([(-np.inf, np.inf, 0), (-np.inf, np.inf, 0)], filters.Bootstrap),
    ],
)
def test_one_run_turns_to_another_filter_only_if_the_first_is_noisy_and_the_other_no_worse(trials, chosen):
    plan, tried = one_run_plan(VOLATILITY, trials)
    assert type(plan.filter) is chosen and tried == ["Bootstrap", "Twisted"][: len(trials)]


def test_one_run_takes_what_the_structure_offers_and_makes_no_trial_without_a_remedy():
    heavy = built(
        transition=lambda x: ssm.sample("x", dist.StudentT(4, x, 1)),
        observation=lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x))),
    )
    plan, tried = one_run_plan(heavy, [])
    assert plan.filter == filters.Bootstrap() and not tried
    conjugate = built(transition=lambda x: ssm.sample("x", dist.Normal(jnp.sin(x), 1)))
    assert one_run_plan(conjugate, [(0, 0.1, 0)])[0].filter == filters.Adapted()


def test_a_short_series_gets_more_particles_and_a_smoother_minds_its_ancestral_lines():
    short, long = (one_run_plan(VOLATILITY, [(0, 0.1, 0)], rows=rows)[0].filter for rows in (100, 100_000))
    assert short.particles > long.particles == 1024 and short.tunable
    stepped = built(
        transition=lambda x: x + ssm.sample("e", dist.Normal(0, 1)) ** 3,
        observation=lambda x: ssm.observe("y", dist.Normal(0, jnp.exp(x))),
    )
    trials = [(0, 0.1, 100)] * 2
    assert one_run_plan(stepped, trials, smoothing=True)[0].filter == filters.Twisted(1024)
    assert one_run_plan(VOLATILITY, trials, smoothing=True)[0].filter == filters.Bootstrap(1024)


def test_the_cost_counts_sub_steps_and_not_what_all_particles_share():
    def cost(substeps, shared):
        @ssm.model
        def model():
            ssm.initial(lambda: 0.0)

            @ssm.transition(substeps=substeps)
            def transition(x):
                drift = jnp.sum(jnp.sin(jnp.arange(100) * (ssm.time() if shared else x)))
                return x + drift * ssm.dt() + ssm.sample("e", dist.Normal(0, 1))

            ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

        return filter_cost(filters.Bootstrap(), graph_of(model), 10).per_particle

    assert cost(20, True) < cost(2, False) == pytest.approx(cost(20, False) / 10, rel=0.05)


def counted(level, rows):
    """Poisson counts around exp(level), which are sharp observations if it is high, and their log-likelihood."""
    model = built(
        lambda: ssm.sample("x", dist.Normal(0, 1)),
        lambda x: ssm.sample("x", dist.Normal(0.5 * x, 0.8)),
        lambda x: ssm.observe("y", dist.Poisson(jnp.exp(level + x))),
    )
    rng, points = np.random.default_rng(0), np.linspace(-4, 4, 4000)
    y = rng.poisson(np.exp(level + np.clip(rng.normal(size=rows), -2, 2))).astype(float)
    densities = stats.poisson.pmf(y[:, None], np.exp(level + points))
    return model, {"y": y}, grid.scalar(points, stats.norm.pdf(points), lambda x: 0.5 * x, 0.8, densities)[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssmppl.InferenceWarning")
@pytest.mark.parametrize(("level", "chosen"), [(1.0, filters.Bootstrap), (10.0, filters.Twisted)])
def test_the_default_filter_is_accurate_and_is_the_one_that_explain_names(level, chosen):
    model, data, exact = counted(level, 150)
    result, plan = ssm.filter(model, data, seed=3), ssm.explain(model, data, {}, seed=3, show=False)
    assert type(result.method) is chosen and plan.filter == result.method and "for one run" in plan.text
    assert result.log_likelihood == pytest.approx(exact, abs=1)


@pytest.mark.slow
def test_a_trial_run_tells_the_variance_of_a_state_with_a_short_memory():
    model, data, _ = counted(2.0, 60)
    runs = [ssm.filter(model, data, None, filters.Bootstrap(2000), seed=seed) for seed in range(200)]
    told = TrialRun.of(runs[0].log_likelihood, runs[0], 2000).variance
    assert np.var([run.log_likelihood for run in runs], ddof=1) == pytest.approx(told, rel=4 * np.sqrt(2 / 200))


@pytest.mark.slow
def test_only_a_large_job_pilots_further_filters():
    model = built(
        lambda: ssm.sample("x", dist.Normal(0.3, 2)),
        lambda x: ssm.sample("x", dist.Normal(0.5 * x, 2)),
        lambda x: ssm.observe("y", dist.Normal(x**2, 1)),
    )
    small, large = (plan_for(model, {"y": np.array([9.0, 4.0, 12.0, 6.0, 8.0] * 4)}, runs) for runs in (50, 10**7))
    assert len(small.trials) == 2 and small.untried == (filters.SQMC(),)
    assert len(large.trials) == 4 and not large.untried
