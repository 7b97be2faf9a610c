"""Matching a file's headers to the names that a model uses."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ssmppl._src.core.errors import DataError

_ELEMENT = re.compile(r"(.+?)\s*\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")


def key(name: str) -> str:
    """What is left of a name without its case, its spacing, and the quote that keeps it text in a spreadsheet."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold()).removeprefix("'")


def element(header: str) -> tuple[str, tuple[int, ...]]:
    """The header y[1] is element (1,) of the column y."""
    match = _ELEMENT.fullmatch(header)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (header, ())


def holds(headers: Sequence[str], name: str) -> bool:
    return any(key(name) in (key(header), key(element(header)[0])) for header in headers)


def locate(headers: Sequence[str], name: str) -> np.ndarray | None:
    """The position of a column, or the positions of its elements in their shape. An exact match comes first."""
    for spelling in (str, key):
        whole = [position for position, header in enumerate(headers) if spelling(header) == spelling(name)]
        if len(whole) > 1:
            first, second = (f"{headers[position]!r} (column {position + 1})" for position in whole[:2])
            raise DataError(f"Both {first} and {second} could be {name!r}. Rename one.")
        if whole:
            return np.array(whole[0])
    parts = sorted((index, at) for at, (base, index) in enumerate(map(element, headers)) if key(base) == key(name))
    if len(dict(parts)) < len(parts):
        parts = [(index, at) for index, at in parts if element(headers[at])[0] == name] or parts
    if not parts:
        return None
    indexes, shape = [index for index, _ in parts], tuple(last + 1 for last in parts[-1][0])
    if math.prod(shape) != len(parts) or indexes != list(np.ndindex(shape)):
        raise DataError(f"The elements of {name!r} must each have one column, counting from {name}[0].")
    return np.reshape([position for _, position in parts], shape)
