import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ssmppl import read_table
from ssmppl._src.data.files.writing import SUFFIXES, as_csv, encoded

NAMES = ["=1+1", "+a", "-b", "@c", "\t=d", " =e", "plain"]
FRAME = pd.DataFrame({"name": NAMES, "=x": -np.arange(1.0, 8.0) / 3})


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_names_stay_text_and_numbers_stay_numbers(kind):
    rows = list(csv.reader(io.StringIO(as_csv(FRAME.astype({"name": kind})))))
    assert rows[0] == ["name", "'=x"]
    assert [row[0] for row in rows[1:]] == [*(f"'{name}" for name in NAMES[:-1]), "plain"]
    assert [float(row[1]) for row in rows[1:]] == FRAME["=x"].tolist()


def test_a_name_that_holds_another_separator_is_quoted():
    assert as_csv(pd.DataFrame({"name": ["a;=1+1"]})).splitlines()[1] == '"a;=1+1"'


def test_a_workbook_holds_no_formula():
    cells = [cell for row in openpyxl.load_workbook(io.BytesIO(encoded(FRAME, ".xlsx"))).active for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert cells[2].value == "=1+1"


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_what_is_written_reads_back(tmp_path, suffix):
    frame = pd.DataFrame({"día": pd.date_range("2024-01-01", periods=3, tz="UTC"), "=x": [-0.125, np.nan, 3e-20]})
    (tmp_path / f"out{suffix}").write_bytes(encoded(frame, suffix))
    found = read_table(tmp_path / f"out{suffix}", ["=x"], time="día")
    assert list(found["día"]) == list(frame["día"])
    np.testing.assert_array_equal(found["=x"], frame["=x"])
