"""Two samplers with a classic mistake each, which calibration must catch."""

import dataclasses

import jax.numpy as jnp

from ssmppl import samplers
from ssmppl._src.parameters.samplers.metropolis import PseudoMarginal
from ssmppl._src.plan.target import Target


class _Untransformed(Target):
    def log_prior(self, position):
        return sum(map(jnp.sum, self.parameters.terms(position, jacobians=False)[1].values()))


class _NoJacobian(PseudoMarginal):
    def step(self, target, tuning, point, stream):
        return super().step(_Untransformed(target.parameters, target.rows, target.filter), tuning, point, stream)


class _Reestimating(PseudoMarginal):
    def step(self, target, tuning, point, stream):
        point = point._replace(log_likelihood=target.log_likelihood(point.position, stream.child(9)))
        return super().step(target, tuning, point, stream)


@dataclasses.dataclass(frozen=True)
class Faulty(samplers.PMMH):
    """PMMH as a compiled chain, with the kernel of `FAULTS[fault]`."""

    fault: str = "no fault"

    def _pools(self, target):
        return False

    def chain_kernel(self, target):
        return FAULTS[self.fault]()


FAULTS = {"no fault": PseudoMarginal, "dropped Jacobian": _NoJacobian, "re-estimated likelihood": _Reestimating}
