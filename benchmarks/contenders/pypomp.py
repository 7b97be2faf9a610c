"""pypomp: its functional filter, with the `vectorized` process and approximate binomials that it advises for speed."""

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
import pypomp.functional
from pypomp.models.measles import model_001
from pypomp.random import fast_binomial

from benchmarks import laws


def _timed(job, model):
    struct, values = model.to_struct(), jnp.array([[job[name] for name in model.canonical_param_names]])

    def run(seed):
        keys = jax.random.key(seed).reshape(1, 1)
        return pypomp.functional.pfilter(struct, values, job["particles"], keys)["logLik"][0, 0]

    return run


def _filter(job, names, parameters, rinit, rproc, log_density, **options):
    def dmeas(Y_, X_, theta_, covars, t):
        return log_density(job | theta_, jnp, (Y_["y"], Y_["constant"]), X_[names[-1]])

    rows = pd.DataFrame(laws.rows(job), columns=["y", "constant"], index=1.0 + pd.RangeIndex(len(job["y"])))
    theta = pypomp.PompParameters({name: job[name] for name in parameters})
    return _timed(job, pypomp.Pomp(rows, theta, names, 0.0, rinit, pypomp.vectorized(rproc), dmeas=dmeas, **options))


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


def london(job):
    """Its own version of the model."""
    people = float(jnp.interp(job["first_time"], jnp.array(job["years"]), jnp.array(job["people"])))
    job = job | dict(zip(["S_0", "E_0", "I_0", "R_0"], [*job["start"], people - sum(job["start"])], strict=True))
    model = pypomp.Pomp(
        pd.DataFrame({"cases": job["y"]}, index=job["times"], dtype=float),
        pypomp.PompParameters({name: float(job[name]) for name in model_001.param_names}),
        model_001.statenames,
        job["first_time"],
        model_001.rinit,
        model_001.rproc,
        dmeas=model_001.dmeas,
        covars=pd.DataFrame({"pop": job["people"], "birthrate": job["births"]}, index=job["years"]),
        nstep=job["substeps"],
        accumvars=model_001.accumvars,
    )
    run = _timed(job, model)
    run.note = "approximate binomial, Poisson and gamma draws"
    return run
