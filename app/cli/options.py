"""Options and arguments that several commands take."""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated, TypeVar

import typer

from app.cli.terminal import note

T = TypeVar("T")

Limit = Annotated[int, typer.Option(min=1, max=10**9, help="List at most this many.")]
Everything = Annotated[bool, typer.Option("--all", help="List them all.")]
PatientId = Annotated[str, typer.Argument(metavar="PATIENT_ID", show_default=False)]


def first_of(items: Iterator[T], limit: int, everything: bool) -> list[T]:
    """A list that is cut short says so."""
    found = list(islice(items, None if everything else limit + 1))
    if not everything and len(found) > limit:
        note(f"Only the first {limit:,} are listed. Add --all for the rest.")
        return found[:limit]
    return found
