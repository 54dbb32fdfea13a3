"""The stored order of each worklist, and how to tell whether it still holds.

Scoring a whole practice takes too long to do for every page, so the order is kept, with the audit row as of which
it was worked out. A later change to one patient is noted in `changed_patients`, and only they are ranked again.
Any other change, unless it is known to be harmless, outdates every ranking.

A stored ranking never changes, so a cursor can stand for a place in it. To save space, most hold only the
patients who differ from an earlier, whole one.
"""

import json
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, insert, select, tuple_, union, update

from app.db.bulk import among, insert_for, insert_one, listed
from app.db.schema import audit, audit_head, changed_patients, rankings, site_changes

# Whose patients a list has, in order. None is everyone's.
Sites = tuple[str, ...] | None

CURSOR_LIFETIME = timedelta(hours=8)
_OPENED_TO_WITHIN = timedelta(hours=1)

# The actions of the audit trail that leave a ranking usable. One that is missing here costs only time.
_NOTED_BY_PATIENT = ("action.recorded", "baseline.stored")
_HARMLESS = (
    "token.",
    "session.",
    "sign_in",
    "scores.exported",
    "registry.backed_up",
    "score.checked",
    "retention.",
    "registry.vacuumed",
)


def _last_of_each_action() -> Any:
    """One probe of the index for each kind of action, however long the trail is."""
    last = select(audit.c.id).order_by(audit.c.action.desc(), audit.c.id.desc()).limit(1)
    walk = select(last.scalar_subquery().label("id")).cte(recursive=True)
    here = audit.alias()
    following = last.where(audit.c.action < here.c.action).correlate(here).scalar_subquery()
    walk = walk.union_all(select(following).join_from(walk, here, here.c.id == walk.c.id))
    return select(select(audit.c.action).where(audit.c.id == walk.c.id).scalar_subquery(), walk.c.id)


_LAST_OF_EACH_ACTION = _last_of_each_action()


def outdated_before(db: Connection) -> int:
    """The last audit row that may have changed many patients' places. A ranking from before it is of no use."""
    return max((at for action, at in db.execute(_LAST_OF_EACH_ACTION) if at and _outdates(action)), default=0)


def _outdates(action: str) -> bool:
    return not (action in _NOTED_BY_PATIENT or action.startswith(_HARMLESS) or action.endswith("_read"))


def note_change(db: Connection, patient_id: str, *sites: str | None) -> None:
    """After the audit row of a change to one patient. Give their site, and the one before if they have moved."""
    head = select(audit_head.c.audit_id).scalar_subquery()
    noted = insert_for(db, changed_patients).values(patient_id=patient_id, audit_id=head)
    again = {"audit_id": noted.excluded.audit_id}
    db.execute(
        noted.on_conflict_do_update(index_elements=list(changed_patients.primary_key), set_=again),
        [{"site": site or ""} for site in set(sites)],
    )


def changed_since(db: Connection, sites: Sites, audit_id: int) -> list[str]:
    query = select(changed_patients.c.patient_id).where(changed_patients.c.audit_id > audit_id).distinct()
    if sites is None:
        return list(db.scalars(query))
    there = among(db.dialect.name, changed_patients.c.site, "sites")
    return list(db.scalars(query.where(there), {"sites": listed(db, list(sites))}))


def _name(sites: Sites) -> str:
    """A hash, since a list of many sites would be too long for an index."""
    return sha256(json.dumps(sites).encode()).hexdigest()


_OF_LIST = select(rankings).where(rankings.c.list == bindparam("list"))
_LATEST = _OF_LIST.order_by(rankings.c.audit_id.desc(), rankings.c.id.desc()).limit(1)
_NUMBERED = _OF_LIST.where(rankings.c.id == bindparam("id"))


def stored_ranking(db: Connection, sites: Sites, ranking_id: int | None = None) -> list[Any]:
    """A list's ranking, by default its latest: the whole row, and then any that amends it. Empty if there is none."""
    wanted = {"list": _name(sites), "id": ranking_id}
    row = db.execute(_LATEST if ranking_id is None else _NUMBERED, wanted).first()
    if row is None or row.base_id is None:
        return [row] if row else []
    base = db.execute(_NUMBERED, wanted | {"id": row.base_id}).first()
    return [base, row] if base else []


def store_ranking(
    db: Connection, sites: Sites, entries: bytes, *, audit_id: int, base_id: int | None, opened_at: datetime
) -> int:
    row = {"list": _name(sites), "sites": sites, "audit_id": audit_id, "base_id": base_id}
    return insert_one(db, insert(rankings).values(**row, opened_at=opened_at, entries=entries))


def tidy(db: Connection) -> None:
    """Delete the replaced rankings that no cursor can point into, and the notes that no usable ranking needs."""
    one, later = rankings.alias(), rankings.alias()
    is_replaced = select(later.c.id).where(
        later.c.list == one.c.list, tuple_(later.c.audit_id, later.c.id) > tuple_(one.c.audit_id, one.c.id)
    )
    is_open = one.c.opened_at >= datetime.now(UTC) - CURSOR_LIFETIME - _OPENED_TO_WITHIN
    in_use = select(one.c.id, one.c.base_id).where(is_open | ~is_replaced.exists()).subquery()
    bases = select(in_use.c.base_id).where(in_use.c.base_id.is_not(None))
    db.execute(delete(rankings).where(rankings.c.id.not_in(union(select(in_use.c.id), bases))))
    db.execute(delete(changed_patients).where(changed_patients.c.audit_id <= outdated_before(db)))


def note_opening(db: Connection, rows: Collection[Any]) -> None:
    now = datetime.now(UTC)
    if ids := [row.id for row in rows if row.opened_at < now - _OPENED_TO_WITHIN]:
        db.execute(update(rankings).where(rankings.c.id.in_(ids)).values(opened_at=now))


class StoredList(NamedTuple):
    audit_id: int  # Of its latest ranking.
    opened_at: datetime


def stored_lists(db: Connection) -> dict[Sites, StoredList]:
    latest = select(rankings.c.sites, func.max(rankings.c.audit_id), func.max(rankings.c.opened_at))
    found = db.execute(latest.group_by(rankings.c.sites))
    return {sites and tuple(sites): StoredList(audit_id, at) for sites, audit_id, at in found}


def forget_list(db: Connection, sites: Sites) -> None:
    db.execute(delete(rankings).where(rankings.c.list == _name(sites)))


def forget_lists_of(db: Connection, patient_ids: Collection[str]) -> None:
    """Before patients are deleted, since a ranking holds ids: forget the lists of every site that they were at."""
    theirs = select(site_changes.c.site).where(among(db.dialect.name, site_changes.c.patient_id, "ids"))
    ever_at = set(db.scalars(theirs, {"ids": listed(db, list(patient_ids))}))
    for sites in db.scalars(select(rankings.c.sites).distinct()).all():
        if sites is None or ever_at.intersection(sites):
            forget_list(db, sites)
