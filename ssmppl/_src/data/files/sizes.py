"""The limit on what a compressed file may expand to.

A declared size above the limit is refused at once. One below it is not trusted: the contents are counted piece by
piece.
"""

import copy
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from ssmppl._src.core.errors import DataError
from ssmppl._src.data.files.options import option

MEGABYTES = 500
_PIECE = 2**20
_SAMPLE = 4096
_ROWS_A_PIECE = 4096
_CELL = 8
"""The bytes that a number or an empty cell takes once it is read."""


class Limit:
    def __init__(self, megabytes: float | None) -> None:
        self.megabytes = MEGABYTES if megabytes is None else megabytes

    def require(self, size: float) -> None:
        if size > 1e6 * self.megabytes:
            raise DataError(
                f"It holds more than {self.megabytes:g} MB once decompressed. If you expect that and have the memory, "
                f"raise the limit, as in {option('max_megabytes', 10 * max(1, round(self.megabytes)))}."
            )

    def require_cells(self, count: int) -> None:
        self.require(_CELL * count)

    def _require_total(self, sizes: Iterable[int]) -> None:
        total = 0
        for size in sizes:
            self.require(total := total + size)

    def gunzipped(self, raw: bytes) -> bytes:
        # The last four bytes of a truncated file are not its size, so the declared size counts only as far as the
        # expansion of the file's start bears it out.
        start = raw[:_SAMPLE]
        projected = len(zlib.decompressobj(wbits=31).decompress(start)) * len(raw) / len(start)
        self.require(min(int.from_bytes(raw[-4:], "little"), projected))
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
            self._require_total(_pieces(file))
        return gzip.decompress(raw)

    def check_archive(self, raw: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            self._require_total(member.file_size for member in archive.infolist())
            self._require_total(size for member in archive.infolist() for size in _member_pieces(archive, member))

    def check_parquet(self, raw: bytes) -> None:
        import pyarrow.parquet  # slow to import, and needed for Parquet only

        header = pyarrow.parquet.read_metadata(io.BytesIO(raw))
        groups = map(header.row_group, range(header.num_row_groups))
        chunks = [group.column(position) for group in groups for position in range(group.num_columns)]
        self._require_total(max(chunk.total_uncompressed_size, chunk.num_values) for chunk in chunks)
        # A text is stored once however many rows have it. Read that way, it can be counted without being repeated.
        texts = sorted({chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"})
        batches = pyarrow.parquet.ParquetFile(io.BytesIO(raw), read_dictionary=texts).iter_batches(_ROWS_A_PIECE)
        self._require_total(_expanded(column) for batch in batches for column in batch.columns)


def _pieces(file: Any) -> Iterator[int]:
    while piece := file.read(_PIECE):
        yield len(piece)


def _member_pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[int]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is compressed in a way that workbooks never are")
    unbounded = copy.copy(member)
    unbounded.file_size = 2**63  # reading would otherwise stop at the declared size
    with archive.open(unbounded) as file:
        yield from _pieces(file)


def _expanded(column: Any) -> int:
    """The bytes of an Arrow array, with every text written out."""
    import pyarrow.compute

    if isinstance(column, pyarrow.DictionaryArray):
        if pyarrow.types.is_primitive(column.type.value_type):
            return _CELL * len(column)
        lengths = pyarrow.compute.binary_length(column.dictionary).take(column.indices)
        return _CELL * len(column) + (pyarrow.compute.sum(lengths).as_py() or 0)
    if isinstance(column, pyarrow.MapArray):
        return _expanded(column.values)
    if isinstance(column, pyarrow.StructArray):
        return sum(map(_expanded, column.flatten()))
    if pyarrow.types.is_nested(column.type):
        return _CELL * len(column) + _expanded(column.flatten())
    return max(column.nbytes, len(column))
