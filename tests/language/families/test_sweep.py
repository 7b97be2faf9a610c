"""Every public law of NumPyro, as an observation, a latent draw and a prior."""

import jax
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.core.runtime import precision, stream_of
from ssmppl._src.language.graph.cache import graph_of
from ssmppl._src.lowering.parameters import draw_prior
from tests.support.laws import GROUPS, UNDRAWABLE, S

DRAWS, ROWS = 4000, 4
NO_LAWS = {"biject_to", "constraints", "kl_divergence", "transforms"}
IN_TEST_WRAPPED = {"IntervalCensoredDistribution", "MaskedDistribution"}


def test_no_law_is_left_out():
    swept = {word for group in GROUPS.values() for name in group for word in name.split()}
    assert not set(numpyro.__all__) - swept - set(UNDRAWABLE) - NO_LAWS - IN_TEST_WRAPPED


def misfit(draws, exact):
    """A p-value for draws from the exact law."""
    if exact.cdf is None:
        features = np.array([np.ravel(exact.feature(x)) for x in draws]) - np.ravel(exact.mean)
        z = features.mean(0) / features.std(0) * len(draws) ** 0.5
        return len(z) * 2 * stats.norm.sf(np.abs(z).max())
    below = exact.cdf(np.where(draws == np.round(draws), draws - 1e-9, draws))
    ranks = below + np.random.default_rng(0).random(len(draws)) * (exact.cdf(draws) - below)
    return stats.kstest(ranks, "uniform").pvalue


def assert_drawn_rightly(draws, laws):
    found = {name: misfit(np.asarray(draws[name]), exact) for name, (_, exact) in laws.items()}
    assert not {name: p for name, p in found.items() if not p > 1e-5}


def assert_scored_rightly(found, values, laws):
    wrong = {}
    for name, (_, exact) in laws.items():
        right = np.ravel([exact.log_density(x) for x in values[name][:ROWS]])
        # NumPyro's Polya-gamma density leaves out the 6e-6 of the probability that it truncates.
        if not np.allclose(found[name], right, rtol=1e-8, atol=1e-5 if "Polya" in name else 1e-6):
            wrong[name] = found[name], right
    assert not wrong


@pytest.mark.slow_but("wrapped")
@pytest.mark.parametrize("group", GROUPS)
def test_an_observation_is_drawn_and_scored_rightly(group):
    laws = GROUPS[group]

    @ssm.model
    def model():
        s = ssm.param("s", dist.Beta(2, 2))
        ssm.observation(lambda: [ssm.observe(name, law(s)) for name, (law, _) in laws.items()])

    drawn = ssm.simulate(model, DRAWS, {"s": S})
    assert_drawn_rightly(drawn, laws)
    # Each law has rows of its own, so that the increments tell them apart.
    data = {name: np.full((len(laws), ROWS, *drawn[name].shape[1:]), np.nan) for name in laws}
    for position, name in enumerate(laws):
        data[name][position] = drawn[name][:ROWS]
    result = ssm.filter(model, {name: np.concatenate(values) for name, values in data.items()}, {"s": S})
    assert_scored_rightly(dict(zip(laws, result.increments.reshape(-1, ROWS), strict=True)), drawn, laws)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["zeros", "wrapped", "normals"])
def test_a_latent_draw_under_vmap_is_right(group):
    """A latent draw has the family that an observation has, so the most varied groups represent the rest."""
    laws = GROUPS[group]

    @ssm.model
    def model():
        s = ssm.param("s", dist.Beta(2, 2))

        @ssm.observation
        def observation():
            for name, (law, _) in laws.items():
                both = jax.vmap(lambda own, name=name, law=law: ssm.sample(f"draw {name}", law(own)))(
                    s * np.array([0.5, 1])
                )
                ssm.derived(name, both[1])
            ssm.observe("y", dist.Normal(0, 1))

    assert_drawn_rightly(ssm.simulate(model, DRAWS, {"s": S}, seed=1), laws)


@pytest.mark.slow
@pytest.mark.parametrize("group", [group for group in GROUPS if group != "censored"])
def test_a_prior_is_drawn_and_scored_rightly(group):
    laws = GROUPS[group]

    @ssm.model
    def model():
        s = ssm.param("s", dist.Beta(2, 2))
        for name, (law, _) in laws.items():
            ssm.param(name, law(s))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))

    with precision("float64"):
        graph, stream = graph_of(model, {"y": ()}), stream_of(2)
        drawn = jax.jit(jax.vmap(lambda n: draw_prior(graph, {"s": S}, stream.child(n))[0]))(np.arange(DRAWS))
        found = jax.jit(jax.vmap(lambda own: draw_prior(graph, own, stream)[1]))(
            {n: x[:ROWS] for n, x in drawn.items()}
        )
    drawn, found = jax.tree.map(np.asarray, (drawn, found))
    assert_drawn_rightly(drawn, laws)
    assert_scored_rightly(found, drawn, laws)


@pytest.mark.parametrize("name", UNDRAWABLE)
def test_what_is_no_distribution_is_refused_by_name(name):
    @ssm.model
    def model():
        ssm.observation(lambda: ssm.observe("y", UNDRAWABLE[name](S)))

    with pytest.raises(ssm.ModelError, match=rf"\b{name}\b"):
        ssm.simulate(model, 2)
