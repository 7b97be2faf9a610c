import numpy as np
import pytest
from scipy import optimize, signal

import ssmppl as ssm
from ssmppl import filters, online, samplers, scores
from ssmppl.models.garch import noisy_garch
from tests.support import quadrature
from tests.support.checks import assert_mean, assert_unbiased
from tests.support.models import autoregression
from tests.support.quadrature import DATA, FIXED

SLOW = pytest.mark.slow
START = {"phi": 0.2, "sigma": 2.0, "tau": 0.4}


def series(rows, phi=0.8, seed=0):
    generator = np.random.default_rng(seed)
    y = signal.lfilter([1.0], [1.0, -phi], generator.normal(size=rows)) + generator.normal(size=rows)
    y[generator.uniform(size=rows) < 0.03] = np.nan
    return y


def fast_log_likelihood(y, phi, sigma, tau):
    mean, variance, total = 0.0, 1.0, 0.0
    for value in y.tolist():
        if value == value:
            innovation_variance = variance + tau**2
            total -= ((value - mean) ** 2 / innovation_variance + np.log(innovation_variance)) / 2
            mean, variance = (
                mean + variance / innovation_variance * (value - mean),
                variance * tau**2 / innovation_variance,
            )
        mean, variance = phi * mean, phi**2 * variance + sigma**2
    return total


@pytest.mark.parametrize("inner", [filters.Bootstrap(2000), pytest.param(filters.Adapted(2000), marks=SLOW)], ids=repr)
def test_particle_learning_gives_the_posterior_and_the_evidence_with_priors_that_are_not_conjugate(inner):
    runs = [ssm.learn(autoregression, DATA, online.ParticleLearning(inner), fixed=FIXED, seed=k) for k in range(40)]
    assert_unbiased([run.log_likelihood for run in runs], quadrature.log_evidence(), resolves=0.1)
    for name in ("phi", "tau"):
        mean, sd = quadrature.moments(name)
        assert_mean([run.params[name] for run in runs], mean, resolves=0.1 * sd)
        assert_mean(
            [run.variance[name][-1] + (run.params[name] - mean) ** 2 for run in runs], sd**2, resolves=0.15 * sd**2
        )


@SLOW
@pytest.mark.parametrize("method", [online.LiuWest, online.APE])
def test_kernel_smoothing_comes_close_to_the_posterior_where_there_are_no_statistics(method):
    learner = method(filters.Auxiliary(2000))
    runs = [ssm.learn(autoregression(False), DATA, learner, fixed=FIXED, seed=k) for k in range(20)]
    for name in ("phi", "tau"):
        mean, sd = quadrature.moments(name)
        assert np.mean([run.params[name] for run in runs]) == pytest.approx(mean, abs=0.1 * sd)
        assert np.mean([run.variance[name][-1] for run in runs]) == pytest.approx(sd**2, rel=0.15)
    assert np.mean([run.variance["phi"][0] for run in runs]) == pytest.approx(1 / 3, rel=0.02)


@pytest.mark.parametrize(
    "method",
    [
        online.RecursiveML(),
        pytest.param(online.RecursiveML(filters.Adapted(256)), marks=SLOW),
        pytest.param(online.RecursiveML(filters.Adapted(256), score=scores.FixedLag(10)), marks=SLOW),
    ],
    ids=["exact", "PaRIS", "fixed lag"],
)
@pytest.mark.filterwarnings("ignore:The data at row")
def test_one_pass_comes_near_the_maximum_of_the_likelihood(method):
    y = series(20_000)
    best = optimize.minimize(lambda x: -fast_log_likelihood(y, *x), [0.8, 1.0, 1.0], method="Nelder-Mead", tol=0.01)
    found = ssm.learn(autoregression, {"y": y}, method, START).params
    # Within the 99.9% confidence region, from a start whose log-likelihood is some thousands below the maximum.
    assert -best.fun - fast_log_likelihood(y, *(float(found[name]) for name in START)) < 8.1


def exact_online_em(y, phi, sigma, tau):
    """The same recursion with no particles: given the state, each running statistic is a quadratic in it."""
    mean, variance, sums, rows = 0.0, 1.0, np.zeros((6, 3)), 0
    average, path = np.array([np.arctanh(phi), np.log(sigma), np.log(tau)]), []
    for t, value in enumerate(y):
        new, gain = np.zeros((6, 3)), (t + 1) ** -0.6
        if t:
            predicted = phi**2 * variance + sigma**2
            slope = phi * variance / predicted
            offset, rest = mean * (1 - slope * phi), variance * (1 - slope * phi)
            powers = np.array([[1, 0, 0], [offset, slope, 0], [offset**2 + rest, 2 * offset * slope, slope**2]])
            sums, new[:4] = sums @ powers, [powers[2], [0, offset, slope], [0, 0, 1], [1, 0, 0]]
            mean, variance = phi * mean, predicted
        if seen := not np.isnan(value):
            new[4:], kalman_gain = [[value**2, -2 * value, 1], [1, 0, 0]], variance / (variance + tau**2)
            mean, variance, rows = mean + kalman_gain * (value - mean), variance * (1 - kalman_gain), rows + 1
        sums += gain * (new - sums)
        if seen and rows > 50:
            before, cross, after, steps, errors, count = sums @ [1, mean, mean**2 + variance]
            phi, sigma, tau = cross / before, np.sqrt((after - cross**2 / before) / steps), np.sqrt(errors / count)
            average += 3 / (rows + 3) * ([np.arctanh(phi), np.log(sigma), np.log(tau)] - average)
        path.append([np.tanh(average[0]), *np.exp(average[1:])])
    return np.array(path)


@pytest.mark.filterwarnings("ignore:The data at row")
@pytest.mark.slow
def test_online_em_follows_the_exact_recursion():
    y, start, method = series(600), {"phi": 0.2, "sigma": 1.6, "tau": 1.5}, online.OnlineEM(filters.Bootstrap(1000))
    runs = [ssm.learn(autoregression, {"y": y}, method, start, seed=seed).params for seed in range(30)]
    assert_mean([[run[name] for name in start] for run in runs], exact_online_em(y, **start)[-1], resolves=0.03)


@SLOW
def test_a_floor_on_the_gain_follows_a_parameter_that_moves():
    y = np.concatenate([series(10_000, 0.8), series(10_000, -0.5, 1)])
    phi = ssm.learn(
        autoregression, {"y": y}, online.RecursiveML(floor=0.003), {"phi": 0.0}, {"sigma": 1, "tau": 1}
    ).mean["phi"]
    assert phi[7000:10_000].mean() == pytest.approx(0.8, abs=0.05) and phi[-3000:].mean() == pytest.approx(
        -0.5, abs=0.07
    )


@pytest.mark.parametrize(
    "method",
    [
        online.LiuWest(filters.Bootstrap(50)),
        pytest.param(online.RecursiveML(wait=2), marks=SLOW),
        pytest.param(online.OnlineEM(filters.Bootstrap(50), wait=2), marks=SLOW),
        pytest.param(online.ParticleLearning(filters.Bootstrap(50)), marks=SLOW),
        pytest.param(online.PracticalFilter(lag=3, sweeps=1, chains=8), marks=SLOW),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.filterwarnings("ignore:The practical filter is approximate")
@pytest.mark.slow
def test_a_stream_that_is_cut_saved_and_loaded_ends_as_one_pass_does(method, tmp_path):
    y = series(20)
    whole = ssm.learn(autoregression, {"y": y}, method, fixed=FIXED)
    ssm.learn(autoregression, {"y": y[:10]}, method, fixed=FIXED).save(tmp_path / "half.nc")
    rest = ssm.load(tmp_path / "half.nc", autoregression).update({"y": y[10:]})
    assert rest.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-8)
    assert rest.mean["phi"] == pytest.approx(whole.mean["phi"][10:], rel=1e-7) and np.ptp(rest.mean["phi"]) > 0
    assert rest.params["phi"] == rest.mean["phi"][-1] and rest.params["sigma"] == 0.7 and "phi: " in repr(rest)
    assert rest.forecast(2, draws=4)["y"].shape == (4, 2) and "phi" in set(rest.to_frame()["name"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": online.ParticleLearning()}, r"no sufficient statistics.*these fit: online.APE\(\), online.LiuWest"),
        ({"method": online.RecursiveML(filters.Twisted())}, "needs the whole series"),
        ({"method": online.LiuWest(), "start": {"phi": 0.5}}, "takes no start"),
        ({"method": online.PracticalFilter()}, "no sufficient statistics"),
        ({"method": online.PracticalFilter(filters.Auxiliary())}, "draws paths by"),
        ({"method": samplers.SMC2(), "start": {"phi": 0.5}}, "takes no start"),
        ({"method": samplers.SMC()}, "a row at a time"),
        ({"method": filters.Bootstrap()}, "must be a learner"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ssm.MethodError, match=message):
        ssm.learn(noisy_garch, {"y": [0.1, 0.2]}, **options)
    with pytest.raises(ssm.MethodError, match="a method of ssm.learn"):
        ssm.filter(autoregression, DATA, START, online.APE())
