import json

import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from app.errors import Invalid, Unreadable
from tests.ehr.charts import EXAMPLE, bundle, cholesterol, patient
from tests.shared import shared_file

DEFINITION = EXAMPLE / "definition.toml"


def run(*arguments):
    return CliRunner().invoke(cli, ["check-mapping", *map(str, arguments)])


def saved(tmp_path, *resources):
    path = tmp_path / "bundle.json"
    path.write_text(json.dumps(bundle(*resources)))
    return path


def test_the_trace_names_the_resource_used_and_those_passed_over():
    result = run(DEFINITION, shared_file("fhir/synthea-r4-bundle.json"), "--as-of", "2019-01-01", "--json")
    found = {each["covariate"]: each for each in json.loads(result.stdout)["covariates"]}
    assert result.exit_code == 0
    assert (found["age"]["value"], round(found["systolic"]["value"], 2)) == (34, 122.46)
    assert found["systolic"]["time"] == "2018-09-17T15:29:24+00:00"
    assert [(each["time"][:4], each["reason"]) for each in found["systolic"]["passed_over"]] == [
        ("2012", "too_old"),
        ("2015", "superseded"),
    ]


def test_the_table_shows_a_charts_text_as_text(tmp_path):
    result = run(DEFINITION, saved(tmp_path, patient(), cholesterol(2, "[/bold]\x1b[2J", id="c")))
    assert result.exit_code == 0
    assert "Observation/c" in result.stdout and r"is in '[/bold]\x1b[2J'" in result.stdout


def test_a_chart_that_the_service_would_refuse_fails_after_its_trace_is_shown(tmp_path):
    result = run(DEFINITION, saved(tmp_path, patient(birthDate=None)))
    assert "missing (required)" in result.stdout and "no birth date" in result.stdout
    assert isinstance(result.exception, Invalid)


@pytest.mark.parametrize(
    ("content", "error"),
    [(None, Unreadable), (b"{", Unreadable), (b"\xff\xfe", Unreadable), (b"{}", Invalid)],
)
def test_a_file_that_cannot_be_used_gives_a_refusal_and_not_a_crash(tmp_path, content, error):
    path = tmp_path / "file.json"
    if content:
        path.write_bytes(content)
    assert isinstance(run(DEFINITION, path).exception, error)
    assert isinstance(run(path, saved(tmp_path, patient())).exception, error)


def test_a_saved_hook_request_is_read_as_the_service_would_read_it():
    result = run(
        DEFINITION, shared_file("fhir/cds-request-patient-view.json"), "--as-of", "2022-06-01", "--json"
    )
    found = {each["covariate"]: each["value"] for each in json.loads(result.stdout)["covariates"]}
    assert (found["age"], found["smoking"], found["diabetes"], found["systolic"]) == (
        42,
        "current",
        True,
        None,
    )
