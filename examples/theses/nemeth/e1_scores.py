"""The accuracy of the score and of the information, against the Kalman filter's."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from ssmppl import filters, scores
from ssmppl.models.autoregression import noisy_autoregression

TRUTH = {"phi": 0.8, "sigma2": 0.25, "tau2": 1.0}
LABELS = ("phi", "sigma", "tau")
TO_SD = np.array([1.0, 2 * 0.5, 2 * 1.0])
"""The thesis differentiates in the standard deviations, and the model holds their squares."""
LENGTHS = (250, 500, 1000)
METHODS = {
    "path": (500, scores.Path(), 50),
    "kernel 0.95": (500, scores.Kernel(0.95), 50),
    "kernel 0.7": (500, scores.Kernel(0.7), 50),
    "fixed lag 7": (500, scores.FixedLag(7), 50),
    "PaRIS": (500, scores.PaRIS(), 25),
    "marginal, N=100": (100, scores.Marginal(), 25),
}


def vector(score):
    return TO_SD * np.array([score[name] for name in TRUTH])


def diagonal(information):
    return np.array([information[name][name] for name in TRUTH])


def sampled(y, particles, estimator, runs):
    """Shaped (length, run, parameter)."""
    method = filters.Adapted(particles, resample_below=1.0)
    lengths = LENGTHS if estimator in (scores.Path(), scores.Kernel()) else LENGTHS[-1:]
    compiled = [ssm.compile(noisy_autoregression, {"y": y[:rows]}, method, score=estimator) for rows in lengths]
    return np.array([[vector(one.score(TRUTH, seed)) for seed in range(runs)] for one in compiled])


def run(report):
    y = ssm.simulate(noisy_autoregression, 1000, TRUTH, seed=0)["y"]
    with jax.enable_x64(True):
        kalman = ssm.compile(noisy_autoregression, {"y": y})
        exact, curvature = vector(kalman.score(TRUTH)), diagonal(kalman.information(TRUTH))
        found = {label: sampled(y, *settings) for label, settings in METHODS.items()}
        many = ssm.compile(
            noisy_autoregression, {"y": y}, filters.Adapted(5000, resample_below=1.0), score=scores.Kernel()
        )
        information = np.mean([diagonal(many.information(TRUTH, seed)) for seed in range(4)], 0)

    scale, spread = TO_SD * np.sqrt(curvature), {label: runs.std(1, ddof=1) for label, runs in found.items()}
    for label, runs in found.items():
        report.note(f"{label}: sd at T=1000", " ".join(f"{sd:.2f}" for sd in spread[label][-1]))
        misses = np.abs(runs[-1].mean(0) - exact) / (4 * spread[label][-1] / np.sqrt(runs.shape[1]) + 0.05 * scale)
        if label in ("kernel 0.7", "fixed lag 7"):
            report.note(f"{label}: largest bias, in sd of the score", np.max(np.abs(runs[-1].mean(0) - exact) / scale))
        else:
            report.check(f"{label}: miss over 4 errors + 0.05 sqrt(I)", misses.max(), 0, misses.max() < 1, "below 1")
    for name, ratio in zip(LABELS, spread["path"][-1] / spread["kernel 0.95"][-1], strict=True):
        report.check(f"sd of path over sd of kernel, {name}", ratio, "", ratio > 2.5, "above 2.5")
    kernel, path = (np.mean(spread[label][-1] / spread[label][0]) for label in ("kernel 0.95", "path"))
    report.check("kernel: sd at T=1000 over sd at T=250", kernel, 2, kernel < 2.4, "below 2.4")
    report.check("path: sd at T=1000 over sd at T=250", path, "up to 4", path > kernel, "above the kernel's")
    for name, ours, expected in zip(TRUTH, information, curvature, strict=True):
        report.near(f"kernel information in {name}, N=5000", ours, expected, 0.25 * expected)

    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for k, axis in enumerate(axes):
        for label, sd in spread.items():
            rows = np.array(LENGTHS[-len(sd) :])
            axis.plot(rows, sd[:, k] / np.sqrt(rows), "o-", label=label)
        axis.set(title=f"score in {LABELS[k]}", xlabel="rows", ylabel="sd / sqrt(rows)", ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", fontsize="small")
    report.plot("e1_scores", figure)
