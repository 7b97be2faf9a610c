"""Estimators: the methods of `ssm.maximize`."""

from ssmppl.estimators.annealing import SAME, Annealed
from ssmppl.estimators.ascent import Gradient, Newton
from ssmppl.estimators.conditionals import Conditionals
from ssmppl.estimators.em import EM
from ssmppl.estimators.iterated import IF2
from ssmppl.estimators.quasi_newton import QuasiNewton

__all__ = ["EM", "IF2", "SAME", "Annealed", "Conditionals", "Gradient", "Newton", "QuasiNewton"]
