import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters
from tests.support import grid, linear
from tests.support.checks import assert_mean, assert_unbiased, estimates
from tests.support.models import autoregression, built, volatility

METHODS = [
    filters.Bootstrap(128),
    filters.Bootstrap(128, resample_below=1.0, resampling="multinomial"),
    filters.Bootstrap(128, resample_below=0.3, resampling="residual"),
    filters.Auxiliary(128),
    filters.Auxiliary(128, resample_below=1.0, resampling="stratified"),
    filters.Twisted(8),
    filters.Twisted(8, resample_below=1.0, resample_every=4),
    filters.SQMC(100),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.slow_but("stratified|multinomial|SQMC|every=4")
def test_likelihood_is_unbiased(method):
    data = linear.data()
    found = estimates(linear.model, data, linear.PARAMS, method, runs=2000)
    assert_unbiased(found, linear.exact(linear.PARAMS, data)[0], resolves=0.1)


@pytest.mark.parametrize("method", [filters.Bootstrap(4096), filters.Auxiliary(4096)], ids=repr)
@pytest.mark.slow_but("Bootstrap")
def test_filtered_moments(method):
    data = linear.data()
    runs = [ssm.filter(linear.model, data, linear.PARAMS, method, seed=seed) for seed in range(40)]
    mean, variance = linear.filtered(linear.PARAMS, data)
    assert_mean([run.mean["x"] for run in runs], mean, errors=4.5, resolves=0.05)
    assert_mean([run.variance["x"] for run in runs], variance, errors=4.5, resolves=0.05)
    assert 0 < runs[0].resampled.sum() < 11


@pytest.mark.slow
def test_a_block_is_its_rows_taken_one_by_one(x64):
    # `filter` goes row by row and `compile` by blocks. Eleven later rows leave the last block short.
    data, method = linear.data(), filters.Auxiliary(16, resample_below=0.9, resample_every=4)
    result = ssm.filter(linear.model, data, linear.PARAMS, method, seed=jax.random.key(3))
    assert set(np.flatnonzero(result.resampled)) <= {1, 5, 9} and result.resampled.any()
    in_blocks = ssm.compile(linear.model, data, method).log_likelihood(linear.PARAMS, jax.random.key(3))
    assert in_blocks == pytest.approx(result.log_likelihood, abs=1e-10)


@pytest.mark.slow
def test_quasi_monte_carlo_is_unbiased_and_far_less_noisy():
    params = {"phi": 0.8, "sigma": 0.7, "tau": 1.0}
    data = {"y": ssm.simulate(autoregression, 30, params)["y"]}
    quasi = estimates(autoregression, data, params, filters.SQMC(256), runs=200)
    assert_unbiased(quasi, ssm.filter(autoregression, data, params).log_likelihood, resolves=0.03)
    assert quasi.var() < estimates(autoregression, data, params, filters.Bootstrap(256), runs=200).var() / 8


@ssm.model
def proposed():
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0.8 * x + ssm.sample("shift", dist.Normal(0, 0.6)), 0.8)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.1)))
    ssm.proposal(lambda x: ssm.sample("x", dist.StudentT(5, ssm.observed("y"), 0.12)))
    ssm.proposal(lambda: ssm.sample("x", dist.Normal(ssm.observed("y"), 0.15)), initial=True)


def test_a_users_proposal_is_unbiased_and_helps():
    data = {"y": np.array([0.5, -0.4, np.nan, 1.2, 2.0, 0.7])}
    exact = ssm.filter(autoregression, data, {"phi": 0.8, "sigma": 1.0, "tau": 0.1}).log_likelihood
    guided = estimates(proposed, data, {}, filters.Guided(64), runs=2000)
    assert_unbiased(guided, exact, resolves=0.05)
    assert guided.var() < estimates(proposed, data, {}, filters.Bootstrap(64)).var() / 4


@pytest.mark.slow
def test_look_ahead_stays_unbiased_where_its_guess_is_zero():
    # From a low state the expected count cannot explain the data, although the actual count can.
    model = built(
        lambda: ssm.sample("n", dist.Poisson(3.0)),
        lambda n: ssm.sample("n", dist.Poisson(0.5 + n)),
        lambda n: ssm.observe("y", dist.Binomial(n, 0.8)),
    )
    y, states = np.array([1.0, 4.0, np.nan, 6.0]), np.arange(80)
    likelihoods = np.nan_to_num(stats.binom.pmf(y[:, None], states, 0.8), nan=1.0)
    transition = stats.poisson.pmf(states, 0.5 + states[:, None])
    exact = grid.forward_backward(stats.poisson.pmf(states, 3), transition, likelihoods)[0]
    assert_unbiased(estimates(model, {"y": y}, {}, filters.Auxiliary(128, resample_below=1.0), runs=3000), exact, 0.08)


@pytest.mark.slow
def test_twisted_on_volatility_is_unbiased_and_far_less_noisy():
    params = {"mu": -1.0, "phi": 0.9, "sigma": 0.5}
    y = ssm.simulate(volatility, 100, params)["y"]
    y[[0, 40, 41, 99]] = np.nan
    twisted = estimates(volatility, {"y": y}, params, filters.Twisted(32), runs=600)
    assert_unbiased(twisted, grid.volatility(y, **params)[1], resolves=0.08)
    assert twisted.var() < estimates(volatility, {"y": y}, params, filters.Bootstrap(32)).var() / 5


@pytest.mark.slow
def test_twisted_is_unbiased_with_a_nonlinear_transition_and_a_density_that_is_not_log_concave():
    def mean(x, xp=np):
        return 0.5 * x + 1.5 * xp.sin(x)

    model = built(
        transition=lambda x: ssm.sample("x", dist.Normal(mean(x, jnp), 0.7)),
        observation=lambda x: ssm.observe("y", dist.StudentT(2, x, 0.3)),
    )
    y, points = np.array([0.2, 2.0, -3.0, np.nan, 1.5, 6.0, 1.0, -0.5]), np.linspace(-10, 10, 1500)
    exact = grid.scalar(points, stats.norm.pdf(points), mean, 0.7, stats.t.pdf(y[:, None], 2, points, 0.3))[0]
    assert_unbiased(estimates(model, {"y": y}, {}, filters.Twisted(128), runs=4000), exact, resolves=0.1)


def test_invalid_particles_get_zero_weight_and_are_counted():
    model = built(lambda: ssm.sample("x", dist.Normal(1, 1)), observation=lambda x: ssm.observe("y", dist.Poisson(x)))
    with pytest.warns(ssm.InferenceWarning, match=r"'y' \(Poisson.* out of range for \d+ particles, first at row 0"):
        result = ssm.filter(model, {"y": [2]}, method=filters.Bootstrap(100_000))
    exact = stats.norm(1, 1).expect(lambda x: stats.poisson.pmf(2, x), lb=0)
    assert result.log_likelihood == pytest.approx(np.log(exact), abs=0.012)  # 4 standard errors
    assert result.invalid["y"] / 100_000 == pytest.approx(stats.norm.cdf(-1), abs=0.005)


@pytest.mark.parametrize("method", [filters.Bootstrap(64), filters.Auxiliary(64), filters.Twisted(8)], ids=repr)
@pytest.mark.slow_but("Bootstrap")
def test_an_impossible_row_gives_minus_infinity_and_is_named(method):
    model = built(observation=lambda x: ssm.observe("y", dist.Uniform(x - 5, x + 5)))
    with pytest.warns(ssm.InferenceWarning, match=r"zero at row 2.*'y'"):
        result = ssm.filter(model, {"y": [0.0, 0.0, 500.0, 0.0]}, method=method)
    assert result.log_likelihood == -np.inf and np.isfinite(result.mean["x"]).all()


@pytest.mark.parametrize("method", [filters.Bootstrap(), filters.Kalman()], ids=repr)
def test_an_observation_40_sd_out_is_finite_and_named(method):
    y = np.zeros(20)
    y[-1] = 40 * 1.62
    with pytest.warns(ssm.InferenceWarning, match="row 19 lie far"):
        assert np.isfinite(ssm.filter(built(), {"y": y}, method=method).log_likelihood)


@pytest.mark.parametrize("method", [filters.Bootstrap(64), filters.Kalman()], ids=repr)
@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(method, x64):
    from ssmppl._src.core.runtime import stream_of
    from ssmppl._src.lowering.system import System
    from ssmppl._src.plan.problem import Problem

    def scratch(rows):
        problem = Problem.of(model, {"y": np.zeros(rows)}, None)
        stream = stream_of(0)
        run = jax.jit(lambda rows: method.log_likelihood(System.at(problem.graph, {}), rows, stream))
        return run.lower(problem.series.rows).compile().memory_analysis().temp_size_in_bytes

    model = built()
    assert scratch(100_000) <= scratch(100) + 1024


@pytest.mark.parametrize("options", [{"particles": 0}, {"particles": 2.5}, {"resample_below": 2}, {"resampling": "x"}])
def test_bad_settings(options):
    with pytest.raises(ssm.MethodError, match=next(iter(options))):
        filters.Bootstrap(**options)


def test_particles_refuse_what_they_cannot_draw_or_hit():
    exact = built(observation=lambda x: ssm.observe("y", dist.Delta(x)))
    for model, reason in ((exact, "without noise"), (built(lambda: ssm.sample("x", dist.Diffuse())), "infinite")):
        with pytest.raises(ssm.MethodError, match=f"{reason}.*These fit: filters.Kalman"):
            ssm.filter(model, {"y": [1.0]}, method=filters.Bootstrap())
