"""The `stackscore` command."""

import sys

import typer

from app.cli import serve
from app.cli.fhir import check_mapping
from app.cli.init import init
from app.cli.simulate import simulate
from app.errors import StackscoreError
from stackscore_client import ClientError

cli = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False)
for command in (serve.serve, serve.worker, init, simulate, check_mapping):
    cli.command()(command)


def main() -> None:
    try:
        cli()
    except (StackscoreError, ClientError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
