"""States with the parameters integrated out, after every row and given all rows."""

import numpy as np
import pytest
from scipy import stats

import ssmppl as ssm
from ssmppl import dist, filters, online, samplers
from tests.support import quadrature
from tests.support.checks import assert_mean
from tests.support.quadrature import DATA, FIXED, MODEL

SLOW = pytest.mark.slow
APPROXIMATE = pytest.mark.filterwarnings("ignore:The practical filter is approximate")


def assert_filtered(runs, resolves=0.1):
    """Each run is a list of results that together cover the rows. 105 comparisons share the bound."""
    evidence, exact = quadrature.filtered()
    for name, (mean, variance) in exact.items():
        means, variances = (
            np.array([np.concatenate([getattr(part, what)[name] for part in run]) for run in runs])
            for what in ("mean", "variance")
        )
        assert_mean((means - mean) / variance**0.5, 0.0, 4.5, resolves)
        assert_mean((variances + (means - mean) ** 2) / variance, 1.0, 4.5, 3 * resolves)
    totals = np.cumsum([np.concatenate([part.increments for part in run]) for run in runs], axis=1)
    assert_mean(np.exp(totals - evidence), 1.0, 4.5, 2 * resolves)
    assert [run[-1].log_likelihood for run in runs] == pytest.approx(totals[:, -1])


@pytest.mark.parametrize(
    "method",
    [
        samplers.IBIS(),
        pytest.param(samplers.ResampleMove(steps=2), marks=SLOW),
        pytest.param(samplers.SMC2(filter=filters.Bootstrap(16)), marks=SLOW),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_sequential_samplers_report_the_posterior_after_every_row_also_across_an_update(method):
    first = [ssm.learn(MODEL, {"y": DATA["y"][:6]}, method, fixed=FIXED, seed=seed) for seed in range(24)]
    runs = [(own, own.update({"y": DATA["y"][6:]}, seed=seed)) for seed, own in enumerate(first)]
    assert_filtered(runs)
    last = runs[0][1]
    assert list(last.index) == list(range(6, 15)) and last.params["sigma"] == 0.7 and "log evidence" in repr(last)
    assert last.log_likelihood == pytest.approx(last.posterior.log_evidence)


@pytest.mark.parametrize(
    ("inner", "sweeps"), [(filters.Kalman(), 12), pytest.param(filters.Bootstrap(8), 60, marks=SLOW)], ids=str
)
@pytest.mark.slow
def test_the_practical_filter_is_exact_once_its_lag_covers_the_series_and_its_chains_mix(inner, sweeps):
    method = online.PracticalFilter(inner, lag=14, sweeps=sweeps, chains=128)
    assert_filtered([[ssm.learn(MODEL, DATA, method, fixed=FIXED, seed=seed)] for seed in range(24)], 0.15)


@pytest.mark.slow
def test_the_practical_filter_warns_once_a_frozen_state_is_in_use():
    method = online.PracticalFilter(lag=3, sweeps=1, chains=8)
    assert not method.caveats(4)
    with pytest.warns(ssm.InferenceWarning, match="more than 3 rows old"):
        result = ssm.learn(MODEL, {"y": DATA["y"][:5]}, method, fixed=FIXED)
    assert "The practical filter is approximate" in repr(result)


@ssm.model
def apart():
    """The parameter is learned from the states alone, and they from the data alone."""
    scale = ssm.param("scale", dist.InverseGamma(3, 2))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0.5, scale**0.5)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(0.8 * x + ssm.covariate("push"), scale**0.5)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 1e-4)))


@SLOW
@APPROXIMATE
def test_a_short_lag_counts_every_row_once_when_the_states_are_known():
    y, push = np.random.default_rng(0).normal(size=(2, 12))
    result = ssm.learn(apart, {"y": y, "push": push}, online.PracticalFilter(lag=2, sweeps=1, chains=40_000))
    squares = np.cumsum(np.append(y[0] - 0.5, y[1:] - 0.8 * y[:-1] - push[1:]) ** 2)
    exact = stats.invgamma(3 + np.arange(1, 13) / 2, scale=2 + squares / 2)
    assert np.all(np.abs(result.mean["scale"] - exact.mean()) < 4 * exact.std() / 200)


def ideal_practical_filter(y, lag, chains=20_000):
    """Draws of phi after each row, with sigma = 0.7 and tau = 0.5, from chains that reach their law at every row.

    phi is drawn on a grid with the window integrated out, and then the window's first state given phi.
    """
    generator, grid = np.random.default_rng(0), (np.arange(60) + 0.5) / 30 - 1
    frozen, anchor, found = np.zeros((chains, 60)), np.zeros(chains), []
    for row in range(len(y)):
        first = 0 if row <= lag else row - lag + 1
        steps = np.arange(row + 1 - first)
        factor = np.tril(grid[:, None, None] ** np.abs(steps[:, None] - steps)) * np.where(steps + first, 0.7, 1.0)
        prior, seen = factor @ factor.swapaxes(1, 2), ~np.isnan(y[first : row + 1])
        inverse = np.linalg.inv(prior[:, seen][:, :, seen] + 0.25 * np.eye(seen.sum()))
        means = anchor[:, None, None] * grid[:, None] ** (steps + 1)
        errors = y[first : row + 1][seen] - means[..., seen]
        logs = frozen + (np.linalg.slogdet(inverse)[1] - np.einsum("cgi,gij,cgj->cg", errors, inverse, errors)) / 2
        chosen, each = np.argmax(logs + generator.gumbel(size=logs.shape), axis=1), np.arange(chains)
        found.append(grid[chosen])
        if row >= lag:
            gain = prior[:, :, seen] @ inverse
            noise = np.linalg.cholesky(prior - gain @ prior[:, seen])[chosen] @ generator.normal(
                size=(chains, len(steps), 1)
            )
            x = means[each, chosen] + (gain[chosen] @ errors[each, chosen][..., None] + noise)[..., 0]
            before, anchor = (x[:, 0], x[:, 1]) if row == lag else (anchor, x[:, 0])
            frozen -= (anchor[:, None] - grid * before[:, None]) ** 2 / 0.98
    return np.array(found)


@SLOW
@pytest.mark.parametrize("inner", [filters.Kalman(), filters.Bootstrap(8)], ids=str)
@APPROXIMATE
def test_a_short_lag_gives_the_law_that_the_method_defines(inner):
    method = online.PracticalFilter(inner, lag=2, sweeps=20, chains=5000)
    result, ideal = ssm.learn(MODEL, DATA, method, fixed=FIXED | {"tau": 0.5}), ideal_practical_filter(DATA["y"], 2)
    squares, error = (ideal - ideal.mean(1, keepdims=True)) ** 2, (1 / 5000 + 1 / 20_000) ** 0.5
    assert np.all(np.abs(result.mean["phi"] - ideal.mean(1)) < 4 * error * ideal.std(1))
    assert np.all(np.abs(result.variance["phi"] - squares.mean(1)) < 4 * error * squares.std(1))


@SLOW
@pytest.mark.parametrize(
    "method",
    [samplers.IBIS(), samplers.SMC2(filter=filters.Bootstrap(8)), samplers.PMMH(filters.Bootstrap(16))],
    ids=str,
)
def test_batch_states_are_exact_even_with_few_particles(method):
    paths = [ssm.fit(MODEL, DATA, method, 2, 2000, FIXED, seed=seed).states(500, seed=seed)["x"] for seed in range(16)]
    mean, variance = quadrature.state_moments()
    assert_mean(np.mean(paths, axis=1), mean, 4.5, resolves=0.12)
    assert_mean(np.mean((paths - mean) ** 2, axis=1) / variance, 1.0, 4.5, resolves=0.2)


@SLOW
def test_a_model_without_a_state_and_one_that_starts_earlier():
    @ssm.model
    def level(at):
        mu = ssm.param("mu", dist.Normal(0, 1))
        if at is None:
            ssm.observation(lambda: ssm.observe("y", dist.Normal(ssm.derived("twice", 2 * mu) / 2, 1)))
            return
        ssm.initial(lambda: 2 * mu, at=at)
        ssm.transition(lambda x: x + 0 * ssm.dt())
        ssm.observation(lambda x: ssm.observe("y", dist.Normal(ssm.derived("twice", x) / 2, 1)))

    y = np.array([1.5, 0.2, 2.4, 1.1])
    for at in (None, -1.0):
        result = ssm.learn(level(at), {"t": np.arange(4.0), "y": y}, samplers.IBIS(4000), time="t")
        assert result.mean["twice"] == pytest.approx(2 * np.cumsum(y) / np.arange(2, 6), abs=0.08)
        assert result.increments[0] == pytest.approx(stats.norm.logpdf(1.5, 0, 2**0.5), abs=0.05)
        assert result.forecast(2, draws=4)["y"].shape == (4, 2) and len(result.plot("mu").axes) == 1
