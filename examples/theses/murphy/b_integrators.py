"""The integrators on a noisy oscillator: the summed error of the sd over ten steps."""

import numpy as np

import ssmppl as ssm
from ssmppl import dist, filters
from ssmppl.integrators import Euler, Langevin

TENTHS = {"t": np.arange(11) / 10, "y": np.full(11, np.nan)}
# For x and v: with the covariances propagated exactly, and as published from simulation.
ERRORS = {
    "forward": (Euler(), (0.3033, 0.7519), (0.306, 0.757)),
    "semi-implicit": (Langevin(scheme="semi_implicit"), (0.1240, 0.0667), (0.124, 0.0732)),
    "midpoint": (Langevin(scheme="midpoint"), (0.1473, 0.3888), (0.147, 0.388)),
    "no Jacobian": (Langevin(scheme="no_jacobian"), (0.1525, 0.4096), (0.153, 0.404)),
    "no Z3": (Langevin(scheme="no_z3"), (0.0308, 0.1020), (0.0331, 0.100)),
    "full": (Langevin(), (0.0092, 0.0331), (0.0136, 0.041)),
}


@ssm.model
def oscillator(integrator):
    def drift(s):
        return {"x": s["v"], "v": -10 * s["x"]}

    ssm.initial(lambda: {"x": 1.0, "v": 0.0})
    ssm.transition(lambda s: ssm.sde("s", s, drift, {"v": 1.0}, integrator=integrator))
    ssm.observation(lambda s: ssm.observe("y", dist.Normal(s["x"], 1)))


def errors(integrator):
    variance = ssm.filter(oscillator(integrator), TENTHS, None, filters.Kalman(), time="t").variance
    t, wave = TENTHS["t"], np.sin(2 * 10**0.5 * TENTHS["t"]) / (4 * 10**0.5)
    return np.abs(np.sqrt([variance["x"], variance["v"]]) - np.sqrt([(t / 2 - wave) / 10, t / 2 + wave])).sum(1)


def run(report):
    report.near("the exact step, against the closed form", errors(None).max(), 0, 1e-10)
    for name, (integrator, exact, published) in ERRORS.items():
        for part, ours, wanted, printed in zip("xv", errors(integrator), exact, published, strict=True):
            report.near(f"{name}, {part} (published: {printed})", ours, wanted, 1e-3)
