"""Statements over many rows, in each database's quickest form."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, TypeVar

import orjson
from sqlalchemy import ARRAY, ColumnElement, Connection, Table, Text, any_, bindparam, func, select

T = TypeVar("T")

ROWS_A_STATEMENT = 500


def chunks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    remaining = iter(items)
    while chunk := list(islice(remaining, size)):
        yield chunk


def load(db: Connection, table: Table, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Insert rows of values that the driver takes as they are: by COPY on PostgreSQL."""
    quote = db.dialect.identifier_preparer.quote
    target = f"{quote(table.name)} ({', '.join(map(quote, columns))})"
    driver: Any = db.connection.driver_connection
    if db.dialect.name == "sqlite":
        # A statement for many rows is twice as quick as one each. Two lengths keep both prepared.
        insert, one = f"INSERT INTO {target} VALUES ", f"({', '.join('?' * len(columns))})"
        many = insert + ", ".join([one] * ROWS_A_STATEMENT)
        for chunk in chunks(rows, ROWS_A_STATEMENT):
            if len(chunk) == ROWS_A_STATEMENT:
                driver.execute(many, list(chain.from_iterable(chunk)))
            else:
                driver.executemany(insert + one, chunk)
        return
    with driver.cursor() as cursor, cursor.copy(f"COPY {target} FROM STDIN") as copy:
        for row in rows:
            copy.write_row(row)


def among(dialect: str, column: ColumnElement[str], parameter: str) -> ColumnElement[bool]:
    """`column IN (...)` with the whole list in one parameter, so that one prepared statement fits any length."""
    if dialect == "sqlite":
        return column.in_(select(func.json_each(bindparam(parameter)).table_valued("value").c.value))
    return column == any_(bindparam(parameter, type_=ARRAY(Text)))


def listed(db: Connection, texts: Sequence[str]) -> Any:
    """The value for the parameter of `among`."""
    return orjson.dumps(texts).decode() if db.dialect.name == "sqlite" else texts
