"""Recursive maximum likelihood and online EM against particle learning, over 40,000 rows."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from ssmppl import filters, online, scores
from ssmppl.models.autoregression import noisy_autoregression
from ssmppl.models.leverage import scaled_volatility

ROWS, FILTER = 40_000, filters.Bootstrap(500)
MODEL, START = noisy_autoregression(stationary=False), {"phi": 0.6, "sigma2": 1.0, "tau2": 0.49}
RECURSIVE, NAMES = online.RecursiveML(FILTER, score=scores.Kernel()), ("phi", "sigma", "tau")


def errors(phi, method, sets):
    """Shaped (data set, parameter, row). Every method sees the same data sets."""
    truth, found = {"phi": phi, "sigma2": 1 - phi**2, "tau2": 1.0}, []
    for seed in range(sets):
        y = ssm.simulate(noisy_autoregression, ROWS, truth, seed=seed)["y"]
        # Only the stationary form keeps a recursive estimate of phi inside (-1, 1).
        model, start = (noisy_autoregression, START) if method.starts_at_a_point else (MODEL, None)
        mean = ssm.learn(model, {"y": y}, method, start, seed=seed).mean
        found.append([mean[name] - value for name, value in zip(NAMES, (phi, np.sqrt(1 - phi**2), 1), strict=True)])
    return np.array(found)


def root_mean_square(values, axis=None):
    return np.sqrt(np.mean(values**2, axis))


def short_series(report):
    data = {"y": ssm.simulate(MODEL, 100, {"phi": 0.9, "sigma2": 0.19, "tau2": 1.0}, seed=0)["y"]}
    learned = ssm.learn(MODEL, data, online.ParticleLearning(FILTER.with_particles(10_000)))
    exact = ssm.fit(MODEL, data, chains=2, draws=2000, progress=False).draws
    for name, value in learned.params.items():
        report.near(f"particle learning at T=100: mean of {name}", value, exact[name].mean(), 0.3 * exact[name].std())


def run(report):
    short_series(report)
    # In so many rows a few always lie far enough out to be remarked on.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data at row")
        found = {
            ("recursive", 0.9): errors(0.9, RECURSIVE, 10),
            ("online EM", 0.9): errors(0.9, online.OnlineEM(FILTER, score=scores.Kernel()), 3),
            ("recursive", 0.99): errors(0.99, RECURSIVE, 10),
            ("particle learning", 0.99): errors(0.99, online.ParticleLearning(FILTER), 2),
        }
        truth = {"phi": 0.9, "sigma": 0.25, "beta": 0.65}
        y = ssm.simulate(scaled_volatility, ROWS, truth, seed=0)["y"]
        volatile = ssm.learn(scaled_volatility, {"y": y}, RECURSIVE, {"phi": 0.6, "sigma": 0.5, "beta": 1.0}).params
    for label in ("recursive", "online EM"):
        worst = np.abs(found[label, 0.9][..., -1]).max()
        report.check(f"phi=0.9, {label}: largest final error", worst, "", worst < 0.05, "below 0.05")
    ours, other = (root_mean_square(found[label, 0.99][:2, :, -1]) for label in ("recursive", "particle learning"))
    report.note(
        "phi=0.99, recursive: final RMS error over 10 sets", root_mean_square(found["recursive", 0.99][..., -1])
    )
    report.check(
        "phi=0.99: RMS error, recursive and particle learning",
        f"{ours:.4f}, {other:.4f}",
        "",
        ours < other,
        "recursive lower",
    )
    for name, value in truth.items():
        report.near(f"volatility, recursive: {name}", volatile[name], value, 0.05)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
    for k, axis in enumerate(axes):
        for (label, phi), values in found.items():
            axis.loglog(np.arange(1, ROWS + 1), root_mean_square(values[:, k], 0), label=f"{label}, phi={phi}")
        axis.set(title=NAMES[k], xlabel="rows", ylabel="RMS error", xlim=(30, ROWS))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
    report.plot("e3_online", figure)
