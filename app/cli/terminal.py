"""What a command shows. Results go to standard output; progress, warnings and questions to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from app.wording import counted

if TYPE_CHECKING:
    from rich.progress import Progress as Bar
    from rich.progress import ProgressColumn

    from stackscore_client.answers import Cause
    from stackscore_client.transfers import Progress

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON for scripts.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first. Only a terminal is ever asked.")]

# A pipe has no edge, and a row that is folded cannot be searched for.
_UNBOUNDED_WIDTH = 10_000


def plain(value: object) -> str:
    """Users' text with every control character spelt out, so that it can neither move the cursor nor hide."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(value))


def say(line: str = "") -> None:
    print(plain(line), flush=True)


def note(line: str) -> None:
    print(plain(line), file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        note(f"Warning: {warning}")


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2), flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, empty: str = "None.") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if not (rows := list(rows)):
        say(empty)
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading, column in zip(headings, zip(*rows, strict=True), strict=True):
        is_number = any(type(cell) is int for cell in column)
        table.add_column(Text(plain(heading)), justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else _UNBOUNDED_WIDTH)
    with console.capture() as drawn:
        console.print(table)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()), flush=True)


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else plain(value)


def when(time: str | None) -> str | None:
    """The service's times are UTC."""
    return time and f"{time[:10]} {time[11:19]}Z"


def note_causes(causes: Iterable["Cause"]) -> None:
    for cause in causes:
        rows = ", ".join(map(str, cause["rows"])) + (", ..." if cause["count"] > len(cause["rows"]) else "")
        where = f" ({counted(cause['count'], 'row')}: {rows})" if cause["rows"] else ""
        column = f"{cause['column']}: " if cause["column"] else ""
        note(f"  {column}{cause['message']}{where}")


def confirm(question: str, *, yes: bool) -> None:
    """A script is never asked: nobody is there to answer."""
    if not yes and sys.stdin.isatty() and sys.stderr.isatty():
        typer.confirm(plain(question), abort=True, err=True)


@contextmanager
def working(description: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. Until it is called, the bar only pulses."""
    from rich.progress import TaskProgressColumn

    with _bar(TaskProgressColumn()) as bar:
        task = bar.add_task(description, total=None)
        yield lambda share: bar.update(task, total=1, completed=share)


@contextmanager
def transferring(description: str, *, then: str = "", shown: bool = True) -> Iterator["Progress"]:
    """`then` names what the service goes on to do, once it has the last byte."""
    from rich.progress import FileSizeColumn

    with _bar(FileSizeColumn(), shown=shown) as bar:
        task = bar.add_task(description, total=None)

        def advance(done: int, total: int | None) -> None:
            bar.update(task, completed=done, total=total)
            if then and done == total:
                bar.update(task, visible=False)
                bar.add_task(then, total=None, completed=done)

        yield advance


def _bar(amount: "ProgressColumn", *, shown: bool = True) -> "Bar":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        amount,
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not (shown and sys.stderr.isatty()),
    )
