import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, rare, smc
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.data.series import build_series
from ssmppl._src.data.table import Table
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.language.graph.formula import Formula
from ssmppl._src.toolkits.rare.event import Event
from ssmppl._src.toolkits.rare.moves import Nudge
from ssmppl._src.toolkits.rare.noise import NoiseLayout
from ssmppl._src.toolkits.rare.sampler import SoftConstraint
from ssmppl.models.extremes import knapsack
from tests.support.checks import assert_mean

QUANTILES = {
    "normal": (lambda: dist.Normal(1, 2), stats.norm(1, 2)),
    "log_normal": (lambda: dist.LogNormal(0.5, 0.3), stats.lognorm(0.3, scale=np.exp(0.5))),
    "exponential": (lambda: dist.Exponential(3.0), stats.expon(scale=1 / 3)),
    "uniform": (lambda: dist.Uniform(-1, 3), stats.uniform(-1, 4)),
    "pareto": (lambda: dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    "bernoulli": (lambda: dist.Bernoulli(0.2), stats.bernoulli(0.2)),
    "die": (lambda: dist.DiscreteUniform(2, 7), stats.randint(2, 8)),
    "choice": (
        lambda: dist.Categorical(np.array([0.2, 0, 0.7, 0.1])),
        stats.rv_discrete(values=([0, 2, 3], [0.2, 0.7, 0.1])),
    ),
}
SEEDED = {"angle": (lambda: dist.VonMises(0.0, 2.0), stats.vonmises(2.0))}


def event_of(model, score, threshold):
    graph = graph_of(model, {}, unobserved=True)
    rows = build_series(graph, Table({}), None, blank=1).rows
    return Event(graph, Formula("score", score), None, {}, rows, jnp.asarray(threshold, float), False)


def drawing(laws, as_params):
    @ssm.model
    def model():
        if as_params:
            return [ssm.param(name, law()) for name, (law, _) in laws.items()]
        ssm.initial(lambda: {name: ssm.sample(name, law()) for name, (law, _) in laws.items()})
        ssm.transition(lambda state: state)

    event = event_of(model, next(iter(laws)), 0.0)
    layout = NoiseLayout(event)
    normals = np.random.default_rng(0).normal(size=(4000, layout.size))
    points = jax.jit(jax.vmap(lambda own: layout.walk(event, own)))(normals)
    return layout, normals, points.params | points.state


@pytest.mark.parametrize("as_params", [False, True])
def test_draws_are_quantiles_of_their_normals(x64, as_params):
    layout, normals, values = drawing(QUANTILES, as_params)
    assert layout.smooth.all()
    for own, (name, (_, exact)) in zip(normals.T, QUANTILES.items(), strict=True):
        np.testing.assert_allclose(values[name], exact.ppf(stats.norm.cdf(own)), rtol=1e-8, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("as_params", [False, True])
@pytest.mark.parametrize("wide", [False, True])
def test_other_draws_keep_their_law(as_params, wide):
    with jax.enable_x64(wide):
        layout, _, values = drawing(SEEDED, as_params)
    assert not layout.smooth.any()
    for name, (_, exact) in SEEDED.items():
        points = exact.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
        assert (
            np.abs(np.mean(np.asarray(values[name])[:, None] <= points, 0) - exact.cdf(points)).max()
            < 4 * 0.5 / 4000**0.5
        )


@pytest.mark.parametrize(
    "move",
    [smc.NearOptimal(rare.Reflect()), smc.NearOptimal(rare.Reflect(in_order=False)), rare.Reflect(in_order=False)],
    ids=str,
)
def test_reflections_carry_one_target_onto_the_next(x64, move):
    event = event_of(knapsack((3, 1, 4)), lambda values: -values["load"], -1.5)
    values = [np.array(signs) * [0.3, 1.1, 2.0] for signs in itertools.product((-1, 1), repeat=3)]
    carried = smc.check(move, SoftConstraint(event, NoiseLayout(event)), values, 0.2, 0.9, turn=1)
    assert carried.error < 1e-10 and carried.moved > 0.1


@pytest.mark.parametrize("center", [np.zeros(3), np.array([0.5, -1.0, 0.0])])
def test_refreshing_keeps_the_standard_normal_law(x64, center):
    event = event_of(knapsack((3, 1, 4)), "load", 0.0)
    stage = smc.Stage(SoftConstraint(event, NoiseLayout(event)), 0.0, 0.0, 0, 0.0, Nudge(center, jnp.log(0.7)))
    old = np.random.default_rng(1).normal(size=(20_000, 3))
    stream = stream_of(0)
    kernel, sequence = smc.Metropolis(rare.Refresh()), stage.sequence
    step = jax.vmap(lambda u, n: kernel.step(stage, sequence.particle(0.0, u, stream), smc.Chance(stream.child(n))))
    new = np.asarray(jax.jit(step)(old, np.arange(len(old)))[0].value)
    assert_mean(np.c_[new, new**2 - 1], 0.0, resolves=0.05)
    assert np.any(new != old, axis=1).mean() > 0.6
