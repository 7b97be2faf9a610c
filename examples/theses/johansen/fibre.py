"""Polarisation mode dispersion in 16 segments of fibre (figure 5.3): the density of the delay, far into its tail."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from ssmppl import rare, smc
from ssmppl.models.extremes import fibre

SEGMENTS, WIDTH = 16, 0.1
EDGES = np.arange(0, 8.01, WIDTH)
TAILS = {3: 0.0840, 4: 0.0093, 5: 4.8e-4}
"""P(delay > v) from 400,000 plain draws by an independent program. The thesis has only a figure."""


def run(report):
    # The thesis's settings: its kernel redraws a range of segments.
    method = rare.Sampler(100, sharpness=250, stages=8000, kernel=smc.Metropolis(rare.Refresh(nudges=0)), steps=1)
    densities = {
        "sampler, 100": ssm.rare_event(fibre, "delay", 7.5, SEGMENTS, method=method, runs=24).density(EDGES).density
    }
    usual = ssm.rare_event(fibre, "delay", 7.5, SEGMENTS)
    densities["sampler as it comes"] = usual.density(EDGES).density
    for name, density in densities.items():
        report.near(f"{name}: mean square delay", WIDTH * np.nansum(density * density.index**2), 4, 0.4)
        for threshold, probability in TAILS.items():
            report.near(
                f"    P(delay > {threshold})",
                WIDTH * density[density.index > threshold].sum(),
                probability,
                probability / 4,
            )
    report.note("P(delay > 7.5)", f"{usual.probability:.2g} ± {usual.relative_error:.0%}")
    report.check("longest delay", usual.samples["score"].max(), 8, usual.samples["score"].max() <= 8, "at most 8")
    with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):
        for tilt in (1, 3):
            found = ssm.rare_event(fibre, "delay", 5, SEGMENTS, method=rare.Interacting(20_000, tilt))
            densities[f"interacting, 20,000, tilt {tilt}"] = found.density(EDGES).density
            report.near(f"interacting particles, tilt {tilt}: P(delay > 5)", found.probability, TAILS[5], TAILS[5] / 4)
    figure, axis = plt.subplots(figsize=(7, 4.5))
    for (name, density), marker in zip(densities.items(), "o.x+", strict=True):
        axis.semilogy(density[density > 0], marker, fillstyle="none", label=name)
    axis.set(xlabel="differential group delay", ylabel="density")
    axis.legend()
    report.plot("fibre", figure)
