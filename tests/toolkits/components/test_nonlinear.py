"""Volatility, non-Gaussian observations and compartment flows against exact answers."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl.components import Level, Volatility, flows, observing
from tests.support.checks import assert_mean, assert_unbiased, estimates


def grid_log_likelihood(first, move, density, y):
    """The forward recursion by quadrature, for one continuous state."""
    grid, width = np.linspace(-8, 8, 801, retstep=True)
    mass, kernel, total = first.pdf(grid) * width, move(grid[:, None]).pdf(grid) * width, 0.0
    for value in y:
        mass = mass if np.isnan(value) else mass * density(value, grid)
        total += np.log(mass.sum())
        mass = mass / mass.sum() @ kernel
    return total


@pytest.mark.slow
def test_volatility():
    @ssm.model
    def model():
        @observing(Volatility(-0.5, 0.8, 0.6))
        def observation(scale):
            ssm.observe("y", dist.Normal(0, scale))

    y = np.array([0.3, -2.1, np.nan, 1.4, 0.05, -0.6])
    exact = grid_log_likelihood(
        stats.norm(-0.5, 1.0),
        lambda h: stats.norm(-0.5 + 0.8 * (h + 0.5), 0.6),
        lambda value, h: stats.norm.pdf(value, 0, np.exp(h / 2)),
        y,
    )
    assert_unbiased(estimates(model, {"y": y}, {}, filters.Bootstrap(particles=256)), exact, resolves=0.03)


def test_a_level_under_counts():
    @ssm.model
    def model():
        @observing(Level(0.3, start=dist.Normal(1, 0.5)))
        def observation(level):
            ssm.observe("y", dist.Poisson(jnp.exp(level)))

    y = np.array([2, 5, np.nan, 0, 3])
    exact = grid_log_likelihood(
        stats.norm(1, 0.5), lambda x: stats.norm(x, 0.3), lambda value, x: stats.poisson.pmf(value, np.exp(x)), y
    )
    assert_unbiased(estimates(model, {"y": y}, {}, filters.Bootstrap(particles=256)), exact, resolves=0.03)


@ssm.model
def compartments(rates, tally=None, copies=(), substeps=1):
    @ssm.initial
    def initial():
        return {name: jnp.full(copies, count) for name, count in {"A": 3, "B": 0, "C": 0, "seen": 0}.items()}

    @ssm.transition(substeps=substeps, reset=["seen"])
    def transition(x):
        return flows(x, rates, tally)

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Poisson(x["seen"] + 0.5))


def test_competing_exits_are_multinomial():
    rates = {"A -> B": 0.9, "A->C": 0.3, "A ->": 0.5, "B -> C": 0.0, "B ->": 0.0}
    run = ssm.simulate(compartments(rates, {"seen": "A ->"}, (40_000,)), 2, time=np.array([0.0, 0.7]), seed=1)
    counts = np.column_stack([run[name][1] for name in ("B", "C", "seen", "A")])
    assert (counts.sum(axis=1) == 3).all()
    stay = np.exp(-1.7 * 0.7)
    law = stats.multinomial(3, [*(1 - stay) * np.array([0.9, 0.3, 0.5]) / 1.7, stay])
    outcomes = np.array([split for split in itertools.product(range(4), repeat=4) if sum(split) == 3])
    assert_mean((counts[:, None] == outcomes).all(axis=2), law.pmf(outcomes), resolves=0.01)


@pytest.mark.slow
def test_arrivals_and_tallies_over_substeps():
    model = compartments({"-> A": 2.0, "A -> B": 0.6}, {"seen": ["A -> B"]}, (20_000,), 4)
    run = ssm.simulate(model, 3, time=np.array([0.0, 1.0, 3.0]), seed=2)
    np.testing.assert_array_equal(run["seen"][1:], np.diff(run["B"], axis=0))
    mean = 3.0
    for step in [0.25] * 4 + [0.5] * 4:
        mean = mean * np.exp(-0.6 * step) + 2.0 * step
    assert_mean(run["A"][2], mean, resolves=0.06)
    assert_mean(run["A"][2] + run["B"][2], 3 + 2.0 * 3, resolves=0.08)


@pytest.mark.slow
def test_huge_rates_empty_a_compartment_and_negative_ones_are_refused():
    run = ssm.simulate(compartments({"A -> B": 1e9, "A -> C": 3e8, "A ->": 0.0}, copies=(50,)), 2)
    assert (run["A"][1] == 0).all() and (run["B"][1] + run["C"][1] == 3).all()
    with pytest.raises(ValueError, match="A -> C"):
        ssm.simulate(compartments({"A -> B": 1.0, "A -> C": -0.5}), 2)


@pytest.mark.parametrize(
    ("rates", "tally", "message"),
    [
        ({"A to B": 1}, None, "is not a flow"),
        ({"A -> b": 1}, None, "Did you mean 'B'"),
        ({"A -> B": 1, "A->B": 2}, None, "given twice"),
        ({"A -> B": [1, 2]}, None, r"has shape \(2,\)"),
        ({"A -> B": 1}, {"seen": "B -> C"}, "has no rate"),
        ({"A -> B": 1}, {"B": "A -> B"}, "in no flow"),
    ],
)
def test_mistaken_flows(rates, tally, message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.simulate(compartments(rates, tally), 2)
