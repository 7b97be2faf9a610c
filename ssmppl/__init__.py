"""ssmppl: a probabilistic programming language for state space models."""

from ssmppl import dist, families, filters, samplers, scores
from ssmppl.calls.compiling import compile
from ssmppl.calls.explaining import explain
from ssmppl.calls.filtering import filter
from ssmppl.calls.fitting import fit
from ssmppl.calls.simulation import simulate
from ssmppl.errors import DataError, InferenceWarning, MethodError, ModelError
from ssmppl.language.blocks import initial, observation, proposal, transition
from ssmppl.language.model import model
from ssmppl.language.words import covariate, derived, dt, observe, observed, param, previous, sample, time

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "InferenceWarning",
    "MethodError",
    "ModelError",
    "compile",
    "covariate",
    "derived",
    "dist",
    "dt",
    "explain",
    "families",
    "filter",
    "filters",
    "fit",
    "initial",
    "model",
    "observation",
    "observe",
    "observed",
    "param",
    "previous",
    "proposal",
    "sample",
    "samplers",
    "scores",
    "simulate",
    "time",
    "transition",
]
