"""Ready pieces of models, written in the public language. They add up with `+`."""

from ssmppl.components.arma import ARMA, stationary_coefficients
from ssmppl.components.base import Component, observing
from ssmppl.components.compartments import flows
from ssmppl.components.periodic import Cycle, Harmonics, Seasonal
from ssmppl.components.regression import Regression
from ssmppl.components.trends import Level, Trend
from ssmppl.components.volatility import Volatility

__all__ = [
    "ARMA",
    "Component",
    "Cycle",
    "Harmonics",
    "Level",
    "Regression",
    "Seasonal",
    "Trend",
    "Volatility",
    "flows",
    "observing",
    "stationary_coefficients",
]
