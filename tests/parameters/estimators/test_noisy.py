import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, signal, stats

import ssmppl as ssm
from ssmppl import dist, estimators, filters, scores
from tests.support import grid
from tests.support.models import autoregression
from tests.support.quadrature import log_likelihood

SLOW = pytest.mark.slow
GENERATOR = np.random.default_rng(0)
Y = signal.lfilter([1.0], [1.0, -0.7], GENERATOR.normal(size=60)) + 0.7 * GENERATOR.normal(size=60)
Y[[0, 20, 21]] = np.nan
FIXED, START, FILTER = {"tau": 0.7}, {"phi": -0.5, "sigma": 3.0}, filters.Bootstrap(512)


def exact(phi, sigma):
    return log_likelihood(Y, phi, sigma, 0.7)


@pytest.fixture(scope="module")
def best():
    """The maximum, where it is, and the standard errors."""
    return grid.maximum(lambda x: exact(*x), [0.7, 1.0])


@pytest.mark.parametrize(
    "method",
    [
        estimators.IF2(),
        pytest.param(estimators.EM(FILTER, iterations=60), marks=SLOW),
        pytest.param(FILTER, marks=SLOW),
        pytest.param(estimators.Newton(filters.Twisted(), score=scores.Path()), marks=SLOW),
        pytest.param(estimators.Gradient(FILTER), marks=SLOW),
        pytest.param(estimators.Gradient(FILTER, optimizer=optax.sgd(0.5, 0.5), iterations=100), marks=SLOW),
        estimators.Newton(FILTER, score=scores.Kernel()),
    ],
    ids=["IF2", "EM", "default", "twisted", "Adam", "momentum", "Newton"],
)
@pytest.mark.slow_but("Newton")
def test_each_method_finds_the_kalman_maximum_and_its_standard_errors(method, best):
    found = ssm.maximize(autoregression, {"y": Y}, method, START, FIXED)
    assert found.converged and abs(found.log_likelihood - best[0]) < 4 * found.log_likelihood_error + 0.05
    assert (np.abs([found.params["phi"], found.params["sigma"]] - best[1]) < 0.3 * best[2]).all()
    assert [found.standard_errors["phi"], found.standard_errors["sigma"]] == pytest.approx(best[2], rel=0.15)


@SLOW
def test_a_run_that_stops_early_is_told_from_a_maximum():
    with pytest.warns(ssm.InferenceWarning, match=r"EM\(\) has not converged: the log-likelihood is higher by"):
        assert not ssm.maximize(autoregression, {"y": Y}, estimators.EM(FILTER, iterations=1), START, FIXED).converged


@SLOW
def test_a_noisy_profile_gives_nearly_the_exact_interval(best):
    def fall(phi):
        return best[0] + optimize.minimize_scalar(lambda s: -exact(phi, s), bounds=(0.1, 3)).fun - 1.9207

    ends = [optimize.brentq(fall, best[1][0], edge) for edge in (0.0, 0.999)]
    found = ssm.maximize(
        autoregression, {"y": Y}, estimators.Newton(filters.Bootstrap(2048), iterations=20), START, FIXED
    )
    assert found.profile("phi").interval == pytest.approx(ends, abs=0.3 * best[2][0])


@ssm.model
def dying():
    """The number alive at first is rounded, so the likelihood has no gradient in `share`."""
    share, stay = ssm.param("share", dist.Uniform(0, 1)), ssm.param("stay", dist.Uniform(0, 1))
    ssm.initial(lambda: jnp.round(200 * share).astype(int))
    ssm.transition(lambda alive: ssm.sample("alive", dist.Binomial(alive, stay)))
    ssm.observation(lambda alive: ssm.observe("y", dist.Poisson(0.5 * alive + 0.1)))


@SLOW
def test_a_model_with_no_gradient_goes_to_iterated_filtering():
    y, states = np.array([61, 50, 47, 33, 36, 24, 19, 21, 12, 14, 8, 9]), np.arange(201)

    def grid_value(first, stay):
        moves, seen = stats.binom.pmf(states, states[:, None], stay), stats.poisson.pmf(y[:, None], 0.5 * states + 0.1)
        return grid.forward_backward(states == first, moves, seen)[0]

    top = max(grid_value(first, stay) for first in range(110, 136, 2) for stay in np.linspace(0.8, 0.88, 9))
    found = ssm.maximize(dying, {"y": y}, start=[{"share": 0.2, "stay": 0.97}, {"share": 0.9, "stay": 0.5}])
    assert isinstance(found.method, estimators.IF2) and found.converged
    for run in found.runs:
        assert grid_value(round(200 * float(run.params["share"])), run.params["stay"]) > top - 0.1
    assert 0.03 < found.standard_errors["share"] < 0.08


@ssm.model
def immigration():
    """The sum of two draws has no density that a score could use."""
    arrivals, stay = ssm.param("arrivals", dist.LogNormal(0, 2)), ssm.param("stay", dist.Uniform(0, 1))
    ssm.initial(lambda: ssm.sample("first", dist.Poisson(3.0)))
    ssm.transition(lambda n: ssm.sample("new", dist.Poisson(arrivals)) + ssm.sample("old", dist.Binomial(n, stay)))
    ssm.observation(lambda n: ssm.observe("y", dist.Poisson(2 * n + 0.5)))


@SLOW
def test_a_simulator_goes_to_short_runs_and_a_response_surface():
    generator, counts, states = np.random.default_rng(0), [3], np.arange(45)
    for _ in range(79):
        counts.append(generator.poisson(3.0) + generator.binomial(counts[-1], 0.7))
    y = generator.poisson(2 * np.array(counts) + 0.5).astype(float)
    y[[5, 40]] = np.nan
    seen = np.where(np.isnan(y)[:, None], 1.0, stats.poisson.pmf(y[:, None], 2 * states + 0.5))

    def value(x):
        moves = stats.binom.pmf(states, states[:, None], x[1]) @ stats.poisson.pmf(states - states[:, None], x[0])
        return grid.forward_backward(stats.poisson.pmf(states, 3.0), moves, seen)[0]

    top, _, errors = grid.maximum(value, [3.0, 0.7])
    found = ssm.maximize(immigration, {"y": y})
    assert isinstance(found.method, estimators.IF2) and found.converged
    assert [len(run.log_likelihoods) for run in found.runs] == [36, 36]
    assert value([found.params["arrivals"], found.params["stay"]]) > top - 0.05
    assert abs(found.log_likelihood - top) < 4 * found.log_likelihood_error + 0.05
    assert [found.standard_errors["arrivals"], found.standard_errors["stay"]] == pytest.approx(errors, rel=0.15)


def test_a_gradient_method_refuses_a_rounded_parameter():
    with pytest.raises(ssm.MethodError, match=r"'share' moves the point where round.*these fit: estimators.IF2\(\)"):
        ssm.maximize(dying, {"y": [3]}, estimators.Newton())


@SLOW
def test_a_network_in_the_transition_is_trained_through_the_filter():
    def law(x):
        return 2 * np.sin(1.5 * x)

    generator, x = np.random.default_rng(1), [0.5]
    for _ in range(399):
        x.append(law(x[-1]) + 0.5 * generator.normal())
    y = np.array(x) + 0.3 * generator.normal(size=400)
    blank = eqx.nn.MLP("scalar", "scalar", 12, 1, jnp.tanh, key=jax.random.key(0))

    @ssm.model
    def model():
        network, sigma = ssm.network("weights", blank), ssm.param("sigma", dist.LogNormal(0, 0.5))
        ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
        ssm.transition(lambda x: ssm.sample("x", dist.Normal(network(x), sigma)))
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.3)))

    method = estimators.Gradient(filters.Adapted(64), score=scores.Kernel(), iterations=500)
    found, points = ssm.maximize(model, {"y": y}, method), np.linspace(-5, 5, 300)
    true = grid.scalar(points, stats.norm.pdf(points), law, 0.5, stats.norm.pdf(y[:, None], points, 0.3))[0]
    assert found.converged and found.log_likelihood > true - 3 > found.runs[0].log_likelihoods[0] + 100
    inside = np.linspace(-2.3, 2.3, 50)
    learned = jax.vmap(ssm.with_weights(blank, found.params["weights"]))(inside)
    assert np.sqrt(np.mean((learned - law(inside)) ** 2)) < 0.2


def test_steps_without_names_are_refused():
    with pytest.raises(ssm.MethodError, match="a dict of them by name"):
        estimators.IF2(step=(0.1, 0.2))
