"""A filter by hand in NumPy, whose binomial sampler is exact compiled code."""

import numpy as np

from benchmarks import laws


def epidemic(job):
    count, rows = job["particles"], laws.rows(job)

    @np.errstate(divide="ignore")
    def run(seed):
        rng, stages, total = np.random.default_rng(seed), [np.full(count, n) for n in job["start"]], 0.0
        for row in rows:
            week = 0
            for _ in range(job["substeps"]):
                stages, recovered = laws.epidemic_step(job, np, stages, lambda _, n, p: rng.binomial(n, p))
                week += recovered
            log_weights = laws.cases_log_density(job, np, row, week)
            sums = np.cumsum(np.exp(log_weights - log_weights.max()))
            ancestors = np.searchsorted(sums, (np.arange(count) + rng.random()) * (sums[-1] / count))
            stages, total = [stage[ancestors] for stage in stages], total + log_weights.max() + np.log(sums[-1] / count)
        return total

    return run
