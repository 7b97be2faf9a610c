"""What a column of cells becomes: numbers, times or text."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ssmppl._src.core.errors import DataError
from ssmppl._src.data.files.dates import dates, looks_like_date
from ssmppl._src.data.files.options import Options, option
from ssmppl._src.data.files.values import Column, as_text, is_missing, is_number, numbers

_SERIAL_ORIGIN = pd.Timestamp("1899-12-30")
_SERIALS = (18_264, 54_789)
"""The years 1950 to 2049 as a spreadsheet counts them."""
_MONTH_DIGITS = r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])"


def text(column: Column) -> list[str | None]:
    """Only an empty cell is missing here: NA is also a country."""
    return [unicodedata.normalize("NFC", as_text(cell)) or None for cell in column.cells]


def _dates(column: Column, options: Options, date_format: str | None) -> pd.DatetimeIndex:
    rows = [row for row, cell in enumerate(column.cells) if not is_missing(cell, options.missing)]
    texts = [as_text(column.cells[row]) for row in rows]
    found = dates(texts, date_format, lambda position: column.at(rows[position]))
    return pd.DatetimeIndex(pd.Series(found, rows).reindex(range(len(column.cells))))


def times(column: Column, options: Options, usual_mark: Callable[[], str | None]) -> Any:
    """The time column, as dates or as numbers."""
    for row, cell in enumerate(column.cells):
        if is_missing(cell, options.missing):
            line = column.lines[row]
            raise DataError(
                f"The time column {column.name!r} has no value at line {line}. Fill it in, or pass "
                f"{option('skip', [line])}."
            )
    date_format = options.date_format
    if date_format not in ("number", "serial"):
        # One file of a pair may need a date_format while the other is a workbook, whose dates are exact.
        exact = all(isinstance(cell, str) and re.match(r"\d{4}-\d\d-\d\dT", cell) for cell in column.cells)
        if date_format or 2 * sum(map(is_number, column.cells)) <= len(column.cells):
            return _dates(column, options, None if exact else date_format)
        digits = list(map(as_text, column.cells))
        if all(re.fullmatch(_MONTH_DIGITS + "(0[1-9]|[12][0-9]|3[01])", cell) for cell in digits):
            return _dates(column, options, "%Y%m%d")
        if all(re.fullmatch(_MONTH_DIGITS, cell) for cell in digits):
            raise _number_or_date(column, "a year and a month", "%Y%m")
        if all(re.fullmatch(r"(0?[1-9]|1[0-2])\.(19|20)\d\d", cell) for cell in digits):
            raise _number_or_date(column, "a month and a year", "%m.%Y")
    values = numbers(column, options, usual_mark)
    if date_format == "serial":
        if not np.all(inside := (values > 60) & (values < 100_000)):
            raise DataError(f"{column.at(int(np.argmin(inside)))}, which is not a spreadsheet's date after 1900.")
        return (_SERIAL_ORIGIN + pd.to_timedelta(values, unit="D")).round("s")
    if date_format is None and np.all((values >= _SERIALS[0]) & (values < _SERIALS[1])):
        raise _number_or_date(column, "a spreadsheet's serial number for a date", "serial")
    return values


def _number_or_date(column: Column, meaning: str, date_format: str) -> DataError:
    return DataError(
        f"{column.at(0)}, which may be {meaning}. Pass {option('date_format', date_format)} if it is, or "
        f"{option('date_format', 'number')} if it is a plain number."
    )


def inferred(column: Column, options: Options, usual_mark: Callable[[], str | None]) -> Any:
    """The column as the type of most of its cells. Any other cell is an error, so that one typo cannot make it text."""
    cells = [cell for cell in column.cells if not is_missing(cell, options.missing)]
    try:
        if cells and 2 * sum(isinstance(cell, str) and looks_like_date(cell) for cell in cells) >= len(cells):
            return _dates(column, options, None if options.date_format in ("number", "serial") else options.date_format)
        if 2 * sum(map(is_number, cells)) >= len(cells):
            if column.name.lower() in ("date", "datum", "fecha") and len(cells) == len(column.cells):
                return times(column, options, usual_mark)
            return numbers(column, options, usual_mark)
    except DataError as error:
        raise DataError(f"{error} To keep the column as it is written, pass text={[column.name]}.") from None
    return text(column)
