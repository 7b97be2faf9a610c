"""ssmppl: a probabilistic programming language for state space models."""

from ssmppl import (
    components,
    dist,
    estimators,
    families,
    filters,
    gibbs,
    gp,
    integrators,
    online,
    rare,
    samplers,
    scores,
    smc,
    smoothers,
    splines,
    tracking,
)
from ssmppl.calls.calibrating import calibrate
from ssmppl.calls.compiling import compile
from ssmppl.calls.explaining import explain
from ssmppl.calls.filtering import filter
from ssmppl.calls.fitting import fit
from ssmppl.calls.learning import learn
from ssmppl.calls.maximizing import maximize
from ssmppl.calls.rare_events import rare_event
from ssmppl.calls.sequences import anneal, targets
from ssmppl.calls.simulation import prior_predictive, simulate
from ssmppl.calls.smoothing import smooth
from ssmppl.calls.splines import spline
from ssmppl.calls.tracking import track
from ssmppl.continuous.jumps import Jumps
from ssmppl.continuous.sde import sde
from ssmppl.errors import DataError, InferenceWarning, MethodError, ModelError
from ssmppl.files.reading import read_table
from ssmppl.language.blocks import initial, observation, proposal, transition
from ssmppl.language.functions import function
from ssmppl.language.model import model
from ssmppl.language.networks import network, with_weights
from ssmppl.language.words import collection, covariate, derived, dt, observe, observed, param, previous, sample, time
from ssmppl.results.files import load
from ssmppl.results.one_step import compare
from ssmppl.version import VERSION

__version__ = VERSION

__all__ = [
    "DataError",
    "InferenceWarning",
    "Jumps",
    "MethodError",
    "ModelError",
    "anneal",
    "calibrate",
    "collection",
    "compare",
    "compile",
    "components",
    "covariate",
    "derived",
    "dist",
    "dt",
    "estimators",
    "explain",
    "families",
    "filter",
    "filters",
    "fit",
    "function",
    "gibbs",
    "gp",
    "initial",
    "integrators",
    "learn",
    "load",
    "maximize",
    "model",
    "network",
    "observation",
    "observe",
    "observed",
    "online",
    "param",
    "previous",
    "prior_predictive",
    "proposal",
    "rare",
    "rare_event",
    "read_table",
    "sample",
    "samplers",
    "scores",
    "sde",
    "simulate",
    "smc",
    "smooth",
    "smoothers",
    "spline",
    "splines",
    "targets",
    "time",
    "track",
    "tracking",
    "transition",
    "with_weights",
]
