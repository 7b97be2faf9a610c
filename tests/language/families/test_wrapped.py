"""Laws made of other laws, and users' own: their edges, tails, supports and masks."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from numpyro.distributions.distribution import validation_enabled
from scipy import special, stats

import ssmppl as ssm
from ssmppl import dist, filters, smoothers
from ssmppl._src.core.runtime import precision, stream_of
from ssmppl._src.language.families.table import draw_from, log_density_of
from ssmppl.components import flows
from ssmppl.dist import constraints, transforms
from ssmppl.families import describe
from tests.support.checks import assert_mean

INF = np.inf


def observing(law):
    @ssm.model
    def model():
        s = ssm.param("s", dist.Normal(0, 10))
        ssm.observation(lambda: ssm.observe("y", law(s)))

    return model


def densities(law, s, values):
    """The log density of each value, and its derivative in s."""

    def one(s, value):
        with validation_enabled(False):
            return log_density_of(law(s), value)

    with precision("float64"):
        return jax.jit(jax.vmap(jax.value_and_grad(one), (None, 0)))(s, jnp.array(values))


def halves():
    return dist.Categorical(jnp.array([0.5, 0.5]))


EDGES = {
    "inflated, mean 0": (lambda s: dist.ZeroInflatedPoisson(0.3, s), 0.0, [1, 0, 0]),
    "inflated NB, mean 0": (lambda s: dist.ZeroInflatedNegativeBinomial2(s, 2.0, gate=0.3), 0.0, [1, 0, 0]),
    "inflated, gate 1": (lambda s: dist.ZeroInflatedPoisson(s, 2.0), 1.0, [1, 0, 0]),
    "inflated, gate 0": (lambda s: dist.ZeroInflatedDistribution(dist.Bernoulli(1.0), gate=s), 0.0, [0, 1, 0]),
    "inflated, probability 1": (
        lambda s: dist.ZeroInflatedDistribution(dist.Binomial(2, s), gate=0.3),
        1.0,
        [0.3, 0, 0.7],
    ),
    "hurdle, mean 0": (lambda s: dist.HurdlePoisson(0.3, s), 0.0, [0.3, 0.7, 0]),
    "hurdle NB, mean 0": (lambda s: dist.HurdleNegativeBinomial2(0.3, s, 2.0), 0.0, [0.3, 0.7, 0]),
    "hurdle, gate 1": (lambda s: dist.HurdlePoisson(s, 2.0), 1.0, [1, 0, 0]),
    "mixture, weight 0": (
        lambda s: dist.Mixture(dist.Categorical(jnp.stack([s, 1 - s])), dist.Bernoulli(jnp.array([0.5, 1.0]))),
        0.0,
        [0, 1, 0],
    ),
    "mixture of ranges": (
        lambda s: dist.Mixture(halves(), [dist.Binomial(1, s), dist.Binomial(2, 1.0)]),
        0.0,
        [0.5, 0, 0.5],
    ),
    "beta-binomial, probability 0": (lambda s: dist.BetaBinomial(5 * s, 5 * (1 - s), 2), 0.0, [1, 0, 0]),
    "beta-binomial, probability 1": (lambda s: dist.BetaBinomial(5 * s, 5 * (1 - s), 2), 1.0, [0, 0, 1]),
    "geometric, probability 1": (dist.Geometric, 1.0, [1, 0, 0]),
}


@pytest.mark.slow_but("inflated, mean 0|hurdle, mean 0")
@pytest.mark.parametrize("case", EDGES)
def test_the_closed_edge_of_a_range_is_exact(case):
    law, s, exact = EDGES[case]
    found, slopes = densities(law, s, [0, 1, 2])
    np.testing.assert_allclose(np.exp(found), exact, rtol=1e-12)
    assert np.isfinite(np.asarray(slopes)[np.array(exact) > 0]).all()
    drawn = ssm.simulate(observing(law), 2000, {"s": s})["y"]
    assert np.all(
        np.abs(np.bincount(drawn, minlength=3) / 2000 - exact)
        <= 4 * np.sqrt(np.multiply(exact, np.subtract(1, exact)) / 2000)
    )


def left(base):
    return dist.LeftCensoredDistribution(base, True)


def right(base):
    return dist.RightCensoredDistribution(base, True)


def interval(base, *flags):
    return dist.IntervalCensoredDistribution(base, *(flags or (False, False)))


TAILS = {
    "normal": (lambda s: right(dist.Normal(s, 1.0)), [-3.0, 12.0, 60.0], lambda s, x: stats.norm.logsf(x, s)),
    "left normal": (lambda s: left(dist.Normal(s, 1.0)), [-60.0, 2.0], lambda s, x: stats.norm.logcdf(x, s)),
    "Weibull": (
        lambda s: right(dist.Weibull(s, 2.0)),
        [-1.0, 0.0, 30.0],
        lambda s, x: stats.weibull_min.logsf(x, 2, 0, s),
    ),
    "log-normal": (
        lambda s: right(dist.LogNormal(s, 0.1)),
        [0.0, 4.0, 99.0],
        lambda s, x: stats.lognorm.logsf(x, 0.1, 0, np.exp(s)),
    ),
    "gamma": (lambda s: right(dist.Gamma(s, 1.0)), [0.1, 80.0], lambda s, x: stats.gamma.logsf(x, s)),
    "t": (lambda s: left(dist.StudentT(s)), [-1e9, 0.0, 5e-4, 3.0], lambda s, x: stats.t.logcdf(x, s)),
    "Poisson": (lambda s: right(dist.Poisson(s)), [0, 40], lambda s, x: stats.poisson.logsf(x, s)),
    "NB": (lambda s: left(dist.NegativeBinomial2(3.0, s)), [0, 5], lambda s, x: stats.nbinom.logcdf(x, s, s / (s + 3))),
    "binomial": (
        lambda s: right(dist.Binomial(30, s / 10)),
        [-1, 0, 29],
        lambda s, x: stats.binom.logsf(x, 30, s / 10),
    ),
    "inflated": (
        lambda s: left(dist.ZeroInflatedPoisson(0.3, s)),
        [0, 2],
        lambda s, x: np.log(0.3 + 0.7 * stats.poisson.cdf(x, s)),
    ),
    "truncated": (
        lambda s: right(dist.TruncatedNormal(s, 1.0, low=0.0)),
        [-1.0, 2.0, 12.0],
        lambda s, x: stats.truncnorm.logsf(x, -s, INF, s),
    ),
    "uniform angle": (lambda s: dist.VonMises(s, 0.0), [1.0], lambda s, x: 0 * x - np.log(2 * np.pi)),
    "Gumbel": (lambda s: right(dist.Gumbel(s, 1.0)), [0.0, 60.0], lambda s, x: stats.gumbel_r.logsf(x, s)),
    "interval": (
        lambda s: interval(dist.Normal(s, 1.0)),
        [[12.0, 13.0], [-INF, 0.0], [-1.0, 2.0]],
        lambda s, x: np.log(stats.norm.sf(x[:, 0], s) - stats.norm.sf(x[:, 1], s)),
    ),
    "narrow interval": (
        lambda s: interval(dist.Exponential(1e9 * s)),
        [[1e-9, 2e-9], [0.0, 1e-9]],
        lambda s, x: np.log(np.exp(-1e9 * s * x) @ [1, -1]),
    ),
    "outside an interval": (
        lambda s: interval(dist.Logistic(s, 1.0), True, True),
        [[-50.0, 60.0], [0.0, 1.0]],
        lambda s, x: np.log(special.expit(x[:, 0] - s) + special.expit(s - x[:, 1])),
    ),
    "truncated t": (
        lambda s: dist.TruncatedDistribution(dist.StudentT(s, 0.0, s), low=0.0),
        [0.5, 4.0],
        lambda s, x: stats.t.logpdf(x, s, 0, s) + np.log(2),
    ),
    "shifted count": (
        lambda s: dist.TransformedDistribution(dist.Poisson(s), transforms.AffineTransform(1.0, 0.1)),
        [1.0, 1.3],
        lambda s, x: stats.poisson.logpmf([0, 3], s),
    ),
    "spike and slab": (
        lambda s: dist.MixtureGeneral(halves(), [dist.Delta(0.0), dist.Normal(s, 1.0)], support=constraints.real),
        [0.0, 0.3],
        lambda s, x: np.log(0.5) + (x != 0) * stats.norm.logpdf(x, s),
    ),
    "mixture of supports": (
        lambda s: dist.MixtureGeneral(halves(), [dist.Weibull(s, 1.5), dist.Normal(s, 1.0)], support=constraints.real),
        [-1.0, 1.0],
        lambda s, x: np.log((stats.weibull_min.pdf(x, 1.5, 0, s) + stats.norm.pdf(x, s)) / 2),
    ),
}


@pytest.mark.slow_but("^normal|^interval")
@pytest.mark.parametrize("case", TAILS)
def test_tails_and_atoms_have_their_probability_and_its_gradient(case):
    law, values, exact = TAILS[case]
    found, slopes = densities(law, 1.5, values)
    up, middle, down = (exact(1.5 + step, np.array(values)) for step in (1e-5, 0, -1e-5))
    np.testing.assert_allclose(found, middle, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(slopes, (up - down) / 2e-5, rtol=1e-5, atol=1e-8)


class Delayed(dist.Distribution):
    """Its stated support is too wide, and it builds a law whenever it is scored."""

    support = constraints.real

    def log_prob(self, value):
        return dist.HalfNormal(1.0).log_prob(value - 1)


@pytest.mark.parametrize("switch", [True, False])
def test_no_density_depends_on_numpyros_validation(switch):
    shift = transforms.AffineTransform(1.0, 1.0)
    with validation_enabled(switch), precision("float64"):
        laws = [
            dist.TransformedDistribution(dist.Exponential(1.0), shift),
            dist.TransformedDistribution(dist.Uniform(0.0, 1.0), transforms.ExpTransform()),
            dist.Mixture(halves(), [dist.Uniform(-1.0, 0.0), dist.Uniform(1.0, 2.0)]),
            dist.FoldedDistribution(dist.Uniform(1.0, 2.0)),
            Delayed(),
        ]
        found = jax.jit(jax.vmap(lambda x: [log_density_of(law, x) for law in laws]))(jnp.array([0.5, 1.5]))
    exact = [-0.5, -np.log(1.5), np.log(0.5), 0.0, stats.halfnorm.logpdf(0.5)]
    np.testing.assert_allclose(found, [[-INF, value] for value in exact], atol=1e-12)
    assert not numpyro.distribution.COERCIONS


def test_a_support_moves_when_a_transform_shifts_its_edge():
    def moves(s):
        cases = [
            (dist.Exponential(1.0), s, 1.0),
            (dist.Exponential(1.0), 0.0, s),
            (dist.Normal(), s, s),
            (dist.Beta(1, 1), 0.0, s),
        ]
        found = [describe(dist.TransformedDistribution(law, transforms.AffineTransform(*ab)))[0] for law, *ab in cases]
        assert [family.moving_support for family in found] == [True, False, False, True]

    jax.eval_shape(moves, 1.0)


def test_a_mask_excuses_its_values_and_its_arguments():
    model = observing(lambda s: dist.Poisson(s * ssm.covariate("effort")).mask(ssm.covariate("effort") > 0))
    data = {"y": np.array([[3, -999], [2.5, INF], [np.nan, 1]]), "effort": np.array([[1.0, -1], [0, -1], [0, 2]])}
    result = ssm.filter(model, data, {"s": 2.0})
    np.testing.assert_allclose(result.increments, [stats.poisson.logpmf(3, 2), 0, stats.poisson.logpmf(1, 4)])
    np.testing.assert_array_equal(np.isnan(result.observed["y"]), data["effort"] <= 0)
    unknown = {"y": [9, 1], "n": [np.nan, 2], "counted": [0, 1]}
    trials = observing(lambda s: dist.Binomial(ssm.covariate("n"), s).mask(ssm.covariate("counted")))
    assert ssm.filter(trials, unknown, {"s": 0.5}).log_likelihood == pytest.approx(np.log(0.5))
    with pytest.raises(ssm.DataError, match="row 1, which is outside the support"):
        ssm.filter(model, data | {"effort": np.array([[1.0, -1], [1, -1], [0, 2]])}, {"s": 2.0})


@pytest.mark.slow
def test_a_mask_may_follow_a_parameter():
    model = observing(lambda s: dist.Gamma(2.0, s - ssm.time()).mask(ssm.time() < s))
    data = {"y": [1.0, 2.0, -5.0, INF]}
    result = ssm.filter(model, data, {"s": 1.5})
    np.testing.assert_allclose(result.increments, [*stats.gamma.logpdf([1, 2], 2, scale=[1 / 1.5, 2]), 0, 0])
    with jax.enable_x64(True), pytest.warns(ssm.InferenceWarning, match="'s' moves the point"):
        score = ssm.compile(model, data).score({"s": 1.5}, jax.random.key(0))["s"]
    assert score == pytest.approx(2 / 1.5 - 1 + 2 / 0.5 - 2)
    with pytest.raises(ssm.MethodError, match=r"'y'.* masked"):
        result.one_step()


@pytest.mark.slow
def test_an_open_bound_may_be_infinite_missing_or_unused():
    model = observing(lambda s: interval(dist.LogNormal(s, 1.0), ssm.covariate("left"), False))
    y = np.array([[-INF, 2], [np.nan, 2], [-7, 2], [0, 2], [2, INF], [2, 2], [np.nan, np.nan]])
    result = ssm.filter(model, {"y": y, "left": [1, 1, 1, 0, 0, 0, 0]}, {"s": 0.0})
    exact = stats.lognorm(1)
    np.testing.assert_allclose(result.increments, [*[exact.logcdf(2)] * 4, exact.logsf(2), exact.logpdf(2), 0])


def own_class(s):
    class Pair(dist.Distribution):
        """It closes over s, states its support by element, and ignores `sample_shape`."""

        support = constraints.positive

        def log_prob(self, value):
            return jnp.sum(jnp.log(s) - s * value)

        def sample(self, key, sample_shape=()):
            return jax.random.exponential(key, (2,)) / s

    return Pair((), (2,)).expand([3])


class Holding(dist.Distribution):
    support = constraints.positive

    def __init__(self, settings):
        self.settings = settings
        super().__init__((3, 2))

    def log_prob(self, value):
        return dist.Exponential(self.settings["rate"]()).log_prob(value)

    def sample(self, key, sample_shape=()):
        return dist.Exponential(self.settings["rate"]()).sample(key, self.shape(sample_shape))


@pytest.mark.slow_but("class")
@pytest.mark.parametrize("law", [own_class, lambda s: Holding({"rate": jax.jit(lambda: s)})], ids=["class", "function"])
def test_a_users_law_may_close_over_a_parameter(law):
    data = ssm.simulate(observing(law), 500, {"s": 2.0})["y"].reshape(500, 6)
    assert_mean(data, 0.5)
    assert np.abs(np.corrcoef(data.T) - np.eye(6)).max() < 4 / 500**0.5
    found = ssm.filter(observing(law), {"y": data.reshape(500, 3, 2)}, {"s": 3.0}).log_likelihood
    assert found == pytest.approx(stats.expon.logpdf(data, scale=1 / 3).sum())


class Summing(dist.Distribution):
    support = constraints.real

    def log_prob(self, value):
        return jnp.sum(-jnp.abs(value))


REFUSED = {
    "AbsTransform": lambda s: dist.TransformedDistribution(dist.Normal(s, 1), transforms.AbsTransform()).expand([4]),
    "GaussianCopula": lambda s: dist.GaussianCopula(dist.Poisson(s), np.eye(4)),
    "Kumaraswamy has no distribution function": lambda s: left(dist.Kumaraswamy(s, 1.0)).expand([4]),
    "MixtureGeneral mixes": lambda s: dist.MixtureGeneral(
        halves(), [dist.Delta(s), dist.Normal(0, 1)], support=constraints.real
    ).expand([4]),
    "ProjectedNormal": lambda s: dist.ProjectedNormal(s * jnp.ones(4)),
    "EulerMaruyama of 'y' holds": lambda s: dist.EulerMaruyama(
        np.arange(4.0), lambda x, t: (ssm.time(), s), dist.Normal()
    ),
    "Summing": lambda s: Summing((4,)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_law_with_no_right_density_is_refused_by_name(name):
    with pytest.raises(ssm.ModelError, match=name):
        ssm.filter(observing(REFUSED[name]), {"y": np.full((2, 4), 0.5)}, {"s": 1.0})


def drawing(law):
    @ssm.model
    def model():
        ssm.observation(lambda: ssm.observe("y", dist.Normal(ssm.sample("x", law()), 1)))

    return model


def test_a_transition_that_may_stay_put_has_no_density():
    @ssm.model
    def model():
        def law(x):
            return dist.MixtureGeneral(halves(), [dist.Delta(x), dist.Normal()], support=constraints.real)

        ssm.initial(lambda: ssm.sample("x", dist.Normal()))
        ssm.transition(lambda x: ssm.sample("x", law(x)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    with pytest.raises(ssm.MethodError, match=r"MixtureGeneral.* has a point mass"):
        ssm.smooth(model, {"y": [0.0, 1.0]}, method=smoothers.Backward(filters.Bootstrap()))


def test_only_an_observation_is_censored_or_masked():
    with pytest.raises(ssm.ModelError, match="LeftCensoredDistribution says"):
        ssm.simulate(drawing(lambda: left(dist.Normal())), 1)
    with pytest.warns(ssm.InferenceWarning, match="'x' has a MaskedDistribution"):
        ssm.explain(drawing(lambda: dist.Normal().mask(False)), {"y": [0.0]})


@pytest.mark.slow
@pytest.mark.parametrize("prior", [dist.HurdleGamma(0.3, 2.0), dist.ProjectedNormal(np.ones(2)), dist.Delta(1.0)])
def test_a_prior_without_a_continuous_scale_is_refused_by_name(prior):
    @ssm.model
    def model():
        s = ssm.param("s", prior)
        ssm.observation(lambda: ssm.observe("y", dist.Normal(jnp.sum(s), 1)))

    with pytest.raises(ssm.MethodError, match=type(prior).__name__):
        ssm.fit(model, {"y": [0.0]})


@pytest.mark.slow
def test_a_draw_finishes_when_zero_is_all_but_certain():
    with precision("float64"):
        drawn = jax.jit(lambda stream: draw_from(dist.HurdlePoisson(0.0, jnp.full(100, 1e-14)), stream))(stream_of(0))
    assert (np.asarray(drawn) == 1).all()


@ssm.model
def epidemic():
    fraction = ssm.param("fraction", dist.Uniform(0, 1))
    ssm.initial(lambda: {"S": 9 * fraction, "I": 2.0})
    ssm.transition(lambda x: flows(x, {"S -> I": 0.1}))
    ssm.observation(lambda x: ssm.observe("y", dist.Poisson(x["I"])))


@pytest.mark.slow_but("simulate")
@pytest.mark.parametrize("call", ["simulate", "filter", "maximize", "fit"])
def test_a_compartment_that_is_not_whole_is_named(call):
    data, needs = {"y": [2, 3]}, r"'S -> I'.* It needs a whole number of trials\. Round"
    if call == "filter":
        with pytest.warns(ssm.InferenceWarning, match=needs):
            ssm.filter(epidemic, data, {"fraction": 0.5})
        return
    with pytest.raises((ssm.DataError, ssm.MethodError, ssm.ModelError), match=needs):
        ssm.simulate(epidemic, 2, {"fraction": 0.5}) if call == "simulate" else getattr(ssm, call)(epidemic, data)


FAILED = {
    "a whole number of trials": lambda s: dist.BetaBinomial(1.0, 1.0, s),
    "a probability from 0 to 1": lambda s: dist.Binomial(3, s),
    r"a finite mean of at least 0 \(in its Poisson\)": lambda s: dist.ZeroInflatedPoisson(0.5, -s),
    "its gate to be at least 0 and at most 1": lambda s: dist.HurdlePoisson(s, 1.0),
    "its low to be below its high": lambda s: dist.TruncatedNormal(low=s, high=1.0),
    "a finite scale of at least 0": lambda s: dist.Normal(0, -s),
}


@pytest.mark.slow_but("probability")
@pytest.mark.parametrize("needs", FAILED)
def test_the_condition_that_failed_is_named_alone(needs):
    with pytest.warns(ssm.InferenceWarning, match=rf"It needs {needs}\."):
        assert ssm.filter(observing(FAILED[needs]), {"y": [1.0]}, {"s": 1.5}).log_likelihood == -INF


@pytest.mark.slow
def test_a_maximum_outside_a_transformed_priors_true_support_is_named():
    @ssm.model
    def model():
        s = ssm.param("s", dist.TransformedDistribution(dist.Exponential(), transforms.AffineTransform(1.0, 1.0)))
        ssm.observation(lambda: ssm.observe("y", dist.Normal(s, 1)))

    with pytest.warns(ssm.InferenceWarning, match="'s' lies where its prior has density 0"):
        ssm.maximize(model, {"y": [-1.0, 0.5, 0.2]})
