"""Which transitions have a density, and what it is."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.analysis.transitions import marginal_density, transition_density
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.lowering.links import Link
from ssmppl._src.lowering.system import System
from ssmppl._src.plan.problem import Problem
from tests.states.smoothers import cases
from tests.support.models import built


def noise(name="e", shape=()):
    return ssm.sample(name, dist.Normal(jnp.zeros(shape), 1))


def problem_of(transition, **options):
    model = built(lambda: noise("x", 2), transition, lambda x: ssm.observe("y", dist.Normal(x[0], 1)), **options)
    return Problem.of(model, {"y": np.zeros(2)}, None)


@pytest.mark.parametrize(
    ("transition", "solved"),
    [
        (lambda x: ssm.sample("x", dist.StudentT(4, jnp.sin(x), 1)), ()),
        (lambda x: jnp.exp(ssm.sample("x", dist.Normal(x, 1))), ()),
        (lambda x: jnp.sin(x) + jnp.exp(x) * noise(shape=2), ("e",)),
        (lambda x: x + jnp.exp(noise("h")) * noise(shape=2), ("e",)),
        (lambda x: x + ssm.sample("jump", dist.Poisson(1.0)) + noise(shape=2), ("e",)),
    ],
)
def test_these_have_a_density(transition, solved):
    found = transition_density(problem_of(transition).graph)
    assert (found.obstacle, found.solved) == (None, solved)


@pytest.mark.parametrize(
    "transition",
    [
        lambda x: jnp.array([x[0] + noise(), x[0]]),
        lambda x: x + noise(),
        lambda x: ssm.sample("x", dist.Delta(x)),
        lambda x: jnp.clip(x + noise(shape=2), -1e6, 1e6),
        lambda x: x + ssm.sample("e", dist.Laplace(jnp.zeros(2), 1)),
    ],
)
def test_these_have_none_that_can_be_proved(transition):
    assert "has no density" in str(transition_density(problem_of(transition).graph))


def test_integrating_out_can_give_a_density():
    graph = Problem.of(cases.pair_model("singular", True), cases.DATA, None).graph
    assert transition_density(graph).obstacle and not marginal_density(graph).obstacle


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow_but("0")
def test_the_density_and_the_solved_noise_for_random_loadings(x64, seed):
    generator = np.random.default_rng(seed)
    loading, (parent, state), h = generator.normal(size=(2, 2 + seed)), generator.normal(size=(2, 2)), 0.3

    def transition(x):
        scale = jnp.exp(ssm.sample("h", dist.Normal(x[1], 0.5)))
        return jnp.sin(x[::-1]) + scale * (loading * x[0]) @ noise(shape=2 + seed)

    problem = problem_of(transition)
    system, row = System.at(problem.graph, {}), problem.series.rows.take(1)
    link = Link(system, transition_density(problem.graph), row, {"x": jnp.array(state)}, {"h": jnp.array(h)})
    factor, mean = np.exp(h) * loading * parent[0], np.sin(parent[::-1])
    exact = norm(parent[1], 0.5).logpdf(h) + multivariate_normal(mean, factor @ factor.T).logpdf(state)
    assert link.weigh({"x": jnp.array(parent)}).log_density == pytest.approx(exact)
    values = link.attach({"x": jnp.array(parent)}, stream_of(seed))[1]
    np.testing.assert_allclose(mean + factor @ values["e"], state)
