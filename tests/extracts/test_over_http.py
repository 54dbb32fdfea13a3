"""The parser behind the real service: what is stored and served, and what is not."""

import io
import random as random_module
import shlex
import socket
import tomllib
import zipfile
from urllib.parse import quote, urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from app.cli.main import cli
from app.extracts.proposing.proposal import propose_definition
from tests.databases import new_database
from tests.extracts import forms
from tests.extracts.files import CLINIC, DOCUMENT, HEADER, gzipped
from tests.extracts.test_init import run
from tests.registry.ward import close, counts, exported, ok, refused
from tests.servers import running
from tests.shared import shared_file

ROUTES = ["/observations", "/outcomes?epoch=1", "/scores"]


def many_rows(count):
    return "".join(
        [f"{HEADER}\n", *(f"p{n},{n % 100},{n % 7}.5,{n % 2},7,{n % 3 // 2}\n" for n in range(count))]
    )


@pytest.fixture(scope="module")
def scoring(tmp_path_factory):
    """A registry with one score, whose open epoch each test leaves empty."""
    with new_database("sqlite", tmp_path_factory.mktemp("registry")) as url, running(url) as server:
        ok(server.admin.put("/registry", json=DOCUMENT | {"learner": "logistic"}))
        ok(server.admin.post("/observations", json={"rows": forms.as_objects(forms.training_table())}))
        assert close(server.admin)["state"] == "closed"
        yield server


@pytest.mark.long
@pytest.mark.parametrize("form", forms.FORMS)
@settings(max_examples=10)
@given(table=forms.tables, random=st.randoms(use_true_random=True))
def test_every_form_of_a_table_gives_the_same_stored_values_and_scores(scoring, form, table, random):
    api, content = scoring.admin, forms.saved(table, form, random)
    clean = {"rows": forms.as_objects(table)}
    expected = [result["risks"] for result in ok(api.post("/scores", json=clean))["results"]]
    body = {"files": {"file": ("wrong.txt", content)}} if random.random() < 0.5 else {"content": content}
    assert [result["risks"] for result in ok(api.post("/scores", **body))["results"]] == expected

    receipt = ok(api.post("/observations", **body), 201)
    try:
        for row, risks in zip(clean["rows"], expected, strict=True):
            patient = f"/patients/{quote(row['patient_id'], safe='')}"
            stored = ok(api.get(f"{patient}/revisions", params={"limit": 200}))["items"][-1]
            assert stored["covariates"] == {name: row[name] for name in CLINIC.positions}
            assert stored["outcome"] == row["admitted"]
            assert [score["risk"] for score in ok(api.get(f"{patient}/scores"))["scores"]] == risks
    finally:
        ok(api.delete(f"/batches/{receipt['batch_id']}"))


@pytest.mark.parametrize("route", ROUTES)
def test_random_bytes_never_give_a_500(scoring, route):
    random = random_module.Random(0)
    kinds = ["text/csv", "application/json", "multipart/form-data; boundary=b", "multipart/form-data"]
    for _ in range(60):
        content = random.choice(
            [b"", b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"[{", b"--b\r\n"]
        ) + random.randbytes(80)
        response = scoring.admin.post(route, content=content, headers={"Content-Type": random.choice(kinds)})
        assert response.is_client_error, response.text
        assert response.headers["content-type"] == "application/problem+json"
    assert counts(scoring.admin) == (0, 0, 0)


@pytest.mark.parametrize(
    ("cells", "column"),
    [
        ("1,NaN,1,7,0", "lab_value"),
        ("1,inf,1,7,0", "lab_value"),
        ("1,1,1,8,0", "ward"),
        ("121,1,1,7,0", "age"),
    ],
)
def test_a_file_whose_only_bad_value_is_in_its_last_row_stores_nothing(server, small_blocks, cells, column):
    ok(server.admin.put("/registry", json=DOCUMENT))
    problem = refused(
        server.admin.post("/observations", content=f"{many_rows(300)}last,{cells}\n"), 422, "invalid_rows"
    )
    assert [(error["row"], error["column"]) for error in problem["errors"]] == [(302, column)]
    assert counts(server.admin) == (0, 0, 0)


def send_and_hang_up(server, framing, body):
    address = urlsplit(server.url)
    head = f"POST /observations HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {server.admin_token}\r\n"
    with socket.create_connection((address.hostname, address.port)) as connection:
        connection.sendall(f"{head}{framing}\r\n\r\n".encode() + body)
        connection.shutdown(socket.SHUT_WR)
        assert not connection.makefile("rb").read().startswith(b"HTTP/1.1 20")


def test_an_upload_that_is_cut_off_stores_nothing(server):
    api, whole = server.admin, many_rows(2000).encode()
    ok(api.put("/registry", json=DOCUMENT))
    half = many_rows(1000).encode()  # Cut between rows, so that what arrives is a sound file in itself.
    part = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a.csv"\r\n\r\n' + half
    form = "multipart/form-data; boundary=b"

    send_and_hang_up(server, f"Content-Length: {len(whole)}", half)
    send_and_hang_up(server, "Transfer-Encoding: chunked", b"%x\r\n%s\r\n" % (len(half), half))
    send_and_hang_up(server, f"Content-Type: {form}\r\nContent-Length: {len(whole)}", part)
    assert api.post("/observations", content=part, headers={"Content-Type": form}).is_client_error
    assert api.post("/observations", content=gzipped(whole)[:-9]).is_client_error

    assert ok(api.post("/observations", content=whole), 201)["stored"] == 2000
    assert len(ok(api.get("/batches"))["items"]) == 1


def test_any_id_that_can_be_stored_can_be_looked_up(sqlite_server):
    api = sqlite_server.admin
    ok(api.put("/registry", json=DOCUMENT))
    ids = [
        "a/b",
        "/",
        "a//",
        "a/../b",
        "./a",
        "...",
        "a/scores",
        "100%",
        "%2F",
        "a b+c",
        "?x=1#y",
        "\\",
        "Zoë",
        "é" * 128,
    ]
    ok(api.post("/observations", json={"rows": [{"patient_id": text} for text in ids]}), 201)
    assert [ok(api.get(f"/patients/{quote(text, safe='')}/scores"))["patient_id"] for text in ids] == ids


def define_from(api, path, id_column, outcome, events=(), **changes):
    definition = tomllib.loads(propose_definition(path, id_column, outcome, events=events).toml)
    ok(api.put("/registry", json=definition | {"learner": "logistic"} | changes))
    return definition


def run_epoch(api, header, lines, **options):
    receipt = ok(api.post("/observations", content=b"".join([header, *lines]), params=options), 201)
    # These epochs differ so much that a score may be held for review, as it should be.
    if close(api)["state"] == "review":
        ok(api.post(f"/epochs/{receipt['epoch']}/approve"))
    return receipt


def test_support2_goes_from_init_to_served_scores(sqlite_server):
    api, path = sqlite_server.admin, shared_file("data/support2.csv")
    define_from(api, path, "sno", "hospdead")
    header, *lines = path.read_bytes().splitlines(keepends=True)
    assert run_epoch(api, header, lines[:2000])["stored"] == 2000
    assert ok(api.post("/observations", content=b"".join([header, *lines[2000:]])))["stored"] == 7105
    served = ok(api.get("/patients/9105/scores"))
    assert 0 < served["scores"][0]["risk"] < 1
    assert ok(api.get("/patients/1/scores"))["baseline"]["imputed"] == ["glucose", "bun", "urine"]


def test_the_heart_table_goes_from_init_to_served_scores_a_hospital_at_a_time(sqlite_server):
    api, path = sqlite_server.admin, shared_file("data/heart_disease_uci.csv")
    define_from(api, path, "id", "heart_disease_status", events="1234")
    header, *lines = path.read_bytes().splitlines(keepends=True)
    for hospital in (b"Cleveland", b"Hungary"):
        run_epoch(api, header, [line for line in lines if hospital in line])

    ok(
        api.post(
            "/observations", content=b"".join([header, *(line for line in lines if b"Switzerland" in line)])
        )
    )
    assert counts(api) == (123, 115, 0)
    assert api.post("/epochs/close").status_code == 409  # Eight non-events are too few to fit on.
    swiss = [row for row in exported(api).values() if not row["stale"]]
    assert len(swiss) == 123
    assert all("cholesterol" in row["imputed"] and 0 < row["risk_1"] < 1 for row in swiss)


@pytest.mark.long
def test_the_diabetes_zip_goes_from_init_to_served_scores(sqlite_server):
    api, path = sqlite_server.admin, shared_file("data/dataset_diabetes.zip")
    proposed = define_from(api, path, "patient_nbr", "readmitted", events=["<30"], episode=None)
    assert proposed["episode"] == {"name": "encounter_id"}
    with zipfile.ZipFile(path) as archive:
        header, *lines = io.BytesIO(archive.read("dataset_diabetes/diabetic_data.csv"))
    problem = refused(
        api.post("/observations", content=b"".join([header, *lines[:2000]])), 422, "invalid_rows"
    )
    assert [cause["code"] for cause in problem["causes"]] == ["duplicate_patient"]
    run_epoch(api, header, lines[:2000], duplicates="first")

    whole = ok(api.post("/observations?duplicates=first&dry_run=true", content=path.read_bytes()))
    assert (whole["rows"], whole["stored"]) == (101_766, 71_518)
    assert {"encounter_id", "diag_1", "examide"} <= set(whole["ignored_columns"])
    served = ok(api.get("/patients/8222157/scores"))
    assert 0 < served["scores"][0]["risk"] < 1
    assert served["baseline"]["imputed"] == [
        "weight",
        "payer_code",
    ]  # Its A1Cresult is None, which is a level.


def test_ages_and_early_events_go_by_the_date_that_the_request_gives(sqlite_server):
    api, age = sqlite_server.admin, {"name": "age", "type": "number", "birth_date": "dob"}
    outcome = {"name": "died", "date": "died", "horizon_days": 30}
    ok(api.put("/registry", json={"name": "ages", "outcome": outcome, "covariates": [age]}))
    table, born = "patient_id,dob,died\na,1950-06-01,2020-04-10\n", {"covariates": {"dob": "1950-06-01"}}
    assert "will not count" in ok(api.post("/observations?dry_run=true", content=table))["warnings"][1]
    assert ok(api.post("/observations?date=2020-04-03", content=table))["warnings"] == []
    assert (
        ok(api.post("/observations?dry_run=true&date=2020-04-03", content="patient_id,age\na,69"))[
            "unchanged"
        ]
        == 1
    )
    ok(api.put("/patients/a/baseline?date=2020-04-03", json=born))
    refused(api.post("/observations?correct=true", content=table), 422, "invalid_rows")
    refused(api.put("/patients/a/baseline?correct=true", json=born), 422, "invalid_covariates")


def test_the_commands_that_init_prints_load_the_file(sqlite_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STACKSCORE_URL", sqlite_server.url)
    monkeypatch.setenv("STACKSCORE_TOKEN", sqlite_server.admin.headers["authorization"].split()[1])
    rows = "".join(f"{n}.0,first,{40 + n},\n{n}.0,later,,{n % 2}\n" for n in range(30))
    (tmp_path / "my ward.csv").write_text("patient_id,visit,age,died\n" + rows)
    said = run("my ward.csv", "--outcome", "died", "--output", "ward.toml").stderr
    for command in said.splitlines()[-2:]:
        assert CliRunner().invoke(cli, shlex.split(command)[1:]).exit_code == 0
    assert counts(sqlite_server.admin) == (30, 15, 0)
    assert ok(sqlite_server.admin.get("/patients/7/scores"))["baseline"]["imputed"] == []
