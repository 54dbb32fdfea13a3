"""Reading patients' baselines.

A record is one baseline as it stands: the fold of its revisions, with the last values and the last outcome given.
A patient's records in one epoch are told apart by their episodes.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, Select, Table, and_, bindparam, func, or_, select

from app.db.bulk import for_each_key, listed, one_of, plain_rows
from app.db.packing import translate, unpack
from app.db.schema import batches, epochs, revisions
from app.services.state.versions import definition_at
from app.stacking.definition import Definition, Values


@dataclass(slots=True)
class Record:
    patient_id: str
    epoch: int
    episode: str
    day: int
    revision: int  # the one that stated the baseline
    batch_id: int
    definition_version: int
    covariates: bytes
    first_revision: int
    first_batch_id: int
    site: str | None = None  # where the baseline was made; nothing later changes it
    outcome: int | None = None
    outcome_batch_id: int | None = None
    follow_up_days: int | None = None
    follow_up_end: int | None = None


def of_its_batch(table: Table, fact: ColumnElement[Any]) -> ColumnElement[Any]:
    # A subquery, not a join, leaves a planner with stale statistics no way but the primary keys.
    return select(fact).where(batches.c.id == table.c.batch_id).correlate(table).scalar_subquery()


def is_stored(as_of: int | None) -> ColumnElement[bool]:
    """The condition that a batch is stored now, or was when that audit row was written."""
    if as_of is None:
        return batches.c.state == "stored"
    standing = or_(batches.c.taken_back_audit_id.is_(None), batches.c.taken_back_audit_id > as_of)
    return (batches.c.stored_audit_id < as_of) & standing


BATCH_STATE = of_its_batch(revisions, batches.c.state).label("state")
IN_ORDER = (revisions.c.epoch, revisions.c.patient_id, revisions.c.revision)


def _folded(batch_day: ColumnElement[Any]) -> tuple[ColumnElement[Any], ...]:
    return (
        *IN_ORDER,
        revisions.c.batch_id,
        revisions.c.episode,
        func.coalesce(revisions.c.day, batch_day).label("day"),
        revisions.c.definition_version,
        revisions.c.covariates,
        revisions.c.outcome,
        revisions.c.follow_up_days,
        revisions.c.follow_up_end,
        revisions.c.site,
    )


# What `fold` reads. It unpacks by position, which is several times quicker than by name, so select these first.
FOLDED = _folded(of_its_batch(revisions, batches.c.day))


def fold(rows: Iterable[Sequence[Any]]) -> Iterator[Record]:
    """Rows that begin with FOLDED, in order -> their records."""
    first: Record | None = None  # of the patient and epoch in hand
    others: dict[str, Record] = {}  # their other episodes
    for row in rows:
        epoch, patient_id, revision, batch, episode, day, version, values, outcome, days, end = row[:11]
        if first is None or patient_id != first.patient_id or epoch != first.epoch:
            if first is not None:
                yield first
            if others:
                yield from others.values()
                others = {}
            first = record = None
        else:
            record = first if episode == first.episode else others.get(episode)
        if record is None:
            record = Record(
                patient_id, epoch, episode, day, revision, batch, version, values, revision, batch, row[11]
            )
            if first is None:
                first = record
            else:
                others[episode] = record
        elif values is not None:
            record.day, record.revision, record.batch_id = day, revision, batch
            record.definition_version, record.covariates = version, values
        if outcome is not None:
            record.outcome, record.outcome_batch_id = outcome, batch
            record.follow_up_days, record.follow_up_end = days, end
    if first is not None:
        yield first
        yield from others.values()


def batch_states(rows: Iterable[Sequence[Any]]) -> set[str]:
    """This and the next three take the rows that `revisions_of` gives."""
    return {row[-1] for row in rows}


def stored_only(rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    return [row for row in rows if row[-1] == "stored"]


def without_batch(rows: Iterable[Sequence[Any]], batch_id: int) -> list[Sequence[Any]]:
    return [row for row in rows if row[3] != batch_id]


def last_revisions(rows: Iterable[Sequence[Any]]) -> dict[tuple[int, str], int]:
    """By epoch and patient, whether or not they count."""
    return {(row[0], row[1]): row[2] for row in rows}


def by_patient(records: Iterable[Record]) -> dict[str, list[Record]]:
    found: dict[str, list[Record]] = {}
    for record in records:
        if record.patient_id in found:
            found[record.patient_id].append(record)
        else:
            found[record.patient_id] = [record]
    return found


def of_patient(db: Connection, table: Table, patient_id: str) -> ColumnElement[bool]:
    """One patient's rows in a table. Some are keyed by epoch first, and naming every epoch lets the key be used."""
    own = table.c.patient_id == patient_id
    return own & table.c.epoch.in_(db.scalars(select(epochs.c.number)).all()) if "epoch" in table.c else own


@cache
def revisions_query(dialect: str) -> Select[*tuple[Any, ...]]:
    return for_each_key(
        dialect, select(*FOLDED, BATCH_STATE), epochs=revisions.c.epoch, ids=revisions.c.patient_id
    )


def revisions_of(db: Connection, numbers: Sequence[int], patient_ids: Sequence[str]) -> Sequence[Any]:
    """These patients' revisions in those epochs, counting or not: FOLDED, and last of all their batch's state."""
    wanted = {"epochs": listed(db, numbers), "ids": listed(db, list(dict.fromkeys(patient_ids)))}
    return sorted(plain_rows(db, revisions_query(db.dialect.name), wanted))


def records_of(db: Connection, numbers: Sequence[int], patient_ids: Sequence[str]) -> dict[str, list[Record]]:
    """Those of these patients who have any in those epochs, each with their records in order of epoch."""
    return by_patient(fold(stored_only(revisions_of(db, numbers, patient_ids))))


def records_as_of(
    db: Connection, numbers: Sequence[int], patient_ids: Sequence[str], as_of: int
) -> dict[str, list[Record]]:
    """The same, as they stood when that audit row was written."""
    counting = select(*FOLDED).where(of_its_batch(revisions, is_stored(as_of)))
    query = for_each_key(db.dialect.name, counting, epochs=revisions.c.epoch, ids=revisions.c.patient_id)
    wanted = {"epochs": listed(db, numbers), "ids": listed(db, patient_ids)}
    return by_patient(fold(sorted(plain_rows(db, query, wanted))))


_IN_STRETCH = (
    revisions.c.epoch == bindparam("epoch"),
    revisions.c.patient_id >= bindparam("least"),
    revisions.c.patient_id <= bindparam("greatest"),
)
_STRETCH_LENGTH = select(func.count()).select_from(
    select(revisions.c.epoch).where(*_IN_STRETCH).order_by(*IN_ORDER).limit(bindparam("most")).subquery()
)
# The driver takes most of its time by the cell, and most revisions have nothing in over half of theirs.
_IS_BARE = and_(
    revisions.c.episode == "",
    *(revisions.c[name].is_(None) for name in ("day", "follow_up_days", "follow_up_end", "site")),
)
_BARE_IN_STRETCH = (
    select(*revisions.c["patient_id", "revision", "batch_id", "definition_version", "covariates", "outcome"])
    .where(*_IN_STRETCH, _IS_BARE)
    .order_by(*IN_ORDER)
)
# Over many rows a join is quicker than `of_its_batch`, and an outer one must still begin from `revisions`.
_OTHERS_IN_STRETCH = (
    select(*_folded(batches.c.day), batches.c.state)
    .select_from(revisions.outerjoin(batches, batches.c.id == revisions.c.batch_id))
    .where(*_IN_STRETCH, ~_IS_BARE)
)
# With more revisions than this for each patient wanted, looking each one up is quicker than reading them all.
_DENSE = 3


def revisions_of_chunk(db: Connection, numbers: Sequence[int], patient_ids: Sequence[str]) -> Sequence[Any]:
    """As `revisions_of`, for ids in order. A large file has most of an epoch's patients, or none of them."""
    wanted = set(patient_ids)
    if len(wanted) < 2:
        return revisions_of(db, numbers, patient_ids)
    rows: list[Any] = []
    for number in sorted(numbers):
        stretch = {"epoch": number, "least": patient_ids[0], "greatest": patient_ids[-1]}
        length = db.execute(_STRETCH_LENGTH, stretch | {"most": _DENSE * len(wanted) + 1}).scalar_one()
        if length > _DENSE * len(wanted):
            rows += revisions_of(db, [number], patient_ids)
        elif length:
            rows += _revisions_in_stretch(db, stretch, length, wanted)
    return rows


def _revisions_in_stretch(
    db: Connection, stretch: dict[str, Any], length: int, wanted: set[str]
) -> list[Any]:
    bare, epoch = plain_rows(db, _BARE_IN_STRETCH, stretch), stretch["epoch"]
    batch_ids = list(set(map(itemgetter(2), bare)))
    day, state = dict.fromkeys(batch_ids), dict.fromkeys(batch_ids)
    for each in db.execute(
        select(*batches.c["id", "day", "state"]).where(one_of(db, batches.c.id, batch_ids))
    ):
        day[each.id], state[each.id] = each.day, each.state
    rows = [
        (epoch, whose, revision, batch, "", day[batch], version, values, outcome, None, None, None, state[batch])
        for whose, revision, batch, version, values, outcome in bare
        if whose in wanted
    ]  # fmt: skip
    if len(bare) < length:
        rows += [row for row in plain_rows(db, _OTHERS_IN_STRETCH, stretch) if row[1] in wanted]
        rows.sort()
    return rows


def scan_epoch(db: Connection, epoch: int, *, as_of: int | None = None) -> Iterator[Record]:
    """Every record of one epoch, in order of id, in bounded memory."""
    counts = of_its_batch(revisions, is_stored(as_of))
    query = select(*FOLDED).where(revisions.c.epoch == epoch, counts).order_by(*IN_ORDER)
    with db.execute(query.execution_options(yield_per=2_000)) as result:
        yield from fold(row for part in result.partitions() for row in part)


def scan_patients(
    db: Connection, numbers: Iterable[int], *, as_of: int | None = None
) -> Iterator[list[Record]]:
    """Each patient's records in those epochs, in order of id and then of epoch."""
    scans = [scan_epoch(db, epoch, as_of=as_of) for epoch in numbers]
    records: list[Record] = []
    for record in scans[0] if len(scans) == 1 else heapq.merge(*scans, key=attrgetter("patient_id")):
        if records and record.patient_id != records[0].patient_id:
            yield records
            records = []
        records.append(record)
    if records:
        yield records


def values_of(db: Connection, records: Sequence[Record], definition: Definition, version: int) -> Values:
    """n records -> (n, p), under the definition of that version whichever one they were stored under."""
    stored_under = {record.definition_version for record in records}
    if stored_under <= {version}:
        return unpack(definition, [record.covariates for record in records])
    values = np.empty((len(records), len(definition.covariates)))
    for each in stored_under:
        rows = [i for i, record in enumerate(records) if record.definition_version == each]
        source = definition_at(db, each)
        values[rows] = translate(unpack(source, [records[i].covariates for i in rows]), source, definition)
    return values
