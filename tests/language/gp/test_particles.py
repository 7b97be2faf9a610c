"""Functions of the state, whose weights each particle integrates out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, gp
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.gaussian import GaussianStep
from ssmppl._src.lowering.static_weights import PotterUpdate
from ssmppl._src.lowering.system import System, fresh_noise
from ssmppl._src.plan.problem import Problem
from tests.support.checks import assert_mean, assert_unbiased

BASIS = gp.Inducing(np.linspace(-4, 4, 12))


@ssm.model
def tangled():
    """A drawn x, an integrated z that moves, correlated and absent noise, and observations of everything."""
    f = ssm.function("f", gp.SquaredExponential(1.0, 1.2), gp.Inducing(np.linspace(-2, 2, 4)), shape=2)
    rate = ssm.param("rate", dist.Normal(0, 1))

    @ssm.initial
    def initial():
        return {"x": ssm.sample("x", dist.Normal(f(0.3)[0], 0.5)), "z": ssm.sample("z", dist.Normal(f(1.0), 1.0))}

    @ssm.transition
    def transition(state):
        noise = ssm.sample("noise", dist.Normal(jnp.zeros(2), 0.4))
        x, z = state["x"], state["z"]
        return {
            "x": jnp.sin(x) + f(x)[0] + rate * z[1] + noise[0],
            "z": jnp.stack([rate * z[0] + noise[0] - noise[1], z[0] + jax.jacfwd(f)(x)[1]]),
        }

    @ssm.observation
    def observation(state):
        ssm.observe("y", dist.Normal(state["z"] + f(state["x"]), 0.3))
        ssm.observe("sharp", dist.Delta(f(state["x"] / 2)[1] - state["z"][0]))


@pytest.mark.parametrize("slope", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_quick_step_is_the_general_one(x64, slope):
    random = np.random.default_rng(0)
    data = {"y": random.normal(size=(3, 2)), "sharp": np.array([0.2, np.nan, -0.4])}
    data["y"][1, 0] = np.nan
    problem, pins = Problem.of(tangled, data, None).integrating(), random.normal(size=(3, 1))
    graph, rows = problem.graph, problem.rows
    assert len(partition(graph).state) == 10

    def run(kind, rate):
        def step(belief, item):
            found = kind(System.at(graph, {"rate": rate}), partition(graph), item[0], pins=item[1])(belief)
            return found.belief, found.log_likelihood

        belief, first = step(None, (rows.take(0), pins[0]))
        belief, rest = jax.lax.scan(step, belief, (rows.take(slice(1, None)), pins[1:]))
        return first + rest.sum(), (belief.state, belief.factor @ belief.factor.T)

    compiled = jax.jit(jax.grad(run, 1, has_aux=True) if slope else run, static_argnums=0)
    quick, general = (compiled(kind, 0.6) for kind in (PotterUpdate, GaussianStep))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), quick, general)


@ssm.model
def autoregression():
    f = ssm.function("f", gp.SquaredExponential(0.8, 1.2), BASIS)
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0.5, 0.4)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(f(x), 0.3)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.35)))


Y = np.array([0.9, -0.4, 0.8])


@pytest.fixture(scope="module")
def exact():
    """By quadrature over the whole path, with the exact process: log p(y), E x at each row, and E f(0), E f(0)^2."""
    axis = np.linspace(-2.5, 3, 111)
    a, b, c = np.meshgrid(axis, axis, axis, indexing="ij")

    def kernel(first, second):
        return 0.64 * np.exp(-((first - second) ** 2) / (2 * 1.2**2))

    def normal(error, variance):
        return np.exp(-(error**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    own, cross = 0.64 + 0.09, kernel(a, b)
    error, left = c - cross / own * b, own - cross**2 / own
    density = normal(a - 0.5, 0.16) * normal(b, own) * normal(error, left)
    density *= normal(Y[0] - a, 0.35**2) * normal(Y[1] - b, 0.35**2) * normal(Y[2] - c, 0.35**2)
    first, second = kernel(0, a), kernel(0, b) - cross / own * kernel(0, a)
    mean, variance = first / own * b + second / left * error, 0.64 - first**2 / own - second**2 / left
    moments = [np.average(values, weights=density) for values in (a, b, c, mean, mean**2 + variance)]
    return np.log(density.sum() * 0.05**3), moments[:3], moments[3:]


@pytest.mark.parametrize("guided", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.slow
def test_the_filters_agree_with_quadrature(exact, guided):
    method = filters.RaoBlackwell(1000, guided=guided)
    runs = [ssm.filter(autoregression, {"y": Y}, method=method, seed=seed) for seed in range(40)]
    assert_unbiased([run.log_likelihood for run in runs], exact[0], resolves=0.05)
    assert_mean([run.mean["x"][-1] for run in runs], exact[1][-1], resolves=0.02)
    found = [run.function("f", draws=1).at(0.0) for run in runs]
    assert_mean([[own.mean, own.mean**2 + own.sd**2] for own in found], exact[2], resolves=0.02)


@pytest.mark.slow
def test_the_guided_proposal_is_the_locally_optimal_one(x64):
    """Its weight then does not depend on the draw."""
    problem = Problem.of(autoregression, {"y": Y[:1]}, None).integrating()
    system = System.at(problem.graph, {})
    model = filters.RaoBlackwell(guided=True).lower(system, problem.rows)[0]

    def weight(lane):
        noise = fresh_noise(Stream(jnp.uint64(1), lane), model.normal_size("initial"))
        return model.move(None, problem.rows.take(0), noise).log_weight

    variance = 0.16 + 0.35**2
    expected = -(0.4**2 / variance + np.log(2 * np.pi * variance)) / 2
    np.testing.assert_allclose(jax.jit(jax.vmap(weight))(jnp.arange(4)), expected)


@pytest.mark.slow
def test_smoothing_agrees_with_quadrature(exact):
    runs = [ssm.smooth(autoregression, {"y": Y}, seed=seed) for seed in range(20)]
    assert_mean([run.mean["x"] for run in runs], exact[1], resolves=0.05)
    chain = [ssm.smooth(autoregression, {"y": Y}, method=ssm.smoothers.ParticleGibbs(), seed=s) for s in range(10)]
    assert_mean([run.function("f").at(0.0).mean for run in chain], exact[2][0], resolves=0.1)


@pytest.mark.slow
def test_float32_and_forecasts(exact):
    result = ssm.filter(autoregression, {"y": Y}, method=filters.RaoBlackwell(4000, guided=True), dtype="float32")
    assert result.log_likelihood == pytest.approx(exact[0], abs=0.1)
    assert result.function("f").at(0.0).mean == pytest.approx(exact[2][0], abs=0.04)
    assert np.isfinite(result.forecast(2, draws=25)["x"]).all()
