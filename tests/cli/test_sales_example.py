import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "sales"


@pytest.mark.slow
def test_the_example_recovers_the_values_behind_its_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLE)
    found = runpy.run_path(str(EXAMPLE / "forecast.py"))
    summary = found["posterior"].summary()
    for name, truth in {"level_sd": 2, "noise_sd": 6, "effects[0]": -30, "effects[1]": 45}.items():
        assert abs(summary.loc[name, "mean"] - truth) < 3 * summary.loc[name, "sd"]
    assert list(found["forecast"].index) == list(found["plans"]["date"])
    assert Path("forecast.png").read_bytes().startswith(b"\x89PNG")
