"""Counting the packings of items of sizes 1 to 20 that fit a knapsack (section 5.3.4)."""

import numpy as np

import ssmppl as ssm
from ssmppl import rare, smc
from ssmppl.models.extremes import knapsack

RUNS = 50
PUBLISHED = {2: "-12.889 (0.047)", 10: "-10.214 (0.036)", 75: "-2.041 (0.005)"}


def exact_count(capacity):
    ways = np.eye(capacity + 1, dtype=int)[0]
    for size in range(1, min(20, capacity) + 1):
        ways[size:] += ways[:-size].copy()
    return ways.sum()


def lightness(values):
    return -values["load"]


def estimate(capacity, method):
    result = ssm.rare_event(knapsack, lightness, -capacity - 0.5, method=method, runs=RUNS)
    return (
        result,
        result.log_estimates.var(ddof=1),
        f"{result.log_estimates.mean():.3f} ({result.log_estimates.var(ddof=1):.3f})",
    )


def run(report):
    def sampler(stages=800, **moves):
        return rare.Sampler(100, sharpness=1, stages=stages, steps=1, **moves)

    blocks = smc.Metropolis(rare.Refresh(nudges=0))
    gibbs, variances = sampler(move=smc.NearOptimal(rare.Reflect(in_order=False)), kernel=blocks), {}
    for capacity, published in PUBLISHED.items():
        result, variances[capacity], spread = estimate(capacity, gibbs)
        report.note(f"capacity {capacity}: mean (variance) of {RUNS} logs", spread, published)
        report.near(
            "    packings", 2**20 * result.probability, exact_count(capacity), 3 * 2**20 * result.standard_error
        )
        report.check("    variance", variances[capacity], "", variances[capacity] <= 0.1, "at most 0.1")
    result, _, spread = estimate(2, sampler(1600, move=smc.NearOptimal(rare.Reflect()), kernel=None))
    report.note("capacity 2, Gibbs moves alone, in order, 1600 stages", spread, "-12.846 (0.023)")
    report.near("    packings", 2**20 * result.probability, 3, 3 * 2**20 * result.standard_error)
    _, variance, spread = estimate(2, sampler(kernel=blocks))
    report.note("capacity 2, block Metropolis alone", spread, "-13.361 (0.663)")
    report.check("    variance with Gibbs moves", variances[2], variance, variances[2] < variance, "below that without")
