"""What the routes of one running app share."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Annotated

from anyio import CapacityLimiter
from fastapi import Depends, Request

from app.api.batcher import Batcher
from app.db.database import Database
from app.errors import StackscoreError
from app.services.actors import Actor
from app.services.answers import PatientSequence
from app.services.sequences import Lookup, serve_sequences
from app.services.tokens import authenticate
from app.settings import Settings
from app.stacking.definition import Definition

# (definition, patient id, FHIR Bundle, now) -> covariates. It comes from `app.ehr`, which lies above this layer.
BundleReader = Callable[[Definition, str, object, datetime], Mapping[str, object]]

UPLOADS_AT_ONCE = 4


class Service:
    def __init__(self, settings: Settings, read_bundle: BundleReader) -> None:
        self.settings = settings
        self.database = Database(settings.database_url)
        self.read_bundle = read_bundle
        # Each upload's memory is bounded, so this bounds their sum. Others wait their turn on disk.
        self.upload_turns = CapacityLimiter(UPLOADS_AT_ONCE)
        self._holders = Batcher(self._authenticate)
        self._lookups = Batcher(self._serve)

    async def holder_of(self, token: str) -> Actor | None:
        return await self._holders.submit(token)

    async def sequence(self, lookup: Lookup) -> PatientSequence:
        answer = await self._lookups.submit(lookup)
        if isinstance(answer, StackscoreError):
            raise answer
        return answer

    def close(self) -> None:
        self._holders.close()
        self._lookups.close()
        self.database.close()

    def _authenticate(self, tokens: list[str]) -> list[Actor | None]:
        with self.database.connect() as db:
            return authenticate(db, tokens)

    def _serve(self, lookups: list[Lookup]) -> list[PatientSequence | StackscoreError]:
        with self.database.serve() as db:
            return serve_sequences(db, lookups)


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


async def _inject(request: Request) -> Service:
    return service_of(request)


Running = Annotated[Service, Depends(_inject)]
