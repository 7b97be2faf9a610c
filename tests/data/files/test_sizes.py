"""A compressed file may expand only to a limit."""

import bz2
import gzip
import io
import lzma
import re
import struct
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ssmppl as ssm
from ssmppl._src.cli.main import main

TEXT = b"y\n" + b"1.5\n" * 30_000


def _workbook(cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for place, value in cells.items():
        book.active[place] = value
    book.save(file)
    return file.getvalue()


def _with_member(raw, content, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(raw), "a") as archive:
        archive.writestr("extra.bin", content, method)
    return file.getvalue()


SMALL = _workbook({"A1": "y", "A2": 1.5})
FILES = {
    "gzip": gzip.compress(TEXT),
    "gzip in parts": gzip.compress(TEXT) + gzip.compress(b"1.5\n"),
    "xlsx": _with_member(SMALL, TEXT),
    "xlsx with a far cell": _workbook({"A1": "y", "A2": 1.5, "ZZ1": "note", "ZZ30": "x"}),
    "gzip of xlsx": gzip.compress(_with_member(SMALL, TEXT)),
    "parquet": pd.DataFrame({"y": np.full(30_000, 1.5)}).to_parquet(),
    "parquet with one long text": pd.DataFrame({"y": 1.5, "note": ["x" * 2000] * 100}).to_parquet(),
    "parquet with lists": pd.DataFrame({"y": 1.5, "notes": [["x" * 200] * 10] * 100}).to_parquet(),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_over_the_limit_is_refused_and_the_remedy_works(name, tmp_path):
    (path := tmp_path / "data").write_bytes(FILES[name])
    assert len(FILES[name]) < 20_000
    with pytest.raises(ssm.DataError, match=r"more than 0.1 MB once decompressed.*max_megabytes=10 "):
        ssm.read_table(path, ["y"], max_megabytes=0.1)
    assert ssm.read_table(path, ["y"], max_megabytes=10, empty_rows="skip")["y"][0] == 1.5


def test_declared_sizes_are_not_trusted_and_nothing_large_is_held(tmp_path):
    content = bytes(30_000_000)
    archive = _with_member(SMALL, content).replace(struct.pack("<I", len(content)), struct.pack("<I", 10))
    for raw in (gzip.compress(content, 1)[:-4] + struct.pack("<I", 10), archive):
        (path := tmp_path / "data").write_bytes(raw)
        tracemalloc.start()
        try:
            with pytest.raises(ssm.DataError, match="more than 20 MB"):
                ssm.read_table(path, max_megabytes=20)
            assert tracemalloc.get_traced_memory()[1] < 10_000_000
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (bz2.compress(TEXT), "compressed with bzip2"),
        (lzma.compress(TEXT), "compressed with xz"),
        (_with_member(SMALL, TEXT, zipfile.ZIP_BZIP2), "not a readable xlsx"),
    ],
    ids=["bzip2", "xz", "zip"],
)
def test_other_compression_is_refused_unopened(raw, message, tmp_path):
    (path := tmp_path / "data").write_bytes(raw)
    with pytest.raises(ssm.DataError, match=message):
        ssm.read_table(path)


def test_the_command_takes_the_limit(tmp_path, capsys):
    (model := tmp_path / "model.py").write_text("from tests.formats.indexes import walk")
    (path := tmp_path / "data.csv.gz").write_bytes(FILES["gzip"])
    assert main(["explain", str(model), str(path), "--max-megabytes", "0.1"]) == 1
    assert re.search("more than 0.1 MB.*--max-megabytes 10", capsys.readouterr().err)
    with pytest.raises(ssm.DataError, match="positive number"):
        ssm.read_table(path, max_megabytes=0)
