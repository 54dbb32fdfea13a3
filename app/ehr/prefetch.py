"""What we ask a CDS client to fetch, and the chart made from what it sent.

A baseline stands for a whole epoch, so one is never made from part of the record: a search that was not run
would read as "no diabetes". The server and token that a request names are never used.
"""

import re
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, Literal
from urllib.parse import quote

from pydantic import Field

from app.ehr.chart import EVER, NEVER, Chart
from app.ehr.findings import Finding
from app.ehr.identity import identifier_system, registry_id
from app.ehr.messages import Message, parse
from app.ehr.reading import read_chart
from app.ehr.resources import Resource
from app.errors import Incomplete, Invalid
from app.stacking.definition import Definition
from app.stacking.fhir_mapping import ConditionMapping, MedicationMapping, ObservationMapping

_PATIENT = "{{context.patientId}}"
_PAGE = 1000


class Context(Message):
    patient_id: str = Field(min_length=1)


class HookCall(Message):
    hook: Literal["patient-view"]
    context: Context
    prefetch: dict[str, Any] = Field(default_factory=dict)


def _any_of(codes: Iterable[str]) -> str:
    escaped = (re.sub(r"([\\,$])", r"\\\1", code) for code in sorted(set(codes)))
    return ",".join(quote(code, safe=":/|") for code in escaped)


def templates(definition: Definition) -> dict[str, str]:
    """One query for each type of resource that the mappings read, under the name of the type."""
    mappings = [covariate.fhir for covariate in definition.covariates]
    searches = {}
    if codes := [c for m in mappings if isinstance(m, ObservationMapping) for c in m.codes + m.panels]:
        searches["Observation"] = f"code={_any_of(codes)}&_sort=-date"
    if codes := [c for m in mappings if isinstance(m, ConditionMapping) for c in m.codes]:
        searches["Condition"] = f"code={_any_of(codes)}"
    medications = [m for m in mappings if isinstance(m, MedicationMapping)]
    for kind in sorted({kind for m in medications for kind in m.resources}):
        # A search by code would miss a record that names its drug by reference.
        statuses = _any_of(status for m in medications if kind in m.resources for status in m.statuses)
        searches[kind] = f"status={statuses}&_include={kind}:medication"
    return {"Patient": f"Patient/{_PATIENT}"} | {
        kind: f"{kind}?patient={_PATIENT}&{query}&_count={_PAGE}" for kind, query in searches.items()
    }


class Prefetch:
    """The data in one hook call. Only the Patient is read until a baseline turns out to be needed."""

    def __init__(self, definition: Definition, call: HookCall) -> None:
        self._definition = definition
        self._resource_id = call.context.patient_id
        self._sent = call.prefetch
        self.chart = Chart()
        self._patient_fault = self._take("Patient")
        self.chart.check_about(self._resource_id)

    def patient_id(self) -> str:
        ids = self._definition.patient_id
        if self._patient_fault and identifier_system(ids):
            raise _lacking({"Patient": self._patient_fault})
        return registry_id(ids, self.chart.patient, self._resource_id)

    def findings(self, now: datetime) -> list[Finding]:
        faults = {key: self._take(key) for key in templates(self._definition) if key != "Patient"}
        if any(c.fhir and c.fhir.source in ("age", "gender") for c in self._definition.covariates):
            faults["Patient"] = self._patient_fault
        self.chart.check_about(self._resource_id)
        findings = read_chart(self._definition, self.chart, now)
        for key in {key for finding in findings for key in finding.unsettled}:
            faults[key] = faults[key] or "is incomplete (one page of several, or a failed search)"
        if any(faults.values()):
            raise _lacking({key: fault for key, fault in faults.items() if fault})
        return findings

    def _take(self, key: str) -> str | None:
        """Add one key's data to the chart. Gives what is wrong, if the client did not fetch it."""
        # Sites type these keys into their EHR by hand.
        spelling = next(
            (each for each in (key, key[0].lower() + key[1:], key.lower()) if each in self._sent), None
        )
        if spelling is None:
            return "was not sent"
        data, place = self._sent[spelling], f"prefetch.{spelling}"
        if data is None:
            return None
        kind = parse(Resource, data, place).resource_type
        if kind == "OperationOutcome":
            return "could not be fetched"
        if kind not in ("Bundle", key):
            raise Invalid("invalid_fhir", f"{place} must be a Bundle or a resource of type {key}.")
        since = self.chart.add(data, place)
        self.chart.whole_since[key] = max(since, self.chart.whole_since.get(key, EVER))
        return "could not be fetched" if key == "Patient" and since == NEVER else None


def _lacking(faults: Mapping[str, str]) -> Incomplete:
    listed = "; ".join(f"'{key}' {fault}" for key, fault in sorted(faults.items()))
    return Incomplete(
        "prefetch_needed",
        f"Prefetch {listed}. Send the whole result of each template in GET /cds-services.",
        prefetch=sorted(faults),
    )
