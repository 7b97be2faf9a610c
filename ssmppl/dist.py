"""Distributions: everything in `numpyro.distributions`, and what state space models need besides."""

from typing import Any

import numpyro.distributions as _numpyro
from numpyro.distributions import *  # noqa: F403
from numpyro.distributions import constraints, transforms  # noqa: F401

from ssmppl.families.arrivals import Arrivals  # noqa: F401
from ssmppl.families.collections import Collection, Subset  # noqa: F401
from ssmppl.families.gaussian import Diffuse  # noqa: F401
from ssmppl.families.guard import Guard  # noqa: F401
from ssmppl.families.regression import GPriorRegression, Regression  # noqa: F401


def __getattr__(name: str) -> Any:
    return getattr(_numpyro, name)
