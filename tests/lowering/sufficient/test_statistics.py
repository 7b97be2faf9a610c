import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.feynman_kac import FeynmanKac
from ssmppl._src.lowering.parameters import Parameters
from ssmppl._src.lowering.sufficient.conditional import maximised, redrawn
from ssmppl._src.lowering.sufficient.statistics import Sufficient, largest_sufficient
from ssmppl._src.lowering.system import System, fresh_noise
from ssmppl._src.plan.problem import Problem
from ssmppl.models.coordinated_turn import coordinated_turn
from ssmppl.models.garch import noisy_garch
from ssmppl.models.leverage import leverage_volatility, scaled_volatility
from tests.support.checks import assert_mean
from tests.support.models import autoregression

GAPS = np.array([[0.3, 1.0], [np.nan, 0.4], [0.9, np.nan], [np.nan, np.nan], [1.2, -0.5]])


@ssm.model
def vectors():
    moves = ssm.param("moves", dist.Normal(jnp.zeros((2, 2)), 0.5))
    sd, factor = ssm.param("sd", dist.LogNormal(jnp.zeros(2), 0.3)), ssm.param("factor", dist.LKJCholesky(2, 3.0))
    ssm.initial(lambda: ssm.sample("x", dist.MultivariateNormal(moves[0], scale_tril=factor)))

    @ssm.transition(substeps=2)
    def transition(x):
        mean = moves @ x + jnp.concatenate([sd[:1] * ssm.time(), jnp.sin(x[:1])])
        return ssm.sample("x", dist.Normal(mean, sd * jnp.sqrt(ssm.dt())))

    ssm.observation(lambda x: ssm.observe("y", dist.MultivariateNormal(x + moves[1], scale_tril=sd[:, None] * factor)))


@ssm.model
def counts():
    moves = ssm.param("moves", dist.Dirichlet(jnp.ones((3, 3))))
    rates, probability = ssm.param("rates", dist.Gamma(jnp.full(3, 2.0), 1)), ssm.param("chance", dist.Beta(2, 2))
    ssm.initial(lambda: ssm.sample("regime", dist.Categorical(moves[0])))
    ssm.transition(lambda regime: ssm.sample("regime", dist.Categorical(moves[regime])))

    @ssm.observation
    def observation(regime):
        boost = ssm.sample("boost", dist.Gamma(1 + rates[0], rates[1] * (1 + regime)))
        ssm.observe("n", dist.Poisson(jnp.exp(probability + boost / 9) * rates[regime]))
        ssm.observe("k", dist.Binomial(5 + regime, jnp.where(regime == 0, probability, probability**2)))
        ssm.observe("share", dist.Beta(rates[0], rates[2]))
        ssm.observe("wait", dist.Exponential(probability / boost))
        ssm.observe("size", dist.LogNormal(probability * regime, rates[1]))
        ssm.observe("flag", dist.Bernoulli(logits=rates[2]))
        ssm.observe("angle", dist.VonMises(probability, rates[regime]))


PROPORTIONS = [0.2, 0.5, np.nan, 0.9, 0.4]
COUNTS = {"n": [1, np.nan, 4, 0, 2], "k": [0, 2, 5, np.nan, 1], "flag": [0, 1, 1, np.nan, 0]}
COUNTS |= dict.fromkeys(("share", "wait", "size", "angle"), PROPORTIONS)
TRACK = {"range": 35e3 - 200 * np.arange(5.0), "bearing": np.full(5, -2.35)}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (leverage_volatility, {"y": [0.3, -1.0, 2.0, 0.1, np.nan]}),
        pytest.param(vectors, {"y": GAPS}, marks=SLOW),
        pytest.param(counts, COUNTS, marks=SLOW),
        pytest.param(scaled_volatility, {"y": GAPS[:, 0]}, marks=SLOW),
        pytest.param(coordinated_turn, TRACK, marks=SLOW),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_statistics_give_the_density_of_a_path_at_any_parameters(model, data, x64):
    problem = Problem.of(model, data, None)
    graph, generator = problem.graph, np.random.default_rng(0)
    parameters, found = Parameters(graph, {}), Sufficient(graph, tuple(graph.params))
    assert found.obstacle is None

    @jax.jit
    def gaps(positions, rows):
        """The log density from the statistics minus that from the model, for a path drawn at the first position."""
        made = FeynmanKac(System.at(graph, first := parameters.constrain(positions[0])[0]))

        def step(parent, row):
            size = made.normal_size("initial" if parent is None else "transition")
            move = made.move(parent, row, fresh_noise(Stream(np.uint64(7) + row.number.astype(np.uint64)), size))
            statistics = found.of_move(first, parent, move.particle, row, move.draws)

            def gap(position):
                params = parameters.constrain(position)[0]
                direct = made.replay(System.at(graph, params), parent, row, move.draws)[1]
                return found.log_density(params, statistics) - direct, direct

            return move.particle, jax.vmap(gap)(positions)

        state, first_row = step(None, rows.take(0))
        return jax.tree.map(
            lambda a, b: jnp.vstack([a, b]), first_row, jax.lax.scan(step, state, rows.take(slice(1, None)))[1]
        )

    differences, direct = np.array(gaps(0.5 * generator.normal(size=(6, parameters.size)), problem.rows))
    assert np.ptp(direct, axis=1).min() > 0.01
    assert np.ptp(differences, axis=1).max() < 1e-9 * np.abs(direct).max()


@ssm.model
def curved():
    rate, sd = ssm.param("rate", dist.Normal(0, 1)), ssm.param("sd", dist.HalfNormal(1))
    ssm.initial(lambda: 1.0)
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(jnp.tanh(rate * x), sd)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1)))


@pytest.mark.parametrize(
    ("model", "reason", "names"),
    [
        (curved, r"distribution of 'x'.*tanh at test_statistics.py:\d+ mixes", ("sd",)),
        (autoregression(False), "the state 'x' is computed from these parameters", ("tau",)),
        (noisy_garch, "the state 'variance' is computed", ("tau2",)),
    ],
    ids=["curved", "noise apart", "garch"],
)
def test_what_has_no_statistics_is_named_and_the_rest_keep_theirs(model, reason, names, x64):
    graph = Problem.of(model, {"y": [0.0]}, None).graph
    assert re.search(reason, Sufficient(graph, tuple(graph.params)).obstacle)
    assert largest_sufficient(graph, tuple(graph.params)).names == names


@ssm.model
def independent(conjugate):
    variance = ssm.param("variance", dist.InverseGamma(3, 2) if conjugate else dist.LogNormal(0, 1))
    rate, proportions = (
        ssm.param("rate", dist.Gamma(2, 3)),
        ssm.param("shares", dist.Dirichlet(jnp.array([1.0, 2.0, 3.0]))),
    )
    mean = ssm.param("mean", dist.Normal(1, 2))
    ssm.initial(lambda: 0.0)
    ssm.transition(lambda x: x)

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Normal(0, jnp.sqrt(variance)))
        ssm.observe("z", dist.Normal(mean, 1))
        ssm.observe("n", dist.Poisson(4 * rate))
        ssm.observe("c", dist.Categorical(proportions))


@SLOW
@pytest.mark.parametrize("conjugate", [True, False])
def test_a_conjugate_draw_is_exact_at_once_and_any_other_keeps_the_posterior(conjugate, x64):
    problem = Problem.of(independent(conjugate), {"y": [1.5], "z": [3.0], "n": [5], "c": [0]}, None)
    parameters, found = Parameters(problem.graph, {}), Sufficient(problem.graph, tuple(problem.graph.params))
    start = jnp.ones(parameters.size)
    statistics = found.statistics(parameters.constrain(start)[0], "observation", {"x": 0.0}, problem.rows.take(0), {})

    def chain(lane):
        def sweep(position, number):
            return redrawn(found, parameters, statistics, position, Stream(jnp.uint64(3), lane).child(number))

        position, acceptance = jax.lax.scan(sweep, start, jnp.arange(1 if conjugate else 30))
        return parameters.constrain(position)[0], acceptance.min()

    draws, least = jax.jit(jax.vmap(chain))(jnp.arange(20_000))
    assert (least.min() > 1 - 1e-9) == conjugate
    grid = np.exp(np.linspace(-8, 8, 4000))
    weights = stats.norm.pdf(np.log(grid)) * stats.norm.pdf(1.5, 0, np.sqrt(grid))
    assert_mean(
        1 / draws["variance"], 3.5 / 3.125 if conjugate else weights @ (1 / grid) / weights.sum(), resolves=0.03
    )
    assert_mean(draws["shares"], np.array([2, 2, 3]) / 7, resolves=0.01)
    assert stats.kstest(draws["rate"], stats.gamma(7, scale=1 / 7).cdf).pvalue > 1e-3
    assert stats.kstest(draws["mean"], stats.norm(2.6, 0.8**0.5).cdf).pvalue > 1e-3
    if not conjugate:
        best = parameters.constrain(maximised(found, parameters, statistics, start, 30))[0]
        assert [best["variance"], best["rate"], best["mean"]] == pytest.approx([2.25, 1.25, 3.0], rel=1e-5)
