"""Distributions: everything in `numpyro.distributions`, and what state space models need besides."""

from typing import Any

import numpyro.distributions as _numpyro
from numpyro.distributions import *  # noqa: F403
from numpyro.distributions import constraints, transforms  # noqa: F401

from ssmppl.families.arrivals import Arrivals
from ssmppl.families.collections import Collection, Subset
from ssmppl.families.counts import (  # type: ignore[assignment]
    HurdleNegativeBinomial2,
    NegativeBinomial2,
    ZeroInflatedNegativeBinomial2,
)
from ssmppl.families.gaussian import Diffuse
from ssmppl.families.guard import Guard
from ssmppl.families.regression import GPriorRegression, Regression

__all__ = [
    "Arrivals",
    "Collection",
    "Diffuse",
    "GPriorRegression",
    "Guard",
    "HurdleNegativeBinomial2",
    "NegativeBinomial2",
    "Regression",
    "Subset",
    "ZeroInflatedNegativeBinomial2",
]
__all__ += _numpyro.__all__


def __getattr__(name: str) -> Any:
    return getattr(_numpyro, name)
