"""Every public law of NumPyro, beside an independent statement of it.

`law(s)` builds it from a traced number s, which is S in every test. The exact laws are SciPy's where it has them.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special, stats

from ssmppl import dist
from ssmppl.dist import constraints, transforms

S = 0.6
COV = np.array([[1.0, 0.3, -0.2], [0.3, 2.0, 0.5], [-0.2, 0.5, 1.5]])
ROOT = np.linalg.cholesky(COV)
CORR = COV / np.sqrt(np.outer(np.diag(COV), np.diag(COV)))
LOC = np.array([0.5, -1.0, 2.0])
P = np.array([0.2, 0.5, 0.3])
RING = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])


@dataclasses.dataclass
class Exact:
    log_density: Callable
    cdf: Callable | None = None
    """For a law of one number."""
    feature: Callable = np.asarray
    mean: object = None
    """Of `feature`, for a law of several."""


def scipys(law):
    return Exact(law.logpmf if hasattr(law, "logpmf") else law.logpdf, law.cdf)


def by_integral(density, low, high):
    grid = np.linspace(low, high, 20001)
    sums = integrate.cumulative_trapezoid(density(grid), grid, initial=0)
    return Exact(lambda x: np.log(density(x) / sums[-1]), lambda x: np.interp(x, grid, sums / sums[-1]))


def truncated(law, low=-np.inf, high=np.inf):
    mass = law.sf(low) - law.sf(high)
    return Exact(lambda x: law.logpdf(x) - np.log(mass), lambda x: (law.sf(low) - law.sf(x)) / mass)


def inflated(law, gate):
    return Exact(
        lambda x: np.log(gate * (x == 0) + (1 - gate) * law.pmf(x)), lambda x: gate * (x >= 0) + (1 - gate) * law.cdf(x)
    )


def hurdle(law, gate):
    base, zero = scipys(law), law.cdf(0)
    return Exact(
        lambda x: np.log(gate) if x == 0 else np.log((1 - gate) / (1 - zero)) + base.log_density(x),
        lambda x: (x >= 0) * (gate + (1 - gate) * (law.cdf(x) - zero) / (1 - zero)),
    )


def mixed(*laws):
    return Exact(
        lambda x: special.logsumexp([scipys(law).log_density(x) for law in laws], b=P),
        lambda x: sum(p * law.cdf(x) for p, law in zip(P, laws, strict=True)),
    )


def normal(mean, cov):
    """The feature is the whitened value and its products."""
    mean, white = np.ravel(mean), np.linalg.inv(np.linalg.cholesky(cov))

    def feature(x):
        z = white @ (np.ravel(x) - mean)
        return np.concatenate([z, (np.outer(z, z) - np.eye(len(z))).ravel()])

    return Exact(lambda x: stats.multivariate_normal(mean, cov).logpdf(np.ravel(x)), None, feature, 0.0)


def of_factor(law):
    """The law of a matrix's Cholesky factor."""
    jacobian = lambda x: 3 * np.log(2) + np.log(np.diag(x)) @ [3, 2, 1]  # noqa: E731
    return Exact(lambda x: law.logpdf(x @ x.T) + jacobian(x), None, lambda x: x @ x.T, law.mean())


def on_torus(density):
    grid = np.stack(np.meshgrid(*[np.linspace(-np.pi, np.pi, 200, endpoint=False)] * 2), -1).reshape(-1, 2)
    feature = lambda x: np.concatenate([np.sin(x), np.cos(x), np.cos(x[..., :1] - x[..., 1:])], -1)  # noqa: E731
    total = density(grid).mean() * 4 * np.pi**2
    return Exact(lambda x: np.log(density(x) / total), None, feature, np.average(feature(grid), 0, density(grid)))


def copula(margin):
    def log_density(x):
        z = stats.norm.ppf(margin.cdf(x))
        return stats.multivariate_normal(None, CORR).logpdf(z) + np.sum(margin.logpdf(x) - stats.norm.logpdf(z))

    return Exact(log_density, None, lambda x: normal(np.zeros(3), CORR).feature(stats.norm.ppf(margin.cdf(x))), 0.0)


def _projected(x):
    return integrate.quad(lambda r: r * stats.multivariate_normal([S, 0.0]).pdf(r * x), 0, 20)[0]


def _projected_mean():
    angles = np.linspace(-np.pi, np.pi, 24, endpoint=False)
    points = np.stack([np.cos(angles), np.sin(angles)], -1)
    return np.average(points, 0, [_projected(point) for point in points])


def _polya_gamma(x):
    n, x = np.arange(30)[:, None], np.maximum(np.atleast_1d(x), 1e-9)
    return np.sum((-1.0) ** n * (2 * n + 1) * np.exp(-((2 * n + 1) ** 2) / (8 * x)), 0) / np.sqrt(2 * np.pi * x**3)


def _sine_model(x):
    return np.exp(
        2 * np.cos(x[..., 0] - S) + np.cos(x[..., 1] + 1) + 0.8 * np.sin(x[..., 0] - S) * np.sin(x[..., 1] + 1)
    )


def _lkj(r):
    return stats.beta(2 * S, 2 * S, loc=-1, scale=2).logpdf(r)


def _chain(rate):
    """x[t] = sum of rate^(t - u) e[u]."""
    return np.tril(rate ** np.abs(np.subtract.outer(np.arange(3), np.arange(3))))


def _categorical(p):
    return scipys(stats.rv_discrete(values=(range(len(p)), p)))


_EULER = _chain(1 - S) @ np.diag([1, S, S])
_HELMERT = linalg.helmert(3)
_NB2 = stats.nbinom(2.0, 2 / (2 + 3 * S))
_GAMMA = stats.gamma(2.5, scale=1 / S)
_SHARES = np.array([S / 2, S / 2, 1 - S])
_MULTINOMIAL = Exact(stats.multinomial(6, _SHARES).logpmf, mean=6 * _SHARES)


def _shares(s):
    return jnp.stack([s / 2, s / 2, 1 - s])


def _logit(s):
    return jnp.log(s / (1 - s))


def _trials(s):
    return jnp.round(10 * s)


def _weights():
    return dist.Categorical(P)


PLAIN = {
    "AsymmetricLaplace": (lambda s: dist.AsymmetricLaplace(1.0, s, 2.0), scipys(stats.laplace_asymmetric(2, 1, S))),
    "AsymmetricLaplaceQuantile": (
        lambda s: dist.AsymmetricLaplaceQuantile(s, 1.0, 0.2),
        scipys(stats.laplace_asymmetric(0.5, S, 2.5)),
    ),
    "Beta": (lambda s: dist.Beta(s, 2.0), scipys(stats.beta(S, 2))),
    "BetaProportion": (lambda s: dist.BetaProportion(s, 5.0), scipys(stats.beta(3, 2))),
    "Cauchy": (lambda s: dist.Cauchy(1.0, s), scipys(stats.cauchy(1, S))),
    "Chi2": (lambda s: dist.Chi2(5 * s), scipys(stats.chi2(3))),
    "Dagum": (lambda s: dist.Dagum(2.0, 3.0, s), scipys(stats.burr(3, 2, scale=S))),
    "DoublyTruncatedPowerLaw": (
        lambda s: dist.DoublyTruncatedPowerLaw(-2.5, s, 4.0),
        truncated(stats.pareto(1.5, scale=S), S, 4),
    ),
    "Exponential": (dist.Exponential, scipys(stats.expon(scale=1 / S))),
    "Gamma": (lambda s: dist.Gamma(2.5, s), scipys(_GAMMA)),
    "Gompertz": (lambda s: dist.Gompertz(s, 2.0), scipys(stats.gompertz(S, scale=0.5))),
    "Gumbel": (lambda s: dist.Gumbel(1.0, s), scipys(stats.gumbel_r(1, S))),
    "HalfCauchy": (dist.HalfCauchy, scipys(stats.halfcauchy(scale=S))),
    "HalfNormal": (dist.HalfNormal, scipys(stats.halfnorm(scale=S))),
    "InverseGamma": (lambda s: dist.InverseGamma(3.0, s), scipys(stats.invgamma(3, scale=S))),
    "Kumaraswamy": (
        lambda s: dist.Kumaraswamy(2.0, 5 * s),
        Exact(lambda x: np.log(6 * x * (1 - x**2) ** 2), lambda x: 1 - (1 - x**2) ** 3),
    ),
    "Laplace": (lambda s: dist.Laplace(1.0, s), scipys(stats.laplace(1, S))),
    "Levy": (lambda s: dist.Levy(s, 2.0), scipys(stats.levy(S, 2))),
    "Logistic": (lambda s: dist.Logistic(1.0, s), scipys(stats.logistic(1, S))),
    "LogNormal": (lambda s: dist.LogNormal(1.0, s), scipys(stats.lognorm(S, scale=np.e))),
    "LogUniform": (lambda s: dist.LogUniform(s, 5.0), scipys(stats.loguniform(S, 5))),
    "LowerTruncatedPowerLaw": (lambda s: dist.LowerTruncatedPowerLaw(-2.5, s), scipys(stats.pareto(1.5, scale=S))),
    "Normal": (lambda s: dist.Normal(1.0, s), scipys(stats.norm(1, S))),
    "Pareto": (lambda s: dist.Pareto(s, 3.0), scipys(stats.pareto(3, scale=S))),
    "RelaxedBernoulli RelaxedBernoulliLogits": (
        lambda s: dist.RelaxedBernoulli(2.0, logits=s),
        Exact(
            lambda x: stats.logistic(S / 2, 0.5).logpdf(special.logit(x)) - np.log(x * (1 - x)),
            lambda x: stats.logistic(S / 2, 0.5).cdf(special.logit(x)),
        ),
    ),
    "SoftLaplace": (lambda s: dist.SoftLaplace(1.0, s), scipys(stats.hypsecant(1, S))),
    "StudentT": (lambda s: dist.StudentT(4.0, 1.0, s), scipys(stats.t(4, 1, S))),
    "TruncatedPolyaGamma": (lambda s: dist.TruncatedPolyaGamma(), by_integral(_polya_gamma, 0, 2.5)),
    "Uniform": (lambda s: dist.Uniform(s, 2.0), scipys(stats.uniform(S, 2 - S))),
    "VonMises": (lambda s: dist.VonMises(3.0, s), by_integral(stats.vonmises(S, 3).pdf, -np.pi, np.pi)),
    "VonMises that is uniform": (lambda s: dist.VonMises(s, 0.0), scipys(stats.uniform(-np.pi, 2 * np.pi))),
    "Weibull": (lambda s: dist.Weibull(s, 1.5), scipys(stats.weibull_min(1.5, scale=S))),
}
COUNTS = {
    "Bernoulli BernoulliProbs": (dist.Bernoulli, scipys(stats.bernoulli(S))),
    "BernoulliLogits": (lambda s: dist.BernoulliLogits(_logit(s)), scipys(stats.bernoulli(S))),
    "BetaBinomial": (lambda s: dist.BetaBinomial(s, 2.0, _trials(s)), scipys(stats.betabinom(6, S, 2))),
    "BetaNegativeBinomial": (lambda s: dist.BetaNegativeBinomial(5 * s, 5.0, 4.0), scipys(stats.betanbinom(4, 5, 3))),
    "Binomial BinomialProbs": (lambda s: dist.Binomial(_trials(s), s), scipys(stats.binom(6, S))),
    "BinomialLogits": (lambda s: dist.BinomialLogits(_logit(s), 6), scipys(stats.binom(6, S))),
    "Categorical CategoricalProbs": (lambda s: dist.Categorical(_shares(s)), _categorical(_SHARES)),
    "CategoricalLogits": (lambda s: dist.CategoricalLogits(jnp.log(_shares(s)) + 1), _categorical(_SHARES)),
    "Delta": (lambda s: dist.Delta(_trials(s).astype(int)), scipys(stats.randint(6, 7))),
    "DiscreteUniform": (lambda s: dist.DiscreteUniform(-1, _trials(s)), scipys(stats.randint(-1, 7))),
    "GammaPoisson": (lambda s: dist.GammaPoisson(2.0, s), scipys(stats.nbinom(2, S / (1 + S)))),
    "Geometric GeometricProbs": (dist.Geometric, scipys(stats.geom(S, loc=-1))),
    "GeometricLogits": (lambda s: dist.GeometricLogits(_logit(s)), scipys(stats.geom(S, loc=-1))),
    "NegativeBinomial NegativeBinomialProbs": (
        lambda s: dist.NegativeBinomial(2.5, s),
        scipys(stats.nbinom(2.5, 1 - S)),
    ),
    "NegativeBinomial2": (lambda s: dist.NegativeBinomial2(3 * s, 2.0), scipys(_NB2)),
    "NegativeBinomialLogits": (lambda s: dist.NegativeBinomialLogits(2.5, _logit(s)), scipys(stats.nbinom(2.5, 1 - S))),
    "OrderedLogistic": (
        lambda s: dist.OrderedLogistic(s, jnp.array([0.0, 1.0])),
        _categorical(np.diff(special.expit(np.array([-np.inf, 0, 1, np.inf]) - S))),
    ),
    "Poisson": (dist.Poisson, scipys(stats.poisson(S))),
}
ZEROS = {
    "ZeroInflatedDistribution ZeroInflatedProbs": (
        lambda s: dist.ZeroInflatedDistribution(dist.Binomial(_trials(s), s), gate=0.3),
        inflated(stats.binom(6, S), 0.3),
    ),
    "ZeroInflatedLogits": (
        lambda s: dist.ZeroInflatedLogits(dist.DiscreteUniform(2, 4), _logit(s)),
        inflated(stats.randint(2, 5), S),
    ),
    "ZeroInflatedNegativeBinomial2": (
        lambda s: dist.ZeroInflatedNegativeBinomial2(3 * s, 2.0, gate=0.3),
        inflated(_NB2, 0.3),
    ),
    "ZeroInflatedPoisson": (lambda s: dist.ZeroInflatedPoisson(s, 2.0), inflated(stats.poisson(2), S)),
    "HurdleDistribution HurdleProbs": (
        lambda s: dist.HurdleDistribution(dist.Weibull(s, 1.5), gate=0.3),
        hurdle(stats.weibull_min(1.5, scale=S), 0.3),
    ),
    "HurdleGamma": (lambda s: dist.HurdleGamma(0.3, 2.5, s), hurdle(_GAMMA, 0.3)),
    "HurdleLogits": (lambda s: dist.HurdleLogits(dist.Binomial(6, 0.2), _logit(s)), hurdle(stats.binom(6, 0.2), S)),
    "HurdleLogNormal": (lambda s: dist.HurdleLogNormal(0.3, 0.0, s), hurdle(stats.lognorm(S), 0.3)),
    "HurdleNegativeBinomial2": (
        lambda s: dist.HurdleNegativeBinomial2(0.3, s / 10, 0.01),
        hurdle(stats.nbinom(0.01, 0.01 / 0.07), 0.3),
    ),
    "HurdlePoisson": (lambda s: dist.HurdlePoisson(0.3, s), hurdle(stats.poisson(S), 0.3)),
}
WRAPPED = {
    "FoldedDistribution": (lambda s: dist.FoldedDistribution(dist.Normal(s, 1.0)), scipys(stats.foldnorm(S))),
    "MixtureGeneral": (
        lambda s: dist.MixtureGeneral(_weights(), [dist.Uniform(0, s), dist.Uniform(0.5, 2), dist.Uniform(3, 4)]),
        mixed(stats.uniform(0, S), stats.uniform(0.5, 1.5), stats.uniform(3, 1)),
    ),
    "Mixture MixtureSameFamily": (
        lambda s: dist.Mixture(_weights(), dist.Poisson(s * jnp.array([0.0, 2, 9]))),
        mixed(*(stats.poisson(S * rate) for rate in (0, 2, 9))),
    ),
    "TransformedDistribution": (
        lambda s: dist.TransformedDistribution(dist.Exponential(2.0), transforms.AffineTransform(1.0, -s)),
        scipys(stats.weibull_max(1, 1, S / 2)),
    ),
    "TruncatedDistribution LeftTruncatedDistribution": (
        lambda s: dist.TruncatedDistribution(dist.StudentT(3.0, 0.0, s), low=0.0),
        truncated(stats.t(3, 0, S), 0),
    ),
    "TruncatedNormal TwoSidedTruncatedDistribution": (
        lambda s: dist.TruncatedNormal(0.0, s, low=30.0, high=30.02),
        scipys(stats.truncnorm(30 / S, 30.02 / S, scale=S)),
    ),
}
CUT = {
    "RightTruncatedDistribution": (
        lambda s: dist.TruncatedDistribution(dist.Laplace(0.0, s), high=0.5),
        truncated(stats.laplace(0, S), high=0.5),
    ),
    "TruncatedCauchy": (lambda s: dist.TruncatedCauchy(0.0, s, low=1.0), truncated(stats.cauchy(0, S), 1)),
    "LeftTruncatedDistribution of a logistic": (
        lambda s: dist.TruncatedDistribution(dist.Logistic(0.0, s), low=-1.0),
        truncated(stats.logistic(0, S), -1),
    ),
    "TwoSidedTruncatedDistribution of a soft Laplace": (
        lambda s: dist.TruncatedDistribution(dist.SoftLaplace(0.0, s), low=-1.0, high=2.0),
        truncated(stats.hypsecant(0, S), -1, 2),
    ),
    "TruncatedGamma LeftTruncatedGamma": (lambda s: dist.TruncatedGamma(2.5, s, low=5.0), truncated(_GAMMA, 5)),
    "RightTruncatedGamma": (lambda s: dist.TruncatedGamma(2.5, s, high=3.0), truncated(_GAMMA, high=3)),
    "TwoSidedTruncatedGamma": (lambda s: dist.TruncatedGamma(2.5, s, low=1.0, high=3.0), truncated(_GAMMA, 1, 3)),
}
CENSORED = {
    "LeftCensoredDistribution": (lambda s: dist.LeftCensoredDistribution(dist.Gamma(2.5, s)), scipys(_GAMMA)),
    "RightCensoredDistribution": (lambda s: dist.RightCensoredDistribution(dist.Poisson(s)), scipys(stats.poisson(S))),
}
NORMALS = {
    "CAR": (lambda s: dist.CAR(LOC, s, 2.0, RING), normal(LOC, np.linalg.inv(2 * (np.diag(RING.sum(1)) - S * RING)))),
    "CirculantNormal": (
        lambda s: dist.CirculantNormal(LOC, jnp.stack([2000.0, 1000 * s, 1000 * s])),
        normal(LOC, 1000 * linalg.circulant([2, S, S])),
    ),
    "EulerMaruyama": (
        lambda s: dist.EulerMaruyama(jnp.arange(3.0), lambda x, t: (-s * x, s), dist.Normal(0, 1)),
        normal(np.zeros(3), _EULER @ _EULER.T),
    ),
    "ExpandedDistribution": (lambda s: dist.Normal(1.0, s).expand([3]), normal(np.ones(3), S**2 * np.eye(3))),
    "GaussianRandomWalk": (
        lambda s: dist.GaussianRandomWalk(s, 3),
        normal(np.zeros(3), S**2 * _chain(1) @ _chain(1).T),
    ),
    "GaussianStateSpace": (
        lambda s: dist.GaussianStateSpace(3, s * jnp.eye(3), COV),
        normal(np.zeros(9), np.kron(_chain(S) @ _chain(S).T, COV)),
    ),
    "Independent": (
        lambda s: dist.Laplace(LOC, s).to_event(1),
        Exact(lambda x: stats.laplace(LOC, S).logpdf(x).sum(), None, lambda x: np.abs(x - LOC), S),
    ),
    "LowRankMultivariateNormal": (
        lambda s: dist.LowRankMultivariateNormal(LOC, s * ROOT[:, :2], P),
        normal(LOC, S**2 * ROOT[:, :2] @ ROOT[:, :2].T + np.diag(P)),
    ),
    "MatrixNormal": (
        lambda s: dist.MatrixNormal(np.ones((2, 3)), s * ROOT[:2, :2], ROOT),
        normal(np.ones(6), np.kron(S**2 * COV[:2, :2], COV)),
    ),
    "MultivariateNormal": (lambda s: dist.MultivariateNormal(LOC, s * COV), normal(LOC, S * COV)),
    "MultivariateStudentT": (
        lambda s: dist.MultivariateStudentT(12.0, LOC, s * ROOT),
        dataclasses.replace(
            normal(LOC, 1.2 * S**2 * COV), log_density=stats.multivariate_t(LOC, S**2 * COV, 12).logpdf
        ),
    ),
    "ZeroSumNormal": (
        lambda s: dist.ZeroSumNormal(s, (3,)),
        Exact(lambda x: stats.norm(0, S).logpdf(_HELMERT @ x).sum(), None, lambda x: (_HELMERT @ x) ** 2, S**2),
    ),
}
VECTORS = {
    "Dirichlet": (lambda s: dist.Dirichlet(9 * _shares(s)), Exact(stats.dirichlet(9 * _SHARES).logpdf, mean=_SHARES)),
    "DirichletMultinomial": (
        lambda s: dist.DirichletMultinomial(2 * _shares(s), _trials(s)),
        Exact(
            stats.dirichlet_multinomial(2 * _SHARES, 6).logpmf,
            feature=lambda x: (x - 6 * _SHARES) ** 2,
            mean=stats.dirichlet_multinomial(2 * _SHARES, 6).var(),
        ),
    ),
    "Multinomial MultinomialProbs": (lambda s: dist.Multinomial(_trials(s), _shares(s)), _MULTINOMIAL),
    "MultinomialLogits": (lambda s: dist.MultinomialLogits(jnp.log(_shares(s)), 6), _MULTINOMIAL),
    "GaussianCopula": (lambda s: dist.GaussianCopula(dist.Gamma(2.5, s), CORR), copula(_GAMMA)),
    "GaussianCopulaBeta": (lambda s: dist.GaussianCopulaBeta(5 * s, 2.0, CORR), copula(stats.beta(3, 2))),
    "ProjectedNormal": (
        lambda s: dist.ProjectedNormal(jnp.stack([s, 0.0])),
        Exact(lambda x: np.log(_projected(x)), mean=_projected_mean()),
    ),
    "SineBivariateVonMises": (lambda s: dist.SineBivariateVonMises(s, -1.0, 2.0, 1.0, 0.8), on_torus(_sine_model)),
    "SineSkewed": (
        lambda s: dist.SineSkewed(dist.VonMises(jnp.stack([s, 3.0]), 1.0).to_event(1), jnp.array([0.5, -0.3])),
        on_torus(lambda x: np.exp(np.cos(x - [S, 3]).sum(-1)) * (1 + np.sin(x - [S, 3]) @ [0.5, -0.3])),
    ),
}
MATRICES = {
    "InverseWishart": (
        lambda s: dist.InverseWishart(12.0, s * COV),
        Exact(stats.invwishart(12, S * COV).logpdf, mean=S * COV / 8),
    ),
    "InverseWishartCholesky": (
        lambda s: dist.InverseWishartCholesky(12.0, s * COV),
        of_factor(stats.invwishart(12, S * COV)),
    ),
    "LKJ": (
        lambda s: dist.LKJ(2, 2 * s),
        Exact(lambda x: _lkj(x[1, 0]), None, lambda x: x[1, 0] ** 2, 1 / (4 * S + 1)),
    ),
    "LKJCholesky": (
        lambda s: dist.LKJCholesky(2, 2 * s),
        Exact(lambda x: _lkj(x[1, 0]), None, lambda x: x[1, 0] ** 2, 1 / (4 * S + 1)),
    ),
    "Wishart": (lambda s: dist.Wishart(6.0, s * COV), Exact(stats.wishart(6, S * COV).logpdf, mean=6 * S * COV)),
    "WishartCholesky": (lambda s: dist.WishartCholesky(6.0, s * COV), of_factor(stats.wishart(6, S * COV))),
}
GROUPS = {
    "plain": PLAIN,
    "counts": COUNTS,
    "zeros": ZEROS,
    "wrapped": WRAPPED,
    "cut": CUT,
    "censored": CENSORED,
    "normals": NORMALS,
    "vectors": VECTORS,
    "matrices": MATRICES,
}
UNDRAWABLE = {
    "Distribution": lambda s: dist.Distribution(),
    "ImproperUniform": lambda s: dist.ImproperUniform(constraints.positive, (), ()),
    "Unit": dist.Unit,
}
