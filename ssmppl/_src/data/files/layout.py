"""Which line of a grid is the header, and which lines are data."""

import itertools
import math
import re
from collections.abc import Sequence

from ssmppl._src.core.errors import DataError
from ssmppl._src.data.files.dates import looks_like_date
from ssmppl._src.data.files.grids import HEAD, CellGrid, Line
from ssmppl._src.data.files.names import holds
from ssmppl._src.data.files.options import Options, option
from ssmppl._src.data.files.values import Cell, is_missing, is_value, number

_SUMMARY = re.compile(r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|合计|合計|итого):?")


def _names_in(line: Line) -> int:
    """How many names a line holds, if it holds nothing else."""
    comment = str(line.cells[0]).startswith("# ")
    return 0 if comment or any(map(is_value, line.cells)) else sum(not is_missing(cell) for cell in line.cells)


def find_header(grid: CellGrid, names: Sequence[str], options: Options) -> Line:
    """The line with most of the expected names, and otherwise the first of the widest lines of names."""
    lines = [line for line in grid.lines if line.filled and line.number not in (options.skip or ())]
    if not lines:
        raise DataError("It is empty.")
    if options.header is not None:
        for line in lines:
            if line.number == options.header:
                return line
        raise DataError(f"The header cannot be line {options.header}, which is empty, skipped or past the end.")
    # A title that holds the separator may split into more cells than any row has.
    width = max((len(line.cells) for line in lines[:HEAD] if any(map(is_value, line.cells))), default=math.inf)
    ranks = [(sum(holds(line.texts, name) for name in names), _names_in(line)) for line in lines[:HEAD]]
    if any(0 < count == width for _, count in ranks):
        ranks = [(found, count * (count <= width)) for found, count in ranks]
    at = ranks.index(max(ranks))
    if ranks[at] == (0, 0):
        raise DataError(
            f"It has no line of column names: line {lines[0].number} already holds values. Add a header, or pass "
            f"{option('header', lines[0].number)} if those are the names."
        )
    # A title may rank as high as the header below it: it repeats the names, or stands apart.
    while at + 1 < len(ranks) and ranks[at + 1] == ranks[at]:
        if not ranks[at][0] and lines[at + 1].number == lines[at].number + 1:
            if any(is_value(cell) for line in lines[at + 2 : at + 4] for cell in line.cells):
                second = lines[at + 1].number
                raise DataError(
                    f"Both line {second - 1} and line {second} could be the column names. Pass "
                    f"{option('header', second)} if it is the second, or else {option('skip', [second])}."
                )
            break
        at += 1
    for line in lines[:at]:
        if line.filled >= lines[at].filled and all(is_value(cell) for cell in line.cells if cell != ""):
            raise DataError(
                f"Line {line.number} holds values, but the column names seem to be below it, at line "
                f"{lines[at].number}. Pass header= (--header) with the line of the names."
            )
    return lines[at]


def _cell(line: Line, position: int) -> Cell:
    return line.cells[position] if position < len(line.cells) else ""


def _check_width(line: Line, header: Line, needed: int, separator: str | None) -> None:
    named = max(position for position, cell in enumerate(header.cells) if cell != "") + 1
    # Under an unnamed last column, a value in a text file is more likely the second half of a split number.
    extra = separator and any(
        cell != "" and (position >= len(header.cells) or is_value(cell))
        for position, cell in enumerate(line.cells[named:], named)
    )
    if extra or len(line.cells) < needed:
        cause = "Quote any cell that holds the separator" if extra else "Give every column a cell, even if empty"
        raise DataError(
            f"Line {line.number} has {len(line.cells)} cell(s), but the header at line {header.number} names {named}. "
            f"{cause}, or pass separator= (--separator), or {option('skip', [line.number])} if it is not data."
        )


def _labels_rows(cells: Sequence[Cell]) -> bool:
    """Whether a column labels every row (by date, name or evenly spaced number), so that no true row is empty."""
    if any(map(is_missing, cells)):
        return False
    values = [number(cell, ".") if number(cell, ".") is not None else number(cell, ",") for cell in cells]
    counts = [value for value in values if value is not None]
    steps = {round(later - earlier, 6) for earlier, later in itertools.pairwise(counts)}
    return not counts or (len(counts) > 2 and len(steps) == 1 and 0 not in steps)


def _summary(rows: Sequence[Line]) -> tuple[Line, str] | None:
    """A line of totals or a footnote, which would pass for data when its label's column is not read."""
    last, above = rows[-1], rows[:-1]
    first = next(position for position in itertools.count() if any(_cell(row, position) != "" for row in rows))
    labels = [_cell(row, first) for row in rows]
    dated = sum(map(is_value, labels[:HEAD])) * 2 > len(labels[:HEAD])
    for row, label in zip(rows, labels, strict=True):
        named = isinstance(label, str) and _SUMMARY.fullmatch(label.lower())
        if named and (dated or (row is last and labels.count(label) == 1)):
            return row, f"is labelled {label!r}"
    if not above or is_value(labels[-1]):
        return None
    if dated and last.filled == 1 < above[-1].filled and not is_missing(labels[-1]):
        return last, f"holds only {labels[-1]!r}"
    if all(looks_like_date(str(label)) for label in labels[:-1]):
        return last, "has no date"
    for position in range(first + 1, len(last.cells)) if len(above) > 2 and _labels_rows(labels[:-1]) else ():
        total = number(last.cells[position], ".")
        if total and math.isclose(total, sum(number(_cell(row, position), ".") or 0.0 for row in above)):
            return last, "holds the sum of the lines above"
    return None


def data_lines(grid: CellGrid, header: Line, needed: int, timed: bool, options: Options) -> list[Line]:
    """The lines below the header, each with at least `needed` cells. `timed` says that every row has a time."""
    skip, single = set(options.skip or ()), header.filled == 1
    body = [line for line in grid.lines if line.number > header.number and line.number not in skip]
    # In a single column, "" is how CSV writers spell a missing value.
    kept = [bool(line.filled or (single and len(line.cells) == 1)) for line in body]
    if not any(line.filled for line in body):
        raise DataError(f"It has no rows below the header at line {header.number}.")
    body = body[: len(kept) - kept[::-1].index(True)]
    rows = [line for line in body if line.filled]
    for line in rows:
        _check_width(line, header, needed, grid.separator)
    if options.skip is None and (found := _summary(rows)):
        raise DataError(
            f"Line {found[0].number} {found[1]}, so it looks like a total or a note. Pass "
            f"{option('skip', [found[0].number])} to leave it out, or {option('skip', [])} if it is data."
        )
    # In a text file of several columns, a row of missing values would still have its separators.
    doubtful = {
        line.number
        for line, keep in zip(body, kept, strict=False)
        if not keep and (single or line.cells or not grid.separator)
    }
    if doubtful and options.empty_rows is None and not timed:
        columns = ([_cell(row, position) for row in rows] for position in range(len(header.cells)))
        if single or not any(map(_labels_rows, columns)):
            raise DataError(
                f"Line {min(doubtful)} is empty, and no column of times shows whether it is a row of missing values. "
                f"Pass {option('empty_rows', 'missing')} if it is, or {option('empty_rows', 'skip')} if not."
            )
    gaps = doubtful if options.empty_rows == "missing" else set()
    return [
        line if line.filled else Line(line.number, [""] * len(header.cells))
        for line, keep in zip(body, kept, strict=False)
        if keep or line.number in gaps
    ]
