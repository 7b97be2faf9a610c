"""The module paths that the manual of 0.1.0 showed, and those in its pickles, still lead to the same objects."""

import importlib
import pickle

import pytest

import ssmppl as ssm
from ssmppl import filters, samplers
from ssmppl._src.lowering.feynman_kac import LookAhead
from ssmppl._src.states.filters.particle import ParticleFilter

RESULTS = """
    results.posterior.Posterior results.filtered.FilterResult results.smoothed.SmoothResult results.paths.Paths
    results.maximum.Maximum results.calibration.Calibration results.maximum.Profile results.one_step.OneStep
    results.functions.FunctionPosterior results.learned.Learned results.rare.RareEvent results.tracks.Tracks
    calls.simulation.Simulation calls.explaining.Explanation calls.compiling.Compiled calls.sequences.Mode
    calls.splines.Spline
"""
SHOWN = {
    **{path: getattr(ssm.results, path.rpartition(".")[2]) for path in RESULTS.split()},
    "filters.particle.ParticleFilter": ParticleFilter,
    "lowering.feynman_kac.LookAhead": LookAhead,
    "errors.InferenceWarning": ssm.InferenceWarning,
    "samplers.smc.SMC": samplers.SMC,
}


@pytest.mark.parametrize("path", SHOWN)
def test_an_old_path_gives_the_same_class(path):
    module, _, name = f"ssmppl.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name) is SHOWN[path]
    assert importlib.import_module(module).__name__.startswith("ssmppl._src.")


def test_an_old_module_is_an_attribute_too():
    assert ssm.runtime.precision and ssm.filters.quasi.SQMC is filters.SQMC
    assert not hasattr(ssm, "missing") and not hasattr(filters, "missing")


def test_a_pickled_method_loads():
    method = samplers.PMMH(filters.Bootstrap(64))
    today = pickle.dumps(method, protocol=0)
    released = today.replace(b"_src.states.", b"").replace(b"_src.parameters.", b"")
    assert b"ssmppl.filters.particle" in released and b"_src" not in released
    assert pickle.loads(released) == method


@pytest.mark.parametrize("statement", ["import ssmppl.filters.missing", "from ssmppl.filters import Missing"])
def test_what_never_existed_is_an_import_error(statement):
    with pytest.raises(ImportError, match="(?i)missing"):
        exec(statement)
