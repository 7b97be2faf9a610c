"""A fit in a process of its own: python -m tests.support.run_fit JOB OUT [CHECKPOINT | ADDRESS RANK]."""

import signal
import sys

import jax
import numpy as np

import ssmppl as ssm
from ssmppl import filters, samplers
from tests.support import panel, quadrature


def long(checkpoint=None, draws=3000, **changes):
    method = samplers.PMMH(filters.Bootstrap(200), thin=4)
    options = {"model": quadrature.MODEL, "data": quadrature.DATA, "fixed": quadrature.FIXED} | changes
    return ssm.fit(method=method, chains=2, draws=draws, checkpoint=checkpoint, **options)


def spread():
    """Chains, a panel's units and an SMC sampler's particles, each shared out in its own way."""
    walk = samplers.PMMH(filters.Bootstrap(32), warmup=100, thin=1)
    fits = {
        shard: ssm.fit(panel.model, panel.data(), walk, 2, 50, time="t", unit="site", shard=shard).draws["level"]
        for shard in ("chains", "units")
    }
    smc = ssm.fit(quadrature.MODEL, quadrature.DATA, samplers.SMC(particles=256), 1, 100, quadrature.FIXED)
    return fits | {"particles": smc.draws["phi"]}


if __name__ == "__main__":
    job, out, *rest = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if job == "spread":
        jax.distributed.initialize(rest[0], 2, int(rest[1]), coordinator_bind_address=rest[0])
        assert jax.device_count() == 2
        np.savez(out, **spread())
    else:
        np.savez(out, **long(rest[0], draws=3000 if job == "long" else 10**6).draws)
