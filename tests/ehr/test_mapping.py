import pytest
from pydantic import ValidationError

from app.stacking.definition import Covariate, Definition
from tests.ehr.charts import example

CODE = "http://loinc.org|2093-3"
NUMBER = {"type": "number", "unit": "mmol/L"}
CATEGORY = {"type": "category", "levels": ["F", "M"]}
OBSERVED = {"source": "observation", "codes": [CODE]}


def test_a_mapping_comes_back_from_storage_as_it_went_in():
    definition = Definition.model_validate(example())
    assert Definition.model_validate_json(definition.model_dump_json()) == definition


@pytest.mark.parametrize(
    ("covariate", "fhir", "message"),
    [
        (NUMBER, OBSERVED | {"codes": ["2093-3"]}, "system|code"),
        (NUMBER, OBSERVED | {"codes": ["loinc|2093-3"]}, "system|code"),
        (NUMBER, OBSERVED | {"codes": []}, "at least 1"),
        (NUMBER, OBSERVED | {"max_age": 30}, "Extra inputs"),
        (NUMBER, OBSERVED | {"units": {"mg/dL": 38.67}}, "valid dictionary"),
        (NUMBER, OBSERVED | {"units": {"mg/dL": {}}}, "either multiply_by or divide_by"),
        (NUMBER, OBSERVED | {"units": {"mg/dL": {"divide_by": 0}}}, "greater than 0"),
        (NUMBER, OBSERVED | {"units": {"mmol/l": {"divide_by": 2}}}, "given twice"),
        (NUMBER, OBSERVED | {"values": {"F": [CODE]}}, "no fhir.values"),
        ({"type": "number"}, OBSERVED, "needs a unit"),
        (CATEGORY, OBSERVED, "needs fhir.values"),
        (CATEGORY, OBSERVED | {"values": {"X": [CODE]}}, "not one of the covariate's values"),
        (CATEGORY, OBSERVED | {"values": {"F": [CODE], "M": [CODE]}}, "more than one meaning"),
        (CATEGORY, {"source": "gender"}, "give fhir.values"),
        (CATEGORY, {"source": "age"}, "is a number"),
        ({"type": "number", "unit": "months"}, {"source": "age"}, "in years"),
        (NUMBER, {"source": "condition", "codes": [CODE]}, "is a boolean"),
    ],
)
def test_a_mapping_that_could_not_work_is_refused_with_the_definition(covariate, fhir, message):
    with pytest.raises(ValidationError) as refusal:
        Covariate.model_validate({"name": "x", "fhir": fhir} | covariate)
    assert message in refusal.value.errors()[0]["msg"]
