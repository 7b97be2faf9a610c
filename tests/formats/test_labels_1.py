"""Version 0.1.0 saved these files, and could not open most of them. They are never made again."""

import zipfile
from pathlib import Path

import pytest

import ssmppl as ssm
from ssmppl._src.core import version
from tests.formats.indexes import FITTED, INDEXES, frame, walk

pytestmark = pytest.mark.filterwarnings("ignore:This file comes from other library versions")
LOST = {"hours", "months", "nickname"}
"""What the dates after these would be is not in the file."""


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr(version, "VERSION", "later")
    with zipfile.ZipFile(Path(__file__).parent / "labels_1.zip") as archive:
        yield lambda name: archive.extract(f"{name}.nc", tmp_path)


def shown(labels):
    return [str(label) for label in labels]


@pytest.mark.parametrize("name", sorted(INDEXES.keys() - LOST))
def test_a_filter_opens_and_goes_on(name, saved):
    result, data = ssm.load(saved(f"filter_{name}"), walk), frame(name)
    assert shown(result.index) == shown(data.index[:6]) and result.index.name == "day"
    assert shown(result.forecast(2, draws=2).index) == shown(data.index[6:])
    whole = ssm.filter(walk, data, {"drift": 0.5})
    assert result.update(data[6:]).log_likelihood == pytest.approx(whole.log_likelihood)


@pytest.mark.parametrize("name", ["hours", "months"])
def test_the_dates_open_without_their_calendar(name, saved):
    index = ssm.load(saved(f"filter_{name}")).index
    assert list(index) == list(INDEXES[name][:6]) and index.freq is None


def test_a_zone_with_no_known_offset_is_said_to_be_lost(saved):
    with pytest.warns(ssm.InferenceWarning, match="'ship time'.*in UTC"):
        assert (ssm.load(saved("filter_nickname")).index == INDEXES["nickname"][:6]).all()


def test_a_filter_that_was_updated_in_another_zone_goes_on(saved):
    forecast = ssm.load(saved("filter_two_zones"), walk).forecast(2, draws=2)
    assert shown(forecast.index) == shown(INDEXES["dateutil"][6:])


@pytest.mark.parametrize("name", FITTED)
def test_a_fit_opens_and_forecasts(name, saved):
    posterior, expected = ssm.load(saved(f"fit_{name}"), walk), INDEXES[name][6:]
    assert posterior.draws["drift"].shape == (1, 10)
    found = posterior.forecast(2, draws=2).index
    assert shown(found.to_period("M") if name == "early_periods" else found) == shown(expected)
