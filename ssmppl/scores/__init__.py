"""Estimators of the log-likelihood's gradient and of the observed information, from one run of a particle filter."""

from ssmppl.scores.backward import Marginal, PaRIS
from ssmppl.scores.kernel import Kernel, Path
from ssmppl.scores.lag import FixedLag

__all__ = ["FixedLag", "Kernel", "Marginal", "PaRIS", "Path"]
