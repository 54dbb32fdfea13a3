"""How a command reaches a running service."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Concatenate

import typer

from app.errors import Unauthenticated
from stackscore_client import Client

DEFAULT_URL = "http://127.0.0.1:8000"

Url = Annotated[
    str, typer.Option(envvar="STACKSCORE_URL", help="The service's address.", rich_help_panel="Service")
]
Token = Annotated[
    str | None,
    typer.Option(
        envvar=["STACKSCORE_TOKEN", "STACKSCORE_ADMIN_TOKEN"],
        help="Prefer the variable: other users of a machine can see a command's options.",
        rich_help_panel="Service",
    ),
]


def connect(url: str, token: str | None) -> Client:
    if not token:
        # Not left to the service, which would count it as a failed sign-in.
        raise Unauthenticated(
            "no_token", f"Set STACKSCORE_TOKEN to a token of the service at {Client(url).url}."
        )
    return Client(url, token)


def remote(command: Callable[Concatenate[Client, ...], None]) -> Callable[..., None]:
    """Make a command of a function whose first parameter is a client: it takes --url and --token instead."""

    @functools.wraps(command)
    def run(*, url: str, token: str | None, **options: Any) -> None:
        with connect(url, token) as client:
            command(client, **options)

    _, *own = inspect.signature(command).parameters.values()
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        for name, annotation, default in (("url", Url, DEFAULT_URL), ("token", Token, None))
    ]
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *added]}
    return run
