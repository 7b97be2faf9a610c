"""pypomp: its functional filter, with the `vectorized` process and approximate binomials that it advises for speed."""

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
import pypomp.functional
from pypomp.random import fast_binomial

from benchmarks import laws


def _filter(job, names, parameters, rinit, rproc, log_density, **options):
    def dmeas(Y_, X_, theta_, covars, t):
        return log_density(job | theta_, jnp, (Y_["y"], Y_["constant"]), X_[names[-1]])

    rows = pd.DataFrame(laws.rows(job), columns=["y", "constant"], index=1.0 + pd.RangeIndex(len(job["y"])))
    theta = pypomp.PompParameters({name: job[name] for name in parameters})
    model = pypomp.Pomp(rows, theta, names, 0.0, rinit, pypomp.vectorized(rproc), dmeas=dmeas, **options)
    struct, values = model.to_struct(), jnp.array([[job[name] for name in model.canonical_param_names]])

    def run(seed):
        keys = jax.random.key(seed).reshape(1, 1)
        return pypomp.functional.pfilter(struct, values, job["particles"], keys)["logLik"][0, 0]

    return run


def bootstrap(job):
    def rinit(theta_, key, covars, t0):
        return {"x": theta_["mu"] + laws.stationary_sd(job) * jax.random.normal(key)}

    def rproc(X_, theta_, key, covars, t, dt):
        return {"x": laws.next_level(job | theta_, X_["x"], jax.random.normal(key, jnp.shape(X_["x"])))}

    return _filter(job, ["x"], ["mu"], rinit, rproc, laws.level_log_density, nstep=1)


def epidemic(job):
    names = [f"stage{i}" for i in range(len(job["start"]))]

    def rinit(theta_, key, covars, t0):
        return dict(zip(names, map(float, job["start"]), strict=True)) | {"H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        keys, stages = jax.random.split(key, len(names)), [X_[name] for name in names]
        stages, recovered = laws.epidemic_step(job | theta_, jnp, stages, lambda i, n, p: fast_binomial(keys[i], n, p))
        return dict(zip(names, stages, strict=True)) | {"H": X_["H"] + recovered}

    options = {"nstep": job["substeps"], "accumvars": ["H"]}
    run = _filter(job, [*names, "H"], ["beta", "rho"], rinit, rproc, laws.cases_log_density, **options)
    run.note = "approximate binomials"
    return run
