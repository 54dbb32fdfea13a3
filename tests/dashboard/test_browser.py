"""The dashboard in headless Chromium."""

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.dashboard.visitors import as_csv
from tests.registry.ward import (
    DEFINITION,
    PUBLISHED,
    close,
    counts,
    define,
    ok,
    patients,
    risks,
    sequence,
    upload,
)

MARKUP = "<img src=x id=injected>\"'&{{7*7}}"


def check(page):
    """No serious accessibility finding, and nothing wider than a phone."""
    found = Axe().run(page).response["violations"]
    serious = [(v["id"], v["nodes"][0]["html"]) for v in found if v["impact"] in ("serious", "critical")]
    assert serious == [], page.url
    size = page.viewport_size
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360, page.url
    page.set_viewport_size(size)


def press(page, name):
    page.get_by_role("button", name=name).click()


def go(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()
    expect(page.locator("[aria-current]")).to_have_text(name)
    page.wait_for_load_state()


def shows(page, text):
    expect(page.get_by_text(text).first).to_be_visible()
    page.wait_for_load_state()


def sign_in(page, token):
    page.get_by_label("Access token").fill(token)
    page.keyboard.press("Enter")
    shows(page, "Current epoch")


def choose_file(page, rows):
    file = {"name": "extract.csv", "mimeType": "text/csv", "buffer": as_csv(rows)}
    page.get_by_label("File", exact=True).set_input_files(file)


@pytest.mark.long
def test_from_sign_in_through_upload_close_and_approval_to_a_patient(page, start, tmp_path):
    server = start(f"sqlite:///{tmp_path / 'registry.db'}", fitting=False)
    define(server.admin, review=True)
    page.goto(server.url)
    check(page)
    sign_in(page, server.admin_token)
    assert page.evaluate("document.cookie") == ""

    go(page, "Upload")
    rows = patients(prefix="patient-")
    choose_file(page, [*rows[:6], rows[6] | {"age": 500}, *rows[7:]])
    press(page, "Check the file")
    expect(page.get_by_role("row", name="maximum").get_by_role("cell").last).to_have_text("8")
    check(page)
    choose_file(page, rows)
    press(page, "Check the file")
    shows(page, "The file can be stored")
    assert counts(server.admin)[0] == 0
    press(page, "Store it")
    shows(page, "Stored as batch")
    check(page)

    go(page, "Epoch")
    press(page, "Close epoch 0")
    expect(page.get_by_role("progressbar")).to_be_visible()
    check(page)
    server.fit()
    shows(page, "Score 0 is waiting for review")
    check(page)

    press(page, "Sign out")
    sign_in(page, server.token("admin"))
    page.get_by_role("link", name="Approve or reject it").click()
    press(page, "Approve the score")
    shows(page, "Epoch 0 is closed")

    go(page, "Patient")
    page.get_by_label("Patient id").fill("patient-7")
    page.keyboard.press("Enter")
    shows(page, f"{risks(server.admin, 'patient-7')[0]:.1%}")
    page.get_by_text("Why this risk?").press("Enter")
    shows(page, "These are associations")
    check(page)
    press(page, "Record as acted on")
    shows(page, "Nothing is waiting")

    assert page.errors == []
    assert [url for url in page.requested if not url.startswith(server.url) or "patient-7" in url] == []


@pytest.mark.long
def test_every_report_is_accessible_and_markup_shows_as_text(page, sqlite_server):
    api = sqlite_server.admin
    age, sex, smoker = DEFINITION["covariates"]
    covariates = [age | {"label": MARKUP, "unit": MARKUP}, sex | {"levels": ["female", MARKUP]}, smoker]
    define(api, name=MARKUP, covariates=covariates, cohorts=[DEFINITION["cohorts"][0] | {"name": MARKUP}])
    for seed in range(2):
        rows = [row | {"sex": MARKUP} if row["sex"] == "male" else row for row in patients(seed=seed)]
        ok(upload(api, [rows[0] | {"patient_id": MARKUP}, *rows[1:]]))
        close(api)
    token = ok(api.post("/tokens", json={"name": MARKUP, "role": "admin"}))["token"]
    page.goto(sqlite_server.url + ok(sqlite_server.client(token).post("/sign-in-links"))["url"])

    def is_sound(holder):
        expect(page.locator(holder).filter(has_text=MARKUP).first).to_be_attached()
        page.wait_for_load_state()
        assert page.locator("#injected").count() == 0
        check(page)

    is_sound(".plot th")
    go(page, "Progress")
    is_sound("tbody th")
    go(page, "Audit trail")
    is_sound(".trail dd")
    go(page, "Model cards")
    is_sound(".account")
    page.get_by_role("link", name="Score 1").click()
    is_sound(".bars th")
    page.emulate_media(media="print")
    expect(page.get_by_role("navigation")).to_be_hidden()
    page.emulate_media(media="screen")

    go(page, "Calculator")
    page.get_by_label(MARKUP).first.fill("80")
    page.get_by_role("combobox").first.select_option(label=MARKUP)
    press(page, "Calculate")
    is_sound(".why td")
    expect(page.get_by_role("combobox").first).to_have_value(MARKUP)

    go(page, "Patient")
    page.get_by_label("Patient id").fill(MARKUP)
    press(page, "Look up")
    is_sound("h2")
    press(page, "Record as declined")
    shows(page, "Next to act on: score 1")
    press(page, "Change to acted for score 0")
    expect(page.get_by_role("heading", name="Score 0")).to_contain_text("Acted on")
    is_sound("h2")
    assert page.errors == []


@pytest.mark.long
def test_from_advance_through_a_feed_and_a_close_to_a_patients_episodes(page, sqlite_server):
    api = sqlite_server.admin
    define(api, episode={"name": "stay"})
    ok(api.post("/stack/import", json=PUBLISHED))
    ok(upload(api, [row | {"stay": MARKUP} for row in patients(3, outcomes=False)], date="2020-01-01"))
    page.goto(sqlite_server.url + ok(api.post("/sign-in-links"))["url"])
    go(page, "Epoch")
    press(page, "Advance epoch 0")
    shows(page, "Epoch 0 is next to close")
    check(page)
    go(page, "Overview")
    shows(page, "Waiting for outcomes")
    check(page)

    go(page, "Upload")
    expect(page.get_by_label("First day")).to_be_hidden()
    page.get_by_label("It holds").select_option("events")
    expect(page.get_by_label("Epoch", exact=True)).to_be_hidden()
    page.get_by_label("First day").fill("2020-01-01")
    page.get_by_label("Last day").fill("2021-01-31")
    choose_file(page, [{"patient_id": "p0", "date": "2020-05-01"}])
    for batch in (2, 3):
        press(page, "Store it")
        shows(page, f"Stored as batch {batch}")
    check(page)

    ok(upload(api, [patients(2, outcomes=False)[1] | {"stay": "later"}]))
    go(page, "Patient")
    page.get_by_label("Patient id").fill("p1")
    press(page, "Look up")
    page.get_by_label("Episode").select_option(MARKUP)
    press(page, "Show it")
    shows(page, "Baseline of 1 Jan 2020")
    check(page)
    press(page, "Record as acted on")
    shows(page, "Nothing is waiting")
    assert [sequence(api, "p1", episode=each)["next_index"] for each in (MARKUP, "later")] == [None, 0]

    go(page, "Epoch")
    page.get_by_text("Close it with no fit").press("Enter")
    press(page, "Close with no score")
    shows(page, "Epoch 0 is closed")
    check(page)
    assert page.errors == []
