"""Tables as the bytes of a file. A name in one stays text in a spreadsheet."""

import csv
import io
from typing import Any

import pandas as pd

from ssmppl._src.core.errors import DataError

SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell


def as_csv(frame: pd.DataFrame, separator: str = ",") -> str:
    """The frame without its index. Text that a spreadsheet would run as a formula gets a quote in front."""
    safe = frame.apply(lambda column: column.astype(object).map(_as_text) if column.dtype.kind in "OU" else column)
    # A spreadsheet may split at another separator than ours, which would start a cell in the middle of a name.
    texts = [*frame.columns, *(cell for _, column in frame.items() if column.dtype.kind in "OU" for cell in column)]
    splits = any(isinstance(text, str) and any(mark in text for mark in ",;\t\r") for text in texts)
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    return safe.rename(columns=_as_text).to_csv(sep=separator, index=False, lineterminator="\n", quoting=quoting)


def _as_workbook(frame: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    zoned = [name for name, kind in frame.dtypes.items() if isinstance(kind, pd.DatetimeTZDtype)]
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        # A workbook has no time zones, so such dates are written out.
        frame.astype(dict.fromkeys(zoned, str)).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type == "f":
                    cell.data_type = "s"
    return file.getvalue()


def encoded(frame: pd.DataFrame, suffix: str) -> bytes:
    """The frame's columns in the format that a file's suffix names."""
    if suffix not in SUFFIXES:
        raise DataError(f"A table is written as one of {', '.join(SUFFIXES)}, not {suffix!r}.")
    if suffix == ".parquet":
        return frame.to_parquet(index=False)
    if suffix == ".xlsx":
        return _as_workbook(frame)
    text = as_csv(frame, "," if suffix == ".csv" else "\t")
    # Without the byte order mark, Excel reads non-ASCII letters in the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
