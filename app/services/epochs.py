"""Epochs: how they read, and the two ways in which a close ends."""

from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import Connection, Row, insert, select, update

from app.db.tables import epochs, restarts, scores, servings
from app.errors import NotFound
from app.services import audit
from app.services.actors import Actor
from app.services.pages import Page, Paging, page_of
from app.services.registry import EpochState, read_registry
from app.settings import Settings

_NO_JOB = {"lease": None, "lease_expires_at": None, "attempts": 0}


class Epoch(BaseModel):
    epoch: int
    state: EpochState
    rows: int
    events: int
    pending: int
    progress: float | None = Field(description="Of the fit, from 0 to 1. Null while the epoch is open.")
    last_error: str | None = Field(description="Why the last close did not end in a released score.")
    opened_at: datetime
    closed_at: datetime | None
    holdout_fraction: float | None
    stack_versions: list[int] = Field(description="The versions of the stack that its patients were served.")
    score_id: int | None
    review_reasons: list[str] = Field(description="Signs that its fit plainly went wrong.")
    warnings: list[str]


def describe_epoch(db: Connection, settings: Settings, number: int | None = None) -> Epoch:
    """That epoch, or the current one."""
    number = read_registry(db).epoch if number is None else number
    row = db.execute(select(epochs).where(epochs.c.number == number)).first()
    if row is None:
        raise no_such_epoch(number)
    return _view(db, settings, row)


def no_such_epoch(number: int) -> NotFound:
    return NotFound("no_such_epoch", f"Epoch {number} has not begun. GET /epochs lists those that have.")


def list_epochs(db: Connection, settings: Settings, paging: Paging) -> Page[Epoch]:
    return page_of(db, select(epochs), epochs.c.number, paging, lambda row: _view(db, settings, row))


def _view(db: Connection, settings: Settings, row: Row[*tuple[Any, ...]]) -> Epoch:
    served = db.execute(select(servings).where(servings.c.epoch == row.number)).all()
    score = db.execute(
        select(scores).where(scores.c.epoch == row.number, scores.c.state != "rejected")
    ).first()
    holdout_fraction = db.scalar(
        select(restarts.c.holdout_fraction).where(
            restarts.c.epoch == row.number, restarts.c.cancelled_at.is_(None)
        )
    )
    warnings = mixed_epoch_warnings(db, row.number)
    if score is not None:
        warnings += score.provenance["warnings"] + length_warnings(score._mapping["index"] + 1, settings)
    return Epoch(
        **row._mapping,
        epoch=row.number,
        holdout_fraction=holdout_fraction,
        stack_versions=sorted({serving.stack_version for serving in served}),
        score_id=score and score.id,
        review_reasons=score.provenance["review_reasons"] if score else [],
        warnings=warnings,
    )


def mixed_epoch_warnings(db: Connection, number: int) -> list[str]:
    """The method takes an epoch's outcomes to have arisen under the one stack that its score is appended to."""
    served = db.execute(select(servings).where(servings.c.epoch == number)).all()
    versions = sorted({serving.stack_version for serving in served})
    fitted = db.scalar(
        select(scores.c.provenance).where(scores.c.epoch == number, scores.c.state != "rejected")
    )
    registry = read_registry(db)
    appended_to = fitted["stack_version"] if fitted else registry.stack.version
    warnings = []
    if len(versions) > 1:
        warnings.append(
            f"Patients in epoch {number} were served different stacks (versions {', '.join(map(str, versions))}), "
            "so its outcomes mix their effects."
        )
    elif versions and versions != [appended_to]:
        warnings.append(
            f"Patients in epoch {number} were served a different stack (version {versions[0]}) from the one that "
            f"its score follows (version {appended_to})."
        )
    cancelled = select(restarts.c.id).where(restarts.c.epoch == number, restarts.c.cancelled_at.is_not(None))
    if any(serving.with_holdout for serving in served) and db.execute(cancelled).first():
        warnings.append(
            f"A restart was cancelled in epoch {number}, so some patients went without scores for a time."
        )
    return warnings


def length_warnings(length: int, settings: Settings) -> list[str]:
    if length <= settings.stack_length_warning:
        return []
    return [
        f"The stack is {length} scores long, past the set length of {settings.stack_length_warning}. Clinicians "
        "may not reach the later ones. Consider a restart."
    ]


def finish(db: Connection, number: int) -> None:
    """Close an epoch whose score has been released, and open the next."""
    now = datetime.now(UTC)
    db.execute(
        update(epochs)
        .where(epochs.c.number == number)
        .values(state="closed", closed_at=now, progress=1, **_NO_JOB)
    )
    db.execute(insert(epochs).values(number=number + 1, state="open", opened_at=now))


def hold_for_review(db: Connection, number: int) -> None:
    db.execute(update(epochs).where(epochs.c.number == number).values(state="review", progress=1, **_NO_JOB))


def reopen(db: Connection, actor: Actor, number: int, *, action: str, reason: str) -> None:
    """Undo a close. Closing never touches an epoch's rows, so they are as they were."""
    db.execute(
        update(scores)
        .where(scores.c.epoch == number, scores.c.state == "review")
        .values(state="rejected", reason=reason)
    )
    db.execute(
        update(epochs)
        .where(epochs.c.number == number)
        .values(state="open", last_error=reason, progress=None, **_NO_JOB)
        .values(on_pending=None, learner=None, closed_by=None)
    )
    audit.record(db, actor, action, epoch=number, reason=reason)
