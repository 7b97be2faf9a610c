"""The bootstrap filter on the nonlinear growth benchmark."""

import warnings

import numpy as np

import ssmppl as ssm
from ssmppl import filters
from ssmppl.models.growth import nonlinear_growth


def run(report):
    errors, thin = [], 0
    for seed in range(50):
        data = ssm.simulate(nonlinear_growth, 100, seed=seed, time=np.arange(1, 101))
        with warnings.catch_warnings(action="ignore", category=ssm.InferenceWarning):  # counted below
            result = ssm.filter(nonlinear_growth, data, {}, filters.Bootstrap(1000), seed=seed + 50)
        errors.append(np.sqrt(np.mean((result.mean["x"] - data["x"]) ** 2)))
        thin += bool(result.warnings)
    error = np.mean(errors)
    report.check(
        "mean RMSE over 50 series, with 1,000 particles", error, "none", 4.1 <= error <= 5.0, "from 4.1 to 5.0"
    )
    report.note("series with a row that very few particles fit", thin)
    figure = result.plot("x")
    figure.axes[0].plot(result.index, data["x"], ".", color="0.15", markersize=4)
    report.plot("e3_benchmark", figure)
