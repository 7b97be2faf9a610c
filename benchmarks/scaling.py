"""What ten times the rows, particles or panel units cost. Run `python -m benchmarks.scaling`."""

import time

import jax
import numpy as np

import ssmppl as ssm
from benchmarks.contenders.ours import latent_level
from benchmarks.report import short, table
from ssmppl import dist, filters

LIMIT = 12
PARAMS = {"mu": -0.9, "persistence": 0.98, "variance": 0.03}


@ssm.model
def trend():
    ssm.initial(lambda: ssm.sample("x", dist.Normal(np.zeros(2), 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x @ np.array([[1.0, 0], [1, 0.5]]), 0.1)))
    ssm.observation(lambda x: ssm.observe("y", dist.Normal(x[0], 1)))


def workload(method, rows=500, units=None):
    """One run of the log-likelihood, and the bytes of working memory that it needs."""
    model, params = (trend, {}) if method == filters.Kalman() else (latent_level("volatility"), PARAMS)
    data = {"y": ssm.simulate(model, rows * (units or 1), params)["y"], "unit": np.arange(units or 1).repeat(rows)}
    compiled = ssm.compile(model, data, method, unit="unit" if units else None)
    ready = jax.jit(compiled.log_likelihood).lower(params, jax.random.key(0)).compile()
    return lambda seed: float(ready(params, jax.random.key(seed))), ready.memory_analysis().temp_size_in_bytes


def seconds(runs, repeats=9):
    """The median processor time of each. They take turns, so that both meet the same load."""
    times = np.empty((repeats, len(runs)))
    for seed, index in np.ndindex(times.shape):
        began = time.process_time()
        runs[index](seed)
        times[seed, index] = time.process_time() - began
    return np.median(times, axis=0)


CASES = {
    "Rows, bootstrap": (1000, lambda size: workload(filters.Bootstrap(1024), size)),
    "Rows, twisted": (1000, lambda size: workload(filters.Twisted(32, resample_every=32), size)),
    "Rows, Kalman": (10_000, lambda size: workload(filters.Kalman(), size)),
    "Particles, bootstrap": (1000, lambda size: workload(filters.Bootstrap(size))),
    "Particles, bootstrap, more": (10_000, lambda size: workload(filters.Bootstrap(size), 100)),
    "Panel units, bootstrap": (10, lambda size: workload(filters.Bootstrap(256), 200, size)),
}


def main():
    jax.config.update("jax_enable_x64", True)
    rows, ratios = [], []
    for name, (size, make) in CASES.items():
        runs, memory = zip(make(size), make(10 * size), strict=True)
        small, large = seconds(runs)
        ratios.append(large / small)
        kilobytes = " to ".join(short(amount / 1000) for amount in memory)
        rows.append([name, f"{size:,} to {10 * size:,}", short(1e3 * small), short(ratios[-1]), kilobytes])
    print(table(["Ten times the", "Sizes", "ms at first", "Times the time", "Working memory (kB)"], rows))
    return int(max(ratios) > LIMIT)


if __name__ == "__main__":
    raise SystemExit(main())
