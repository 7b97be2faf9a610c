"""Filters: ways to compute or estimate a model's likelihood and its states row by row."""

from ssmppl.filters.kalman import Kalman
from ssmppl.filters.particle import Auxiliary, Bootstrap, Guided
from ssmppl.filters.rao_blackwell import RaoBlackwell
from ssmppl.filters.twisted import Twisted

__all__ = ["Auxiliary", "Bootstrap", "Guided", "Kalman", "RaoBlackwell", "Twisted"]
