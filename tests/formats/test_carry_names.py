"""A saved filter names each array of its carry by the path to it, so those paths are a part of format 1."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, filters, gp, online
from ssmppl._src.api.calls.learning import _with_filter_and_parameters
from ssmppl._src.api.results.filter_runs import carry_shapes
from ssmppl._src.api.results.saving import _by_path
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.plan.problem import Problem


@ssm.model
def linear():
    sd = ssm.param("sd", dist.HalfNormal(1))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x / 2, sd)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


@ssm.model
def switching(level=True):
    def draw(x):
        return {"s": ssm.sample("s", dist.Bernoulli(0.3)), "x": ssm.sample("x", dist.Normal(x, 1)) if level else 0.0}

    ssm.initial(lambda: draw(0.0))
    ssm.transition(lambda state: draw(state["x"]))
    ssm.observation(lambda state: ssm.observe("y", dist.Normal(state["x"] + state["s"], 1)))


@ssm.model
def drifting():
    drift = ssm.function("drift", gp.SquaredExponential(1.0, 1.0), gp.Hilbert(-4, 4, 6))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(drift(jnp.tanh(x)), 1)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


FILTERS = ("Kalman", "UnscentedKalman", "EnsembleKalman", "Bootstrap", "Twisted")
CASES = {
    **{name: (linear, getattr(filters, name)(), {"sd": 1.0}) for name in FILTERS},
    **{name: (linear, getattr(online, name)(), {"sd": 1.0}) for name in online.__all__},
    "Forward": (switching(level=False), filters.Forward(), {}),
    "IMM": (switching, filters.IMM(), {}),
    "RaoBlackwell": (switching, filters.RaoBlackwell(), {}),
    "functions": (drifting, filters.RaoBlackwell(), {}),
}


def paths(case):
    """From the shapes alone, so that no filter is compiled."""
    model, method, params = CASES[case]
    problem = Problem.of(model, {"y": np.zeros(3)}, None).integrating(params)
    method = _with_filter_and_parameters(method, Parameters(problem.graph, {})) if case in online.__all__ else method
    carry = carry_shapes(method, problem.graph, problem.checked(params, "params"))
    return [name.removeprefix("carry") for name in _by_path(carry)]


@pytest.mark.parametrize("case", CASES)
def test_the_paths_are_those_of_the_release(x64, case):
    pinned = dict(line.split(": ") for line in (Path(__file__).parent / "carry_names_1.txt").read_text().splitlines())
    assert paths(case) == pinned[case].split()
