"""Every method lowers for CUDA with no call back to the host, and works in float32."""

import re

import jax
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, samplers
from ssmppl._src.core.checkpoint import Checkpoint
from ssmppl._src.core.runtime import precision, stream_of
from ssmppl._src.lowering.system import System
from ssmppl._src.parameters.adaptation import FROZEN
from ssmppl._src.parameters.samplers.base import Job
from ssmppl._src.parameters.samplers.chain import Tuning, run_chunk
from ssmppl._src.parameters.smc.loop import first_population
from ssmppl._src.parameters.smc.running import _run_chunk
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.smoothers.paths import draw_paths
from tests.support import grid, quadrature
from tests.support.checks import assert_mean, assert_posterior, assert_unbiased
from tests.support.models import built
from tests.support.quadrature import DATA, FIXED, MODEL

PARAMS = {"phi": 0.6, "sigma": 0.7, "tau": 0.9}
LINEAR = (MODEL, PARAMS, quadrature.log_likelihood(DATA["y"], **PARAMS))


def _chain():
    model = built(
        lambda: ssm.sample("x", dist.Bernoulli(0.5)), lambda x: ssm.sample("x", dist.Bernoulli(0.2 + 0.5 * x))
    )
    densities = np.nan_to_num(np.exp(-((DATA["y"][:, None] - [0, 1]) ** 2) / 2) / np.sqrt(2 * np.pi), nan=1.0)
    return model, {}, grid.forward_backward(np.full(2, 0.5), np.array([[0.8, 0.2], [0.3, 0.7]]), densities)[0]


@ssm.model
def _linear_with_extras(proposal):
    """The linear model, with a proposal or with a coin that changes nothing."""
    ssm.initial(lambda: {"x": ssm.sample("x", dist.Normal(0, 1)), "coin": 0})

    @ssm.transition
    def transition(state):
        coin = ssm.sample("coin", dist.Bernoulli(0.4))
        return {"x": ssm.sample("x", dist.Normal(0.6 * state["x"] + 0.0 * coin, 0.7)), "coin": coin}

    ssm.observation(lambda state: ssm.observe("y", dist.Normal(state["x"], 0.9)))
    if proposal:
        ssm.proposal(lambda state: ssm.sample("x", dist.Normal(ssm.observed("y") / 2, 1)))


@ssm.model
def _static():
    ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))


CASES = {
    "Static": (_static, {}, np.nansum(stats.norm.logpdf(DATA["y"]))),
    "Forward": _chain(),
    "Guided": (_linear_with_extras(True), {}, LINEAR[2]),
    "RaoBlackwell": (_linear_with_extras(False), {}, LINEAR[2]),
    "IMM": (_linear_with_extras(False), {}, LINEAR[2]),
}
FILTERS = [getattr(filters, name)() for name in filters.__all__]
FILTERS += [filters.Kalman(parallel=True), pytest.param(filters.Twisted(resample_every=4), marks=pytest.mark.slow)]
CHAINS = [samplers.PMMH(filters.Bootstrap(32)), samplers.PMALA(filters.Bootstrap(32)), samplers.NUTS(filters.Kalman())]
CHAINS += [samplers.ParticleGibbs(filters.Bootstrap(16))]


@pytest.fixture
def accelerator(monkeypatch):
    """Make ssmppl generate the code that it would for a GPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


def loose_products(text):
    return [line for line in text.splitlines() if re.search("dot_general|convolution", line) and "HIGHEST" not in line]


def assert_lowers_for_cuda(function, *args):
    with precision("float32"):
        text = function.trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("callback|lapack|infeed|outfeed|stablehlo.send|f64", text) and not loose_products(text)


@pytest.mark.filterwarnings("ignore:JAX is computing in float32")
@pytest.mark.parametrize("method", [filters.Kalman(), filters.Bootstrap(16)], ids=str)
@pytest.mark.slow_but("Kalman")
def test_compiled_functions_ask_for_full_products_in_the_users_own_program(method, accelerator):
    @ssm.model
    def mixing():
        matrix = ssm.param("fraction", dist.Uniform(0, 1)) * np.tri(6) / 3
        ssm.initial(lambda: ssm.sample("x", dist.MultivariateNormal(np.zeros(6), matrix @ matrix.T)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(matrix @ x, 1)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x @ np.ones(6), 1)))

    compiled = ssm.compile(mixing, {"y": np.zeros(3)}, method)
    for function in (jax.value_and_grad(compiled.log_likelihood), compiled.information):
        traced = jax.jit(function).trace({"fraction": 0.5}, jax.random.key(0))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "dot_general" in text and not loose_products(text)


def test_the_check_sees_a_callback():
    with pytest.raises((AssertionError, ValueError)):
        assert_lowers_for_cuda(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), jax.numpy.ones(2))


@pytest.mark.parametrize("method", FILTERS, ids=str)
@pytest.mark.slow_but("Bootstrap|Forward")
def test_filters(method, accelerator):
    model, params, exact = CASES.get(type(method).__name__, LINEAR)
    problem = Problem.of(model, DATA, None)

    def everything(params, rows, stream):
        system = System.at(problem.graph, params)
        return method.run(system, rows, stream), draw_paths(method, system, rows, stream, 2)

    def value(params, rows, stream):
        return method.log_likelihood(System.at(problem.graph, params), rows, stream)

    inputs = problem.checked(params, "params"), problem.rows
    for function in (everything, value):
        assert_lowers_for_cuda(jax.jit(function), *inputs, stream_of(0))
    value = jax.jit(value)
    found = np.array([value(*inputs, stream_of(seed)) for seed in range(30)])
    assert found.dtype == np.float32
    assert abs(found.mean() + found.var() / 2 - exact) < 4 * found.std() / 30**0.5 + 1e-4 and found.std() < 0.5


@pytest.mark.parametrize("method", CHAINS, ids=lambda method: type(method).__name__)
def test_chains_lower(method, accelerator):
    problem = Problem.of(MODEL, DATA, None)
    target = problem.target(problem.checked(FIXED, "fixed", False), method.filter)
    kernel, position = method.chain_kernel(target), np.zeros(2)
    tuning = kernel.fit_proposal(Tuning(position, np.eye(2), 0.0, 0.5), None, 0.0).typed()
    point = kernel.begin(target, position, stream_of(0), None)
    assert_lowers_for_cuda(run_chunk, kernel, target, tuning, FROZEN.typed(), point, stream_of(0), 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", CHAINS, ids=lambda method: type(method).__name__)
def test_chains_in_float32(method):
    posterior = ssm.fit(MODEL, DATA, method, fixed=FIXED, dtype="float32")
    for name, draws in posterior.draws.items():
        assert draws.dtype == np.float32
        assert_posterior(draws, *quadrature.moments(name))


@ssm.model
def _bumps():
    heights = ssm.collection("heights", dist.Arrivals(rate=0.1, end=15, capacity=8, mark=dist.Normal(0, 1)))
    ssm.observation(lambda: ssm.observe("y", dist.Normal(heights.values[0, 1], 1)))


POPULATIONS = [getattr(samplers, name)(filter=filters.Kalman()) for name in ("SMC", "WasteFree", "AIS", "PMC", "IBIS")]
POPULATIONS += [samplers.ResampleMove(filter=filters.Kalman()), samplers.SMC2(filter=filters.Bootstrap(32))]


@pytest.mark.parametrize(
    "method",
    [POPULATIONS[0], *(pytest.param(m, marks=pytest.mark.slow) for m in (*POPULATIONS[1:], samplers.TDSMC()))],
    ids=lambda method: type(method).__name__,
)
def test_smc_samplers_lower(method, accelerator):
    problem, stream = Problem.of(MODEL if method.filter else _bumps, DATA, None), stream_of(0)
    target = problem.target({}, method.filter or filters.Static(), None, not method.filter)
    loop = method.loop(Job(target, [], 1, 10, stream, Checkpoint()))
    start = (loop.settings, loop.sequence, loop.schedule.first, stream)
    assert_lowers_for_cuda(first_population, *start)
    population = first_population.eval_shape(*start)
    assert_lowers_for_cuda(_run_chunk, loop.settings, None, loop.sequence, loop.schedule, population, stream.seed)


@pytest.mark.slow
@pytest.mark.parametrize("method", POPULATIONS, ids=lambda method: type(method).__name__)
def test_smc_samplers_in_float32(method):
    posterior = ssm.fit(MODEL, DATA, method, chains=12, draws=500, fixed=FIXED, dtype="float32")
    assert_unbiased(posterior.evidence_by_chain, quadrature.log_evidence(), resolves=0.2)
    assert_mean(posterior.draws["phi"].mean(1), quadrature.moments("phi")[0], resolves=0.05)
