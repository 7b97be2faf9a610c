import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import ssmppl as ssm
from examples.theses.murphy import enumeration as jumps
from ssmppl import dist, filters, samplers, smoothers
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.states.smoothers.birth_death import propose
from ssmppl._src.states.smoothers.chains import PathChain
from ssmppl.filters import RaoBlackwell
from tests.support.checks import assert_mean, assert_posterior, assert_unbiased, estimates

slow = pytest.mark.slow
CASES = {
    "walk": (jumps.walk(), jumps.WALK_DATA, jumps.WALK_PARAMS, jumps.walk_exact),
    "trend": (jumps.trend(False), jumps.TREND_DATA, {}, lambda: jumps.trend_exact(False)),
    "renewal": (jumps.trend(True), jumps.TREND_DATA, {}, lambda: jumps.trend_exact(True)),
}
DRAWS = 20_000
SMOOTHERS = {
    "ancestry": smoothers.Ancestry(RaoBlackwell(DRAWS)),
    "backward": smoothers.Backward(RaoBlackwell(DRAWS)),
    "pimh": smoothers.PIMH(RaoBlackwell(50), iterations=DRAWS),
    "gibbs": smoothers.ParticleGibbs(particles=32, iterations=DRAWS),
    "gibbs of 5": smoothers.ParticleGibbs(particles=5, iterations=4 * DRAWS),
    "birth and death": smoothers.BirthDeath(iterations=DRAWS),
}


def test_the_oracle_has_the_known_values_and_its_quadrature_has_converged():
    log_likelihood, probabilities, *_ = jumps.walk_exact()
    assert log_likelihood == pytest.approx(-12.9656, abs=1e-4)
    np.testing.assert_allclose(probabilities, [0.0737, 0.0581, 0.9966, 0.0557, 0.0604, 0.9993], atol=1e-4)
    np.testing.assert_allclose(jumps.trend_exact(True, 12, 3)[1], jumps.trend_exact(True, 7, 4)[1], atol=1e-3)


@pytest.mark.parametrize("case", ["trend", pytest.param("walk", marks=slow), pytest.param("renewal", marks=slow)])
def test_the_variable_rate_filter_is_unbiased(case):
    model, data, params, exact = CASES[case]
    assert_unbiased(estimates(model, data, params, RaoBlackwell(256), runs=600, time="t"), exact()[0], resolves=0.06)


@slow
def test_without_jumps_it_is_the_kalman_filter():
    found = ssm.filter(jumps.walk(), jumps.WALK_DATA, {"rate": 1e-300, "jump_sd": 3.0}, RaoBlackwell(4), time="t")
    assert found.log_likelihood == pytest.approx(jumps.walk_given_counts()[0][0], abs=1e-9)


@pytest.mark.parametrize(
    ("case", "method"),
    [
        pytest.param(case, method, marks=[] if (case, method) == ("trend", "birth and death") else slow)
        for case in CASES
        for method in SMOOTHERS
        if (case, method) != ("renewal", "backward")
    ],
)
@pytest.mark.slow
def test_every_smoother_matches_enumeration(case, method):
    model, data, params, exact = CASES[case]
    result = ssm.smooth(model, data, params, SMOOTHERS[method], time="t", paths=DRAWS)
    _, probabilities, mean, variance = exact()
    level = result.paths["x"].reshape(DRAWS, len(mean), -1)[..., 0]
    np.testing.assert_allclose(result.mean["jumps.any"], probabilities, atol=0.02)
    if isinstance(SMOOTHERS[method], PathChain):
        for row, jumped in enumerate(result.paths["jumps.any"].T):
            error = max(float(array_stats.mcse(jumped[None], method="mean")), 1e-3)
            assert abs(jumped.mean() - probabilities[row]) < 4 * error
            assert_posterior(level[None, :, row], mean[row], variance[row] ** 0.5)
    np.testing.assert_allclose(level.mean(0), mean, atol=0.05 * variance.max() ** 0.5)
    np.testing.assert_allclose(level.var(0), variance, rtol=0.08)


@slow
def test_a_fixed_lag_conditions_on_just_those_rows():
    model, data, params, _ = CASES["walk"]
    result = ssm.smooth(model, data, params, smoothers.FixedLag(RaoBlackwell(DRAWS), lag=2), time="t")
    for row in range(6):
        _, probabilities, mean, variance = jumps.walk_exact(min(row + 3, 6))
        assert result.mean["jumps.any"][row] == pytest.approx(probabilities[row], abs=0.02)
        assert (result.mean["x"][row], result.variance["x"][row]) == pytest.approx((mean[row], variance[row]), abs=0.01)


def test_births_deaths_and_shifts_leave_poisson_processes_as_they_are(x64):
    means, generator = np.array([[0.4, 0.9], [1.1, 0.2]]), np.random.default_rng(0)
    start = np.minimum(np.cumsum(generator.exponential(size=(20_000, 2, 2, 12)), -1) / means[..., None], 1)

    def chain(window, lane):
        def step(k, window):
            own = Stream.from_key(jax.random.key(0)).child(k).at(lane)
            new, log_ratio = propose(list(window), 2.0, own.child(0))
            log_ratio += jnp.sum(((jnp.stack(new) < 1).sum(-1) - (window < 1).sum(-1)) * np.log(means))
            return jnp.where(jnp.log(own.child(1).uniform()) < log_ratio, jnp.stack(new), window)

        return jax.lax.fori_loop(0, 40, step, window)

    end = np.array(jax.jit(jax.vmap(chain))(start, jnp.arange(len(start))))
    assert np.mean(end != start) > 0.05
    assert_mean((end < 1).sum(-1), means, resolves=0.04)
    assert_mean((end[..., 0] == 1), np.exp(-means))
    assert stats.kstest(end[end < 1], "uniform").pvalue > 1e-3


SAMPLERS = {
    f"{kind.__name__} {name}": kind(given_states=given, **options)
    for kind, options in ((samplers.BirthDeath, {}), (samplers.ParticleGibbs, {"particles": 16}))
    for name, given in {"both": None, "marginalised": False, "sampled": True, "collapsed": ["jump_sd"]}.items()
} | {"PMMH": samplers.PMMH(RaoBlackwell(128))}


@slow
@pytest.mark.parametrize("method", SAMPLERS)
def test_every_sampler_matches_quadrature(method):
    posterior = ssm.fit(jumps.walk(), jumps.WALK_DATA, SAMPLERS[method], 2, 3000, time="t")
    for name, (mean, sd) in jumps.walk_posterior().items():
        assert_posterior(posterior.draws[name], mean, sd)


@pytest.mark.slow
def test_too_few_slots_are_reported():
    model, data, params = jumps.walk(1), jumps.WALK_DATA, {"rate": 3.0, "jump_sd": 3.0}
    with pytest.raises(ssm.DataError, match="More than 1 jumps of 'jumps' fell in one step.*Raise capacity"):
        ssm.simulate(model, 6, params, data={"t": data["t"]}, time="t")
    with pytest.warns(ssm.InferenceWarning, match=r"More than 1 jumps of 'jumps'.* for \d+ particles.*Raise capacity"):
        ssm.filter(model, data, jumps.WALK_PARAMS, filters.Bootstrap(4000), time="t")


@slow
@pytest.mark.parametrize(
    "method", [samplers.BirthDeath(), samplers.PMMH(RaoBlackwell(128)), samplers.Gibbs(), smoothers.BirthDeath()]
)
def test_a_posterior_that_fills_its_slots_is_reported(method):
    with pytest.warns(ssm.InferenceWarning) as caught:
        if isinstance(method, smoothers.BirthDeath):
            ssm.smooth(jumps.walk(2), jumps.WALK_DATA, jumps.WALK_PARAMS, method, time="t")
        else:
            ssm.fit(jumps.walk(2), jumps.WALK_DATA, method, 2, 500, time="t")
    assert any("fill all their slots" in str(warning.message) for warning in caught)


def test_birth_and_death_refuses_a_model_that_is_not_linear_given_the_times():
    @ssm.model
    def model(size):
        ssm.initial(lambda: {"x": 0.0, "age": 0.0})
        arrivals = ssm.Jumps("j", size, wait=dist.Gamma(2, 1), age="age", on="x")
        ssm.transition(lambda s: ssm.sde("x", s, None, {"x": 1.0}, jumps=arrivals))
        ssm.observation(lambda s: ssm.observe("y", dist.Normal(s["x"] + s["age"], 1)))

    for size, reason in (
        (dist.Laplace(0, 1), "'j.sizes'.*cannot be integrated"),
        (dist.Normal(0, 1), "age depends on"),
    ):
        with pytest.raises(ssm.MethodError, match=reason):
            ssm.smooth(model(size), {"y": [0.0, 1.0]}, None, smoothers.BirthDeath(RaoBlackwell(8)))
