"""Methods for the probability of a rare event. `ssm.rare_event` is the call."""

from ssmppl.rare.base import Crude
from ssmppl.rare.cross_entropy import CrossEntropy
from ssmppl.rare.interacting import Interacting
from ssmppl.rare.moves import Reflect, Refresh
from ssmppl.rare.sampler import Sampler
from ssmppl.rare.splitting import AdaptiveSplitting, Splitting
from ssmppl.rare.subset import SubsetSimulation

__all__ = [
    "AdaptiveSplitting",
    "CrossEntropy",
    "Crude",
    "Interacting",
    "Reflect",
    "Refresh",
    "Sampler",
    "Splitting",
    "SubsetSimulation",
]
