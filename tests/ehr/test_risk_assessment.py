from datetime import datetime, timedelta

import pytest

from tests.ehr.charts import NHS, bundle, example, hook, patient, pressure
from tests.ehr.conformance import accepted, assessment, card_for, extensions, feed_back, fhir
from tests.ehr.steps import begin
from tests.registry.ward import define, ok, put_baseline, refused, sequence

SEARCH = "/fhir/RiskAssessment"


def code_of(response, status):
    return fhir(response, "OperationOutcome", status)["issue"][0]["details"]["coding"][0]["code"]


def test_one_resource_holds_the_native_routes_risks_in_order_as_percentages(site, person):
    native = ok(site.ehr.put(f"/patients/{person['id']}/baseline", json=bundle(person)))
    resource = assessment(site.ehr, person["id"])
    assert len(resource["prediction"]) == 3
    for prediction, score in zip(resource["prediction"], native["scores"], strict=True):
        assert prediction["probabilityDecimal"] / 100 == pytest.approx(score["risk"], abs=1e-13)
        assert f"{score['risk']:.1%} within 365 days" in prediction["rationale"]
    assert resource["subject"] == {"reference": f"Patient/{person['id']}"}
    assert resource["method"]["coding"][0]["code"] == str(native["stack"]["version"])
    assert extensions(resource, "imputed") == native["baseline"]["imputed"] != []


def test_the_period_runs_for_the_horizon_from_the_baseline(site):
    stored_at = ok(site.admin.get("/patients/other1/revisions"))["items"][-1]["stored_at"]
    resource = assessment(site.ehr, "other1")
    start, end = map(datetime.fromisoformat, resource["prediction"][0]["whenPeriod"].values())
    assert start == datetime.fromisoformat(stored_at).replace(microsecond=0)
    assert end - start == timedelta(days=365)
    assert extensions(resource, "stale-baseline") == [True]


def test_a_resource_keeps_its_id_and_a_read_gives_it_as_it_stands_now(site, person):
    card = card_for(site.ehr, hook(person))
    found = assessment(site.ehr, person["id"])
    feed_back(site.ehr, accepted(card))
    read = fhir(site.ehr.get(f"{SEARCH}/{found['id']}"), "RiskAssessment")
    assert read["id"] == found["id"] == assessment(site.ehr, person["id"])["id"]
    assert (extensions(found, "next-index"), extensions(read, "next-index")) == ([0], [1])
    for other in (f"{found['id'].partition('-')[0]}-{'0' * 32}", f"{'9' * 30}-{'0' * 32}", person["id"], "é"):
        assert code_of(site.ehr.get(f"{SEARCH}/{other}"), 404) == "no_such_assessment"


def test_every_form_of_search_finds_the_patient(site, person):
    name = f"{person['id']}/é 1,2"
    ok(put_baseline(site.ehr, name, {"age": 50}))
    escaped = name.replace(",", r"\,")
    for parameters in [
        {"patient": escaped},
        {"subject": f"Patient/{escaped}"},
        {"patient": f"https://ehr.example/fhir/Patient/{escaped}", "subject": escaped},
        {"patient:identifier": escaped, "_count": "5"},
    ]:
        for response in (
            site.ehr.get(SEARCH, params=parameters),
            site.ehr.post(f"{SEARCH}/_search", data=parameters),
        ):
            found = fhir(response, "Bundle")
            assert found["entry"][0]["resource"]["subject"]["identifier"]["value"] == name
            assert "_count" not in found["link"][0]["url"]


def test_an_unknown_patient_gives_a_bundle_with_no_entry(site):
    assert "entry" not in fhir(site.ehr.get(SEARCH, params={"patient": "nobody"}), "Bundle")


@pytest.mark.parametrize(
    "query", ["", "patient=", "patient=a,b", "patient=a&subject=b", "patient:missing=true", "patient=%00"]
)
def test_a_search_that_does_not_name_one_patient_is_refused(site, query):
    fhir(site.ehr.get(f"{SEARCH}?{query}"), "OperationOutcome", 400)


def test_every_error_under_fhir_is_an_operation_outcome(site):
    assert code_of(site.client().get(f"{SEARCH}?patient=a"), 401) == "no_token"
    assert code_of(site.as_role("analyst").get(f"{SEARCH}?patient=a"), 403) == "wrong_role"
    assert code_of(site.ehr.get("/fhir/Patient/a"), 404) == "not_found"
    assert code_of(site.ehr.delete(f"{SEARCH}/a"), 405) == "method_not_allowed"
    assert code_of(site.ehr.get(f"{SEARCH}?patient=a&_format=xml"), 406) == "not_acceptable"
    assert code_of(site.ehr.post(f"{SEARCH}/_search", content=b"\xff"), 400) == "invalid_search"
    strict = {"Prefer": "handling=strict"}
    assert code_of(site.ehr.get(f"{SEARCH}?patient=a&date=2020", headers=strict), 400) == "invalid_search"


def test_the_capability_statement_needs_no_token(site):
    statement = fhir(site.client().get("/fhir/metadata"), "CapabilityStatement")
    assert (statement["fhirVersion"], statement["rest"][0]["resource"][0]["type"]) == (
        "4.0.1",
        "RiskAssessment",
    )


def test_a_resource_id_is_never_taken_for_another_patients_record_number(sqlite_server):
    api = sqlite_server.admin
    begin(api, example() | {"patient_id": {"fhir_system": "urn:mrn"}})
    card_for(api, hook(patient("1", identifier=[{"system": "urn:mrn", "value": "2"}])))
    assert fhir(api.get(SEARCH, params={"patient:identifier": "urn:mrn|2"}), "Bundle")["total"] == 1
    for parameters in ({"patient": "2"}, {"patient:identifier": f"{NHS}|2"}):
        assert code_of(api.get(SEARCH, params=parameters), 400) == "invalid_search"


def test_a_resource_id_is_never_padded_into_another_patients_chi_number(sqlite_server):
    api = sqlite_server.admin
    define(api, patient_id={"scheme": "chi"})
    ok(put_baseline(api, "0101201234"))

    for named, status in [
        ("0101201234", 200),
        ("101201234", 400),
        ("https://ehr.example/Patient/0101201234", 400),
    ]:
        assert api.get("/fhir/RiskAssessment", params={"patient": named}).status_code == status


def test_with_no_target_and_no_horizon_the_resource_and_card_are_still_valid(sqlite_server):
    api = sqlite_server.admin
    begin(api, example() | {"target": None, "outcome": {"name": "event"}})
    card = card_for(api, hook(patient()))
    assert (card["summary"], card["indicator"]) == ("event: 19.8% (score 0; 4 values imputed)", "info")
    assert assessment(api, "p1")["prediction"][0]["rationale"].startswith(
        "Score 0: 19.8% within the registry's"
    )


def test_a_bundle_is_a_baseline_by_the_native_routes_rules(site, person):
    def put(*resources, **params):
        headers = {"Content-Type": "application/fhir+json"}
        return site.ehr.put(
            f"/patients/{person['id']}/baseline", json=bundle(*resources), params=params, headers=headers
        )

    refused(put(patient("other")), 422, "wrong_patient")
    refused(put(person, patient("other")), 422, "wrong_patient")
    refused(put(person | {"deceasedBoolean": True}), 422, "patient_deceased")
    assert ok(put(person)) == ok(put(person)) == sequence(site.ehr, person["id"])
    assert put(person, pressure(150, of=person["id"])).status_code == 409
    assert (
        "systolic" not in ok(put(person, pressure(150, of=person["id"]), correct=True))["baseline"]["imputed"]
    )


@pytest.mark.parametrize(
    "entry", ['{"resource": {"\\ud800": 1}}', '{"fullUrl": "\\ud800", "resource": 1e999}', "null"]
)
def test_a_bundle_that_is_barely_json_is_refused(site, entry):
    body = f'{{"resourceType": "Bundle", "entry": [{entry}]}}'
    refused(site.ehr.put("/patients/a/baseline", content=body), 422, "invalid_fhir")
