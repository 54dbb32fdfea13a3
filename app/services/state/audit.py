"""The audit trail: one row for every change, each chained to the one before by its hash.

Rows hold no covariate and no patient id, so erasing a patient leaves the chain whole. A row that is about a
patient is pointed to from that patient's own rows.
"""

import json
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, NamedTuple

from pydantic import BaseModel, Field
from sqlalchemy import Connection, insert, select, update

from app.db.schema import audit, audit_head
from app.errors import Conflict
from app.services.state.actors import Actor
from app.services.state.paging import Page, Paging, page_of
from app.services.state.people import Person, person_holding


class AuditEntry(BaseModel):
    id: int
    at: datetime
    token_id: int | None
    actor: str
    person: Person | None = Field(
        None, description="Who it was, if they signed in through the OpenID provider."
    )
    action: str
    details: dict[str, Any]
    hash: str

    def hash_after(self, previous: str) -> str:
        """A stored format: every trail ever written is checked by this formula."""
        at = self.at.astimezone(UTC).isoformat(timespec="microseconds")
        content = [previous, self.id, at, self.token_id, self.actor, self.action, self.details]
        return sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


class Head(NamedTuple):
    audit_id: int
    hash: str


def head_of(db: Connection) -> Head:
    return Head(*db.execute(select(audit_head.c.audit_id, audit_head.c.hash)).one())


def record(db: Connection, actor: Actor, action: str, **details: Any) -> int:
    """Append a row, within the `write` that makes the change, and return its id."""
    head = head_of(db)
    entry = AuditEntry(
        id=head.audit_id + 1,
        at=datetime.now(UTC),
        token_id=actor.token_id,
        actor=actor.name,
        action=action,
        details=details,
        hash="",
    )
    entry.hash = entry.hash_after(head.hash)
    db.execute(insert(audit), {column.name: getattr(entry, column.name) for column in audit.c})
    db.execute(update(audit_head), {"audit_id": entry.id, "hash": entry.hash})
    return entry.id


def require_kept(db: Connection, seen: Head) -> None:
    """For work that rests on an earlier transaction: a failover may have lost what that saw, and reused its ids."""
    if seen.audit_id and db.scalar(select(audit.c.hash).where(audit.c.id == seen.audit_id)) != seen.hash:
        raise Conflict(
            "changes_lost",
            "The database lost its latest changes during this request, as it may in a failover. Read the audit "
            "trail before you try again: a batch's id may now be another's.",
        )


def list_entries(db: Connection, paging: Paging, *, action: str | None = None) -> Page[AuditEntry]:
    query = select(audit) if action is None else select(audit).where(audit.c.action == action)

    def view(row: Any) -> AuditEntry:
        return AuditEntry(**row._mapping, person=person_holding(db, row.token_id))

    return page_of(db, query, audit.c.id, paging, view, newest_first=True)
