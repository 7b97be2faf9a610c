"""Particle MALA and PMMH on a linear Gaussian model, beside a sampler with the exact likelihood."""

import ssmppl as ssm
from examples.theses.nemeth import chains
from ssmppl import filters
from ssmppl.models.autoregression import loaded_autoregression

TRUTH = {"alpha": 0.2, "beta": 1.0, "tau2": 1.0, "mu": 0.1, "phi": 0.9, "sigma2": 0.15**2}
PUBLISHED = {"PMMH": ("0.13", "52.3 to 116.8"), "pMALA": ("0.24", "29.7 to 58.9")}


def run(report):
    data, names = ssm.simulate(loaded_autoregression, 500, TRUTH, seed=0), list(TRUTH)
    exact = ssm.fit(loaded_autoregression, data, chains=2, draws=1500, start=TRUTH, progress=False)
    # The state's noise is small beside the observation's, so adapting the filter would gain almost nothing.
    fits = chains.both(loaded_autoregression, data, filters.Bootstrap(200), 20_000, 2000, TRUTH)
    mixing = chains.efficiency(report, fits, names, PUBLISHED)
    for label, (posterior, _) in fits.items():
        chains.agree(report, f"{label} against Kalman", posterior, exact, names)
    ratio = mixing["PMMH"].mean() / mixing["pMALA"].mean()
    report.check("mean inefficiency, PMMH over pMALA", ratio, "about 1.9", ratio > 1, "above 1")
    report.plot("e4_linear", chains.densities({"Kalman": exact} | {k: fit[0] for k, fit in fits.items()}, names))
