"""A gambler who must win 10 before he is 1 in debt (section 5.4), by splitting at each whole number."""

import numpy as np

import ssmppl as ssm
from ssmppl import rare
from ssmppl.models.extremes import gambler

RUNS, GOAL = 100, 10
PUBLISHED = {
    (0.1, 1e-10): {100: "2.71 (2.76)", 500: "2.36 (0.98)", 2000: "2.55 (0.58)", 5000: "2.53 (0.38)"},
    (0.2, 1e-7): {100: "6.86 (5.10)", 500: "6.82 (1.86)", 2000: "7.29 (0.92)", 5000: "7.17 (0.50)"},
}


def in_debt(values):
    return values["x"] < 0


def run(report):
    for (up, unit), published in PUBLISHED.items():
        odds = (1 - up) / up
        reach = (1 - odds) / (1 - odds ** np.arange(1, GOAL + 2))
        exact, probabilities = reach[-1] / unit, reach[1:] / reach[:-1]
        methods = [rare.Splitting(size, levels=range(1, GOAL)) for size in published] + [rare.AdaptiveSplitting(2000)]
        for method in methods:
            result = ssm.rare_event(gambler, "x", GOAL, params={"up": up}, method=method, until=in_debt, runs=RUNS)
            found, fixed = np.exp(result.log_estimates) / unit, isinstance(method, rare.Splitting)
            name = f"up {up}, {type(method).__name__}({method.particles}): mean (sd) / {unit:g}"
            report.note(name, f"{found.mean():.2f} ({found.std(ddof=1):.2f})", published[method.particles] * fixed)
            sd = exact * np.sqrt(np.prod(1 + (1 - probabilities) / (method.particles * probabilities)) - 1)
            report.near("    mean", found.mean(), exact, 3 * sd / np.sqrt(RUNS))
            if method.particles == 2000:
                report.near("    sd", found.std(ddof=1), sd, sd / 4)
