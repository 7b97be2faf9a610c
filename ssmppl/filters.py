"""Filters: ways to compute or estimate a model's likelihood and its states row by row."""

from ssmppl._src.core import lazy as _lazy

if not _lazy.defer_imports(__name__):
    from ssmppl._src.states.filters.adapted import Adapted
    from ssmppl._src.states.filters.ensemble import EnsembleKalman
    from ssmppl._src.states.filters.forward import Forward
    from ssmppl._src.states.filters.gaussian import ExtendedKalman, UnscentedKalman
    from ssmppl._src.states.filters.imm import IMM
    from ssmppl._src.states.filters.importance import Importance
    from ssmppl._src.states.filters.kalman import Kalman
    from ssmppl._src.states.filters.laplace import Laplace
    from ssmppl._src.states.filters.particle import Auxiliary, Bootstrap, Guided
    from ssmppl._src.states.filters.quasi import SQMC
    from ssmppl._src.states.filters.rao_blackwell import RaoBlackwell
    from ssmppl._src.states.filters.static import Static
    from ssmppl._src.states.filters.twisted import Twisted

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
    "Importance",
    "Kalman",
    "Laplace",
    "RaoBlackwell",
    "Static",
    "Twisted",
    "UnscentedKalman",
]
