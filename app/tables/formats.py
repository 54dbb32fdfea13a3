"""Telling a file's format by its content, since clients send wrong names and content types."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from app.tables.delimited import DelimitedTable
from app.tables.headers import Vocabulary
from app.tables.json_rows import JsonTable
from app.tables.limits import Limits
from app.tables.table import BLOCK_BYTES, ReadOptions, Table
from app.tables.text import Decoder

_JSON = re.compile(rb'\s*(?:\{|\[\s*(?:[\[\]{"0-9]|null|$))')


@contextmanager
def open_table(path: Path, vocabulary: Vocabulary, options: ReadOptions, limits: Limits) -> Iterator[Table]:
    limits.check_body(path.stat().st_size)
    warnings: list[str] = []

    def chunks() -> Iterator[bytes]:
        with path.open("rb") as file:
            while chunk := file.read(BLOCK_BYTES):
                yield chunk

    def text() -> Iterator[bytes]:
        return Decoder(options.encoding, warnings).decode(chunks())

    kind = JsonTable if _JSON.match(next(text(), b"")) else DelimitedTable
    yield kind(text, vocabulary, limits, warnings)
