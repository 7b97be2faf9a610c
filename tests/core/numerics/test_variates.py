"""Draws against their exact distributions, and their independence of how they are batched."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from ssmppl._src.core.numerics import saddle, variates
from ssmppl._src.core.numerics.streams import Stream

DRAWS = 200_003
LEVEL = 1e-5
"""The significance level of each test. There are about 100, so a correct sampler fails for one seed in 1000."""
BINOMIALS = [(1, 0.3), (7, 0.5), (19, 0.52), (20, 0.5), (33, 0.3), (99, 0.1), (101, 0.1), (60, 0.97), (400, 0.8)]
BINOMIALS += [(11, 0.5), (12, 0.5), (13, 0.53), (20, 0.29), (61, 0.1), (38000, 2e-3), (1e6, 5.99e-6), (1e7, 0.4)]
HUGE_BINOMIALS = [(1e9, 0.5), (1e9, 1e-12), (1e12, 3e-12), (1e14, 1e-12), (1e12, 0.3), (1e15, 0.999)]
RATES = [1e-3, 0.7, 1, 5.999, 6, 6.5, 13.24, 47.5, 3000, 1e6]


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@functools.partial(jax.jit, static_argnums=0)
def in_lanes(sampler, key, *arguments):
    """As the particle loop calls it."""
    stream, lanes = Stream.from_key(key), jnp.arange(len(arguments[0]), dtype=jnp.uint32)
    return jax.vmap(lambda lane, *own: sampler(stream.at(lane), *own))(lanes, *arguments)


def draw(sampler, seed, *arguments, size=DRAWS):
    arrays = (np.broadcast_to(np.asarray(a, float), (size, *np.shape(a))) for a in arguments)
    return np.asarray(in_lanes(sampler, jax.random.key(seed), *arrays), float)


def fit(counts, law):
    """The p-value of a chi-square test on bins at the law's quantiles, far tails included."""
    cuts = np.floor(law.mean() + law.std() * np.linspace(-6, 8, 113))
    cuts = np.unique(cuts[(law.cdf(cuts) > 20 / len(counts)) & (law.sf(cuts) > 20 / len(counts))])
    expected = len(counts) * np.diff(law.cdf(cuts), prepend=0, append=1)
    assert np.all(counts == np.floor(counts)) and law.support()[0] <= counts.min() <= counts.max() <= law.support()[1]
    return stats.chisquare(np.bincount(np.searchsorted(cuts, counts), minlength=len(expected)), expected).pvalue


def test_binomial_draws_follow_the_law(dtype):
    for seed, (n, p) in enumerate(BINOMIALS + HUGE_BINOMIALS * (dtype == "float64")):
        assert fit(draw(variates.binomial, seed, n, p), stats.binom(int(n), p)) > LEVEL, (n, p)


def test_poisson_draws_follow_the_law(dtype):
    for seed, rate in enumerate(RATES):
        assert fit(draw(variates.poisson, seed, rate), stats.poisson(rate)) > LEVEL, rate


def test_huge_rates_give_the_normal_limit(x64):
    for seed, rate in enumerate([1e9, 1e12, 1e15, 1e20]):
        assert stats.kstest((draw(variates.poisson, seed, rate) - rate) / rate**0.5, "norm").pvalue > LEVEL, rate


def test_gamma_draws_follow_the_law(dtype):
    for seed, shape in enumerate([1e-3, 0.1, 0.999, 1, 2.5, 40, 1e4] + [1e8, 1e14] * (dtype == "float64")):
        values, tiny = draw(variates.gamma, seed, shape), np.finfo(dtype).tiny * 1e3
        # Draws that underflow get ranks that are uniform up to the probability of underflow.
        underflowed = np.random.default_rng(seed).uniform(0, special.gammainc(shape, tiny), DRAWS)
        levels = np.where(values < tiny, underflowed, special.gammainc(shape, values))
        assert stats.kstest(levels, "uniform").pvalue > LEVEL, shape


def test_the_chi_square_test_sees_a_small_error(x64):
    assert fit(draw(variates.poisson, 0, 13.3), stats.poisson(13.2)) < LEVEL


def test_the_long_search_gives_the_far_tail_its_probability(x64):
    counts, law = np.concatenate([draw(variates.poisson, seed, 5.999) for seed in range(20)]), stats.poisson(5.999)
    for cut in (10, 11, 12, 15, 19):
        assert stats.binomtest(int(np.sum(counts > cut)), len(counts), law.sf(cut)).pvalue > LEVEL


def test_certain_outcomes(dtype):
    for n, p, count in [(0, 0.3, 0), (0, 1, 0), (5, 0, 0), (5, 1, 5), (2**30, 1, 2**30), (2**30, 0, 0), (3, 1e-12, 0)]:
        assert np.all(draw(variates.binomial, 0, n, p) == count)
    for rate, count in [(0, 0), (1e-10, 0), (2.0**120, 2.0**120), (np.inf, np.inf)]:
        assert np.all(draw(variates.poisson, 0, rate) == count)


def test_a_tiny_probability_of_failure_is_not_rounded_away(x64):
    assert fit(2.0**52 - draw(variates.binomial, 0, 2.0**52, 1.0, 1e-17), stats.poisson(2.0**52 * 1e-17)) > LEVEL


def test_multinomial_draws_follow_the_law(x64):
    probabilities = np.array([0.5, 0.0, 0.02, 0.48, 0.0])
    counts = draw(variates.multinomial, 0, 300, probabilities)
    assert np.all(counts.sum(1) == 300) and not counts[:, [1, 4]].any()
    for levels in ([0], [2], [3], [0, 2], [2, 3]):
        assert fit(counts[:, levels].sum(1), stats.binom(300, probabilities[levels].sum())) > LEVEL


def test_the_binomial_acceptance_probability_lies_between_the_squeeze_and_one(x64):
    """Every binomial of up to 40 trials on a grid of means, and others out to the Poisson and normal limits."""
    rng, z = np.random.default_rng(0), np.linspace(-12, 12, 12_001)
    means = np.r_[rng.uniform(6, 12, 300), np.geomspace(12, 1e14, 300)]
    pairs = [(n, mean) for n in range(12, 41) for mean in np.arange(6, n / 2 + 0.01, 0.25)]
    pairs += [(np.ceil(mean / p), mean) for mean in means for p in (rng.uniform(0, 0.5), 2.0**-60)]
    bounds = jax.jit(lambda *args: (variates.binomial_squeeze(*args), variates.binomial_proposal(*args)[1]))
    for n, mean in pairs:
        squeeze, acceptance = map(np.asarray, bounds(z, float(n), mean / n))
        assert np.all(squeeze <= acceptance + 1e-12) and 0.9 < acceptance.max() < 1 + 1e-12, (n, mean)


def test_the_accepted_mass_is_the_binomial_law(x64):
    """No sampling: a count's probability is the integral of the acceptance probability over the z that propose it."""
    z, proposal = np.linspace(-8, 8, 2_000_001), jax.jit(variates.binomial_proposal)
    for n, p in [(12, 0.5), (37, 0.3), (1000, 0.006), (2.0**62, 6.3 * 2.0**-62), (100_000, 0.01)]:
        counts, acceptance = map(np.asarray, proposal(z, float(n), p))
        masses = np.bincount(np.maximum(counts, 0).astype(int), acceptance * stats.norm.pdf(z))
        law = stats.binom(n, p) if n < 1e9 else stats.poisson(n * p)
        np.testing.assert_allclose(masses / masses.sum(), law.pmf(np.arange(len(masses))), rtol=3e-4, atol=1e-11)


def test_the_gamma_acceptance_probability_lies_between_the_squeeze_and_one(x64):
    z, d = np.linspace(-12, 12, 4001), np.geomspace(2 / 3, 1e14, 200)[:, None]
    acceptance = jax.jit(variates.gamma_proposal)(*np.broadcast_arrays(z, d))[1]
    assert np.all(variates.gamma_squeeze(z, d) <= acceptance + 1e-12) and np.all(acceptance < 1 + 1e-12)


def test_a_batch_of_mixed_arguments_follows_the_laws(dtype):
    """Each count is ranked in its own distribution, with ties broken at random, so that the ranks are uniform."""
    rng = np.random.default_rng(0)
    n, p = np.round(np.exp(rng.uniform(0, 12, DRAWS))), special.expit(rng.normal(-2, 4, DRAWS)).astype(np.float32)
    counts = np.asarray(in_lanes(variates.binomial, jax.random.key(0), n, p.astype(dtype)), float)
    law = stats.binom(n, p.astype(float))
    assert stats.kstest(law.cdf(counts) - rng.uniform(size=DRAWS) * law.pmf(counts), "uniform").pvalue > LEVEL


def test_the_saddle_point_form_is_right_to_rounding(x64):
    x, mean = np.meshgrid(np.arange(1.0, 200), np.geomspace(0.01, 500, 97))
    log_mass = np.log(x / (2 * np.pi)) / 2 - np.log(mean) - saddle.negative_exponent(x, mean, x - mean)
    np.testing.assert_allclose(log_mass, stats.poisson.logpmf(x - 1, mean), rtol=1e-13, atol=1e-12)
    np.testing.assert_allclose(saddle.deviance(*jnp.array([1e18 + 3e9, 1e18, 3e9])), 4.5 - 4.5e-9, rtol=1e-14)


@pytest.mark.slow_but("float64")
def test_a_draw_depends_only_on_its_seed_lane_and_arguments(dtype):
    trials = np.round(np.random.default_rng(0).lognormal(3, 2, (3, 150, 2)))
    seeds = jnp.stack([Stream.from_key(jax.random.key(i)).seed for i in range(3)])
    lanes = jnp.arange(150, dtype=jnp.uint32)

    def one(seed, lane, trials):
        return variates.binomial(Stream(seed, lane), trials, 0.3)

    seeds_outside = jax.jit(jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, 0)))(seeds, lanes, trials)
    seeds_inside = jax.jit(jax.vmap(jax.vmap(one, (0, None, 0)), (None, 0, 1), 1))(seeds, lanes, trials)
    np.testing.assert_array_equal(seeds_outside, seeds_inside)
    alone = jax.jit(one)
    for row, lane in np.ndindex(3, 150):
        np.testing.assert_array_equal(alone(seeds[row], lanes[lane], trials[row, lane]), seeds_outside[row, lane])


def test_elements_and_lanes_are_independent(x64):
    for sampler, argument in [(variates.poisson, [3, 3, 30, 30]), (variates.gamma, [0.5, 0.5, 4, 4])]:
        values = draw(sampler, 0, argument, size=50_000)
        correlations = np.corrcoef(np.hstack([values[1:], values[:-1]]).T)
        assert np.abs(correlations - np.eye(8)).max() < 4.5 / np.sqrt(len(values))


@pytest.mark.slow
def test_counts_have_no_derivative_and_gamma_draws_keep_their_quantile(x64):
    stream = Stream.from_key(jax.random.key(0))

    def draws(a):
        def one(lane):
            own = stream.at(lane)
            return variates.gamma(own, a), variates.poisson(own, a) + variates.binomial(own, 10 * a, 1.5 / a)

        return jax.lax.scan(lambda carry, _: (carry, jax.vmap(one)(jnp.arange(5))), a, length=1)[1]

    (values, _), (slopes, flat) = jax.jit(lambda a: jax.jvp(draws, (a,), (1.0,)))(2.5)
    moved = special.gammaincinv(2.5 + np.array([[-1e-5], [1e-5]]), special.gammainc(2.5, np.asarray(values)))
    np.testing.assert_allclose(slopes[0], (moved[1] - moved[0]) / 2e-5, rtol=1e-6)
    np.testing.assert_array_equal(flat, 0)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda a: sum(map(jnp.sum, draws(a)))))(2.5), slopes.sum())


def test_the_samplers_lower_for_a_gpu(dtype):
    def everything(stream, a):
        counts = variates.multinomial(stream, variates.poisson(stream, a), jnp.ones(3))
        return variates.gamma(stream, 1 + counts)

    lowered = jax.export.export(in_lanes, platforms=["cuda"])(everything, jax.random.key(0), jnp.ones(256))
    assert "callback" not in lowered.mlir_module()
