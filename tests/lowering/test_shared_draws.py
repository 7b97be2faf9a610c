"""Binomial and Poisson sites share one sampler, and each still gets the draw that it would have alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.core.runtime import precision
from ssmppl._src.language.graph.stages import stages
from ssmppl._src.lowering.flags import FlagCounts, PackedFlags
from ssmppl._src.lowering.system import Noise, System
from ssmppl._src.plan.problem import Problem
from ssmppl.components import flows


@ssm.model
def tangle():
    ssm.initial(lambda: {"S": 300.0, "I": 20.0, "R": 0.0})

    @ssm.transition
    def transition(x):
        rates = {"-> S": 9.0, "S -> I": x["I"] / 5, "S -> R": 0.4, "S ->": 0.3, "I -> R": 0.2, "I ->": 0.1}
        after = flows(x, rates)
        first = ssm.sample("first", dist.Binomial(x["I"], 1.0))
        ssm.sample("late", dist.Binomial(x["I"] - first, 1 / (1 + first)))
        ssm.sample("other", dist.Binomial(x["S"] - first, 0.7))
        return after

    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x["I"], 1)))


def test_a_multinomial_split_stays_in_one_stage_unless_its_probability_comes_later():
    with precision("float64"):
        found = stages(Problem.of(tangle, {"y": [1.0, 2.0]}, None).graph.transition)
    names = [["+" * draw.chained + draw.site.name for draw in stage.draws] for stage in found]
    assert names == [[], ["-> S", "S -> I", "+S -> R", "+S ->", "I -> R", "+I ->", "first"], ["late", "other"]]


@pytest.mark.parametrize("given", [{}, pytest.param({"S -> I": np.int64(7)}, marks=pytest.mark.slow)])
def test_each_site_has_the_draw_of_its_own_stream_and_arguments(given):
    with precision("float64"):
        problem = Problem.of(tangle, {"y": [1.0, 2.0]}, None)
        system, program, row = System.at(problem.graph, {}), problem.graph.transition, problem.rows.take(1)
        stream, lanes = Stream(np.uint64(3)), jnp.arange(60, dtype=jnp.uint32)

        @jax.vmap
        def together(lane):
            state = {"S": 300.0 + lane, "I": 1.0 * lane, "R": 0.0}
            state = jax.tree.map(lambda value: jnp.asarray(value, float), state)
            values = system.execute(program, state, row, Noise(jnp.zeros(0), stream.at(lane)), given).values
            return values, system.interpret(program, state, row, lambda site, args, value: (value, args), values)[1]

        values, arguments = jax.jit(together)(lanes)
        alone = {}
        for tick, site in enumerate(program.sites):
            draw = jax.vmap(
                lambda tick, lane, args, own=site.family: own.draw(args, None, stream.at(lane).child(tick)),
                (None, 0, 0),
            )
            expected = alone.setdefault(site.family.name, jax.jit(draw))(tick, lanes, arguments[site.name])
            np.testing.assert_array_equal(values[site.name], given.get(site.name, expected), err_msg=site.name)


def test_more_flags_than_fit_in_a_word_keep_their_names():
    rng = np.random.default_rng(0)
    flags = {str(i): rng.uniform(size=9) < (0.3 if i % 3 else 0) for i in range(70)}
    counts, found = jax.jit(lambda own: (FlagCounts.of(own), PackedFlags.of(own).anywhere()))(flags)
    assert dict(jax.device_get(counts)) == {name: own.sum() for name, own in flags.items()}
    assert jax.device_get(found) == {name: own.any() for name, own in flags.items()}
