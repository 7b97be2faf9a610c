"""The result of `ssm.anneal`."""

import dataclasses

import numpy as np

from ssmppl import smc
from ssmppl._src.core.progress import Timed
from ssmppl._src.lowering.parameters import Params


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Mode(Timed):
    """The result of `ssm.anneal`: the best values that any particle held at the end of a stage."""

    params: Params
    """Every parameter, so that it can be passed to `ssm.filter`."""
    log_posterior: float
    """The log of the prior density on the natural scale, plus the log-likelihood."""
    run: smc.Run

    def __repr__(self) -> str:
        lines = (f"{name}: {np.array2string(value, precision=5, threshold=60)}" for name, value in self.params.items())
        return "\n".join([f"log posterior {self.log_posterior:.4f}", *lines])
