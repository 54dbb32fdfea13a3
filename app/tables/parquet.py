"""Parquet, read a batch at a time. Its footer states its size, so most limits are checked before any data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from app.tables.archives import damaged
from app.tables.limits import MIB, Limits
from app.tables.problems import Fault
from app.tables.table import BLOCK_BYTES, Block, Cells

_FOOTER_BYTES = 32 * MIB
_BATCH_CELLS = 500_000
_BUFFER_BYTES = 2**16

_WRONG_TYPE = Fault(
    "unsupported_type",
    "Is in a Parquet column of dates, times or lists. Store it as text, a number or a boolean.",
)


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, LookupError):
        raise damaged("Parquet file") from None


def _plain(kind: Any) -> Any:
    if isinstance(kind, pa.BaseExtensionType):
        return kind if kind == pa.uuid() else kind.storage_type
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_text(kind: Any) -> bool:
    return kind in (
        *(pa.string(), pa.large_string(), pa.string_view()),
        *(pa.binary(), pa.large_binary(), pa.binary_view()),
    )


def _is_readable(kind: Any) -> bool:
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return numeric or _is_text(kind) or kind in (pa.bool_(), pa.null(), pa.uuid())


class ParquetTable:
    header_row: int | None = None
    separator: str | None = None

    def __init__(self, file: IO[bytes], limits: Limits, warnings: list[str], *, packed: int) -> None:
        self._file, self._limits, self.warnings, self._packed = file, limits, warnings, packed
        self.empty: set[int] = set()
        with _damage_reported():
            file.seek(-8, 2)
            footer = file.read(8)
            if footer[4:] != b"PAR1" or int.from_bytes(footer[:4], "little") > _FOOTER_BYTES:
                raise damaged("Parquet file")
            self._metadata = pq.read_metadata(file)
            limits.check_columns(self._metadata.num_columns)
            self._groups = [self._metadata.row_group(g) for g in range(self._metadata.num_row_groups)]
            limits.check_rows(max(self._metadata.num_rows, sum(group.num_rows for group in self._groups)))
            schema = self._open().schema_arrow
            self.header: list[str] = schema.names
            self._kinds = [_plain(kind) for kind in schema.types]
            self._leaves = {
                self._metadata.schema.column(c).path: c for c in range(self._metadata.num_columns)
            }

    def _open(self, dictionaries: Sequence[str] | None = None) -> Any:
        return pq.ParquetFile(
            self._file,
            metadata=self._metadata,
            read_dictionary=dictionaries,
            pre_buffer=False,
            buffer_size=_BUFFER_BYTES,
            page_checksum_verification=True,
        )

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        readable = [column for column in columns if _is_readable(self._kinds[column])]
        names = [self.header[column] for column in readable]
        texts = [self.header[column] for column in readable if _is_text(self._kinds[column])]
        done = 0
        with _damage_reported():
            self._check_sizes(names)
            file, probe = self._open(), self._open(texts)
            for group in range(len(self._groups)):
                size = min(_BATCH_CELLS // len(columns), 8 * BLOCK_BYTES // self._widest(probe, group, texts))
                for batch in file.iter_batches(max(1, size), [group], names, use_threads=False):
                    count = batch.num_rows
                    cells = [
                        self._cells(batch.column(self.header[c])) if c in readable else [_WRONG_TYPE] * count
                        for c in columns
                    ]
                    yield Block(np.arange(done + 1, done + count + 1), cells)
                    done += count
            if done != self._metadata.num_rows:
                raise damaged("Parquet file")

    def _check_sizes(self, names: list[str]) -> None:
        total = 0
        for group in self._groups:
            for name in names:
                chunk = group.column(self._leaves[name])
                total += chunk.total_uncompressed_size
                self._limits.check_decompressed(
                    chunk.total_uncompressed_size, packed=chunk.total_compressed_size
                )
        self._limits.check_decompressed(total, packed=max(self._packed, total))

    def _widest(self, probe: Any, group: int, texts: list[str]) -> int:
        """Bytes of text in the widest row. One long entry of a dictionary may be used by every row."""
        width = 1
        first = next(probe.iter_batches(1, [group], texts, use_threads=False), None) if texts else None
        for name in texts if first is not None else ():
            chunk = self._groups[group].column(self._leaves[name])
            column = first.column(name)  # type: ignore[union-attr]
            entries = column.dictionary if pa.types.is_dictionary(column.type) else column
            longest = pc.max(pc.binary_length(entries.cast(pa.large_binary()))).as_py() or 0
            self._limits.check_cell(longest // 4)
            width += max(longest, chunk.total_uncompressed_size // max(1, chunk.num_values))
        return width

    def _cells(self, column: Any) -> Cells:
        column.validate(full=True)
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        kind = _plain(column.type)
        if kind == pa.uuid():
            return [None if cell is None else str(cell) for cell in column.to_pylist()]
        if isinstance(column, pa.ExtensionArray):
            column = column.storage
        if kind == pa.float16():
            return pl.Series(column.cast(pa.float32()))
        if kind == pa.bool_() or pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return pl.Series(column)
        if pa.types.is_decimal(kind):
            digits = pl.Series(column.cast(pa.string()))
            return digits if kind.scale == 0 else digits.cast(pl.Float64)
        text = pl.Series(column.cast(pa.large_string()))
        self._limits.check_cell(text.str.len_chars().fill_null(0).to_numpy().max(initial=0))
        return text
