"""Which sampler runs on which model, and with what settings."""

import time

import ssmppl as ssm
from examples.calibration import models
from examples.calibration.faults import FAULTS, Faulty
from ssmppl import filters, samplers

ROWS, RUNS, FAULT_RUNS, DRAWS = 12, 100, 400, 200
FILTERS = {
    "linear": filters.Kalman(),
    "volatility": filters.Bootstrap(32),
    "counts": filters.Bootstrap(32),
    "switching": filters.RaoBlackwell(16),
    "jumps": filters.RaoBlackwell(24),
}
CHAIN = {"warmup": 150, "thin": 4}
SAMPLERS = {
    "NUTS": lambda f: samplers.NUTS(f, warmup=150),
    "PMMH": lambda f: samplers.PMMH(f, **CHAIN),
    "PMALA": lambda f: samplers.PMALA(f, warmup=150, thin=3),
    "ParticleGibbs": lambda f: samplers.ParticleGibbs(None if not f.random else f, particles=8, steps=3, **CHAIN),
    "BirthDeath": lambda f: samplers.BirthDeath(f, steps=3, moves=1, **CHAIN),
    "Gibbs": lambda f: samplers.Gibbs(**CHAIN),
    "ReversibleJump": lambda f: samplers.ReversibleJump(f, warmup=20, thin=4),
    "SMC": lambda f: samplers.SMC(200, filter=f, moves=3),
    "WasteFree": lambda f: samplers.WasteFree(640, filter=f, moves=15),
    "AIS": lambda f: samplers.AIS(200, filter=f, moves=1, temperatures=8),
    "PMC": lambda f: samplers.PMC(512, filter=f),
    "IBIS": lambda f: samplers.IBIS(200, filter=f, moves=3),
    "SMC2": lambda f: samplers.SMC2(200, filter=f if f.random else filters.Bootstrap(32), moves=3),
    "ResampleMove": lambda f: samplers.ResampleMove(200, filter=f, moves=1),
}
ONLY = {"NUTS": ["linear"], "IBIS": ["linear"], "BirthDeath": ["jumps"]}
CELLS = [(model, name) for model in FILTERS for name in SAMPLERS if model in ONLY.get(name, FILTERS)]
CELLS += [("linear", fault) for fault in FAULTS]


def run(cell):
    """Whether the cell holds, and a line about it. All the cells together raise a false alarm one time in 20."""
    (model, name), began = cell, time.process_time()
    if name in FAULTS:
        # The bias from estimating twice grows with the filter's noise, so this one has few particles.
        method, runs = Faulty(filters.Bootstrap(3), warmup=150, thin=16, correlation=0.0, fault=name), FAULT_RUNS
    else:
        method, runs = SAMPLERS[name](FILTERS[model]), RUNS
    found = ssm.calibrate(getattr(models, model), ROWS, method, runs, 1, DRAWS, false_alarm=0.05 / len(CELLS))
    table = found.summary()
    worst = table["p_value"].idxmin()
    text = (
        f"least p {table['p_value'][worst]:.1e} ({worst}), {time.process_time() - began:.0f} s {table['fault'][worst]}"
    )
    return found.passed == (name in SAMPLERS or name == "no fault"), text
