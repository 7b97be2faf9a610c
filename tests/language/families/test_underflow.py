"""Draws too extreme for the floating-point numbers, and their densities, describe one law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from ssmppl import dist
from ssmppl._src.core.numerics import variates
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.table import draw_from, log_density_of
from ssmppl._src.language.families.unconstrained import unconstrained
from ssmppl.families import describe
from tests.support.checks import assert_mean

COUNT = 20_000


def gamma_below(shape, logs):
    """P(log G < logs), which is a power where the exponential underflows."""
    power = np.exp(shape * np.minimum(logs, 0) - special.gammaln(shape + 1))
    return np.where(logs < -600, power, special.gammainc(shape, np.exp(np.minimum(logs, 600))))


def beta_below(a, b, u):
    def near(a, b, u):
        power = np.exp(a * np.minimum(u, 0) - np.log(a) - special.betaln(a, b))
        return np.where(u < -600, power, special.betainc(a, b, special.expit(u)))

    return np.where(u < 0, near(a, b, u), 1 - near(b, a, -u))


def kumaraswamy_below(a, b, u):
    log_rest = np.where(u > 30, np.log(a) - u, np.log(-np.expm1(a * special.log_expit(np.minimum(u, 30)))))
    return -np.expm1(b * log_rest)


# Each law, and the distribution function of its logarithm or its logit.
LAWS = {
    "Gamma": (lambda: dist.Gamma(0.002, 1e-20), lambda u: gamma_below(0.002, u + np.log(1e-20))),
    "Chi2": (lambda: dist.Chi2(0.004), lambda u: gamma_below(0.002, u - np.log(2))),
    "InverseGamma": (lambda: dist.InverseGamma(0.002, 3.0), lambda u: 1 - gamma_below(0.002, np.log(3) - u)),
    "LogNormal": (lambda: dist.LogNormal(-100.0, 600.0), stats.norm(-100, 600).cdf),
    "Weibull": (lambda: dist.Weibull(2.0, 0.001), stats.gumbel_l(np.log(2), 1000).cdf),
    "Pareto": (lambda: dist.Pareto(2.0, 0.002), lambda u: -np.expm1(0.002 * special.log_expit(np.log(2) - u))),
    "Beta": (lambda: dist.Beta(0.002, 0.005), lambda u: beta_below(0.002, 0.005, u)),
    "BetaProportion": (lambda: dist.BetaProportion(0.25, 0.008), lambda u: beta_below(0.002, 0.006, u)),
    "Kumaraswamy": (lambda: dist.Kumaraswamy(0.001, 0.05), lambda u: kumaraswamy_below(0.001, 0.05, u)),
    "RelaxedBernoulli": (lambda: dist.RelaxedBernoulli(0.002, logits=0.5), stats.logistic(250, 500).cdf),
}
CASES = [
    pytest.param(name, bits, marks=[pytest.mark.slow] * ((name, bits) not in [("Gamma", 64), ("Beta", 32)]))
    for name in LAWS
    for bits in (32, 64)
]


def draws(make):
    stream = Stream.from_key(jax.random.key(0))
    return np.asarray(jax.jit(lambda: draw_from(make().expand((COUNT,)), stream))())


def log_densities(make, values):
    return np.asarray(jax.jit(jax.vmap(lambda value: log_density_of(make(), value)))(values), float)


@pytest.mark.parametrize(("name", "bits"), CASES)
def test_an_edge_is_drawn_and_scored_with_the_probability_beyond_it(name, bits):
    (make, below), limits = LAWS[name], np.finfo(f"float{bits}")
    unit, floor, gap = name.startswith(("Beta", "Kum", "Rel")), float(limits.tiny), float(limits.epsneg)
    ends, widths = np.array([floor, 1 - gap if unit else 1 / floor]), np.array([floor, gap if unit else 1 / floor])
    exact = np.array([below(np.log(floor)), 1 - below(-np.log(gap if unit else floor))])
    inner = np.array([-60.0, -3.0, 0.5] if name != "Pareto" else [0.0, 3.0, 60.0])
    values = special.expit(inner) if unit else np.exp(inner) + 2 * (name == "Pareto")
    with jax.enable_x64(bits == 64):
        drawn, logs = draws(make), log_densities(make, np.append(ends, values).astype(limits.dtype))
    assert ((drawn >= ends[0]) & (drawn <= ends[1])).all() and exact.max() > 0.1
    assert_mean(drawn[:, None] <= np.append(floor, values), [exact[0], *below(inner)])
    assert_mean(drawn == ends[1], exact[1])
    np.testing.assert_allclose(np.exp(logs[:2] + np.log(widths)), exact, atol=1e-9 if bits == 64 else 1e-4)
    slopes = values * (1 - values) if unit else np.exp(inner)
    densities = (below(inner + 1e-3) - below(inner - 1e-3)) / 2e-3
    np.testing.assert_allclose(np.exp(logs[2:]) * slopes, densities, 1e-3, 1e-12)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "Beta")) for name in LAWS])
def test_a_position_is_exact_far_beyond_the_edges(x64, name):
    make, below = LAWS[name]

    @jax.jit
    def run(points):
        law, keys = unconstrained(make().expand((COUNT,))), jax.random.split(jax.random.key(1))
        drawn = law.draw(keys[0])
        return drawn, law.draw_given(law.value(drawn), keys[1]), jax.vmap(unconstrained(make()).log_density)(points)

    points = np.array([-1500.0, -750.0, -2.0, 1.0, 50.0, 900.0])
    drawn, again, logs = map(np.asarray, run(points))
    np.testing.assert_allclose(np.exp(logs), (below(points + 1e-3) - below(points - 1e-3)) / 2e-3, 1e-4, 1e-12)
    for positions in (drawn, again):
        assert stats.kstest(positions, below).pvalue > 1e-4
    assert np.mean(abs(drawn - again) > 1) > 0.1


def test_a_dirichlet_keeps_its_smallest_elements(x64):
    weights = np.array([0.001, 0.004, 0.002])
    law = unconstrained(dist.Dirichlet(weights).expand((COUNT,)))
    positions = jax.jit(law.draw)(jax.random.key(2))
    values, floor = np.asarray(jax.jit(law.value)(positions)), np.finfo(float).tiny
    for u in (np.log(floor), -100.0):
        assert_mean(values <= max(np.exp(u), floor) * 1.001, beta_below(weights, weights.sum() - weights, u))
    again = np.asarray(jax.jit(law.draw_given)(values, jax.random.key(3)))
    assert stats.kstest(again[:, 1], lambda u: beta_below(0.004, 0.002, u)).pvalue > 1e-4
    # The mean of the ratio of another law's density to this one's is 1 only if the floor is scored as an atom.
    ratios = [log_densities(lambda w=w: dist.Dirichlet(w), values) for w in (1.3 * weights[::-1], weights)]
    assert_mean(np.exp(ratios[0] - ratios[1]), 1.0, resolves=0.05)


@pytest.mark.parametrize("bits", [32, pytest.param(64, marks=pytest.mark.slow)])
def test_student_t_with_almost_no_freedom(bits):
    ceiling, freedom = 1 / float(np.finfo(f"float{bits}").tiny), 0.004
    points = np.array([1e6, ceiling**0.45, ceiling**0.9, ceiling])
    # This far out, the tail is a power.
    exact = 2 * stats.t.sf(1e6 / 0.01, freedom) * (points / 1e6) ** -freedom
    with jax.enable_x64(bits == 64):
        drawn, logs = draws(make := lambda: dist.StudentT(freedom, 0.0, 0.01)), log_densities(make, -points)
    assert_mean(abs(drawn)[:, None] >= points, exact)
    np.testing.assert_allclose(2 * np.exp(logs + np.log(points)), exact * [freedom, freedom, freedom, 1], 1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: dist.Gamma(x**2 / 0.3, x / 0.3),
        lambda x: dist.Gamma(x**2 / 3, x / 3),
        lambda x: dist.Gamma(8.0, 8.0 / x),
        pytest.param(lambda x: dist.Beta(x / 2, (1 - x) / 2), marks=pytest.mark.slow),
    ],
)
def test_a_draw_after_one_at_the_floor_stays_there(x64, make):
    floor = np.finfo(float).tiny

    @jax.jit
    def run(x):
        family, args = describe(make(x))
        return family.valid(args), draw_from(make(x), Stream.from_key(jax.random.key(0))), log_density_of(make(x), x)

    valid, drawn, log_density = run(floor)
    assert valid and drawn == floor and log_density + np.log(floor) == pytest.approx(0, abs=1e-9)


def test_the_derivative_of_a_gamma_logarithm_that_would_underflow(x64):
    shapes, stream = np.array([0.002, 0.5, 3.0]), Stream.from_key(jax.random.key(4))

    def logs(shapes):
        return variates.log_gamma(stream, jnp.broadcast_to(shapes, (COUNT, 3)))

    values, slopes = jax.jit(lambda: jax.jvp(logs, (shapes,), (np.ones(3),)))()
    assert_mean(values, special.digamma(shapes))
    assert_mean(slopes, special.polygamma(1, shapes))
