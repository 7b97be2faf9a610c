"""Every sampler of jumps against enumeration, with no drift and with a drift matrix."""

import jax
import numpy as np

import ssmppl as ssm
from examples.theses.murphy import enumeration
from ssmppl import smoothers
from ssmppl.filters import RaoBlackwell

METHODS = {
    "backward sampling": smoothers.Backward(RaoBlackwell(20_000)),
    "PIMH": smoothers.PIMH(RaoBlackwell(50), iterations=20_000),
    "particle Gibbs, 5 particles": smoothers.ParticleGibbs(particles=5, iterations=80_000),
    "reversible jump": smoothers.BirthDeath(iterations=20_000),
}


def run(report):
    walk = enumeration.walk(), enumeration.WALK_DATA, enumeration.WALK_PARAMS, enumeration.walk_exact()
    trend = enumeration.trend(False), enumeration.TREND_DATA, {}, enumeration.trend_exact(False)
    report.near("log p(y) by enumeration", walk[3][0], -12.9656, 1e-4)
    for label, (model, data, params, exact) in {"no drift": walk, "drift": trend}.items():
        with jax.enable_x64(True):
            compiled = ssm.compile(model, data, RaoBlackwell(256), time="t")
            ratios = np.exp(np.array([compiled.log_likelihood(params, key) for key in range(1000)]) - exact[0])
        report.near(f"{label}: likelihood estimate over the exact", ratios.mean(), 1, 4 * ratios.std() / 1000**0.5)
        for name, method in METHODS.items():
            probabilities = ssm.smooth(model, data, params, method, time="t", paths=0).mean["jumps.any"]
            report.near(f"{label}, {name}: worst probability", np.abs(probabilities - exact[1]).max(), 0, 0.02)
