"""Filters: ways to compute or estimate a model's likelihood and its states row by row."""

from ssmppl.filters.adapted import Adapted
from ssmppl.filters.ensemble import EnsembleKalman
from ssmppl.filters.forward import Forward
from ssmppl.filters.gaussian import ExtendedKalman, UnscentedKalman
from ssmppl.filters.imm import IMM
from ssmppl.filters.kalman import Kalman
from ssmppl.filters.particle import Auxiliary, Bootstrap, Guided
from ssmppl.filters.quasi import SQMC
from ssmppl.filters.rao_blackwell import RaoBlackwell
from ssmppl.filters.static import Static
from ssmppl.filters.twisted import Twisted

__all__ = [
    "IMM",
    "SQMC",
    "Adapted",
    "Auxiliary",
    "Bootstrap",
    "EnsembleKalman",
    "ExtendedKalman",
    "Forward",
    "Guided",
    "Kalman",
    "RaoBlackwell",
    "Static",
    "Twisted",
    "UnscentedKalman",
]
