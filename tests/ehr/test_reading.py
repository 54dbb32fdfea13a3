from datetime import UTC, datetime
from itertools import permutations

import pytest

from tests.ehr.charts import (
    LOINC,
    RXNORM,
    SNOMED,
    ago,
    cholesterol,
    coded,
    diabetes,
    example,
    findings,
    lisinopril,
    observation,
    patient,
    pressure,
    quantity,
    reasons,
    smoking,
)


def only(covariate):
    return {"name": "one", "outcome": {"name": "y"}, "covariates": [{"name": "x"} | covariate]}


@pytest.mark.parametrize(
    "given",
    [
        quantity(5, "mmol/L"),
        quantity(5, "mmol/l"),
        quantity(193.3488, "mg/dL"),
        {"value": 193.3488, "unit": "mg/dl"},
        quantity(193.3488, "mg/dL") | {"unit": "mmol/L"},
        {"value": 5, "unit": "mmol/L", "system": SNOMED, "code": "258813002"},
    ],
)
def test_cholesterol_is_the_same_in_mmol_per_litre_and_mg_per_decilitre(given):
    assert findings(observation("2093-3", valueQuantity=given))["cholesterol"].value == pytest.approx(5)


def test_a_conversion_may_have_an_offset():
    units = {"%": {"multiply_by": 10.929, "then_add": -23.497}}
    fhir = {"source": "observation", "codes": [f"{LOINC}|4548-4"], "units": units}
    definition = only({"type": "number", "unit": "mmol/mol", "fhir": fhir})
    found = findings(observation("4548-4", valueQuantity=quantity(6.5, "%")), definition=definition)
    assert found["x"].value == pytest.approx(47.54, abs=0.01)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        ({"valueQuantity": quantity(2, "g/L")}, "unknown_unit"),
        ({"valueQuantity": quantity(2, "g/L") | {"unit": "mmol/L"}}, "unknown_unit"),
        ({"valueQuantity": quantity(5, "Mmol/L")}, "unknown_unit"),
        ({"valueQuantity": {"value": 5}}, "unknown_unit"),
        ({"valueInteger": 5}, "unknown_unit"),
        ({"valueQuantity": quantity(9, "mmol/L", comparator=">")}, "comparator"),
        ({"valueString": "high"}, "wrong_type"),
    ],
)
def test_a_latest_result_that_cannot_be_read_is_neither_guessed_nor_replaced_by_an_older_one(value, reason):
    found = findings(cholesterol(4, days=400), observation("2093-3", **value))["cholesterol"]
    assert found.value is None
    assert reasons(found) == [reason, "superseded"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"status": "entered-in-error"}, "status"),
        ({"status": "preliminary"}, "status"),
        ({"status": "cancelled"}, "status"),
        ({"status": None}, "status"),
        ({"valueQuantity": None, "dataAbsentReason": {"text": "haemolysed"}}, "no_value"),
        ({"effectiveDateTime": ago(-30)}, "future"),
        ({"effectiveDateTime": None}, "undated"),
        ({"focus": [{"reference": "Patient/baby"}]}, "other_focus"),
        ({"modifierExtension": [{"url": "urn:example:target"}]}, "modified"),
    ],
)
def test_a_newest_result_that_is_not_valid_is_passed_over_for_the_one_before(change, reason):
    found = findings(cholesterol(4, days=400, id="good"), cholesterol(9, id="bad") | change)["cholesterol"]
    assert (found.value, found.resource) == (4, "Observation/good")
    assert [(each.resource, each.reason) for each in found.passed_over] == [("Observation/bad", reason)]


def test_the_latest_result_is_by_effective_time_then_issued_in_any_order_of_entries():
    at = {"effectiveDateTime": "2024-03-01T23:30:00-05:00"}
    results = [
        cholesterol(3, effectiveDateTime="2024-03-02T01:00:00Z", issued="2024-04-01T00:00:00Z"),
        cholesterol(4, **at, issued="2024-03-03T00:00:00Z"),
        cholesterol(5, **at, issued="2024-03-04T00:00:00Z", status="corrected"),
        cholesterol(6, effectiveDateTime="2024-03"),
    ]
    now = datetime(2025, 1, 1, tzinfo=UTC)
    assert {findings(*order, now=now)["cholesterol"].value for order in permutations(results)} == {5}


def test_of_results_at_one_time_a_readable_one_is_chosen_whatever_their_order():
    results = [cholesterol(5, id="a"), cholesterol(6, id="b"), cholesterol(2, "g/L", id="c")]
    assert {findings(*order)["cholesterol"].value for order in permutations(results)} == {6}


@pytest.mark.parametrize(("days", "value"), [(1826, 5), (1827, None)])
def test_a_result_counts_up_to_its_maximum_age(days, value):
    assert findings(cholesterol(5, days=days))["cholesterol"].value == value


def test_a_code_matches_in_any_coding_or_component_but_only_in_its_own_system():
    both = {"coding": [{"system": "urn:local", "code": "bp"}, {"system": SNOMED, "code": "271649006"}]}
    alone = observation("", valueQuantity={"value": 150, "unit": "mmHg"}) | {"code": both}
    foreign = alone | {"code": coded("urn:local", "8480-6")}
    assert [findings(each)["systolic"].value for each in (pressure(140), alone, foreign)] == [140, 150, None]


def test_a_coded_value_gives_its_level():
    assert findings(smoking("266919005", days=900), smoking("8517006"))["smoking"].value == "former"


def test_an_unmapped_code_does_not_bring_back_an_older_answer():
    found = findings(smoking("266919005", days=900), smoking("428071000124103"))["smoking"]
    assert (found.value, reasons(found)) == (None, ["unknown_code", "superseded"])


def test_codes_that_disagree_give_no_level():
    result = smoking("266919005")
    result["valueCodeableConcept"]["coding"].append({"system": SNOMED, "code": "8517006"})
    assert reasons(findings(result)["smoking"]) == ["ambiguous_code"]


def test_a_boolean_comes_from_a_code_or_a_boolean_value():
    values = {"true": [f"{SNOMED}|77176002"], "false": [f"{SNOMED}|266919005"]}
    fhir = {"source": "observation", "codes": [f"{LOINC}|72166-2"], "values": values}
    results = [smoking("77176002"), smoking("266919005"), observation("72166-2", valueBoolean=False)]
    definition = only({"type": "boolean", "fhir": fhir})
    assert [findings(each, definition=definition)["x"].value for each in results] == [True, False, False]


@pytest.mark.parametrize(
    ("born", "exact", "midpoint"),
    [
        ("1960-06-15", 65, 65),
        ("1960-06-16", 64, 64),
        ("1960-02-29", 65, 65),
        ("1960-05", 65, 65),
        ("1960-07", 64, 64),
        ("1960-06", None, 65),
        ("1960", None, 64),
        ("2030-01-01", None, None),
        (None, None, None),
    ],
)
def test_a_partial_birth_date_gives_an_age_only_if_it_is_certain_or_the_mapping_allows(born, exact, midpoint):
    person, now = patient(birthDate=born), datetime(2025, 6, 15, tzinfo=UTC)
    lenient = example(age={"partial_date": "midpoint"})
    assert findings(person, now=now)["age"].value == exact
    assert findings(person, now=now, definition=lenient)["age"].value == midpoint


@pytest.mark.parametrize(
    ("gender", "sex", "male"), [("male", "M", True), ("female", "F", False), ("other", None, None)]
)
def test_gender_gives_the_level_mapped_to_it(gender, sex, male):
    for covariate, values, expected in [
        ({"type": "category", "levels": ["F", "M"]}, {"F": ["female"], "M": ["male"]}, sex),
        ({"type": "boolean"}, {"false": ["female"], "true": ["male"]}, male),
    ]:
        definition = only(covariate | {"fhir": {"source": "gender", "values": values}})
        assert findings(patient(gender=gender), definition=definition)["x"].value == expected


@pytest.mark.parametrize(
    ("change", "mapping", "present"),
    [
        ({}, {}, True),
        ({"code": coded(SNOMED, "46635009")}, {}, False),
        ({"verificationStatus": coded("", "refuted")}, {}, False),
        ({"verificationStatus": coded("", "entered-in-error")}, {}, False),
        ({"verificationStatus": coded("", "provisional")}, {}, True),
        ({"verificationStatus": coded("", "provisional")}, {"confirmed_only": True}, False),
        ({"clinicalStatus": coded("", "resolved")}, {}, True),
        ({"clinicalStatus": coded("", "resolved")}, {"active_only": True}, False),
        ({}, {"max_age_days": 365}, False),
        ({"onsetDateTime": None}, {"max_age_days": 365}, None),
    ],
)
def test_a_condition_counts_unless_its_status_or_age_rules_it_out(change, mapping, present):
    assert findings(diabetes(**change), definition=example(diabetes=mapping))["diabetes"].value is present


@pytest.mark.parametrize(
    ("change", "mapping", "present"),
    [
        ({}, {}, True),
        ({"medicationCodeableConcept": coded(RXNORM, "617993")}, {}, False),
        ({"medicationCodeableConcept": {"text": "tablets"}}, {}, None),
        ({"status": "stopped"}, {}, False),
        ({"status": "completed"}, {"statuses": ["completed"]}, True),
        ({"intent": "proposal"}, {}, False),
        ({"doNotPerform": True}, {}, False),
        ({"resourceType": "MedicationStatement"}, {}, False),
        ({"resourceType": "MedicationStatement"}, {"resources": ["MedicationStatement"]}, True),
    ],
)
def test_a_medication_counts_while_it_is_ordered_or_taken(change, mapping, present):
    assert findings(lisinopril(**change), definition=example(treated=mapping))["treated"].value is present


def test_a_medication_named_by_reference_is_looked_up_in_the_chart_and_is_unknown_if_it_is_not_there():
    drug = {"resourceType": "Medication", "id": "m", "code": coded(RXNORM, "314076")}

    def order(reference, **more):
        return lisinopril(
            medicationCodeableConcept=None, medicationReference={"reference": reference}, **more
        )

    assert findings(order("Medication/m"), drug)["treated"].value is True
    assert findings(order("#m", contained=[drug]))["treated"].value is True
    assert findings(order("Medication/m"))["treated"].value is None
    assert findings(order("Medication/m", status="stopped"))["treated"].value is False
