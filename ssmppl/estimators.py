"""Estimators: the methods of `ssm.maximize`."""

from ssmppl._src.core import lazy as _lazy

if not _lazy.defer_imports(__name__):
    from ssmppl._src.parameters.estimators.annealing import SAME, Annealed
    from ssmppl._src.parameters.estimators.ascent import Gradient, Newton
    from ssmppl._src.parameters.estimators.conditionals import Conditionals
    from ssmppl._src.parameters.estimators.corrected import CorrectedLaplace
    from ssmppl._src.parameters.estimators.em import EM
    from ssmppl._src.parameters.estimators.iterated import IF2
    from ssmppl._src.parameters.estimators.quasi_newton import QuasiNewton

__all__ = ["EM", "IF2", "SAME", "Annealed", "Conditionals", "CorrectedLaplace", "Gradient", "Newton", "QuasiNewton"]
