"""Every method, and the check of its answer."""

import warnings

import jax
import numpy as np

import ssmppl as ssm
from ssmppl import estimators, filters, online, samplers, scores, smoothers
from tests.crossed.model import DRIFT, Exact, arguments, crossed
from tests.support.checks import assert_mean

PARAMS, SEEDS = {"drift": DRIFT}, 16
MANY, FEW = filters.Bootstrap(8192), filters.Bootstrap(256)


def _members(result):
    return list(result.values()) if isinstance(result, dict) else [result]


def _near(runs, exact, on, resolves):
    """Random results are judged by their Monte Carlo error, and the others by the floating-point precision.

    On this linear model the importance weights are equal, so that their mean varies by rounding alone.
    """
    rounding = 1e-4 if "float32" in on else 1e-8
    if np.ptp(runs, axis=0).max() < rounding / 10:
        np.testing.assert_allclose(runs[0], exact, atol=rounding)
    else:
        assert_mean(runs, exact, errors=5, resolves=resolves)


def filtering(method, on):
    finite = isinstance(method, filters.Forward)
    model = crossed(on, finite, isinstance(method, filters.Guided))
    (data, options), exact = arguments(on), Exact(on, finite)
    exact = exact.matched() if isinstance(method, filters.EnsembleKalman | filters.IMM) else exact
    runs = [ssm.filter(model, data, PARAMS, method, seed=seed, **options) for seed in range(SEEDS)]
    last = [np.ravel([own.mean["x"][-1] for own in _members(run)]) for run in runs]
    expected = np.ravel([means[-1 - ("vector" in on) :] for means in exact.smoothed()])
    _near([run.log_likelihood for run in runs], exact.log_likelihood(), on, 0.15)
    _near(last, expected, on, 0.15)


def smoothing(method, on):
    data, options = arguments(on)
    runs = [ssm.smooth(crossed(on), data, PARAMS, method, seed=seed, paths=0, **options) for seed in range(SEEDS)]
    means = [np.concatenate([own.mean["x"].ravel() for own in _members(run)]) for run in runs]
    _near(means, np.concatenate(Exact(on).smoothed()), on, 0.15)


def scoring(method, on):
    data, options = arguments(on)
    with jax.enable_x64(options.pop("dtype") == "float64"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*float32")
        particles, runs = (512, 4 * SEEDS) if isinstance(method, scores.Marginal) else (2048, SEEDS)
        compiled = ssm.compile(crossed(on), data, filters.Bootstrap(particles), score=method, **options)
        _near([compiled.score(PARAMS, seed)["drift"] for seed in range(runs)], Exact(on).score(), on, 0.3)


def sampling(method, on):
    """With 700 effective draws, the bounds are four standard errors."""
    (data, options), (mean, sd) = arguments(on), Exact(on).posterior()
    draws = ssm.fit(crossed(on), data, method, 2, 2000, **options).draws["drift"]
    assert abs(draws.mean() - mean) < 0.15 * sd
    assert abs(draws.std() / sd - 1) < 0.11


def maximizing(method, on):
    (data, options), (best, error) = arguments(on), Exact(on).maximum()
    found = ssm.maximize(crossed(on), data, method, {"drift": -0.5}, **options)
    assert abs(found.params["drift"] - best) < 0.3 * error


def learning(method, on):
    (data, options), (mean, sd) = arguments(on), Exact(on).posterior()
    found = ssm.learn(crossed(on), data, method, **options)
    assert abs(found.mean["drift"][-1] - mean) < 0.15 * sd
    assert abs(found.variance["drift"][-1] ** 0.5 / sd - 1) < 0.11


def tracking(method, on):
    """A point estimate needs a long series, on which it must come near the truth from far away."""
    (short, options), rows = arguments(on), 3000
    if "panel" in on:
        ssm.learn(crossed(on), short, method, **options)
    given = {"t": np.cumsum(np.resize(np.diff(short["t"][:5]), rows)), "u": np.resize(short["u"], rows)}
    y = np.array(ssm.simulate(crossed(on), rows, PARAMS, data=given, time="t")["y"])
    y[np.resize(np.isnan(short["y"]), y.shape)] = np.nan
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data at row .* lie far")  # as they do from the starting value
        found = ssm.learn(crossed(on), given | {"y": y}, method, {"drift": -0.5}, **options)
    assert abs(found.mean["drift"][-1000:].mean() - DRIFT) < 0.1


_CHECKS = {
    filtering: [
        filters.Kalman(),
        filters.Forward(),
        filters.RaoBlackwell(2048),
        filters.Adapted(4096),
        filters.Twisted(4096),
        filters.Importance(64),
        MANY,
        filters.Auxiliary(8192),
        filters.Guided(32768),
        filters.SQMC(4096),
        filters.Laplace(),
        filters.ExtendedKalman(),
        filters.UnscentedKalman(),
        filters.EnsembleKalman(8192),
        filters.IMM(),
    ],
    smoothing: [
        smoothers.Recursive(),
        smoothers.Backward(MANY),
        smoothers.Ancestry(MANY),
        smoothers.FixedLag(MANY),
        smoothers.PIMH(FEW),
        smoothers.ParticleGibbs(FEW),
    ],
    # A shrinkage near 1 keeps the kernel's bias below the check's resolution.
    scoring: [scores.Path(), scores.Kernel(0.999), scores.FixedLag(), scores.PaRIS(), scores.Marginal()],
    sampling: [
        samplers.NUTS(),
        samplers.PMMH(FEW, thin=3, screen=None, correlation=0.0),
        samplers.PMALA(FEW, thin=3),
        samplers.ParticleGibbs(thin=2),
        samplers.Gibbs(thin=8),
        samplers.ReversibleJump(FEW, thin=4),
        samplers.SMC(1024, filter=FEW),
        samplers.WasteFree(4096, filter=FEW),
        samplers.AIS(1024, filter=FEW, temperatures=8),
        samplers.PMC(filter=FEW),
        samplers.IBIS(1024),
        samplers.SMC2(1024, filter=FEW),
        samplers.ResampleMove(1024, filter=FEW, steps=2),
    ],
    maximizing: [
        estimators.QuasiNewton(),
        estimators.CorrectedLaplace(),
        estimators.Newton(filters.Bootstrap(2048)),
        estimators.Gradient(filters.Bootstrap(2048)),
        estimators.IF2(filters.Bootstrap(4096), step={"drift": 0.1}),
        estimators.EM(filters.Bootstrap(2048)),
    ],
    learning: [
        online.ParticleLearning(filters.Bootstrap(32768)),
        online.LiuWest(filters.Bootstrap(32768)),
        online.APE(filters.Bootstrap(32768)),
        online.PracticalFilter(chains=2000, sweeps=20),
    ],
    tracking: [online.RecursiveML(FEW), online.OnlineEM(FEW)],
}
METHODS = {
    f"{type(method).__module__.split('.')[-2]}.{type(method).__name__}": (check, method)
    for check, methods in _CHECKS.items()
    for method in methods
}
