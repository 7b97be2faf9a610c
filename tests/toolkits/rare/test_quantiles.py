"""Draws of every kind of law, as functions of normals."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from ssmppl import dist
from ssmppl._src.toolkits.rare import quantiles
from ssmppl._src.toolkits.rare.quantiles import Normals
from ssmppl.families import describe
from tests.support.checks import assert_mean

Z = np.array([-15, -9, -4, -0.6, 0.1, 1.3, 5, 9, 15.0])
PROBABILITIES = np.array([0.2, 0.0, 0.7, 0.1])


def drawn(law, normals=None, table=None):
    """Values at rows of normals, which are random if left out, and what counted them."""
    (family, args), counted = describe(law), Normals()
    jax.eval_shape(lambda: quantiles.draw(family, args, law.shape(), counted))
    normals = np.random.default_rng(0).normal(size=(20_000, counted.used)) if normals is None else normals[:, None]
    values = jax.jit(jax.vmap(lambda own: quantiles.draw(family, args, law.shape(), Normals(own, table))))(normals)
    return np.asarray(values, float), counted


def quantile_of(exact, z=Z):
    return np.where(z > 0, exact.isf(special.ndtr(-z)), exact.ppf(special.ndtr(z)))


SCALARS = {
    "Cauchy": (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "Laplace": (lambda: dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    "SoftLaplace": (lambda: dist.SoftLaplace(1.0, 2.0), stats.hypsecant(1, 2)),
    "Logistic": (lambda: dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    "Levy": (lambda: dist.Levy(0.0, 2.0), stats.levy(0, 2)),
    "Gumbel": (lambda: dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    "Weibull": (lambda: dist.Weibull(2.0, 0.4), stats.weibull_min(0.4, scale=2)),
    "Gompertz": (lambda: dist.Gompertz(0.3, 2.0), stats.gompertz(0.3, scale=0.5)),
    "Dagum": (lambda: dist.Dagum(0.7, 3.0, 2.0), stats.burr(3, 0.7, scale=2)),
    "Pareto": (lambda: dist.Pareto(2.0, 1.5), stats.pareto(1.5, scale=2)),
    "power law": (lambda: dist.LowerTruncatedPowerLaw(-2.5, 2.0), stats.pareto(1.5, scale=2)),
    "asymmetric": (lambda: dist.AsymmetricLaplace(1.0, 2.0, 0.5), stats.laplace_asymmetric(0.5, 1, 2)),
    "Exponential": (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    "truncated far out": (lambda: dist.TruncatedNormal(1.0, 2.0, low=21.0, high=24.0), stats.truncnorm(10, 11.5, 1, 2)),
    "Chi2": (lambda: dist.Chi2(3.0), stats.chi2(3)),
    "Beta": (lambda: dist.Beta(0.6, 40.0), stats.beta(0.6, 40)),
    "StudentT": (lambda: dist.StudentT(2.5, 1.0, 2.0), stats.t(2.5, 1, 2)),
}


@pytest.mark.parametrize("name", SCALARS)
@pytest.mark.slow_but("Cauchy", "Levy", "Weibull", "Pareto", "truncated")
def test_both_tails(x64, name):
    law, exact = SCALARS[name]
    values, counted = drawn(law(), Z)
    np.testing.assert_allclose(values, quantile_of(exact), rtol=1e-6)
    assert not counted.rounded


def test_a_table_gives_what_the_search_gives(x64):
    table = quantiles.tabulate("StudentT", [np.asarray(2.5)])
    np.testing.assert_allclose(
        drawn(dist.StudentT(2.5), Z + 0.001, table)[0], quantile_of(stats.t(2.5), Z + 0.001), 1e-7
    )


class Wait(dist.Distribution):
    support = dist.constraints.positive

    def cdf(self, value):
        return value / (1 + value)


def test_a_law_with_only_a_distribution_function_is_inverted_and_marked(x64):
    values, counted = drawn(Wait(), Z[2:-2])
    np.testing.assert_allclose(values, special.ndtr(Z[2:-2]) / special.ndtr(-Z[2:-2]), rtol=1e-7)
    assert counted.rounded


OTHERS = {
    "multinomial": lambda: dist.Multinomial(30, PROBABILITIES),
    "geometric": lambda: dist.Geometric(0.2),
    "half normal": lambda: dist.HalfNormal(2.0),
    "Kumaraswamy": lambda: dist.Kumaraswamy(2.0, 0.7),
    "inverse gamma": lambda: dist.InverseGamma(7.0, 2.0),
    "Dirichlet": lambda: dist.Dirichlet(np.array([0.3, 2.0, 5.0])),
    "beta binomial": lambda: dist.BetaBinomial(0.7, 2.0, 12),
    "Dirichlet multinomial": lambda: dist.DirichletMultinomial(np.array([0.3, 2.0, 5.0]), 9),
    "zero inflated": lambda: dist.ZeroInflatedPoisson(0.3, np.array([0.5, 4.0])),
    "hurdle": lambda: dist.HurdlePoisson(0.3, 0.8),
    "multivariate t": lambda: dist.MultivariateStudentT(9.0, np.array([1.0, 2.0]), np.array([[1.0, 0], [0.5, 2.0]])),
    "mixture": lambda: dist.MixtureSameFamily(dist.Categorical(PROBABILITIES), dist.Normal(np.arange(4.0), 0.5)),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.slow_but("mixture", "geometric")
def test_moments(x64, name):
    law = OTHERS[name]()
    values, mean = drawn(law)[0], np.asarray(law.mean)
    assert_mean(values, mean)
    assert_mean((values - mean) ** 2, np.asarray(law.variance))
