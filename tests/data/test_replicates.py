"""Rows that share a time are further observations of one state."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssmppl as ssm
from ssmppl import dist, filters, online, samplers, scores, smoothers
from tests.support.checks import assert_mean, assert_posterior
from tests.support.models import built

T, Y = np.array([0, 0, 1, 1, 1, 2.5, 3, 3]), np.array([0.1, 0.9, 1.6, np.nan, 0.8, -0.3, 1.2, 2.0])
DATA, SEEN, PARAMS = pd.DataFrame({"t": T, "y": Y}), ~np.isnan(Y), {"spread": 0.8}
MANY, FEW = filters.Bootstrap(4096), filters.Bootstrap(128)


@ssm.model
def brownian(form="plain"):
    """Written plainly, the derivative of the step's scale would be NaN in a step of no length."""
    spread = ssm.param("spread", dist.Gamma(4, 4))
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))

    @ssm.transition(substeps=2 if form == "euler" else 1)
    def transition(x):
        if form == "plain":
            return ssm.sample("x", dist.Normal(x, jnp.sqrt(spread * ssm.dt())))
        return ssm.sde("x", x, None, spread**0.5, integrator=ssm.integrators.Euler() if form == "euler" else None)

    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x, 0.7)))


def exact(spread=0.8, rows=slice(None), at=T):
    """The log-likelihood, and the mean and variance of the state at these times."""
    t, y = T[rows][SEEN[rows]], Y[rows][SEEN[rows]]
    covariance, cross = (
        1 + spread * np.minimum.outer(t, t) + 0.49 * np.eye(len(t)),
        1 + spread * np.minimum.outer(at, t),
    )
    gain = np.linalg.solve(covariance, cross.T).T
    return stats.multivariate_normal(cov=covariance).logpdf(y), gain @ y, 1 + spread * at - (gain * cross).sum(1)


def exact_posterior():
    grid = np.linspace(0.005, 6, 400)
    weights = special.softmax([exact(spread)[0] for spread in grid] + stats.gamma.logpdf(grid, 4, scale=0.25))
    return weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)


SCORE = (exact(0.80001)[0] - exact(0.79999)[0]) / 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("form", ["plain", "sde", "euler"])
def test_the_likelihood_its_gradient_and_the_states_are_exact(form, x64):
    result, at = ssm.filter(brownian(form), DATA, PARAMS, time="t"), np.array([0.5, 1, 2.75, 4])
    assert result.log_likelihood == pytest.approx(exact()[0]) and list(result.index) == list(T)
    assert result.forecast(at=[4], draws=2).variance["x"] == pytest.approx(exact(at=at)[2][-1:])
    assert ssm.compile(brownian(form), DATA, time="t").score(PARAMS, None)["spread"] == pytest.approx(SCORE)
    for times, options in ((T, {}), (at, {"at": at})):
        smoothed = ssm.smooth(brownian(form), DATA, PARAMS, time="t", paths=0, **options)
        np.testing.assert_allclose([smoothed.mean["x"], smoothed.variance["x"]], exact(at=times)[1:], atol=1e-9)


@pytest.mark.parametrize("method", [filters.Kalman(), FEW], ids=repr)
@pytest.mark.slow_but("Kalman")
def test_replicates_may_arrive_in_an_update(method, tmp_path):
    first = ssm.filter(brownian, DATA[1:3], PARAMS, method, time="t")
    with pytest.warns(ssm.InferenceWarning, match="further observations at that time"):
        first.update(DATA[3:5]).save(tmp_path / "filter.nc")
    whole = ssm.filter(brownian, DATA[1:], PARAMS, method, time="t").log_likelihood
    assert ssm.load(tmp_path / "filter.nc", brownian).update(DATA[5:]).log_likelihood == pytest.approx(whole)
    assert method.random or whole == pytest.approx(exact(rows=slice(1, None))[0])


def test_a_panel_may_have_replicates_in_one_series_only():
    data = pd.concat([DATA[1:3].assign(site="a"), DATA.assign(site="b")])
    found = ssm.filter(brownian, data, PARAMS, time="t", unit="site").log_likelihood
    assert found == pytest.approx(exact()[0] + exact(rows=slice(1, 3))[0])


def test_an_accumulator_and_an_exposure_are_those_of_the_gap_before():
    def transition(state):
        return {"total": state["total"] + ssm.derived("step", ssm.dt()), "steps": state["steps"] + 1}

    def observation(state):
        ssm.derived("exposure", ssm.dt())
        ssm.observe("y", dist.Normal(state["total"], 1))

    model = built(lambda: {"total": 0.0, "steps": 0.0}, transition, observation, substeps=2, reset=["total"], at=-2)
    run = ssm.simulate(model, len(T), time=T)
    assert run["total"].tolist() == run["exposure"].tolist() == [2, 2, 1, 1, 1, 1.5, 0.5, 0.5]
    assert run["steps"].tolist() == [2, 2, 4, 4, 4, 6, 8, 8]
    assert np.isnan(run["step"][:, 0]).tolist() == [False, *(np.diff(T) == 0)]


def test_a_static_model_takes_replicates_by_any_route():
    model, days = ssm.model(lambda: ssm.observation(lambda: ssm.observe("y", dist.Normal(0, 1)))), ["2020", "2020"]
    data = pd.DataFrame({"y": [0.0, 1.0]}, pd.to_datetime(days).rename("day"))
    for time in (None, "day"):
        assert ssm.filter(model, data, time=time).log_likelihood == pytest.approx(stats.norm.logpdf([0, 1]).sum())


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (None, r"repeats at row 1.*does not read ssm.dt\(\)"),
        (lambda x: x + ssm.dt() * ssm.previous("y", gaps="carry"), "repeats at row 1.*ssm.previous"),
        (lambda x: x + ssm.dt() * ssm.covariate("u"), "'u' changes at row 1"),
    ],
)
def test_what_is_undetermined_is_refused(transition, message):
    with pytest.raises(ssm.DataError, match=message):
        ssm.filter(built(transition=transition), DATA.assign(u=np.arange(8.0)), time="t")


def test_gibbs_sampling_refuses_by_name():
    with pytest.raises(ssm.MethodError, match="rows that share a time.*ParticleGibbs"):
        ssm.fit(brownian, DATA, samplers.Gibbs(), time="t")


@pytest.mark.slow
def test_a_finite_state_and_a_gamma_process():
    def flip(k):
        return ssm.sample("k", dist.Bernoulli(0.5 + (k - 0.5) * jnp.exp(-ssm.dt())))

    chain = built(lambda: ssm.sample("k", dist.Bernoulli(0.5)), flip)
    paths = np.array(list(np.ndindex(2, 2, 2, 2)))
    keeps = 0.5 + 0.5 * np.exp(-np.diff(np.unique(T)))
    prior = 0.5 * np.where(np.diff(paths) == 0, keeps, 1 - keeps).prod(1)
    fits = stats.norm.pdf(Y, paths[:, np.unique(T, return_inverse=True)[1]])[:, SEEN].prod(1)
    assert ssm.filter(chain, DATA, None, filters.Forward(), time="t").log_likelihood == pytest.approx(
        np.log(prior @ fits)
    )

    rising = built(lambda: 0.0, lambda x: x + ssm.sample("rise", dist.Gamma(2 * ssm.dt(), 1)))
    data, grid = {"t": [0, 1, 1], "y": [np.nan, 1.0, 2.5]}, np.linspace(0, 12, 4001)
    expected = np.trapezoid(stats.gamma.pdf(grid, 2) * stats.norm.pdf(1, grid) * stats.norm.pdf(2.5, grid), grid)
    runs = [ssm.filter(rising, data, None, MANY, seed=seed, time="t") for seed in range(16)]
    assert_mean([np.exp(run.log_likelihood) / expected for run in runs], 1.0, resolves=0.03)
    assert not any(sum(run.invalid.values()) for run in runs)


@pytest.mark.slow
@pytest.mark.parametrize("method", [smoothers.Backward(MANY), smoothers.BirthDeath()], ids=lambda m: type(m).__name__)
def test_jumps_agree_with_replicates_side_by_side(method):
    def transition(x):
        return ssm.sde("x", x, None, 0.3, jumps=ssm.Jumps("kicks", dist.Normal(0, 1.5), rate=0.4, capacity=7))

    wide = built(None, transition, lambda x: ssm.observe("y", dist.Normal(x, 1).expand([3])))
    rows = {"t": np.unique(T), "y": [[*Y[t == T], *[np.nan] * (3 - np.sum(t == T))] for t in np.unique(T)]}
    first, differences = np.unique(T, return_index=True)[1], []
    for seed in range(12):
        long = ssm.smooth(built(None, transition), DATA, None, method, time="t", seed=seed).mean
        short = ssm.smooth(wide, rows, None, method, time="t", seed=100 + seed).mean
        differences.append([*(long["x"][first] - short["x"]), *(long["kicks.any"][first] - short["kicks.any"])[1:]])
        assert np.isnan(long["kicks.any"][[3, 4, 7]]).all()
    assert_mean(differences, 0.0, errors=5, resolves=0.15)


def _name(method):
    return type(method).__name__


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        MANY,
        filters.Auxiliary(4096),
        filters.Adapted(1024),
        filters.Twisted(256),
        filters.SQMC(1024),
        filters.RaoBlackwell(16),
        filters.UnscentedKalman(),
        filters.EnsembleKalman(4096),
    ],
    ids=_name,
)
def test_every_filter(method):
    runs = [ssm.filter(brownian, DATA, PARAMS, method, seed=seed, time="t").log_likelihood for seed in range(16)]
    if np.ptp(runs) < 1e-9:
        assert runs[0] == pytest.approx(exact()[0])
    else:
        assert_mean(runs, exact()[0], errors=5, resolves=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [smoothers.Backward(MANY), smoothers.FixedLag(MANY), smoothers.PIMH(FEW), smoothers.ParticleGibbs(FEW)],
    ids=_name,
)
def test_every_smoother(method):
    runs = [ssm.smooth(brownian, DATA, PARAMS, method, seed=seed, time="t") for seed in range(16)]
    assert_mean([[run.mean["x"], run.variance["x"]] for run in runs], np.array(exact()[1:]), errors=5, resolves=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [scores.Path(), scores.FixedLag(), scores.PaRIS(), scores.Marginal()], ids=_name)
def test_every_score(method, x64):
    compiled = ssm.compile(brownian, DATA, filters.Bootstrap(256), score=method, time="t")
    found = [compiled.score(PARAMS, jax.random.key(seed))["spread"] for seed in range(192)]
    assert_mean(found, SCORE, errors=5, resolves=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, samplers.ParticleGibbs(thin=2)], ids=_name)
def test_every_sampler(method):
    posterior = ssm.fit(brownian, DATA, method, 2, 2000, time="t")
    assert_posterior(posterior.draws["spread"], *exact_posterior())
    paths = posterior.states(50)["x"]
    np.testing.assert_allclose(paths[:, [1, 3, 4, 7]], paths[:, [0, 2, 2, 6]], atol=1e-6)


@pytest.mark.slow
def test_learners():
    mean, sd = exact_posterior()
    found = ssm.learn(brownian, DATA, online.ParticleLearning(filters.Bootstrap(32768)), time="t")
    assert abs(found.mean["spread"][-1] - mean) < 0.15 * sd
    parts = (DATA[1:3], DATA[5:], pd.concat([DATA[1:3], DATA[5:]]))
    first, whole = (
        ssm.learn(brownian, part, online.RecursiveML(filters.Kalman()), PARAMS, time="t") for part in parts[::2]
    )
    assert first.update(parts[1]).log_likelihood == pytest.approx(whole.log_likelihood)
    learned = ssm.learn(brownian, DATA[1:3], samplers.IBIS(2048), time="t")
    with pytest.warns(ssm.InferenceWarning, match="further observations"):
        learned = learned.update(DATA[3:])
    grid = np.linspace(0.005, 6, 400)
    joint = np.exp([exact(spread, slice(1, None))[0] for spread in grid]) * stats.gamma.pdf(grid, 4, scale=0.25)
    assert learned.log_likelihood == pytest.approx(np.log(np.trapezoid(joint, grid)), abs=0.05)
