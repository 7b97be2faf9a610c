"""SMC samplers: one loop over a sequence of targets, and the moves that carry particles along it."""

from ssmppl.smc.candidates import Candidates, Gibbs, Grid, NearOptimal
from ssmppl.smc.chance import Chance
from ssmppl.smc.combined import Cycle, Mixture, OneOf
from ssmppl.smc.enumeration import check
from ssmppl.smc.hops import Hop
from ssmppl.smc.jumps import Adjust, BirthDeath, Replace, Shift, SplitMerge
from ssmppl.smc.loop import Population, Settings
from ssmppl.smc.moves import Kernel, Metropolis, Move, Proposal, Proposed, Stage, Stay, Trial, Weighted
from ssmppl.smc.proposals import Gaussian, Importance, Marginal, Redraw, Transition
from ssmppl.smc.running import Run, run
from ssmppl.smc.schedules import Adaptive, Counting, Levels, Schedule
from ssmppl.smc.sequence import Particle, Sequence

__all__ = [
    "Adaptive",
    "Adjust",
    "BirthDeath",
    "Candidates",
    "Chance",
    "Counting",
    "Cycle",
    "Gaussian",
    "Gibbs",
    "Grid",
    "Hop",
    "Importance",
    "Kernel",
    "Levels",
    "Marginal",
    "Metropolis",
    "Mixture",
    "Move",
    "NearOptimal",
    "OneOf",
    "Particle",
    "Population",
    "Proposal",
    "Proposed",
    "Redraw",
    "Replace",
    "Run",
    "Schedule",
    "Sequence",
    "Settings",
    "Shift",
    "SplitMerge",
    "Stage",
    "Stay",
    "Transition",
    "Trial",
    "Weighted",
    "check",
    "run",
]
