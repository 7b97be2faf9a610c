"""Estimators: the methods of `ssm.maximize`."""

from ssmppl.estimators.ascent import Gradient, Newton
from ssmppl.estimators.iterated import IF2
from ssmppl.estimators.quasi_newton import QuasiNewton

__all__ = ["IF2", "Gradient", "Newton", "QuasiNewton"]
