"""From cells to numbers. A spelling with two readings is refused unless the file shows which is meant."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

import numpy as np

from ssmppl._src.core.errors import DataError
from ssmppl._src.data.files.dates import looks_like_date
from ssmppl._src.data.files.options import Options, option

Cell = str | float
"""Text without its outer spaces, or a number that a workbook stored as one."""

# A lone dash is not here: accounting formats print zero that way.
_MISSING = {"", ".", "..", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
_MISSING |= {"missing", "\\n"}
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_WORDS |= {sign + word: float(f"{sign}inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–\u00a0\u202f\u2009’", "0123456789.,+---   '")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<mark>[{group} '])\d{{3}}(?:(?P=mark)\d{{3}})*|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(rf"[+-]?(?:(?:{grouped})(?:[{decimal}]\d*)?|(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:e[+-]?\d+)?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CANONICAL = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def number(cell: Cell, decimal: str) -> float | None:
    """The cell's value under this decimal mark, or None if it is not a number."""
    if not isinstance(cell, str):
        return cell
    text = (cell if cell.isascii() else cell.translate(_PLAIN)).lower()
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    return float(text.translate(_CANONICAL[decimal])) if _PATTERNS[decimal].fullmatch(text) else _WORDS.get(text)


def is_missing(cell: Cell, more: Sequence[str] = ()) -> bool:
    if isinstance(cell, str) and (cell.lower() in _MISSING or cell in more):
        return True
    # A code such as -999 is the same code when it is saved as -999.0.
    return bool(more) and is_number(cell) and any(_same_number(cell, code) for code in more)


def _same_number(cell: Cell, code: str) -> bool:
    value = number(cell, ".")
    return number(code, ".") == (number(cell, ",") if value is None else value)


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_value(cell: Cell) -> bool:
    """A number or a date, as opposed to a name."""
    return not isinstance(cell, str) or (cell.lower() not in _WORDS and (is_number(cell) or looks_like_date(cell)))


def marks_shown(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that are the only valid reading of some cell."""
    shown = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            fitting = [mark for mark in ".," if number(cell, mark) is not None]
            shown |= set(fitting) if len(fitting) == 1 else set()
    return shown


@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    cells: Sequence[Cell]
    lines: Sequence[int]

    def at(self, row: int) -> str:
        return f"Column {self.name!r} holds {self.cells[row]!r} at line {self.lines[row]}"


def _refuse(column: Column, row: int, decimal: str | None) -> NoReturn:
    cell, where = str(column.cells[row]), column.at(row)
    if is_number(cell):
        raise DataError(f"{where}, but its decimal mark is {decimal!r}. Write every number with the same mark.")
    if cell.startswith("="):
        raise DataError(f"{where}, a formula with no saved result. Open the file in a spreadsheet and save it again.")
    if cell in ("-", "--", "–", "—"):
        raise DataError(
            f"{where}, which may be zero or missing. Write 0, or pass {option('missing', [cell])}, or "
            f"{option('skip', [column.lines[row]])} if the line is not data."
        )
    cause = "a spreadsheet's error" if re.match("#[A-Z]", cell) else "which is not a number"
    fix = "Remove any unit or note from the cell" if re.search(r"\d", cell) and cell[0] != "#" else "Correct it"
    raise DataError(
        f"{where}, {cause}. {fix}, or pass {option('missing', [cell])} if it marks a missing value, or "
        f"{option('skip', [column.lines[row]])} if the line is not data."
    )


def numbers(column: Column, options: Options, usual_mark: Callable[[], str | None]) -> np.ndarray:
    """A column as floats. `usual_mark` is the rest of the file's decimal mark, for a column that fits both."""
    rows = [row for row, cell in enumerate(column.cells) if not is_missing(cell, options.missing)]
    cells = [column.cells[row] for row in rows]
    has_comma = any(isinstance(cell, str) and ("," in cell or "，" in cell) for cell in cells)
    readings: dict[str, list[float | None]] = {}
    for mark in options.decimal or ".,":
        # One decimal point that cannot separate thousands settles it, and saves reading the column twice.
        if mark == "." or options.decimal or has_comma or "." not in marks_shown(cells[:50]):
            readings[mark] = [number(cell, mark) for cell in cells]
    fitting = [mark for mark, values in readings.items() if None not in values]
    if not fitting:
        mark = min(readings, key=lambda mark: readings[mark].count(None))
        _refuse(column, rows[readings[mark].index(None)], mark)
    chosen = fitting[0] if len(fitting) == 1 or readings["."] == readings[","] else usual_mark()
    if chosen is None:
        row, point, comma = next(found for found in zip(rows, *readings.values(), strict=True) if found[1] != found[2])
        raise DataError(
            f"{column.at(row)}, and the file does not show its decimal mark. Pass {option('decimal', '.')} to read "
            f"it as {point:g}, or {option('decimal', ',')} to read it as {comma:g}."
        )
    values = np.full(len(column.cells), np.nan)
    values[rows] = readings[chosen]
    return values
