import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import ssmppl as ssm
from ssmppl import dist, filters, scores
from ssmppl._src.api.results.compiled import _call
from ssmppl._src.core.runtime import stream_of, substream
from ssmppl._src.plan.derivatives import derivatives
from ssmppl._src.plan.problem import Problem
from ssmppl.models.coordinated_turn import coordinated_turn
from ssmppl.models.garch import noisy_garch
from tests.support import linear, quadrature
from tests.support.checks import assert_mean
from tests.support.models import autoregression

SLOW = pytest.mark.slow
PARAMS = {"phi": 0.6, "sigma": 0.8, "tau": 0.7}


def differenced(function, x, step=1e-4):
    """The gradient and minus the Hessian, as one vector."""
    steps = step * np.eye(len(x))
    gradient = [(function(x + u) - function(x - u)) / (2 * step) for u in steps]
    signs = [(i, j) for i in (1, -1) for j in (1, -1)]
    matrix = [
        -sum(i * j * function(x + i * u + j * v) for i, j in signs) / (2 * step) ** 2 for u in steps for v in steps
    ]
    return np.array(gradient + matrix)


def runs_and_exact(model, data, params, method, estimator, exact, runs, unit=None):
    """On the unconstrained scale, so that the parameters' transforms are differentiated too."""
    problem = Problem.of(model, data, None, unit)
    target = problem.target({}, method)
    position = np.array(target.parameters.unconstrain(problem.checked(params, "params")))
    one = jax.jit(lambda stream: ravel_pytree(derivatives(target, position, stream, estimator, True)[1:])[0])
    natural = jax.jit(lambda x: target.parameters.constrain(x)[0])
    found = np.array([one(substream(stream_of(0), k)) for k in range(runs)])
    return found, differenced(lambda x: exact(jax.tree.map(np.asarray, natural(x))), position)


def flat(tree):
    return np.array(ravel_pytree(tree)[0])


def scalar(params):
    return quadrature.log_likelihood(quadrature.DATA["y"], **params)


@pytest.mark.parametrize(
    ("centred", "method", "estimator"),
    [
        (True, filters.Bootstrap(1000), scores.PaRIS()),
        pytest.param(False, filters.Bootstrap(2000), scores.FixedLag(6), marks=SLOW),
        pytest.param(False, filters.Bootstrap(300), scores.Marginal(), marks=SLOW),
        pytest.param(False, filters.Auxiliary(1000), scores.PaRIS(1), marks=SLOW),
        pytest.param(True, filters.Adapted(300, 1.0), scores.Marginal(), marks=SLOW),
        pytest.param(True, filters.Twisted(1000), scores.PaRIS(), marks=SLOW),
        pytest.param(True, filters.Adapted(2000), scores.Path(), marks=SLOW),
    ],
    ids=lambda value: type(value).__name__,
)
def test_score_and_information_agree_with_the_kalman_filter(centred, method, estimator, x64):
    found, exact = runs_and_exact(autoregression(centred), quadrature.DATA, PARAMS, method, estimator, scalar, 60)
    assert_mean(found, exact, resolves=0.1 * np.abs(exact).max())


@SLOW
@pytest.mark.parametrize("estimator", [scores.Path(), scores.PaRIS(), scores.FixedLag(8), None], ids=repr)
def test_a_vector_state_that_varies_with_time_and_has_gaps(estimator, x64):
    data = linear.data()
    method = filters.Kalman() if estimator is None else filters.Bootstrap(4000)
    runs = 60 if isinstance(estimator, scores.PaRIS) else 240
    found, exact = runs_and_exact(
        linear.model, data, linear.PARAMS, method, estimator or scores.Path(), lambda p: linear.exact(p, data)[0], runs
    )
    if estimator is None:
        assert found[0] == pytest.approx(exact, abs=1e-4)
    else:
        assert_mean(found, exact, resolves=0.15 * np.abs(exact).max())


@SLOW
def test_a_panel_adds_up_its_units(x64):
    y = quadrature.DATA["y"]
    data = {"y": np.concatenate([y, -y[:9]]), "id": np.repeat([0, 1], [len(y), 9])}

    def exact(params):
        return scalar(params) + quadrature.log_likelihood(-y[:9], **params)

    found, expected = runs_and_exact(
        autoregression, data, PARAMS, filters.Bootstrap(1000), scores.PaRIS(), exact, 60, "id"
    )
    assert_mean(found, expected, resolves=0.1 * np.abs(expected).max())


@SLOW
def test_a_rao_blackwellised_particle_is_differentiated_twice(x64):
    @ssm.model
    def model():
        phi, jump = ssm.param("phi", dist.Uniform(-1, 1)), ssm.param("jump", dist.HalfNormal(1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(jnp.zeros(2), 1)))

        @ssm.transition
        def transition(x):
            sd = jnp.where(ssm.sample("wild", dist.Bernoulli(0.3)), 1 + jump, 0.5)
            return ssm.sample("x", dist.Normal(jnp.stack([phi * x[0] + 0.4 * x[1], 0.5 * x[1]]), sd))

        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x[0], 0.5)))

    y = np.array([0.4, 2.5, -1.0, 0.3])

    def exact(p):
        moves, total = np.array([[p["phi"], 0.4], [0, 0.5]]), 0.0
        for wild in np.ndindex(2, 2, 2):
            mean, covariance, mass = np.zeros(2), np.eye(2), np.prod(np.where(wild, 0.3, 0.7))
            for value, flag in zip(y, (*wild, 0), strict=True):
                innovation_variance = covariance[0, 0] + 0.25
                mass *= np.exp(-((value - mean[0]) ** 2) / (2 * innovation_variance)) / np.sqrt(innovation_variance)
                mean = moves @ (mean + covariance[0] * (value - mean[0]) / innovation_variance)
                covariance = (
                    moves @ (covariance - np.outer(covariance[0], covariance[0]) / innovation_variance) @ moves.T
                )
                covariance += np.eye(2) * (1 + p["jump"] if flag else 0.5) ** 2
            total += mass
        return np.log(total)

    found, expected = runs_and_exact(
        model, {"y": y}, {"phi": 0.5, "jump": 0.8}, filters.RaoBlackwell(2000), scores.Path(), exact, 60
    )
    assert_mean(found, expected, resolves=0.05)


@pytest.mark.slow
def test_the_kernel_puts_back_the_variance_that_it_shrinks_away(x64):
    # With phi = 0 no later row informs a state, so shrinking loses nothing. Without V the error would be several-fold.
    @ssm.model
    def model():
        sigma = ssm.param("sigma", dist.HalfNormal(1))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, sigma)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(0, sigma)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))

    y = np.random.default_rng(0).normal(0, 1.4, 40)

    def exact(params):
        return quadrature.log_likelihood(y, 0.0, params["sigma"], 1.0) + first(params["sigma"]) - first(1.0)

    def first(sigma):
        return float(norm.logpdf(y[0], 0, np.hypot(sigma, 1)))

    found, expected = runs_and_exact(
        model, {"y": y}, {"sigma": 0.9}, filters.Bootstrap(2000), scores.Kernel(0.7), exact, 60
    )
    assert_mean(found, expected, resolves=0.1 * expected[1])


@pytest.mark.slow
def test_second_derivatives_pass_through_a_state_that_moves_with_the_parameters(x64):
    params, y = {"phi": 0.8, "mu": 0.7, "share": 0.6, "tau2": 0.3}, np.array([0.5, -1.0, 0.1, 2.0, 0.3])
    x = ssm.filter(noisy_garch, {"y": y}, params, filters.Bootstrap(1), seed=1).mean["x"]

    def whole_path(p):
        variance, total = p["mu"], 0.0
        for value, seen in zip(x, y, strict=True):
            total += norm.logpdf(value, 0, variance**0.5) + norm.logpdf(seen, value, p["tau2"] ** 0.5)
            variance = p["mu"] * (1 - p["phi"]) + p["phi"] * (p["share"] * value**2 + (1 - p["share"]) * variance)
        return -total

    ours = ssm.compile(noisy_garch, {"y": y}, filters.Bootstrap(1), score=scores.Path()).information(params, 1)
    assert flat(ours) == pytest.approx(flat(jax.jit(jax.hessian(whole_path))(params)), abs=1e-9)


@SLOW
def test_many_parameters_are_differentiated_in_reverse_to_the_same_result(x64, monkeypatch):
    compiled = ssm.compile(autoregression(False), quadrature.DATA, filters.Bootstrap(16))
    forward = compiled.score(PARAMS, 0)
    monkeypatch.setattr("ssmppl._src.states.scores.terms._REVERSE_FROM", 0)
    jax.clear_caches()
    assert flat(compiled.score(PARAMS, 0)) == pytest.approx(flat(forward), rel=1e-10)


@SLOW
def test_the_marginal_estimate_never_holds_all_the_pairs(x64):
    compiled = ssm.compile(autoregression, quadrature.DATA, filters.Bootstrap(8192), score=scores.Marginal())
    memory = _call.lower(True, *compiled._arguments(PARAMS, 0)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * 8192**2 / 20


def test_an_estimator_that_needs_a_density_says_so(x64):
    with pytest.raises(ssm.MethodError, match=r"PaRIS\(\) cannot be used.*no density.*Kernel"):
        ssm.compile(coordinated_turn, {"range": [1.0], "bearing": [0.0]}, filters.Bootstrap(), score=scores.PaRIS())
    with pytest.raises(ssm.MethodError, match="score must be an estimator"):
        ssm.compile(autoregression, quadrature.DATA, filters.Bootstrap(), score="paris")
