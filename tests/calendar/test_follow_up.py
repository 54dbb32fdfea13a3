"""Tables with their own follow-up, and patients lost to it."""

import io
import tomllib

import numpy as np
import polars as pl
import pytest

from app.days import date_of, today
from tests.calendar.steps import (
    HORIZON,
    advance,
    define,
    enrol,
    feed,
    on,
    standings,
)
from tests.registry.ward import ANN, close, exported, ok, refused, sequence, upload
from tests.shared import ROOT, shared_file

KAPLAN_MEIER = 0.688
NEVER_FOLLOWED = ("bun", "glucose", "urine")


def standing_of(api, number, **columns):
    ok(upload(api, [{"patient_id": f"p{number}", **ANN, **columns}], date=on(0)), 201)
    advance(api)
    (standing,) = standings(api, number)
    return standing


def test_days_to_the_event_or_to_last_contact_meet_the_horizon(server):
    api = server.admin
    define(api, {"days": "time"})
    cases = {
        (1, 30): "events",
        (1, 31): "non_events",
        (0, 30): "non_events",
        (0, 9_999): "non_events",
        (0, 29): "lost",
        (0, 0): "voided",
        (None, 5): "pending",
    }

    assert {
        case: standing_of(api, n, admitted=case[0], time=case[1]) for n, case in enumerate(cases)
    } == cases
    assert sequence(api, "p4")["exit"] is None


def test_the_dates_of_the_event_and_of_last_contact_meet_the_horizon(server):
    api = server.admin
    define(api, {"date": "admitted_on"}, dates={"last_seen": "seen"})
    cases = {
        (on(30), on(30)): "events",
        (on(9), None): "events",
        (on(31), on(40)): "non_events",
        (on(0), on(40)): "non_events",
        (None, on(30)): "non_events",
        (None, on(29)): "lost",
        (None, None): "pending",
    }

    assert {
        case: standing_of(api, n, admitted_on=case[0], seen=case[1]) for n, case in enumerate(cases)
    } == cases


def test_4_a_blank_date_is_no_event_only_once_the_window_is_over(sqlite_server):
    api = sqlite_server.admin
    define(api, {"date": "admitted_on"}, dates={"baseline": "day"})
    rows = [
        {"patient_id": f"p{n}", "day": str(date_of(today() - n)), "admitted_on": None, **ANN}
        for n in (30, 31)
    ]

    ok(upload(api, rows))

    assert standings(api) == {"pending": 1, "non_events": 1}


def test_a_later_table_may_follow_the_lost_further_but_not_know_less(sqlite_server):
    api = sqlite_server.admin
    define(api, {"days": "time"})
    ok(enrol(api, "ann"))

    def send(admitted, time):
        return upload(api, [{"patient_id": "ann", "admitted": admitted, "time": time}], "/outcomes", epoch=0)

    assert [ok(send(0, time))["stored"] for time in (10, 20)] == [1, 1]
    refused(send(0, 15), 409, "contradicts_stored")
    assert [ok(send(0, time))["stored"] for time in (40, 50)] == [1, 0]
    refused(send(1, 25), 409, "contradicts_stored")
    revisions = ok(api.get("/patients/ann/revisions"))["items"]
    assert [(each["outcome"], each["lost_on"]) for each in revisions[1:]] == [
        (None, on(10)),
        (None, on(20)),
        (False, None),
    ]


@pytest.mark.long
def test_4_where_the_young_leave_far_more_often_each_age_group_is_calibrated(server):
    api, count, random = server.admin, 12_000, np.random.default_rng(0)
    define(api)
    ages = random.integers(20, 90, count)
    risk = 1 / (1 + np.exp(0.5 - 0.03 * (ages - 55)))
    event = np.ceil(random.exponential(HORIZON / -np.log1p(-risk))).astype(int)
    leaving = np.ceil(random.exponential(np.where(ages < 45, 30, 600))).astype(int)
    ok(
        upload(
            api,
            [{"patient_id": f"p{n}", **ANN, "age": age} for n, age in enumerate(ages.tolist())],
            date=on(0),
        )
    )
    first = [
        (f"p{n}", int(min(e, m)), "event" if e <= m else "left")
        for n, (e, m) in enumerate(zip(event, leaving, strict=True))
    ]
    ok(feed(api, *(record for record in first if record[1] <= HORIZON)))

    closed = close(api)

    assert (
        closed["state"] == "closed"
        and closed["lost"] == ((leaving < event) & (leaving < HORIZON)).sum() > 2_000
    )
    results = ok(upload(api, [ANN | {"age": age} for age in ages.tolist()], "/scores"))["results"]
    errors = np.array([each["risks"][0] for each in results]) - risk
    # Three standard errors of the young's weighted rate. Dropping the lost is 0.1 too high for them.
    assert [
        errors[(ages >= low) & (ages < high)].mean() for low, high in ((20, 45), (45, 70), (70, 90))
    ] == pytest.approx([0, 0, 0], abs=0.025)
    card = ok(api.get("/epochs/0/report"))
    predictions = pl.read_csv(io.BytesIO(api.get("/epochs/0/predictions").content))
    assert card["lost"] == closed["lost"]
    assert card["event_rate"]["value"] == pytest.approx(
        np.average(predictions["outcome"], weights=predictions["weight"]), abs=1e-4
    )


@pytest.mark.long
@pytest.mark.parametrize("extra", [(), NEVER_FOLLOWED], ids=["followed", "never followed"])
def test_support2_at_three_years_agrees_with_kaplan_meier_or_is_held(server, extra):
    api = server.admin
    definition = tomllib.loads((ROOT / "examples" / "support2" / "definition.toml").read_text())
    covariates = [each for each in definition["covariates"] if each["name"] not in NEVER_FOLLOWED]
    covariates += [{"name": name, "type": "number"} for name in extra]
    outcome = {"name": "death", "days": "d.time", "horizon_days": 1_095}
    ok(api.put("/registry", json=definition | {"outcome": outcome, "covariates": covariates}))
    ok(api.post("/observations", content=shared_file("data/support2.csv").read_bytes()), 201)

    closed = close(api)

    if extra:
        assert closed["state"] == "review" and all(
            name in " ".join(closed["review_reasons"]) for name in extra
        )
    else:
        assert closed["events"] / (closed["rows"] - closed["lost"]) == pytest.approx(0.820, abs=0.001)
        assert np.mean([row["risk_0"] for row in exported(api).values()]) == pytest.approx(
            KAPLAN_MEIER, abs=0.02
        )
