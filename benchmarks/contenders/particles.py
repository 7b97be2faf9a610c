"""particles: a `StateSpaceModel` under `Bootstrap`, with no summaries collected."""

import numpy as np
import particles
from particles import distributions, smc_samplers, state_space_models

from benchmarks import laws


def bootstrap(job):
    class Level(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(job["mu"], laws.stationary_sd(job))

        def PX(self, t, xp):
            return distributions.Normal(laws.next_level(job, xp, 0), job["sigma"])

        def PY(self, t, xp, x):
            if job["model"] == "volatility":
                return distributions.Normal(0, np.exp(x / 2))
            return distributions.Poisson(np.exp(x))

    model = state_space_models.Bootstrap(ssm=Level(), data=job["y"])

    def run(seed):
        np.random.seed(seed)
        smc = particles.SMC(fk=model, N=job["particles"], resampling="systematic", ESSrmin=1.0, collect="off")
        smc.run()
        return smc.logLt

    return run


def smc2(job):
    class Autoregression(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(0.0, 1.0)

        def PX(self, t, xp):
            return distributions.Normal(np.tanh(self.first) * xp, np.exp(self.second))

        def PY(self, t, xp, x):
            return distributions.Normal(x, 1.0)

    prior = distributions.StructDist({"first": distributions.Normal(0, 1), "second": distributions.Normal(0, 0.5)})

    def run(seed):
        np.random.seed(seed)
        options = {"init_Nx": job["inner"], "wastefree": False, "len_chain": job["steps"] + 1}
        model = smc_samplers.SMC2(Autoregression, prior, job["y"], **options)
        smc = particles.SMC(fk=model, N=job["outer"], collect="off")
        smc.run()
        return smc.logLt

    return run
