"""Tracking while mapping a potential: a well in one coordinate, the exact process, and laps of a ring."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import logsumexp

import ssmppl as ssm
from ssmppl import filters, gp
from ssmppl.models.field import exact_field, known_field, mapped_field, ring_valley

STEP, NOISE = 0.2, 0.3


def well(x):
    return 2 * jnp.log(jnp.cosh(x))


def track(potential, start, rows, sigma, seed):
    params = {"sigma": sigma, "noise": NOISE}
    return ssm.simulate(known_field(potential, *start), rows, params, time=STEP * np.arange(rows), seed=seed)


def error(result, data):
    return np.sqrt(np.mean((result.mean["x"] - data["x"]) ** 2))


def without_map(data, start, sigmas):
    """The error of the exact filter for U = 0, with the process noise that suits these data best."""
    model = known_field(jnp.zeros_like, *start)
    return min(error(ssm.filter(model, data, {"sigma": sigma, "noise": NOISE}), data) for sigma in sigmas)


def line(report):
    start, params = ((1.6,), (0.0,)), {"sigma": 0.3, "noise": NOISE}
    model = mapped_field(gp.SquaredExponential(5.0, 2.0), gp.Inducing(np.linspace(-6, 6, 9)), *start)
    tracks = [track(well, start, 200, 0.3, seed) for seed in range(9)]
    plain = np.array([without_map(data, start, (0.3, 1.0, 2.0)) for data in tracks])
    report.note("well: median error with no map", np.median(plain), "0.21 to 0.26")
    for name in ("bootstrap", "guided"):
        runs = [ssm.filter(model, data, params, filters.RaoBlackwell(500, guided=name == "guided")) for data in tracks]
        errors = np.array([error(run, data) for run, data in zip(runs, tracks, strict=True)])
        ratio = np.median(errors / plain)
        report.note(f"well, {name}: median error", np.median(errors), "0.17 to 0.19")
        report.check(f"well, {name}: median ratio over 9 tracks", ratio, "0.71 to 0.77", ratio < 0.9, "below 0.9")
    points = np.linspace(-4, 4, 100)
    figure = runs[0].function("U").plot(points, derivative=1)
    figure.axes[0].plot(points, 2 * np.tanh(points), "k:")
    report.plot("c_well", figure)

    short = track(well, start, 10, 0.3, 0)
    exact = exact_field(gp.SquaredExponential(5.0, 2.0), 10, *start)
    pairs = (model, filters.RaoBlackwell(2000, guided=True)), (exact, filters.Bootstrap(2000))
    logs = np.array(
        [[ssm.filter(own, short, params, way, seed=seed).log_likelihood for seed in range(8)] for own, way in pairs]
    )
    spread = np.sqrt(logs.var(1, ddof=1).sum() / 8)
    report.near("well, 10 rows: log-likelihood, basis and exact process", *logsumexp(logs, 1) - np.log(8), 4 * spread)


def ring(report):
    """A driver keeps close to one line, so the track has little noise. The filter allows for more."""
    start, params, axis = ((2.3, 0.0), (0.0, 2.0)), {"sigma": 0.5, "noise": NOISE}, np.linspace(-3.5, 3.5, 8)
    model = mapped_field(gp.SquaredExponential(3.0, 1.4), gp.Inducing.grid(axis, axis), *start)
    method, sigmas = filters.RaoBlackwell(300, guided=True), (0.5, 1.0, 2.0, 3.0)
    tracks = [track(ring_valley, start, 250, 0.03, seed) for seed in range(3)]
    runs = [ssm.filter(model, data, params, method) for data in tracks]
    ratios = [error(run, data) / without_map(data, start, sigmas) for run, data in zip(runs, tracks, strict=True)]
    ratio = np.median(ratios)
    report.check("ring, 7 laps: median ratio over 3 tracks", ratio, "0.71 to 0.77", ratio < 0.9, "below 0.9")

    clean = ssm.filter(model, tracks[0] | {"y": tracks[0]["x"]}, params | {"noise": 0.05}, method, time="time")
    laps = [track(ring_valley, start, 36, 0.03, seed) for seed in range(10, 20)]
    priors = {"no": model, "a noisy": runs[0].function("U"), "a clean": clean.function("U")}
    errors = {}
    for name, prior in priors.items():
        own = model if prior is model else mapped_field(prior, None, *start)
        errors[name] = np.mean([error(ssm.filter(own, lap, params, method), lap) for lap in laps])
    for name, published in (("a noisy", "0.79 to 0.81"), ("a clean", "0.88 to 0.98")):
        ratio = errors[name] / errors["no"]
        report.check(f"ring, a new lap: error with {name} map over none", ratio, published, ratio < 1, "below 1")

    figure = runs[0].function("U").plot()
    figure.axes[0].plot(*tracks[0]["y"].T, "r.", markersize=2)
    figure.axes[0].plot(*runs[0].mean["x"].T, "w", linewidth=0.6)
    plt.setp(figure.axes[:2], aspect="equal")
    report.plot("c_ring", figure)


def run(report):
    line(report)
    ring(report)
