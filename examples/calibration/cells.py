"""Which sampler runs on which model, and with what settings."""

import time
import traceback

import jax
import numpy as np

import ssmppl as ssm
from examples.calibration import models
from examples.calibration.faults import FAULTS, Faulty
from ssmppl import filters, samplers

ROWS, RUNS, DRAWS = 8, 100, 200
FILTERS = {
    "jumps": filters.RaoBlackwell(16),
    "linear": filters.Kalman(),
    "volatility": filters.Bootstrap(16),
    "counts": filters.Bootstrap(16),
    "switching": filters.RaoBlackwell(12),
}
CHAIN = {"warmup": 150, "thin": 4}
SAMPLERS = {
    "NUTS": lambda f: samplers.NUTS(f, warmup=150),
    "PMMH": lambda f: samplers.PMMH(f, **CHAIN),
    "PMALA": lambda f: samplers.PMALA(f, warmup=150, thin=3),
    "ParticleGibbs": lambda f: samplers.ParticleGibbs(None if not f.random else f, particles=8, steps=3, **CHAIN),
    "BirthDeath": lambda f: samplers.BirthDeath(f, steps=3, moves=1, **CHAIN),
    "Gibbs": lambda f: samplers.Gibbs(**CHAIN),
    "ReversibleJump": lambda f: samplers.ReversibleJump(f, warmup=20, thin=6),
    "SMC": lambda f: samplers.SMC(128, filter=f, steps=3),
    "WasteFree": lambda f: samplers.WasteFree(384, filter=f, steps=7),
    "AIS": lambda f: samplers.AIS(128, filter=f, steps=1, temperatures=6),
    "PMC": lambda f: samplers.PMC(384, filter=f),
    "IBIS": lambda f: samplers.IBIS(128, filter=f, steps=3),
    "SMC2": lambda f: samplers.SMC2(128, filter=f if f.random else filters.Bootstrap(16), steps=3),
    "ResampleMove": lambda f: samplers.ResampleMove(128, filter=f, steps=1),
    "TDSMC": lambda f: samplers.TDSMC(128, filter=f, steps=2),
}
ONLY = {"NUTS": ["linear"], "IBIS": ["linear"], "BirthDeath": ["jumps"], "TDSMC": []}
CELLS = [(model, name) for model in FILTERS for name in SAMPLERS if model in ONLY.get(name, FILTERS)]
CELLS += [("changes", name) for name in ("ReversibleJump", "SMC", "TDSMC")]
CELLS += [(model, "default") for model in ("volatility", "binary", "squared", "counts")]
CELLS += [("linear", fault) for fault in FAULTS]


def run(cell):
    """Whether the cell holds, and a line about it. All the cells together raise a false alarm one time in 20."""
    (model, name), began, draws = cell, time.process_time(), DRAWS
    if name in FAULTS:
        # Estimating twice is biased only where the filter is noisy, and there a right chain sticks. So these have two
        # particles, few rows and long chains.
        method, rows, runs = Faulty(filters.Bootstrap(2), warmup=500, thin=100, correlation=0.0, fault=name), 4, 200
    elif name == "default":
        method, rows, runs, draws = None, 2 * ROWS, RUNS, 5 * DRAWS
    else:
        method, rows, runs = SAMPLERS[name](FILTERS.get(model)), ROWS, RUNS
    try:
        found = ssm.calibrate(getattr(models, model), rows, method, runs, 1, draws, false_alarm=0.05 / len(CELLS))
    except Exception:
        return False, traceback.format_exc()
    jax.clear_caches()
    table = found.summary()
    worst = table["p_value"].idxmin()
    text = f"{time.process_time() - began:4.0f} s  median ESS {np.median(found.effective_sizes):4.0f}  "
    text += f"least p {table['p_value'][worst]:.1e} ({worst}) {table['fault'][worst]}"
    return found.passed == (name not in FAULTS or name == "no fault"), text
