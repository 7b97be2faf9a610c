"""The blocks of `samplers.Gibbs`, and what is needed to write one."""

from ssmppl.gibbs.base import Block, Custom, Update
from ssmppl.gibbs.conjugate import Conjugate
from ssmppl.gibbs.current import Current
from ssmppl.gibbs.discrete import Enumerate, ForwardBackward
from ssmppl.gibbs.gaussian import Gaussian, SpikeSlab
from ssmppl.gibbs.local import Bridge, SingleSite
from ssmppl.gibbs.metropolis import Metropolis
from ssmppl.gibbs.paths import GaussianPath, ParticlePath
from ssmppl.gibbs.planner import Plan, plan

__all__ = [
    "Block",
    "Bridge",
    "Conjugate",
    "Current",
    "Custom",
    "Enumerate",
    "ForwardBackward",
    "Gaussian",
    "GaussianPath",
    "Metropolis",
    "ParticlePath",
    "Plan",
    "SingleSite",
    "SpikeSlab",
    "Update",
    "plan",
]
