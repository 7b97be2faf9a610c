"""Samplers: ways to draw the parameters from their posterior."""

from ssmppl.samplers.gibbs import ParticleGibbs
from ssmppl.samplers.nuts import NUTS
from ssmppl.samplers.pmmh import PMALA, PMMH
from ssmppl.samplers.smc import SMC

__all__ = ["NUTS", "PMALA", "PMMH", "SMC", "ParticleGibbs"]
