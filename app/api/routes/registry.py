"""The definition."""

from fastapi import APIRouter

from app.api.auth import Admin, Anyone
from app.api.parameters import Paged
from app.api.service import Running
from app.services import definitions
from app.services.definitions import DefinitionVersion
from app.services.pages import Page
from app.stacking.definition import Definition

router = APIRouter(tags=["registry"])


@router.put("/registry", response_model_exclude_none=True)
def set_definition(actor: Admin, service: Running, definition: Definition) -> Definition:
    """Set or change the definition. A change that would break a score in service is refused."""
    with service.database.write() as db:
        definitions.define(db, actor=actor, definition=definition)
    return definition


@router.get("/registry", response_model_exclude_none=True)
def read_definition(_: Anyone, service: Running) -> Definition:
    with service.database.read() as db:
        return definitions.current_definition(db)


@router.get("/registry/history")
def list_definitions(_: Anyone, service: Running, paging: Paged) -> Page[DefinitionVersion]:
    """Every version of the definition, oldest first."""
    with service.database.read() as db:
        return definitions.list_definitions(db, paging)
