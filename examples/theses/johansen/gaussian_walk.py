"""The tail of a Gaussian walk of 15 states (tables 5.1 and 5.2), by the SMC sampler and by its rivals."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import ssmppl as ssm
from ssmppl import rare, smc
from ssmppl.models.extremes import gaussian_walk

STATES = 15
SD = np.sqrt(STATES)
# Threshold, sharpness, stages, and the published mean (variance) of the sampler and of 20,000 interacting particles.
TABLE = [
    (5, 2, 333, "-2.30 (0.016)", "-2.174 (0.003)"),
    (10, 4, 667, "-5.30 (0.028)", "-5.320 (0.003)"),
    (15, 6, 1000, "-9.81 (0.026)", "-9.887 (0.003)"),
    (20, 10, 2000, "-15.94 (0.113)", "-15.92 (0.004)"),
    (25, 12.5, 2500, "-23.83 (0.059)", "-23.40 (0.143)"),
    (30, 14, 3500, "-33.08 (0.106)", "5 runs fail"),
    (9 * SD, 12, 3600, "-43.61 (0.133)", None),
    (10 * SD, 11.5, 4000, "-53.20 (0.142)", None),
]
SAMPLED = (5, 15, 10 * SD)
"""A grid move takes 74 paths a particle, so the sampler runs at these thresholds only."""


def ramp(normals, j):
    """Adding 0.025 j to every increment adds 0.025 j p to state p."""
    return normals + 0.025 * j


def spread(logs):
    return (
        f"{logs.mean():.2f} ({logs.var(ddof=1):.3f})"
        if np.isfinite(logs).all()
        else f"{np.isinf(logs).sum()} runs fail"
    )


def run(report):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    grid, errors = smc.NearOptimal(smc.Grid(ramp, 12)), {"sampler, 100": {}, "interacting, 20,000": {}}
    for threshold, sharpness, stages, published, rival in TABLE:
        exact = norm.logsf(threshold / SD)
        report.note(f"v = {threshold:.3g}: mean (variance) of 10 log probabilities", "", exact)
        if rival:
            with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):
                method = rare.Interacting(20_000, tilt=threshold / STATES)
                logs = ssm.rare_event(gaussian_walk, "x", threshold, STATES, method=method).log_estimates
            report.note("    20,000 interacting particles", spread(logs), rival)
            errors["interacting, 20,000"][threshold] = logs - exact
        if threshold in SAMPLED:
            method = rare.Sampler(100, sharpness=sharpness, stages=stages, move=grid, steps=1)
            result = ssm.rare_event(gaussian_walk, "x", threshold, STATES, method=method)
            logs = result.log_path_sampling
            report.note("    sampler, product of mean weights", spread(result.log_estimates))
            report.note("    sampler, path sampling", spread(logs), published)
            report.near("        its mean", logs.mean(), exact, 0.4)
            report.check("        its variance", logs.var(ddof=1), "", logs.var(ddof=1) <= 0.3, "at most 0.3")
            errors["sampler, 100"][threshold] = logs - exact
    for (label, found), marker in zip(errors.items(), "ox", strict=True):
        left.plot(np.repeat(list(found), 10), np.concatenate(list(found.values())), marker, alpha=0.6, label=label)
    for method in (rare.Sampler(), rare.CrossEntropy()):
        found = ssm.rare_event(gaussian_walk, "x", 10 * SD, STATES, method=method)
        report.near(f"v = 38.7: rare.{type(method).__name__}() as it comes", found.log_probability, norm.logsf(10), 0.4)

    edges = np.arange(0, 39.5, 0.5)
    density, truth = result.density(edges).density, -np.diff(norm.sf(edges / SD)) / 0.5
    report.near("density over 23 decades: median |log error|", np.median(np.abs(np.log(density / truth))), 0, 0.4)
    left.axhline(0, color="black", linewidth=0.7)
    left.set(xlabel="threshold", ylabel="error of the log probability in each run")
    right.semilogy(density.index, truth, "k", label="exact")
    right.semilogy(density.index, density, ".", label="from the runs at the last threshold")
    right.set(xlabel="last state", ylabel="density")
    left.legend()
    right.legend()
    report.plot("gaussian_walk", figure)
