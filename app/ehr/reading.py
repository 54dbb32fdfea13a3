"""Read a chart into covariates."""

from collections.abc import Sequence
from datetime import date, datetime

from app.ehr.chart import Chart, chart_of_bundle
from app.ehr.findings import Finding, Value, value_of
from app.ehr.identity import check_bundle_is_of
from app.ehr.observations import latest_observation
from app.ehr.presence import has_condition, has_medication
from app.ehr.resources import Patient
from app.errors import Conflict, Invalid
from app.stacking.definition import Covariate, Definition
from app.stacking.fhir_mapping import (
    AgeMapping,
    ConditionMapping,
    GenderMapping,
    MedicationMapping,
    ObservationMapping,
)

_NOBODY = Patient.model_validate({"resourceType": "Patient"})


def is_mapped(definition: Definition) -> bool:
    return any(covariate.fhir for covariate in definition.covariates)


def has_died(chart: Chart, now: datetime) -> bool:
    patient = chart.patient or _NOBODY
    if patient.deceased_date_time:
        return patient.deceased_date_time.date() <= now.date()
    return patient.deceased_boolean


def read_chart(definition: Definition, chart: Chart, now: datetime) -> list[Finding]:
    """One finding a covariate, in the definition's order, as the chart stands at `now`."""
    if not is_mapped(definition):
        raise Conflict("no_fhir_mapping", "No covariate has a FHIR mapping. Add `fhir` to the definition.")
    return [_find(covariate, chart, now) for covariate in definition.covariates]


def covariates_of(findings: Sequence[Finding]) -> dict[str, Value]:
    """As the native route takes them, so that ranges and `required` are checked by the same code."""
    return {each.covariate: each.value for each in findings if each.value is not None}


def check_baseline_chart(definition: Definition, chart: Chart, patient_id: str, now: datetime) -> None:
    check_bundle_is_of(chart, definition.patient_id, patient_id)
    check_alive(chart, now)


def check_alive(chart: Chart, now: datetime) -> None:
    if has_died(chart, now):
        raise Invalid("patient_deceased", "The Patient has died, so there is no baseline to record.")


def covariates_of_bundle(
    definition: Definition, patient_id: str, bundle: object, now: datetime
) -> dict[str, Value]:
    chart = chart_of_bundle(bundle)
    check_baseline_chart(definition, chart, patient_id, now)
    return covariates_of(read_chart(definition, chart, now))


def _find(covariate: Covariate, chart: Chart, now: datetime) -> Finding:
    match mapping := covariate.fhir:
        case AgeMapping():
            return _age(covariate.name, mapping, chart.patient or _NOBODY, now.date())
        case GenderMapping():
            return _gender(covariate, mapping, chart.patient or _NOBODY)
        case ObservationMapping():
            return latest_observation(covariate, mapping, chart, now)
        case ConditionMapping():
            return has_condition(covariate.name, mapping, chart, now)
        case MedicationMapping():
            return has_medication(covariate.name, mapping, chart, now)
        case None:
            return Finding(covariate.name, None, "has no FHIR mapping")


def _years(born: date, today: date) -> int:
    return today.year - born.year - ((today.month, today.day) < (born.month, born.day))


def _age(name: str, mapping: AgeMapping, patient: Patient, today: date) -> Finding:
    if patient.birth_date is None:
        return Finding(name, None, "no birth date")
    first, last = patient.birth_date
    if first > today:
        return Finding(name, None, "the birth date is in the future")
    last = min(last, today)
    if _years(first, today) == _years(last, today):
        return Finding(name, _years(first, today), "completed years", "Patient.birthDate")
    if mapping.partial_date == "midpoint":
        age = _years(first + (last - first) / 2, today)
        return Finding(name, age, "from the middle of a partial birth date", "Patient.birthDate")
    return Finding(name, None, "a partial birth date leaves the age in doubt")


def _gender(covariate: Covariate, mapping: GenderMapping, patient: Patient) -> Finding:
    if not patient.gender:
        return Finding(covariate.name, None, "no gender")
    value = value_of(covariate, mapping.levels_of(patient.gender))
    if value is None:
        return Finding(covariate.name, None, f"the gender '{patient.gender}' gives no level")
    return Finding(covariate.name, value, f"coded {patient.gender}", "Patient.gender")
