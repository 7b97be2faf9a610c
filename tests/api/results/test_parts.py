"""The parts that results are built from, without a fit."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ssmppl as ssm
from ssmppl._src.api.results import diagnostics, drawing
from ssmppl._src.api.results.encoding import decode_method, encode_method
from ssmppl._src.api.results.one_step import OneStep
from ssmppl._src.api.results.paths import ByUnit


@pytest.mark.parametrize("module", [ssm.filters, ssm.samplers, ssm.online, ssm.scores], ids=lambda m: m.__name__)
def test_every_method_comes_back_from_its_record(module):
    for name in module.__all__:
        method = getattr(module, name)()
        assert decode_method(json.loads(json.dumps(encode_method(method)))) == method


def test_only_the_draws_that_were_asked_for_are_made():
    made = []

    def doubled(graph, method, number):
        jax.debug.callback(lambda number: made.append(int(number)), number)
        return 2 * number

    for count in (1, 3, 57):
        made.clear()
        found = drawing.for_each_draw(doubled, (None, None), (np.arange(count),))
        jax.effects_barrier()
        assert found.tolist() == list(range(0, 2 * count, 2)) and sorted(made) == list(range(count))


def test_chains_are_diagnosed_once_unless_they_change(monkeypatch):
    calls, mixing = [], diagnostics._mixing
    monkeypatch.setattr(diagnostics, "_mixing", lambda values: calls.append(1) or mixing(values))
    summariser, draws = diagnostics.Summariser(), {"a": np.random.default_rng(0).normal(size=(2, 50))}
    wide, narrow = summariser.table(draws, 0.9, {}), summariser.table(draws, 0.5, {})
    assert len(calls) == 1 and narrow.loc["a", "r_hat"] == wide.loc["a", "r_hat"] < 1.1 and "25%" in narrow
    draws["a"][0] += 10
    assert summariser.table(draws, 0.9, {}).loc["a", "r_hat"] > 1.5


def test_the_chain_that_is_named_stuck_is_the_one_with_no_density():
    stats = {"acceptance_rate": np.array([[0.2], [0.9]]), "lp": np.array([[0.0], [-np.inf]])}
    table = diagnostics.Summariser().table({}, 0.9, {})
    assert "chain 1 is stuck" in diagnostics.convergence_warnings(table, stats, {}, None)[0]


def test_compare_refuses_what_it_cannot_rank():
    def predicting(log_score):
        by_name = {"y": np.ones(2)}
        return OneStep(pd.RangeIndex(2), by_name, by_name, by_name, by_name, np.array(log_score))

    with pytest.raises(ssm.DataError, match="No row is predicted by every model"):
        ssm.compare({"a": predicting([np.nan, -1.0]), "b": predicting([-1.0, np.nan])})
    with pytest.raises(ssm.DataError, match="unit by unit"):
        ssm.compare({"a": ByUnit("site", {})})


def test_what_a_later_release_added_to_a_file_is_named(tmp_path):
    with pytest.raises(ssm.DataError, match=r"filters\.Later, from a newer"):
        decode_method({"method": "filters.Later"})
    with pytest.raises(ssm.DataError, match="'later', from a newer"):
        decode_method({"method": "filters.Bootstrap", "later": 1})
    xr.Dataset(attrs={"ssmppl_format": 1, "ssmppl_kind": "later"}).to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    with pytest.raises(ssm.DataError, match="'later', from a newer"):
        ssm.load(tmp_path / "later.nc")
