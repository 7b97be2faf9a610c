"""Learners: the methods of `ssm.learn`, which estimate the parameters row by row in constant memory."""

from ssmppl.online.bayesian import APE, LiuWest, ParticleLearning
from ssmppl.online.practical import PracticalFilter
from ssmppl.online.recursive import OnlineEM, RecursiveML

__all__ = ["APE", "LiuWest", "OnlineEM", "ParticleLearning", "PracticalFilter", "RecursiveML"]
