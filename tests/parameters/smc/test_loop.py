import jax
import numpy as np
import pytest

import ssmppl as ssm
from ssmppl import smc
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.parameters.smc.execution import OnHost
from ssmppl._src.parameters.smc.running import SamplerLoop
from tests.parameters.smc.targets import Normal, Table
from tests.parameters.smc.test_moves import MOVES
from tests.support.checks import assert_mean, assert_unbiased

WALK = smc.Metropolis(smc.Gaussian())


def first_element(sequence, population):
    return population.mean(population.particles.value[:, 0])


def test_few_particles_give_an_unbiased_evidence_whether_or_not_a_stage_resamples():
    table, levels = Table(), smc.Levels([0, 0.5, 1, 2, 3])
    settings = smc.Settings(
        12, smc.Mixture([smc.Stay(), MOVES["near-optimal grid"]]), MOVES["cycle"], resample_below=0.7
    )
    runs = [smc.run(table, levels, settings, first_element, seed=seed) for seed in range(600)]
    assert 0.1 < np.mean([run.history.resampled[1:] for run in runs]) < 0.9
    assert_unbiased([run.log_evidence for run in runs], table.log_total(3))
    exact = np.exp(table.base + table.tilt).sum(1) @ np.arange(4)
    assert_mean(
        [np.exp(run.history.log_evidence[2]) * run.history.observed[2] for run in runs], exact, resolves=exact / 8
    )


@pytest.mark.parametrize(
    "settings",
    [
        smc.Settings(1000, kernel=WALK, steps=None, resample_below=1),
        smc.Settings(2000, kernel=WALK, steps=19, resample_below=1, waste_free=True),
        smc.Settings(400, smc.Marginal(smc.Gaussian())),
    ],
    ids=["adaptive", "waste-free", "marginal"],
)
@pytest.mark.slow
def test_tempering_matches_a_gaussian(settings):
    log_total, mean = Normal().exact()
    runs = [smc.run(Normal(), smc.Adaptive(keep=0.9), settings, seed=seed) for seed in range(16)]
    assert_unbiased([run.log_evidence for run in runs], log_total, resolves=0.12)
    assert_mean([run.mean(run.values) for run in runs], mean, resolves=0.02)
    assert abs(np.mean([run.log_path_evidence for run in runs]) - log_total) < 0.15
    assert runs[0].history.level[-1] == 1 and runs[0].weights.shape == (settings.particles,)


@pytest.mark.slow
def test_path_sampling_counts_the_mass_that_the_first_step_rules_out():
    table = Table()
    table.base[3, 0] = 3.0
    run = smc.run(table, smc.Levels(np.linspace(0, 1, 100)), smc.Settings(4000, kernel=MOVES["gibbs"]), dtype="float32")
    assert abs(run.log_path_evidence - table.log_total(1)) < 0.1 and abs(run.log_evidence - table.log_total(1)) < 0.1


@pytest.mark.slow
def test_sharing_the_particles_out_changes_nothing(x64):
    parts = smc.Settings(150, kernel=WALK, steps=None, only_resampled=True), Normal(), smc.Adaptive()
    together, shared = (SamplerLoop(*parts, shared=how).finish(stream_of(3)) for how in (None, OnHost()))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9), together, shared)


def test_a_population_that_dies_says_so():
    table = Table()
    table.tilt[:] = -np.inf
    with pytest.warns(ssm.InferenceWarning, match="impossible at the level 0.5"):
        assert smc.run(table, smc.Levels([0, 0.5, 1]), smc.Settings(8)).log_evidence == -np.inf
