"""From a Bulk FHIR export to baselines and an event feed."""

import csv
import gzip
import json
import random
import re
import shlex
import tracemalloc

import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from app.errors import StackscoreError
from tests.ehr.charts import (
    EXAMPLE,
    ICD,
    RXNORM,
    as_shipped,
    bundle,
    cholesterol,
    coded,
    diabetes,
    lisinopril,
    outcome,
    patient,
    pressure,
    suppressed,
)
from tests.registry.ward import ok
from tests.shared import ROOT

DEFINITION = EXAMPLE / "definition.toml"
PERIOD = ("--date", "2020-01-01", "--through", "2020-12-31")


def adult(id, **more):
    return patient(id, birthDate="1960-01-02") | more


def infarct(of, day, **more):
    return diabetes(of, code=coded(ICD, "I21.4"), onsetDateTime=day, **more)


def export(folder, *resources):
    """With one record of each type, about somebody who is not in it."""
    folder.mkdir(exist_ok=True)
    for each in (*resources, pressure(1, of="x"), diabetes("x"), lisinopril("x")):
        with (folder / f"{each['resourceType']}.000.ndjson").open("a") as file:
            print(json.dumps(each), file=file)
    return folder


def run(*arguments, **more):
    return CliRunner().invoke(cli, list(map(str, arguments)), **more)


def extracted(tmp_path, *resources, definition=DEFINITION, more=()):
    folder = export(tmp_path / "export", *resources)
    result = run("from-fhir", definition, folder, "-o", tmp_path, *PERIOD, "--json", "--force", *more)
    if result.exception:
        raise result.exception
    rows, events = (
        list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
        for name in ("baselines", "events")
    )
    return (
        {row["patient_id"]: row for row in rows},
        [tuple(each.values()) for each in events],
        json.loads(result.stdout),
    )


def test_baselines_hold_what_was_known_on_the_day_and_the_feed_what_came_after(tmp_path):
    rows, events, summary = extracted(
        tmp_path,
        adult("a"),
        pressure(150, of="a", effectiveDateTime="2020-01-01T22:00:00-05:00"),
        pressure(110, of="a", effectiveDateTime="2020-01-02"),
        diabetes("a", onsetDateTime="2018", recordedDate="2020-03-01"),
        lisinopril(
            "a",
            authoredOn="2019",
            medicationCodeableConcept=None,
            medicationReference={"reference": "Medication/m"},
        ),
        {"resourceType": "Medication", "id": "m", "code": coded(RXNORM, "314076")},
        *(infarct("a", day) for day in ("2020-01-01", "2020-05-06", "2020-05-06T10:00:00Z", "2021-01-01")),
        infarct("a", "2020-07-01", verificationStatus=coded("", "refuted")),
        adult("b", deceasedDateTime="2020-09-09"),
        adult("dead", deceasedDateTime="2020-01-01"),
        adult("child", birthDate="2010-01-01"),
        adult("unborn", birthDate="2020-02-01"),
        adult("undated"),
        infarct("undated", None),
        adult("zero"),
        pressure(0, of="zero", effectiveDateTime="2019-01-01"),
    )
    assert list(rows) == ["a", "b"]
    assert [rows["a"][name] for name in ("age", "systolic", "hdl", "diabetes", "treated")] == [
        "59",
        "150.0",
        "",
        "false",
        "true",
    ]
    assert events == [("a", "2020-05-06", "event"), ("b", "2020-09-09", "death")]
    assert list(summary["left_out"].values()) == [1] * 5
    assert "3 records about no Patient" in summary["warnings"][0]


def test_merged_repeated_and_deleted_resources_count_as_the_server_has_them(tmp_path):
    result = pressure(
        150, of="kept", effectiveDateTime="2019-05-01", meta={"lastUpdated": "2019-05-01T00:00:00Z"}
    )
    rows, events, _ = extracted(
        tmp_path,
        adult("old", link=[{"type": "replaced-by", "other": {"reference": "Patient/kept"}}]),
        adult("kept", identifier=[{"system": "urn:mrn", "value": "1"}]),
        diabetes("old", onsetDateTime="2010"),
        infarct("kept", "2020-02-02", subject={"identifier": {"system": "urn:mrn", "value": "1"}}),
        result | {"status": "entered-in-error", "meta": {"lastUpdated": "2019-06-01T00:00:00Z"}},
        result,
        cholesterol(5, of="kept", id="gone", effectiveDateTime="2019-05-01"),
        bundle(type="transaction", entry=[{"request": {"method": "DELETE", "url": "Observation/gone"}}]),
    )
    assert list(rows) == ["kept"]
    assert [rows["kept"][name] for name in ("diabetes", "systolic", "cholesterol")] == ["true", "", ""]
    assert events == [("kept", "2020-02-02", "event"), ("old", "2020-02-02", "event")]


def linked(id, type, other):
    return adult(id, link=[{"type": type, "other": {"reference": other}}])


def test_a_merged_record_with_no_survivor_is_counted_and_a_foreign_link_merges_nobody(tmp_path):
    rows, _, summary = extracted(
        tmp_path,
        linked("stranded", "replaced-by", "Patient/absent"),
        linked("old", "replaced-by", "https://a.example/Patient/kept"),
        linked("kept", "replaces", "https://a.example/Patient/old"),
        linked("moved", "replaces", "https://b.example/Patient/stranger"),
        adult("stranger"),
        *(diabetes(id, onsetDateTime="2010") for id in ("old", "stranger")),
    )
    assert {id: row["diabetes"] for id, row in rows.items()} == {
        "kept": "true",
        "moved": "false",
        "stranger": "true",
    }
    assert summary["left_out"] == {"was merged into a Patient that is not in the export": 1}


def test_a_patient_with_a_record_from_another_server_is_left_out(tmp_path):
    hosts = {"1": "a", "2": "a", "3": "b"}
    records = (
        diabetes(subject={"reference": f"https://{h}.example/Patient/{id}"}) for id, h in hosts.items()
    )
    rows, _, summary = extracted(tmp_path, *map(adult, hosts), *records)
    assert list(rows) == ["1", "2"]
    assert summary["left_out"] == {"has records about a patient of another server": 1}


@pytest.mark.parametrize("other", [{"gender": "female"}, {"birthDate": "1996-01-01"}])
def test_two_ehrs_exports_in_one_folder_are_refused(tmp_path, other):
    folder = export(tmp_path / "export", adult("1001"), diabetes("1001"))
    export(folder / "south", adult("1001") | other)
    error = run("from-fhir", DEFINITION, folder, "-o", tmp_path / "out", *PERIOD).exception
    assert isinstance(error, StackscoreError) and error.code == "wrong_patient" and "1001" not in error.detail
    assert not (tmp_path / "out").exists()


def test_a_patient_who_is_in_two_exports_of_one_ehr_has_one_row(tmp_path):
    assert list(extracted(tmp_path, adult("a", birthDate="1960"), adult("a"))[0]) == ["a"]


def test_an_empty_file_among_others_draws_a_warning(tmp_path):
    (export(tmp_path / "export") / "Condition.001.ndjson").touch()
    assert "Condition.001.ndjson is empty" in extracted(tmp_path, adult("a"))[2]["warnings"][0]


def test_ids_follow_the_definition_and_one_that_two_patients_have_is_left_out(tmp_path):
    definition = tmp_path / "definition.json"
    definition.write_text(json.dumps(as_shipped() | {"patient_id": {"fhir_system": "urn:mrn"}}))
    numbers = {"a": "1", "b": "2", "c": "2", "d": "=1+1", "e": None}
    people = [adult(id, identifier=[{"system": "urn:mrn", "value": value}]) for id, value in numbers.items()]
    assert list(extracted(tmp_path, *people, definition=definition)[0]) == ["1"]
    definition.write_text(
        json.dumps(as_shipped() | {"patient_id": {"sources": [{"name": "east", "tokens": ["a"]}]}})
    )
    assert "east:a" in extracted(tmp_path, definition=definition, more=["--source", "east"])[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("Condition.000.ndjson", b"", "has no Condition"),
        ("Condition.001.ndjson", b'{"resourceType": "Condition", "id": "secret', "Line 1 of"),
        ("Condition.001.ndjson.gz", gzip.compress(b"\n" * 99, mtime=0)[:-9], "cut off"),
        ("errors.ndjson", outcome("error"), "reports an error"),
        ("errors.ndjson", suppressed("Problems"), "cannot say who had no event"),
        ("manifest.json", {"request": "https://ehr.example/$export?_since=2019"}, "_since"),
        ("manifest.json", {"transactionTime": "2020-12-31T09:00:00Z"}, "earlier --through"),
        ("manifest.json", {"output": [{"type": "Condition", "count": 2}]}, "Download them again"),
    ],
)
def test_an_export_that_is_not_whole_is_refused_and_nothing_is_written(tmp_path, name, content, message):
    folder = export(tmp_path / "export", adult("a"))
    (folder / name).write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    error = run("from-fhir", DEFINITION, folder, "-o", tmp_path / "out", *PERIOD).exception
    assert isinstance(error, StackscoreError) and message in error.detail and "secret" not in error.detail
    assert not (tmp_path / "out").exists()


def test_a_type_that_was_not_exported_is_missing_and_not_false(tmp_path):
    folder = export(tmp_path / "export", adult("a"))
    (folder / "MedicationRequest.000.ndjson").unlink()
    result = run("check-mapping", DEFINITION, folder, "--absent", "MedicationRequest", "--json")
    assert {each["covariate"]: each["missing"] for each in json.loads(result.stdout)["covariates"]}[
        "treated"
    ] == 1


@pytest.mark.parametrize("form", ["export", "bundles"])
def test_many_charts_are_summarised_with_what_the_mapping_lacks(tmp_path, form):
    charts = [
        [patient(id), cholesterol(2, unit, of=id), diabetes(id, code=coded(ICD, "E11.9"))]
        for id, unit in zip("abcd", ["g/L", "g/L", "mg%", "mmol/L"], strict=True)
    ]
    if form == "export":
        export(tmp_path, *(each for chart in charts for each in chart))
    else:
        for chart in charts:
            (tmp_path / f"{chart[0]['id']}.json").write_text(json.dumps(bundle(*chart)))
    summary = json.loads(run("check-mapping", DEFINITION, tmp_path, "--json").stdout)
    own = next(each for each in summary["covariates"] if each["covariate"] == "cholesterol")
    assert (own["missing_share"], own["unmapped_units"]) == (0.75, {"g/L": 2, "mg%": 1})
    assert summary["unmapped_codes"] == {"Condition": {f"{ICD}|E11.9": 4}}
    assert re.search(r"cholesterol +75.0%", run("check-mapping", DEFINITION, tmp_path).stdout)


def population(count):
    draw = random.Random(0)
    for id in map(str, range(count)):
        age, systolic = draw.randint(40, 85), draw.randint(110, 180)
        yield patient(id, birthDate=f"{2019 - age}-06-01")
        yield from (pressure(systolic, of=id, effectiveDateTime=f"2019-0{month}-01") for month in (1, 2, 3))
        if draw.random() < age / 250:
            yield infarct(id, "2020-06-01")


def test_the_guides_commands_take_an_export_to_a_closed_epoch(sqlite_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export(tmp_path / "export", *population(200))
    (tmp_path / "definition.toml").write_text(f'learner = "logistic"\n{DEFINITION.read_text()}')
    commands = re.search(r"```sh\n(.*?)```", (ROOT / "docs" / "bulk-fhir.md").read_text(), re.DOTALL)[1]
    environment = {"STACKSCORE_URL": sqlite_server.url, "STACKSCORE_TOKEN": sqlite_server.admin_token}
    for command in commands.splitlines():
        result = run(*shlex.split(command)[1:], env=environment)
        assert result.exit_code == 0, (command, result.output, result.exception)
    epoch = ok(sqlite_server.admin.get("/epochs/0"))
    events = sum(each["resourceType"] == "Condition" for each in population(200))
    assert (epoch["state"], epoch["rows"], epoch["events"], epoch["pending"]) == ("closed", 200, events, 0)


@pytest.mark.long
def test_memory_does_not_grow_with_the_export(tmp_path):
    peaks = []
    for count in (10, 100, 800):
        folder = export(tmp_path / str(count), *population(count))
        tracemalloc.start()
        assert run("from-fhir", DEFINITION, folder, "-o", folder / "out", *PERIOD).exit_code == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The first run pays for imports. Holding the largest export's records would take megabytes.
    assert peaks[2] < peaks[1] + 200_000
