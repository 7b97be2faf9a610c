"""The ways in which `ssm.sde` takes a step."""

from ssmppl._src.toolkits.continuous.integrators import Diffrax, Euler, Exact, Langevin

__all__ = ["Diffrax", "Euler", "Exact", "Langevin"]
