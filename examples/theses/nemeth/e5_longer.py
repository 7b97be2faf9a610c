"""On longer series the gradient that steers particle MALA is noisier, and more so by the path estimate.

The thesis compares the two by chains of 100,000 iterations, whose gaps are too small for a short run to show.
This measures their cause: the score's noise, in units of its own spread over data sets.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import ssmppl as ssm
from examples.theses.nemeth.e4_linear import TRUTH
from ssmppl import filters, scores
from ssmppl.models.autoregression import loaded_autoregression

PUBLISHED = {1000: ("46.6-59.0", "47.1-64.8"), 2000: ("79.1-384.5", "92.8-397.5"), 5000: ("384-1067", "405-1197")}
RUNS = 16


def run(report):
    y, spread = ssm.simulate(loaded_autoregression, 5000, TRUTH, seed=0)["y"], {"kernel": [], "path": []}
    with jax.enable_x64(True):
        information = ssm.compile(loaded_autoregression, {"y": y}).information(TRUTH)
        for rows, published in PUBLISHED.items():
            scale = np.sqrt([information[name][name] * rows / len(y) for name in TRUTH])
            for label, estimator, mixing in zip(spread, (scores.Kernel(), scores.Path()), published, strict=True):
                compiled = ssm.compile(loaded_autoregression, {"y": y[:rows]}, filters.Bootstrap(500), score=estimator)
                runs = np.array(
                    [[score[n] for n in TRUTH] for score in (compiled.score(TRUTH, k) for k in range(RUNS))]
                )
                spread[label].append(np.sqrt(np.mean(runs.var(0, ddof=1) / scale**2)))
                report.note(f"T={rows}, {label}: noise; published inefficiency", spread[label][-1], mixing)
            ratio = spread["path"][-1] / spread["kernel"][-1]
            report.check(f"T={rows}: noise of path over kernel", ratio, "", ratio > 1, "above 1")
    figure, axis = plt.subplots(figsize=(4.5, 3), layout="constrained")
    for label, values in spread.items():
        axis.plot(list(PUBLISHED), values, "o-", label=label)
    axis.set(xlabel="rows", ylabel="sd of the score / sqrt(information)", ylim=(0, None))
    axis.legend()
    report.plot("e5_longer", figure)
