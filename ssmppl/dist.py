"""Distributions: everything in `numpyro.distributions`, and what state space models need besides."""

from typing import Any

import numpyro.distributions as _numpyro
from numpyro.distributions import *  # noqa: F403
from numpyro.distributions import constraints, transforms  # noqa: F401

from ssmppl._src.language.families.arrivals import Arrivals
from ssmppl._src.language.families.collections import Collection, Subset
from ssmppl._src.language.families.counts import (  # type: ignore[assignment]
    HurdleNegativeBinomial2,
    NegativeBinomial2,
    ZeroInflatedNegativeBinomial2,
)
from ssmppl._src.language.families.gaussian import Diffuse
from ssmppl._src.language.families.guard import Guard
from ssmppl._src.language.families.regression import GPriorRegression, Regression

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
