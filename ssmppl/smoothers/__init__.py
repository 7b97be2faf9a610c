"""Smoothers: ways to find the states given all of the data."""

from ssmppl.smoothers.chains import PIMH, BirthDeath, ParticleGibbs
from ssmppl.smoothers.direct import Ancestry, Backward, FixedLag, Recursive

__all__ = ["PIMH", "Ancestry", "Backward", "BirthDeath", "FixedLag", "ParticleGibbs", "Recursive"]
