import numpy as np
import pytest

from ssmppl import filters
from ssmppl._src.core.runtime import stream_of
from ssmppl._src.parameters.samplers import particle_count
from ssmppl._src.parameters.samplers.particle_count import Demand, typical_noise
from ssmppl._src.plan.costs import Cost
from ssmppl._src.plan.problem import Problem
from ssmppl._src.states.filters.particle import Default
from tests.support.quadrature import DATA, MODEL


@pytest.mark.parametrize("variance", [0.01, 1.0, 25.0])
def test_the_noise_is_the_variance_of_gaussian_estimates(variance):
    runs = np.random.default_rng(0).normal(-1e4, variance**0.5, (60, 8, 8))
    assert np.median([typical_noise(own) for own in runs]) == pytest.approx(variance, rel=0.3 if variance > 3 else 0.12)


def test_one_bad_position_and_rare_failures_hardly_count():
    runs = np.random.default_rng(0).normal(0, 0.5, (8, 30))
    runs[0] *= 100
    runs[1, 0], runs[2, 0] = -np.inf, -500
    assert typical_noise(runs) < 0.4
    assert typical_noise(np.full((2, 8), -np.inf)) > 50


def tuned(monkeypatch, particles, variance, compiling):
    """The chosen count, and the counts that were compiled."""
    monkeypatch.setattr(particle_count, "cost_of", lambda target: Cost(compiling, 1e-5, 1e-5))
    tried = []

    def measure(target, stream):
        tried.append(target.filter.particles)
        return variance(target.filter.particles)

    target = Problem.of(MODEL, DATA, None).target({}, filters.Bootstrap(particles))
    return particle_count._tune(target, stream_of(0), measure, Demand())[0].filter.particles, tried


def test_a_count_changes_only_if_that_repays_its_compiling(x64, monkeypatch):
    assert tuned(monkeypatch, Default(512), lambda n: 40 / n, 1.0) == (128, [512, 128])
    assert tuned(monkeypatch, Default(512), lambda n: 40 / n, 100.0) == (512, [512])
    assert tuned(monkeypatch, Default(64), lambda n: 400 / n, 100.0) == (512, [64, 512])
    assert tuned(monkeypatch, 64, lambda n: 400 / n, 1.0) == (64, [64])


def test_particles_that_do_not_help_are_given_back(x64, monkeypatch):
    assert tuned(monkeypatch, Default(8), lambda n: 9 + 8 / n, 1.0) == (8, [8, 64])
