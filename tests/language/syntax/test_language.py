from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters
from tests.support.checks import assert_mean, assert_unbiased, estimates
from tests.support.models import built, volatility


def test_draws_inside_scan_vmap_and_jit_are_all_independent():
    @jax.jit
    def cell(_):
        return ssm.sample("e", dist.Normal(0, 1)), ssm.sample("k", dist.Laplace(0, 0.5**0.5))

    def transition(x):
        row = jax.vmap(cell)
        return jnp.stack(lax.scan(lambda carry, _: (carry, row(jnp.arange(3))), 0, length=2)[1]).ravel()

    model = built(lambda: jnp.zeros(12), transition, lambda x: ssm.observe("y", dist.Normal(x.sum(), 1)))
    x = ssm.simulate(model, 4001)["x"][1:]
    assert_mean(x[:, :, None] * x[:, None, :], np.eye(12), errors=4.5, resolves=0.2)


def test_times_covariates_and_previous_values_reach_the_right_row():
    def transition(state):
        return {
            "t": ssm.time(),
            "dt": ssm.dt(),
            "sum": state["sum"] + ssm.covariate("u"),
            "lag": ssm.previous("y", -1.0),
        }

    start = {"t": 0, "dt": 0, "sum": 0, "lag": 0}
    model = built(lambda: start, transition, lambda state: ssm.observe("y", dist.Normal(state["sum"], 1)), at=-0.5)
    data = ssm.simulate(model, 4, data={"u": [0, 0, 7, 0], "when": [0, 1, 3, 3.5]}, time="when")
    filtered = ssm.filter(model, data)
    for found in (data, filtered.mean):
        assert found["t"].tolist() == [0, 1, 3, 3.5] and found["dt"].tolist() == [0.5, 1, 2, 0.5]
        assert found["sum"].tolist() == [0, 0, 7, 7]
        assert found["lag"].tolist() == [-1, *data["y"][:3]]
    assert filtered.log_likelihood == pytest.approx(stats.norm.logpdf(data["y"], data["sum"]).sum())


def test_substeps_split_each_gap_and_reset_accumulators():
    class State(NamedTuple):
        total: float
        recent: float

    def transition(state):
        ssm.derived("clock", ssm.time())
        return State(state.total + ssm.dt(), state.recent + ssm.dt())

    model = built(
        lambda: State(0, 9), transition, lambda s: ssm.observe("y", dist.Normal(0, 1)), substeps=4, reset=["recent"]
    )
    data = ssm.simulate(model, 3, time=[1.0, 2.0, 4.0])
    assert data["total"].tolist() == [0, 1, 3] and data["recent"].tolist() == [9, 1, 2]
    assert data["clock"][2].tolist() == [2.5, 3, 3.5, 4]


def test_irregular_times_equal_the_padded_grid():
    def transition(x):
        decay = jnp.exp(-0.3 * ssm.dt())
        return ssm.sample("x", dist.Normal(decay * x, jnp.sqrt(1 - decay**2)))

    model, times, y, padded = built(transition=transition), [0, 1, 4, 6], [0.3, -1.0, 0.5, 2.0], np.full(7, np.nan)
    padded[times] = y
    sparse, dense = ssm.filter(model, {"y": y, "t": times}, time="t"), ssm.filter(model, {"y": padded})
    assert sparse.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-12)
    np.testing.assert_allclose(sparse.mean["x"], dense.mean["x"][times])


def test_several_observations_a_draw_in_the_observation_block_and_a_network():
    network = eqx.nn.Linear(1, "scalar", key=jax.random.key(0))

    def observation(x):
        ssm.observe("count", dist.Poisson(ssm.sample("rate", dist.Gamma(3.0, 1.5))))
        jax.vmap(lambda shift: ssm.observe("pair", dist.Normal(network(x[None]) + shift, 1)))(jnp.arange(2.0))

    weight, bias = network.weight.item(), network.bias.item()
    exact = stats.nbinom.logpmf(4, 3, 0.6) + stats.multivariate_normal([bias, bias + 1], weight**2 + np.eye(2)).logpdf(
        [0.5, 0.2]
    )
    data = {"count": [4], "pair": [[0.5, 0.2]]}
    assert_unbiased(estimates(built(observation=observation), data, {}, filters.Bootstrap(64)), exact, resolves=0.03)


def test_a_users_own_distribution_class():
    class Shifted(dist.Distribution):
        support = dist.constraints.real

        def __init__(self, where):
            self.where = where
            super().__init__(jnp.shape(where))

        def log_prob(self, value):
            return -jnp.abs(value - self.where) - jnp.log(2.0)

    model = built(lambda: 0.5, lambda x: x + 1, lambda x: ssm.observe("y", Shifted(x)))
    assert ssm.filter(model, {"y": [1.0, 0.0]}).log_likelihood == pytest.approx(-2 - 2 * np.log(2))


def test_a_model_is_traced_once_a_call_and_sees_an_array_that_was_changed_in_place():
    calls, scale = [], np.array(1.0)

    @ssm.model
    def model(shift=0.0):
        calls.append(None)
        ssm.initial(lambda: shift)
        ssm.transition(lambda x: x)
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, scale)))

    for y in (1.0, 2.0):
        assert ssm.filter(model(shift=0.5), {"y": [y]}).log_likelihood == pytest.approx(stats.norm.logpdf(y, 0.5))
    assert len(calls) == 2
    scale[...] = 3.0
    assert ssm.filter(model(shift=0.5), {"y": [1.0]}).log_likelihood == pytest.approx(stats.norm.logpdf(1, 0.5, 3))


def test_simulation_has_the_models_moments_and_draws_missing_parameters():
    data = ssm.simulate(volatility, 20_000, {"mu": -1.0, "phi": 0.5, "sigma": 0.6})
    innovations = (data["x"][1:] + 1 - 0.5 * (data["x"][:-1] + 1)) / 0.6
    for values in (innovations, data["y"] / np.exp(data["x"] / 2)):
        assert stats.kstest(values, "norm").pvalue > 1e-3
    drawn = [ssm.simulate(volatility, 1, {"mu": 0.0}, seed=seed).params for seed in range(300)]
    assert stats.kstest([params["phi"] for params in drawn], "uniform", (-1, 2)).pvalue > 1e-3
    with pytest.raises(ssm.DataError, match=r"'x' \(Normal.*out of range at row 0"):
        ssm.simulate(volatility, 1, {"mu": 0.0, "phi": 0.5, "sigma": -1.0})


def test_importing_and_calling_leave_jax_as_it_was():
    assert ssm.filter(built(), {"y": [1.0]}).mean["x"].dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32
    with pytest.warns(ssm.InferenceWarning, match="float32"):
        assert ssm.compile(built(), {"y": [1.0]}).log_likelihood({}).dtype == np.float32
