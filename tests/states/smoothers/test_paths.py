"""A path weighted by its filter's likelihood estimate is an exact draw, however few the particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmppl import filters
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.smoothers.paths import draw_paths
from tests.states.smoothers import cases
from tests.support.checks import assert_mean

RUNS = 20_000
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "method", "count"),
    [
        (lambda: cases.pair("loaded"), filters.Bootstrap(5), 3),
        (lambda: cases.pair("centred", True), filters.RaoBlackwell(5), 1),
        (cases.volatility, filters.Twisted(5), 3),
        pytest.param(cases.switching, filters.RaoBlackwell(5), 3, marks=slow),
        pytest.param(lambda: cases.switching(True), filters.RaoBlackwell(5), 1, marks=slow),
        pytest.param(cases.switching, filters.Bootstrap(8, 1.0), 1, marks=slow),
        pytest.param(lambda: cases.pair("singular"), filters.Bootstrap(5), 1, marks=slow),
        pytest.param(lambda: cases.pair("singular", True), filters.RaoBlackwell(5), 1, marks=slow),
        pytest.param(lambda: cases.pair("loaded", True), filters.RaoBlackwell(5), 3, marks=slow),
        pytest.param(cases.vector, filters.Adapted(5), 3, marks=slow),
        pytest.param(cases.volatility, filters.Auxiliary(5, 1.0), 1, marks=slow),
    ],
)
@pytest.mark.slow_but("method0")
def test_weighted_paths_have_the_exact_moments(x64, case, method, count):
    case = case()
    problem = Problem.of(case.model, case.data, None)

    @jax.jit
    def run(rows, stream):
        system = System.at(problem.graph, jax.tree.map(jnp.asarray, case.params))

        def one(own):
            path = {name: value[-1] for name, value in draw_paths(method, system, rows, own, count).items()}
            return method.log_likelihood(system, rows, own), path

        return jax.lax.map(lambda number: one(stream.child(number)), jnp.arange(RUNS))

    estimates, paths = run(problem.series.rows, stream_of(0))
    weights = np.exp(np.asarray(estimates) - case.log_likelihood)
    assert_mean(weights[:, None] * cases.moment_errors(case, paths), 0.0, resolves=0.1)
