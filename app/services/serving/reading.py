"""All that a look-up reads about its patients. No statement needs another's rows, so they can go in one round trip."""

from collections.abc import Container, Iterable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection

from app.db.bulk import listed
from app.db.trips import Rows, Statement, statement
from app.errors import Invalid, NotFound
from app.services.loading.patients import normalised_id
from app.services.state.action_rows import dealt_with_statement
from app.services.state.enrolments import revisions_to_serve
from app.services.state.feed import entries_statement
from app.services.state.placement import exits_in, recent_in
from app.services.state.records import Record
from app.services.state.registry import RegistryState
from app.services.state.sites import sites_query
from app.stacking.outcomes import FeedExit


class Found(NamedTuple):
    ids: dict[str, str | Invalid | NotFound]  # as asked for -> as stored, which is the key of the rest
    records: dict[str, list[Record]]
    exits: dict[str, FeedExit]
    sites: dict[str, str]
    dealt_with: Container[Any]  # ActionKeys


class PatientReading:
    """Run its `statements`, and give their rows to `found`."""

    def __init__(
        self,
        db: Connection,
        registry: RegistryState,
        patient_ids: Iterable[str],
        *,
        as_stored: bool = False,
        with_sites: bool = True,
    ) -> None:
        """Ids that come from the database are `as_stored`, and need no checking."""
        self._registry = registry
        self._ids = {asked: asked if as_stored else _stored_id(registry, asked) for asked in patient_ids}
        self._statements: dict[str, Statement] = {}
        if ids := list(dict.fromkeys(each for each in self._ids.values() if isinstance(each, str))):
            self._statements["revisions"] = revisions_to_serve(db, registry, ids)
            self._statements["actions"] = dealt_with_statement(db, registry.under_way, ids)
            if registry.last_feed:
                self._statements["feed"] = entries_statement(db, ids)
            if registry.definition.site and with_sites:
                self._statements["sites"] = statement(db, sites_query, ids=listed(db, ids))

    @property
    def statements(self) -> list[Statement]:
        return list(self._statements.values())

    def found(self, results: Sequence[Rows]) -> Found:
        rows = dict(zip(self._statements, results, strict=True))
        records = recent_in(self._registry, rows["revisions"]) if rows else {}
        return Found(
            ids=self._ids,
            records=records,
            exits=exits_in(self._registry, records, rows["feed"]) if "feed" in rows else {},
            sites=dict(rows.get("sites", ())),
            dealt_with=set(rows.get("actions", ())),
        )


def _stored_id(registry: RegistryState, patient_id: str) -> str | Invalid | NotFound:
    try:
        return normalised_id(registry, patient_id)
    except (Invalid, NotFound) as error:
        return error
