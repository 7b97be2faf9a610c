"""Samplers: ways to draw the parameters from their posterior."""

from ssmppl.samplers.gibbs import Gibbs
from ssmppl.samplers.nuts import NUTS
from ssmppl.samplers.particle_gibbs import BirthDeath, ParticleGibbs
from ssmppl.samplers.pmmh import PMALA, PMMH
from ssmppl.samplers.reversible import ReversibleJump
from ssmppl.samplers.sequential import IBIS, SMC2, TDSMC, ResampleMove
from ssmppl.samplers.smc import AIS, PMC, SMC, WasteFree

__all__ = [
    "AIS",
    "IBIS",
    "NUTS",
    "PMALA",
    "PMC",
    "PMMH",
    "SMC",
    "SMC2",
    "TDSMC",
    "BirthDeath",
    "Gibbs",
    "ParticleGibbs",
    "ResampleMove",
    "ReversibleJump",
    "WasteFree",
]
