"""Fixed lags, and backward sampling of the jumps against the filter's own."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from examples.theses.murphy.trend import TRUTH, simulated
from ssmppl import smoothers
from ssmppl.filters import RaoBlackwell
from ssmppl.models.jump_trend import jump_trend

SETS = 30


def run(report):
    warnings.simplefilter("ignore", ssm.InferenceWarning)  # The thesis's 50 to 100 particles are few at a large jump.
    sets, errors = [simulated(300, seed) for seed in range(SETS)], {}
    for lag in (0, 5, 10):
        results = [ssm.smooth(jump_trend, d, TRUTH, smoothers.FixedLag(RaoBlackwell(100), lag=lag)) for d in sets]
        errors[lag] = np.mean([(r.mean["trend"] - d["trend"]) ** 2 for r, d in zip(results, sets, strict=True)])
        report.note(f"mean squared error of the trend at lag {lag}", errors[lag])
    report.check("lag 5 over lag 0", errors[5] / errors[0], "", errors[5] < errors[0], "below 1")
    report.near("lag 10 over lag 5", errors[10] / errors[5], 1, 0.15)

    data, distinct = simulated(400), {}
    figure, axes = plt.subplots(2, sharex=True, figsize=(8, 4), layout="constrained")
    for axis, kind in zip(axes, (smoothers.Ancestry, smoothers.Backward), strict=True):
        result = ssm.smooth(jump_trend, data, TRUTH, kind(RaoBlackwell(50)), paths=400)
        times = result.paths["trend_jumps.times"][:, 1:101]
        distinct[kind] = len(np.unique(times[times < np.arange(1, 101)[:, None]]))
        report.note(f"{kind.__name__}: different jump times in the first 100 rows", distinct[kind])
        report.note(f"{kind.__name__}: mean squared error", np.mean((result.mean["trend"] - data["trend"]) ** 2))
        axis.vlines(result.index, 0, result.mean["trend_jumps.any"])
        axis.plot(np.where(data["trend_jumps.any"] == 1, 1.05, np.nan), "rv", markersize=3)
        axis.set(ylabel=f"{kind.__name__}:\nprobability of a jump")
    ratio = distinct[smoothers.Backward] / distinct[smoothers.Ancestry]
    report.check("different early jump times, backward over ancestry", ratio, "", ratio >= 3, "at least 3")
    report.plot("a2_smoothing", figure)
