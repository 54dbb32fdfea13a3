"""Who has a score waiting, and in what order. `app.services.state.rankings` says how the order is kept."""

import io
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Connection, func, select

from app.db.bulk import chunks
from app.db.database import Database
from app.db.schema import audit, epochs, revisions
from app.db.trips import run_together
from app.errors import Invalid
from app.services.serving.reading import PatientReading
from app.services.serving.scoring import score_placed
from app.services.state import rankings
from app.services.state.audit import head_of
from app.services.state.placement import Placement, place
from app.services.state.rankings import Sites
from app.services.state.records import values_of
from app.services.state.registry import RegistryState, read_registry
from app.services.state.sites import patients_at

MAX_PATIENTS = 250_000
MOST_AMENDMENTS = 500

# `height` is the next score's risk less the top of the target, or with no target the risk itself. In an amendment
# it is null for a patient who has left the list.
ENTRIES = pl.Schema(
    {"patient_id": pl.String(), "cohort": pl.String(), "has_target": pl.Boolean(), "height": pl.Float64()}
)
_NOBODY = pl.DataFrame(schema=ENTRIES)


@dataclass(frozen=True)
class Ranking:
    sites: Sites
    entries: pl.DataFrame  # In order.
    audit_id: int
    rows: Sequence[Any] = ()  # The stored rows that it is, or that it amends.
    unsaved: pl.DataFrame | None = None


def entries_of(db: Connection, registry: RegistryState, sites: Sites, ids: Sequence[str]) -> pl.DataFrame:
    """Those of these patients who are at these sites and have a score waiting, in no order.

    They are read, placed and scored just as for a look-up, so the two agree.
    """
    parts, among = [_NOBODY], sites and set(sites)
    for some in chunks(sorted(ids), min(10_000, 500_000 // len(registry.definition.covariates))):
        reading = PatientReading(db, registry, some, as_stored=True, with_sites=among is not None)
        found = reading.found(run_together(db, reading.statements))
        placements = [
            place(registry, own)
            for who, own in found.records.items()
            if who not in found.exits and (among is None or found.sites.get(who) in among)
        ]
        parts += _heights(db, registry, placements, found.dealt_with) if placements else []
    return pl.concat(parts)


def _heights(
    db: Connection, registry: RegistryState, placements: list[Placement], dealt_with: Container[Any]
) -> list[pl.DataFrame]:
    records = [placed.record for placed in placements]
    values = values_of(db, records, registry.definition, registry.definition_version)

    def next_index(placed: Placement) -> int:
        """Past the last score, if none is waiting."""
        record, score_ids = placed.record, placed.epoch.stack.score_ids
        for index, score_id in enumerate(score_ids):
            if (placed.epoch.number, record.patient_id, score_id, record.episode) not in dealt_with:
                return index
        return len(score_ids)

    parts = []
    cohorts = pl.Series([*(cohort.name for cohort in registry.definition.cohorts), None], dtype=pl.String)
    for members, scored in score_placed(db, registry, placements, values):
        nexts = [next_index(placements[row]) for row in members]
        # NaN past the last score, as it is for the withheld and for those who get no risk.
        risks = np.column_stack([scored.risks, np.full(len(members), np.nan)])[np.arange(len(members)), nexts]
        highs = scored.targets[:, 1]
        columns = {
            "patient_id": [records[row].patient_id for row in members],
            "cohort": cohorts.gather(scored.cohorts),
            "has_target": ~np.isnan(highs),
            "height": risks - np.nan_to_num(highs),
        }
        parts.append(pl.DataFrame(columns, ENTRIES).drop_nans("height"))
    return parts


def _in_order(entries: pl.DataFrame) -> pl.DataFrame:
    return entries.sort("has_target", "height", "patient_id", descending=[True, True, False])


def _replacing(entries: pl.DataFrame, newer: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([entries.filter(~pl.col("patient_id").is_in(newer["patient_id"].implode())), newer])


def _amended(whole: pl.DataFrame, amendments: pl.DataFrame) -> pl.DataFrame:
    return _in_order(_replacing(whole, amendments).drop_nulls("height")) if len(amendments) else whole


def _unpacked(rows: Sequence[Any]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The whole ranking, and its amendments."""
    whole, *amendments = (pl.read_ipc(bytes(row.entries)) for row in rows)
    return whole, amendments[0] if amendments else _NOBODY


def ranking_numbered(db: Connection, sites: Sites, ranking_id: int) -> Ranking | None:
    """As it was when it was stored."""
    rows = rankings.stored_ranking(db, sites, ranking_id)
    return Ranking(sites, _amended(*_unpacked(rows)), rows[-1].audit_id, rows) if rows else None


def current_ranking(db: Connection, registry: RegistryState, sites: Sites) -> Ranking:
    """Within a `read`, and exact as of its snapshot."""
    now, rows = head_of(db).audit_id, rankings.stored_ranking(db, sites)
    if not rows or rows[-1].audit_id < rankings.outdated_before(db):
        ids = _patients(db, registry, sites)
        entries = _in_order(entries_of(db, registry, None, ids))  # Their sites have just been read.
        return Ranking(sites, entries, now, unsaved=entries if ids else None)
    whole, amendments = _unpacked(rows)
    if not (changed := rankings.changed_since(db, sites, rows[-1].audit_id)):
        return Ranking(sites, _amended(whole, amendments), now, rows)
    places = entries_of(db, registry, sites, changed)
    amendments = _replacing(
        amendments, pl.DataFrame({"patient_id": changed}).join(places, "patient_id", "left")
    )
    # Erasure looks only in the lists of a patient's own sites, so keep no id of anyone who was never on this one.
    was_listed = pl.col("patient_id").is_in(whole["patient_id"].implode())
    amendments = amendments.filter(was_listed | pl.col("height").is_not_null())
    entries = _amended(whole, amendments)
    if len(amendments) > MOST_AMENDMENTS:
        return Ranking(sites, entries, now, unsaved=entries)
    return Ranking(sites, entries, now, rows[:1], unsaved=amendments)


def _patients(db: Connection, registry: RegistryState, sites: Sites) -> list[str]:
    too_many = Invalid(
        "worklist_too_long",
        f"A worklist covers at most {MAX_PATIENTS:,} patients. Choose a site, or fewer sites. For everyone, "
        "use the export.",
    )
    if sites is not None:
        ids = (
            list(patients_at(db, sites, limit=MAX_PATIENTS + 1)) if sites and registry.definition.site else []
        )
    elif db.execute(select(func.max(epochs.c.rows))).scalar_one() > MAX_PATIENTS:
        raise too_many
    else:
        ids = list(db.scalars(select(revisions.c.patient_id).distinct().limit(MAX_PATIENTS + 1)))
    if len(ids) > MAX_PATIENTS:
        raise too_many
    return ids


def is_overtaken(db: Connection, ranking: Ranking) -> bool:
    """Whether saving it could bring back the id of someone who has been deleted since its snapshot."""
    deletions = select(audit.c.id).where(
        audit.c.action.in_(["patient.erased", "retention.begun"]), audit.c.id > ranking.audit_id
    )
    return ranking.unsaved is not None and db.execute(deletions.limit(1)).first() is not None


def save(db: Connection, ranking: Ranking, opened_at: datetime | None = None) -> int | None:
    """Within a `look_up`. Returns its id, or None for a list that has no patients at all."""
    rankings.note_opening(db, ranking.rows)
    if ranking.unsaved is None:
        return ranking.rows[-1].id if ranking.rows else None
    packed = io.BytesIO()
    ranking.unsaved.rechunk().write_ipc(packed, compression="zstd", compat_level=pl.CompatLevel.oldest())
    return rankings.store_ranking(
        db,
        ranking.sites,
        packed.getvalue(),
        audit_id=ranking.audit_id,
        base_id=ranking.rows[0].id if ranking.rows else None,
        opened_at=opened_at or datetime.now(UTC),
    )


def refresh(database: Database, sites: Sites, opened_at: datetime) -> bool:
    """For the worker: rank a list, so that its next reader need not wait. False if there is no ranking to keep."""
    ranking = None
    with suppress(Invalid), database.read() as db:
        if (registry := read_registry(db)).definition_or_none:
            ranking = current_ranking(db, registry, sites)
    with database.look_up() as db:
        if ranking is None or (not is_overtaken(db, ranking) and save(db, ranking, opened_at) is None):
            rankings.forget_list(db, sites)
            return False
    return True
