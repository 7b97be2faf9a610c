"""The location of a t distribution with four peaks in its likelihood (figure 4.1 and table 4.1)."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import t

import ssmppl as ssm
from examples.theses.johansen.annealing import repeated, spread
from ssmppl import estimators
from ssmppl.models.multimodal import FREEDOM, student_t, student_t_conditionals

DATA, RUNS = {"y": np.array([-20.0, 1, 2, 3])}, 50
PUBLISHED = {
    (50, 15): "1.992 (0.014)",
    (20, 30): "1.958 (0.177)",
    (50, 30): "1.997 (0.008)",
    (100, 30): "1.997 (0.007)",
    (50, 60): "1.997 (0.005)",
}


def run(report):
    grid = np.linspace(-50, 50, 1_000_001)
    curve, found = t.logpdf(DATA["y"][:, None], FREEDOM, grid).sum(0), {}
    for (particles, power), published in PUBLISHED.items():
        method = estimators.Annealed(
            particles=particles,
            power=power,
            conditionals=student_t_conditionals,
            steps=1,
            estimate="mean",
            polish=False,
        )
        found[particles, power] = np.array([run.params["location"] for run in repeated(student_t, DATA, method, RUNS)])
        report.note(
            f"{particles} particles, {power} levels: mean (sd) of {RUNS} runs",
            spread(found[particles, power]),
            published,
        )
    exact = np.average(grid, weights=np.exp(30 * (curve - curve.max())))
    report.near("50 particles, 30 levels: median", np.median(found[50, 30]), exact, 0.005)
    close = np.sum(np.abs(found[50, 30] - exact) < 0.05)
    report.check("    runs within 0.05", close, "", close >= 48, "at least 48")
    with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):  # of the neighbouring peaks
        usual = ssm.maximize(student_t, DATA, estimators.Annealed())
    report.near("estimators.Annealed() as it comes", usual.params["location"], grid[curve.argmax()], 1e-3)
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    for axis, limits in zip(axes, [(-25, 10), (0.5, 3.5)], strict=True):
        shown = (grid > limits[0]) & (grid < limits[1])
        axis.plot(grid[shown], curve[shown])
        axis.plot(found[50, 30], np.interp(found[50, 30], grid, curve), "|", markersize=14, label="50 estimates")
        axis.set(xlabel="location", ylabel="log-likelihood")
    axes[0].legend()
    report.plot("student_t", figure)
