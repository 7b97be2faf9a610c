"""The forward-backward recursions against a sum over every path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import ssmppl as ssm
from ssmppl import InferenceWarning, MethodError, dist, filters
from ssmppl._src.analysis.finite import finite
from ssmppl._src.plan.problem import Problem
from tests.support import grid
from tests.support.checks import assert_mean, assert_posterior
from tests.support.models import built
from tests.support.passes import assert_streams, last_states, smoothed

pytestmark = pytest.mark.usefixtures("x64")

MATRIX = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])
MEANS = np.array([-1.0, 0.4, 2.0])
PARAMS = {"shift": 0.3, "slope": 0.8}
DATA = {"y": np.array([0.3, np.nan, 2.5, -0.7, np.nan]), "u": np.array([0.5, -1.0, 0.2, 1.5, -0.4])}


@ssm.model
def regimes():
    shift = ssm.param("shift", dist.Normal(0, 1))
    slope = ssm.param("slope", dist.Normal(0, 1))
    means = jnp.asarray(MEANS) * (1 + shift)

    @ssm.initial
    def initial():
        s = ssm.sample("s", dist.Categorical(jnp.array([0.5, 0.5, 0.0])))
        return {"s": s, "parity": 0, "level": means[s], "decay": 1.0}

    @ssm.transition
    def transition(state):
        s = ssm.sample("s", dist.Categorical(jnp.asarray(MATRIX)[state["s"]]))
        flip = ssm.sample("flip", dist.Bernoulli(logits=slope * ssm.covariate("u") + s - 1))
        ssm.derived("changed", s != state["s"])
        level = means[s] + 0.3 * means[state["s"]]
        return {"s": s, "parity": (state["parity"] + flip) % 2, "level": level, "decay": slope * state["decay"]}

    @ssm.observation
    def observation(state):
        wild = ssm.derived("outlier", ssm.sample("wild", dist.Bernoulli(0.2)))
        ssm.observe("y", dist.Normal(state["level"] + state["decay"] * state["parity"], 0.6 + 2 * wild))


def every_path(shift, slope, upto=4):
    """The log-likelihood of rows 0 to `upto`, each path's probability given them, and its values."""
    s = np.array(list(itertools.product(range(3), repeat=5)))[:, None]
    flips = np.array(list(itertools.product([0], *[range(2)] * 4)))[None]
    s, flips = (values.reshape(-1, 5) for values in np.broadcast_arrays(s, flips))
    probability = np.array([0.5, 0.5, 0])[s[:, 0]] * MATRIX[s[:, :-1], s[:, 1:]].prod(1)
    probability *= stats.bernoulli.pmf(flips, expit(slope * DATA["u"] + s - 1))[:, 1:].prod(1)
    level = MEANS[s] * (1 + shift)
    level[:, 1:] += 0.3 * level[:, :-1].copy()
    parity, y = flips.cumsum(1) % 2, np.where(np.arange(5) <= upto, DATA["y"], np.nan)
    calm, wild = (
        np.nan_to_num(stats.norm.pdf(y, level + slope ** np.arange(5) * parity, sd), nan=1) for sd in (0.6, 2.6)
    )
    probability *= (0.8 * calm + 0.2 * wild).prod(1)
    changed = np.c_[np.full(len(s), np.nan), s[:, 1:] != s[:, :-1]]
    values = {
        "s": s,
        "parity": parity,
        "level": level,
        "changed": changed,
        "outlier": 0.2 * wild / (0.8 * calm + 0.2 * wild),
    }
    return np.log(probability.sum()), probability / probability.sum(), values


def moments(upto=4):
    _, probability, values = every_path(**PARAMS, upto=upto)
    mean = {name: probability @ value for name, value in values.items()}
    return mean, {n: probability @ (v if n == "outlier" else v**2) - mean[n] ** 2 for n, v in values.items()}


def test_it_is_chosen_and_exact():
    result = ssm.filter(regimes, DATA, PARAMS)
    assert result.method == filters.Forward()
    np.testing.assert_allclose(result.log_likelihood, every_path(**PARAMS)[0], rtol=1e-12)
    np.testing.assert_allclose(result.mean["decay"], 0.8 ** np.arange(5))
    for row in range(5):
        for found, exact in zip((result.mean, result.variance), moments(row), strict=True):
            for name in exact:
                np.testing.assert_allclose(found[name][row], exact[name][row], atol=1e-12, err_msg=name)


@pytest.mark.slow
def test_the_score_is_exact():
    score = ssm.compile(regimes, DATA).score(PARAMS)
    for name, value in PARAMS.items():
        high, low = (every_path(**PARAMS | {name: value + step})[0] for step in (1e-6, -1e-6))
        np.testing.assert_allclose(score[name], (high - low) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_smoothing_and_paths_are_exact():
    found, paths = smoothed(regimes, DATA, PARAMS, filters.Forward(), 4000)
    for ours, exact in zip(found, moments(), strict=True):
        for name in exact:
            np.testing.assert_allclose(ours[name], exact[name], atol=1e-12, err_msg=name)
    for name, exact in moments()[0].items():
        assert_mean(paths[name][:, 1:], exact[1:], resolves=0.15)
    assert_mean(paths["s"][:, 1:] != paths["s"][:, :-1], moments()[0]["changed"][1:], resolves=0.05)


@pytest.mark.slow
def test_streaming_and_the_last_state():
    carry = assert_streams(regimes, DATA, PARAMS, filters.Forward())
    assert_mean(last_states(regimes, DATA, PARAMS, filters.Forward(), carry)["level"], moments()[0]["level"][-1])


@pytest.mark.parametrize("size", [17, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_random_chains_with_substeps(size):
    random = np.random.default_rng(size)
    matrix, start = random.dirichlet(np.ones(size), size), random.dirichlet(np.ones(size))
    y, rates = random.poisson(3, 30).astype(float), np.arange(size) * 6 / size
    y[[0, 7, 8]] = np.nan
    model = built(
        lambda: ssm.sample("x", dist.Categorical(start)),
        lambda x: ssm.sample("x", dist.Categorical(jnp.asarray(matrix)[x])),
        lambda x: ssm.observe("y", dist.Poisson(jnp.asarray(rates)[x])),
        substeps=2,
    )
    total, probabilities, _ = grid.forward_backward(
        start, matrix @ matrix, np.nan_to_num(stats.poisson.pmf(y[:, None], rates), nan=1)
    )
    result = ssm.filter(model, {"y": y}, {}, filters.Forward())
    np.testing.assert_allclose(result.log_likelihood, total, rtol=1e-12)
    np.testing.assert_allclose(result.mean["x"], probabilities @ np.arange(size), rtol=1e-10)
    with pytest.warns(InferenceWarning, match="float32"), jax.enable_x64(False):
        np.testing.assert_allclose(ssm.compile(model, {"y": y}).log_likelihood({}), total, rtol=1e-5)


@ssm.model
def occupancy():
    probability = ssm.param("chance", dist.Uniform(0, 1))
    ssm.initial(lambda: ssm.sample("x", dist.Bernoulli(probability)))
    ssm.transition(lambda x: ssm.sample("x", dist.Bernoulli(x * probability + (1 - x) * 0.3)))

    @ssm.observation
    def observation(x):
        ssm.observe("y", dist.Poisson(3 * x * probability))
        ssm.observe("heard", dist.Bernoulli(x * probability))


VISITS = {"y": np.array([0, 2, 1, 0, 0, np.nan, 3, 0, 1, 2]), "heard": np.array([0, 1, 0, 0, 0, 1, 1, 0, np.nan, 1])}


def occupancy_likelihood(p):
    fits = np.nan_to_num(stats.poisson.pmf(VISITS["y"][:, None], [0, 3 * p]), nan=1)
    fits *= np.nan_to_num(stats.bernoulli.pmf(VISITS["heard"][:, None], [0, p]), nan=1)
    return grid.forward_backward(np.array([1 - p, p]), np.array([[0.7, 0.3], [1 - p, p]]), fits)[0]


@pytest.mark.slow
def test_a_state_that_is_ruled_out_leaves_the_gradient_finite():
    exact = (occupancy_likelihood(0.6 + 1e-6) - occupancy_likelihood(0.6 - 1e-6)) / 2e-6
    np.testing.assert_allclose(ssm.compile(occupancy, VISITS).score({"chance": 0.6})["chance"], exact, rtol=1e-6)


@pytest.mark.slow
def test_nuts_runs_on_it():
    points = np.linspace(0.001, 0.999, 500)
    logs = np.array([occupancy_likelihood(p) for p in points])
    weights = np.exp(logs - logsumexp(logs))
    mean = weights @ points
    draws = ssm.fit(occupancy, VISITS, chains=2, draws=600, seed=0).draws["chance"]
    assert_posterior(draws, mean, np.sqrt(weights @ (points - mean) ** 2))


def test_an_impossible_row_is_named():
    model = built(lambda: ssm.sample("x", dist.Bernoulli(0.5)), lambda x: x, lambda x: ssm.observe("y", dist.Delta(x)))
    with pytest.warns(InferenceWarning, match="zero at row 2.*'y'"):
        assert ssm.filter(model, {"y": np.array([1, 1, 0, 1])}).log_likelihood == -np.inf


def coin():
    return ssm.sample("coin", dist.Bernoulli(0.4))


@pytest.mark.parametrize(
    ("step", "size"),
    [
        (lambda x: jnp.minimum(x + coin(), 5), 6),
        (lambda x: (x + 3 * coin()) % 4, 4),
        (lambda x: jnp.where(coin(), -1.0, x), 3),
        (lambda x: jnp.sqrt(2.0 + coin()), 2),
        (lambda x: ssm.sample("x", dist.Binomial(x + 2 * (x == 0), 0.5).expand([])) % 3, 3),
        (lambda x: ssm.sample("x", dist.DiscreteUniform(-1, 3)), 5),
        (lambda x: x + coin(), "carried on"),
        (lambda x: x / 2 + coin(), "carried on"),
        (lambda x: ssm.sample("x", dist.Poisson(1.0)), "only a few values"),
        (lambda x: 1 * (ssm.sample("x", dist.Normal(x, 1)) > 0), "continuous"),
        (lambda x: ssm.sample("x", dist.Bernoulli(jnp.full(40, 0.5))).sum(), "cases to sum over"),
    ],
)
def test_what_is_proved_finite(step, size):
    model, data = built(lambda: ssm.sample("x", dist.Bernoulli(0.5)), step), {"y": np.zeros(3)}
    if isinstance(size, int):
        assert finite(Problem.of(model, data, None).graph).size == size
    else:
        with pytest.raises(MethodError, match=size):
            ssm.filter(model, data, {}, filters.Forward())


STEPS = [
    lambda x, c: x + c,
    lambda x, c: x * (2 * c - 1),
    lambda x, c: abs(x - 2 * c),
    lambda x, c: jnp.where(x > 1, c, x + 1),
    lambda x, c: jnp.array([2, 0, 3, 1])[x % 4],
    lambda x, c: jnp.stack([x, c, 1]).sum(),
    lambda x, c: 1 * ((x > 0) ^ (c > 0)),
]


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))])
def test_random_whole_number_programs_match_every_path(seed):
    random = np.random.default_rng(seed)
    steps, y = [STEPS[i] for i in random.integers(len(STEPS), size=3)], random.normal(size=6)

    def advance(x, c):
        for step in steps:
            x = step(x, c)
        return x % 5 if seed % 2 else jnp.clip(x, -2, 3)

    coins = np.array(list(itertools.product(range(2), repeat=6)))
    paths = [coins[:, 0]]
    for row in range(1, 6):
        paths.append(np.asarray(jax.vmap(advance)(paths[-1], coins[:, row])))
    exact = logsumexp((stats.bernoulli.logpmf(coins, 0.4) + stats.norm.logpdf(y, np.array(paths).T)).sum(1))
    compiled = ssm.compile(built(coin, lambda x: advance(x, coin())), {"y": y}, filters.Forward())
    np.testing.assert_allclose(compiled.log_likelihood({}), exact, rtol=1e-12)
