"""The spline beside the dense solve, its Gaussian process and SciPy, and its cost on a million rows."""

import time

import numpy as np
from scipy.interpolate import make_smoothing_spline

import ssmppl as ssm
from examples.theses.cao.exact import hermite_solve
from ssmppl import splines

NAMES = {"position": "y", "velocity": "v", "time": "t"}


def distance(curve, other):
    return max(
        np.abs(getattr(curve, what)[n] - getattr(other, what)[n]).max() for what in ("mean", "variance") for n in "yv"
    )


def long_track(rows):
    generator = np.random.default_rng(0)
    t, errors = np.cumsum(generator.uniform(0.2, 2, rows)), generator.normal(size=(2, rows))
    return {"t": t, "y": np.sin(t / 20) + 0.1 * errors[0], "v": np.cos(t / 20) / 20 + 0.02 * errors[1]}


def seconds(data):
    began = time.process_time()
    ssm.spline(data, **NAMES, penalty=1000 / len(data["t"]), velocity_weight=25)
    return time.process_time() - began


def run(report):
    t, y = np.linspace(0, 1, 10), np.array([1.0, 3, 4, 7, 10, 18, 25, 39, 48, 59])
    data, between = {"t": t, "y": y, "v": np.append(np.diff(y) / np.diff(t), 0)}, np.linspace(-0.2, 1.2, 57)
    curve = ssm.spline(data, **NAMES, penalty=0.01, velocity_weight=0.1, noise=1)
    mean, variance = hermite_solve(*data.values(), 10 * 0.01, 0.1)
    found = [np.stack([own[name] for name in "yv"], 1) for own in (curve.mean, curve.variance)]
    report.near("largest distance from the dense solve", np.abs(np.subtract(found, [mean, variance])).max(), 0, 1e-8)
    wiener = splines.IntegratedWiener((10 * 0.01) ** -0.5)
    process = splines.gaussian_process(data, wiener, **NAMES, noise=1, velocity_noise=0.1**-0.5)
    report.near(
        "from the Gaussian process, between and beyond the rows",
        distance(curve.at(between), process.at(between)),
        0,
        1e-8,
    )
    plain = ssm.spline(data, position="y", time="t", penalty=0.01).at(inside := np.linspace(0, 1, 57)).mean["y"]
    report.near(
        "without velocities, from SciPy", np.abs(plain - make_smoothing_spline(t, y, lam=0.1)(inside)).max(), 0, 1e-8
    )
    report.near("leave-one-out score", curve.score, 18.318657, 1e-6)
    report.plot("e2_process", ssm.spline(data, **NAMES, penalty=0.01, velocity_weight=0.1).plot())

    # The two sizes take turns, so that a busy spell slows both. The first turn compiles.
    tracks = long_track(100_000), long_track(1_000_000)
    short, long = np.median([[seconds(own) for own in tracks] for _ in range(8)][1:], axis=0)
    report.note("processor seconds for 100,000 and 1,000,000 rows", f"{short:.3f}, {long:.3f}")
    report.check("their ratio", long / short, 10, long / short <= 12, "at most 12")
