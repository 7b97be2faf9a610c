"""The families with a fast sampler, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl._src.core.numerics.streams import Stream
from ssmppl.families import describe
from tests.support.checks import assert_mean, assert_unbiased, estimates

CASES = {
    "poisson": (lambda: dist.Poisson(23.5), stats.poisson(23.5)),
    "binomial": (lambda: dist.Binomial(50, 0.9), stats.binom(50, 0.9)),
    "binomial logits": (lambda: dist.Binomial(500, logits=-1.0), stats.binom(500, special.expit(-1))),
    "negative binomial": (lambda: dist.NegativeBinomial2(12.0, 0.7), stats.nbinom(0.7, 0.7 / 12.7)),
    "gamma": (lambda: dist.Gamma(0.6, 3.0), stats.gamma(0.6, scale=1 / 3)),
    "exponential": (lambda: dist.Exponential(3.0), stats.expon(scale=1 / 3)),
    "student": (lambda: dist.StudentT(1.5, 2.0, 0.3), stats.t(1.5, 2.0, 0.3)),
    "nearly normal student": (lambda: dist.StudentT(1001.0, 2.0, 0.3), stats.t(1001.0, 2.0, 0.3)),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_and_densities_match_scipy(name, x64):
    make, law = CASES[name]
    family, args = describe(make().expand((40_000,)))
    values = np.asarray(family.draw(args, None, Stream.from_key(jax.random.key(0))))
    cuts = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    assert_mean(values[:, None] <= cuts, law.cdf(cuts), resolves=0.011)
    values = np.r_[-1.0, 0.0, values[2:]]
    exact = law.logpmf(values) if family.discrete else law.logpdf(values)
    np.testing.assert_allclose(family.log_density(args, jnp.asarray(values)), exact, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("name", CASES)
def test_invalid_arguments_are_flagged_and_the_draw_still_ends(name, x64):
    family, args = describe(CASES[name][0]().expand((40_000,)))
    args = tuple(arg.at[:2].set(jnp.array([-1.0, jnp.nan])) for arg in args)
    assert not family.valid(args)[:2].any()
    assert np.isfinite(family.draw(args, None, Stream.from_key(jax.random.key(0)))[2:]).all()


def test_multinomial_densities_match_scipy(x64):
    probabilities, values = (
        np.array([0.25, 0.0, 0.75]),
        np.array([[2, 0, 7], [9, 0, 0], [2, 1, 6], [2, 0, 6], [-1, 0, 10]]),
    )
    for d in (dist.Multinomial(9, probabilities), dist.Multinomial(9, logits=np.array([3, -1e4, 3 + np.log(3)]))):
        family, args = describe(d.expand((5,)))
        np.testing.assert_allclose(family.log_density(args, values), stats.multinomial.logpmf(values, 9, probabilities))
        assert np.isfinite(family.log_density(args, family.mean(args))).all()


def test_a_filter_over_multinomial_exits_is_unbiased():
    @ssm.model
    def exits():
        @ssm.initial(at=-1)
        def initial():
            return {"alive": 60, "moved": 0}

        @ssm.transition
        def transition(state):
            fates = ssm.sample("fates", dist.Multinomial(state["alive"], jnp.array([0.3, 0.1, 0.6])))
            return {"alive": fates[2], "moved": fates[0]}

        @ssm.observation
        def observation(state):
            ssm.observe("y", dist.Poisson(state["moved"] + 0.5))

    y, k = np.array([20, np.nan, 5, 6]), np.arange(61)
    alive, moved, left = np.meshgrid(k, k, k, indexing="ij")
    joint = stats.binom.pmf(left, alive, 0.6) * np.nan_to_num(stats.binom.pmf(moved, alive - left, 0.75))
    mass = 1.0 * (k == 60)
    for count in y:
        mass = np.einsum("a,aml,m->l", mass, joint, k**0 if np.isnan(count) else stats.poisson.pmf(count, k + 0.5))
    runs = estimates(exits(), {"y": y}, {}, filters.Bootstrap(particles=256))
    assert_unbiased(runs, np.log(mass.sum()), resolves=0.02)


def test_a_negative_binomial_has_a_gradient_at_a_mean_of_0_and_tends_to_a_poisson(x64):
    def log_mass(mean, size, count):
        family, args = describe(dist.NegativeBinomial2(mean, size))
        return family.log_density(args, jnp.array(count))

    assert jax.jit(jax.grad(log_mass, (0, 1)))(0.0, 3.0, 0) == (-1, 0)
    sizes, found = np.array([999.0, 1001.0, 1e5]), jax.jit(log_mass)
    np.testing.assert_allclose(found(4.0, sizes, 7), stats.nbinom.logpmf(7, sizes, sizes / (sizes + 4)), atol=1e-8)
    np.testing.assert_allclose(found(4.0, np.array([1e12, 1e16, 1e30]), 7), stats.poisson.logpmf(7, 4), atol=1e-9)
