"""Closing an epoch, and deciding on its score."""

import time
from collections.abc import Iterator
from typing import Annotated

import typer

from app.cli.remote import remote
from app.cli.terminal import AsJson, note, print_json, print_table, say, warn, when, working
from app.errors import StackscoreError
from app.wording import counted
from stackscore_client import Client, Unavailable
from stackscore_client.answers import Epoch
from stackscore_client.options import Learner, OnPending

POLL_SECONDS = 0.25
# A fit outlives a restart of the service, so a command that follows one waits a while for it to come back.
OUTAGE_SECONDS = 60
UNCLAIMED_SECONDS = 60

Which = Annotated[int | None, typer.Argument(min=0, metavar="[EPOCH]", help="By default, the current one.")]


@remote
def close(
    client: Client,
    epoch: Annotated[
        int | None, typer.Option(min=0, help="Name it in a script, and a rerun can never close the next.")
    ] = None,
    pending: Annotated[OnPending, typer.Option(help="What to do about patients with no outcome.")] = "refuse",
    learner: Annotated[Learner | None, typer.Option(help="By default, the definition's.")] = None,
    wait: Annotated[bool, typer.Option(help="Follow the fit to its end.")] = True,
    as_json: AsJson = False,
) -> None:
    """Seal the epoch, fit a score, append it to the stack, and open the next."""
    found = client.close_epoch(_number(client, epoch), pending=pending, learner=learner)
    if wait and found["state"] == "fitting":
        found = _follow(client, found)
    if found["state"] != "open":
        _show(client, found, as_json)
        return
    if as_json:
        print_json(found)
    raise StackscoreError("fit_failed", f"Epoch {found['epoch']} is open again. {found['last_error']}")


@remote
def approve(client: Client, epoch: Which = None, as_json: AsJson = False) -> None:
    """Put the score under review into service."""
    _show(client, client.approve(_number(client, epoch)), as_json)


@remote
def reject(
    client: Client,
    epoch: Which = None,
    reason: Annotated[str | None, typer.Option(help="Kept for ever, so it must name no patient.")] = None,
    as_json: AsJson = False,
) -> None:
    """Refuse the score under review, and reopen its epoch."""
    _show(client, client.reject(_number(client, epoch), reason=reason), as_json)


@remote
def cancel(client: Client, epoch: Which = None, as_json: AsJson = False) -> None:
    """Stop a running fit, and reopen its epoch."""
    _show(client, client.cancel_fit(_number(client, epoch)), as_json)


@remote
def epochs(client: Client, as_json: AsJson = False) -> None:
    """List the epochs."""
    found = list(client.epochs())
    if as_json:
        print_json(found)
    else:
        print_table(
            ["Epoch", "State", "Rows", "Events", "Pending", "Closed"],
            (
                (e["epoch"], e["state"], e["rows"], e["events"], e["pending"], when(e["closed_at"]))
                for e in found
            ),
        )


def describe(epoch: Epoch) -> Iterator[str]:
    number, state = epoch["epoch"], epoch["state"]
    said = {"fitting": f"fitting ({epoch['progress'] or 0:.0%})", "review": "in review"}.get(state, state)
    counts = (
        f"{counted(epoch['rows'], 'row')}, {counted(epoch['events'], 'event')}, {epoch['pending']:,} pending"
    )
    yield f"Epoch {number} is {said}: {counts}."
    if epoch["last_error"]:
        yield f"Its last close gave no score. {epoch['last_error']}"
    if state == "review":
        yield from (f"  {reason}" for reason in epoch["review_reasons"])
        yield f"Its score is not in service. Read `stackscore report {number}`, then approve or reject it."


def _number(client: Client, epoch: int | None) -> int:
    return client.epoch()["epoch"] if epoch is None else epoch


def _follow(client: Client, epoch: Epoch) -> Epoch:
    began = heard = time.monotonic()
    hinted = False
    try:
        with working(f"Fitting epoch {epoch['epoch']}") as advance:
            while epoch["state"] == "fitting":
                advance(epoch["progress"] or 0)
                if not (epoch["progress"] or hinted) and heard - began > UNCLAIMED_SECONDS:
                    note("The fit has made no progress yet. Check that a worker is running.")
                    hinted = True
                time.sleep(POLL_SECONDS)
                try:
                    epoch, heard = client.epoch(epoch["epoch"]), time.monotonic()
                except Unavailable:
                    if time.monotonic() - heard > OUTAGE_SECONDS:
                        raise
    except (KeyboardInterrupt, Unavailable):
        note(f"The fit carries on. To follow it again: stackscore close --epoch {epoch['epoch']}")
        raise
    return epoch


def _show(client: Client, epoch: Epoch, as_json: bool) -> None:
    if as_json:
        print_json(epoch)
        return
    for line in describe(epoch):
        say(line)
    stack = client.stack()
    for score in stack["scores"]:
        if score["id"] == epoch["score_id"]:
            say(f"Score {score['index']} ({score['learner']}) is in service.")
    warn(dict.fromkeys([*epoch["warnings"], *stack["warnings"]]))
