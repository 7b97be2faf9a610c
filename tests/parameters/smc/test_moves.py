import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import dist, smc
from ssmppl._src.core.runtime import stream_of
from tests.parameters.smc.targets import Normal, Table

LOGITS = np.random.default_rng(1).normal(size=(4, 4, 16))


@dataclasses.dataclass(frozen=True)
class Anywhere(smc.Transition):
    def draw(self, stage, value, chance):
        return jnp.stack(divmod(chance.choice(jnp.asarray(LOGITS)[tuple(value)]), 4))

    def log_density(self, stage, start, end):
        return jax.nn.log_softmax(jnp.asarray(LOGITS)[tuple(start)])[4 * end[0] + end[1]]

    def moves_all(self, stage, value):
        return True


@dataclasses.dataclass(frozen=True)
class Lopsided(smc.Proposal):
    """Steps up more often than down, and off the edge too."""

    honest: bool = True

    def propose(self, stage, value, chance):
        up, site = chance.flip(jnp.array(0.7)), chance.index(2, 2)
        return smc.Proposed(value.at[site].add(2 * up - 1), self.honest * jnp.where(up, 1, -1) * np.log(3 / 7))


GIBBS, GRID = smc.Gibbs(levels=4), smc.Grid(lambda value, j: value + j * jnp.array([1, -1]), reach=1)
MOVES = {
    "reversal": smc.Metropolis(Lopsided()),
    "weighted": smc.Weighted(smc.OneOf([Lopsided(), Anywhere()], [3, 1])),
    "balanced": smc.Weighted(smc.OneOf([Lopsided(), Anywhere()], [3, 1]), probability=0.4),
    "gibbs": GIBBS,
    "near-optimal gibbs": smc.NearOptimal(smc.Gibbs(levels=4, in_order=False)),
    "grid": GRID,
    "near-optimal grid": smc.NearOptimal(GRID),
    "importance": smc.Importance(Anywhere()),
    "marginal": smc.Marginal(Anywhere()),
    "cycle": smc.Cycle([GIBBS, smc.Metropolis(Anywhere())]),
    "mixture": smc.Mixture([smc.Stay(), smc.NearOptimal(GIBBS), smc.Weighted(Lopsided())], [0.2, 0.3, 0.5]),
}


@pytest.mark.parametrize("name", MOVES)
def test_a_move_carries_one_target_onto_the_next(name):
    found = smc.check(MOVES[name], Table(), Table.values, 0.0, 0.8, turn=1)
    assert found.error < 1e-10 and found.moved > 0.1, found


def test_staying_is_right_and_a_wrong_ratio_is_caught():
    stayed = smc.check(smc.Stay(), Table(), Table.values)
    assert stayed.error < 1e-10 and stayed.moved == 0
    for make in (smc.Metropolis, smc.Weighted):
        assert smc.check(make(Lopsided(honest=False)), Table(), Table.values).error > 0.05
    assert smc.check(GIBBS, Table(), Table.values[1:]).stray > 1e-3


def test_a_balanced_weight_is_at_most_that_of_staying_over_its_probability(x64):
    stage, stream = smc.Stage(Table(), jnp.array(0.0), jnp.array(0.8), 0, 0.0), stream_of(0)

    @jax.jit(static_argnums=0)
    def excess(move):
        def one(value, number):
            start, chance = smc.Particle(value), smc.Chance(stream.child(number))
            new, log_weight = move.carry(stage, start, chance)
            over = log_weight - smc.Stay().carry(stage, new, chance)[1]
            return jnp.where(jnp.isfinite(Table().log_density(stage.before, start) + over), over, -jnp.inf)

        values = np.repeat(Table.values, 50, axis=0)
        return jax.vmap(one)(values, np.arange(len(values))).max()

    assert 0 < excess(smc.Weighted(Anywhere(), 0.2)) <= -np.log(0.8) + 1e-12 < 1 < excess(smc.Weighted(Anywhere()))
    with pytest.raises(ssm.MethodError, match="probability must be above 0"):
        smc.Weighted(Anywhere(), 0.0)


def test_bad_moves_are_refused_with_the_reason():
    with pytest.raises(ssm.MethodError, match="cannot be listed"):
        smc.check(smc.Metropolis(smc.Gaussian()), Normal(), [np.zeros(2), np.ones(2)])
    with pytest.raises(ssm.MethodError, match="Wrap it in smc.Metropolis"):
        smc.Settings(kernel=smc.Gaussian())
    with pytest.raises(ssm.MethodError, match="positive number for each of the 2"):
        smc.Mixture([GIBBS, GRID], [1.0])
    for kernel, message in [
        (GIBBS, "is continuous"),
        (smc.Gibbs("z"), "names 'z'"),
        (smc.Metropolis(smc.Redraw(None, lambda value: dist.Normal(0, 1))), r"shape \(\), but"),
    ]:
        with pytest.raises(ssm.MethodError, match=message):
            smc.run(Normal(), smc.Adaptive(), smc.Settings(8, kernel=kernel))
