"""Messages written by other projects, sent as they are."""

import pytest

from tests.ehr.charts import bundle, hook, patient, public
from tests.ehr.clients import SERVICE
from tests.ehr.conformance import card_for, feed_back
from tests.ehr.steps import baselines, statuses
from tests.registry.ward import ok, refused

MG_PER_DL = 38.66976


def test_the_synthea_bundle_gives_its_latest_values(site):
    data = public("synthea-r4-bundle")
    own_id = data["entry"][0]["resource"]["id"]
    refused(site.ehr.put("/patients/somebody/baseline", json=data), 422, "wrong_patient")
    ok(site.ehr.put(f"/patients/{own_id}/baseline", json=data))
    (stored,) = baselines(site, own_id)
    assert (stored["systolic"], stored["diastolic"]) == (122.45876888709122, 86.929055068346)
    assert stored["cholesterol"] == 184.84863340586531 / MG_PER_DL
    assert stored["hdl"] == 68.24598685733501 / MG_PER_DL
    assert (stored["bmi"], stored["smoking"], stored["sex"]) == (30.474482042810113, "never", "male")


def test_the_patient_view_request_gives_its_values_and_names_those_it_lacks(site):
    card = card_for(site.ehr, public("cds-request-patient-view"))
    (stored,) = baselines(site, "1")
    assert (stored["sex"], stored["smoking"], stored["diabetes"]) == ("female", "current", True)
    assert (stored["hdl"], stored["ldl"]) == (pytest.approx(37 / MG_PER_DL), 170)
    assert "imputed: Systolic pressure, Total cholesterol" in card["detail"]


def test_the_null_prefetch_request_is_about_the_wrong_patient_and_otherwise_means_no_data(site):
    call = public("cds-request-null-prefetch")
    refused(site.ehr.post(SERVICE, json=call), 422, "wrong_patient")
    call["prefetch"]["Patient"]["id"] = call["context"]["patientId"]
    assert refused(site.ehr.post(SERVICE, json=call), 412, "prefetch_needed")["prefetch"] == [
        "MedicationRequest"
    ]
    call["prefetch"]["MedicationRequest"] = None
    assert card_for(site.ehr, call)
    (stored,) = baselines(site, "1288992")
    assert (stored["systolic"], stored["diabetes"]) == (None, False)


def test_the_feedback_names_no_card_of_ours_and_given_one_moves_the_patient_once(site, person):
    items = public("cds-feedback")["feedback"]
    assert feed_back(site.ehr, *items) == ["unknown_card", "unknown_card"]
    card = card_for(site.ehr, hook(person))
    items[0]["acceptedSuggestions"][0]["id"] = card["suggestions"][0]["uuid"]
    assert feed_back(site.ehr, *(item | {"card": card["uuid"]} for item in items)) == [
        "recorded",
        "already_recorded",
    ]
    assert statuses(site, person["id"]) == ["acted"]


def test_a_pressure_with_an_absent_diastolic_gives_only_the_systolic(site):
    data = bundle(patient("example"), public("hl7-observation-bp-absent-diastolic"))
    assert "diastolic" in ok(site.ehr.put("/patients/example/baseline", json=data))["baseline"]["imputed"]
    assert baselines(site, "example")[0]["systolic"] == 107


def test_a_risk_assessment_is_not_a_baseline(site):
    refused(
        site.ehr.put("/patients/pat2/baseline", json=public("hl7-riskassessment-cardiac")),
        422,
        "invalid_fhir",
    )
