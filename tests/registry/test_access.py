import re
import time
from datetime import UTC, datetime, timedelta

import pytest

from tests.registry.ward import (
    define,
    dump,
    ok,
    refused,
)

OPEN = None
ADMIN, ALL = set(), {"data", "ehr", "analyst"}
CARE, EVERYONE = {"ehr", "clinician"}, ALL | {"clinician"}

# Who may call what, besides an admin. A route that is not listed here fails the walk.
ROLES = {
    "GET /health": OPEN,
    "GET /ready": OPEN,
    "GET /fhir/metadata": OPEN,
    "GET /metrics": ALL,
    "PUT /registry": ADMIN,
    "GET /registry": EVERYONE,
    "GET /registry/history": EVERYONE,
    "POST /observations": {"data"},
    "POST /outcomes": {"data"},
    "POST /events": {"data"},
    "POST /actions": {"data", "ehr"},
    "GET /batches": {"data"},
    "GET /batches/{}": {"data"},
    "DELETE /batches/{}": {"data"},
    "PUT /patients/{}/baseline": {"ehr"},
    "GET /patients/{}/scores": CARE,
    "POST /patients/{}/actions": CARE,
    "GET /worklist": CARE,
    "GET /patients/{}/history": ADMIN,
    "GET /patients/{}/revisions": ADMIN,
    "GET /patients/{}/events": ADMIN,
    "GET /patients/{}/links": ADMIN,
    "GET /patients/{}/sites": ADMIN,
    "GET /patients/{}/readings": ADMIN,
    "POST /patients/{}/unlink": ADMIN,
    "DELETE /patients/{}": ADMIN,
    "POST /scores": ALL,
    "GET /scores": {"data"},
    "POST /epochs/advance": ADMIN,
    "POST /epochs/close": ADMIN,
    "GET /epochs": ALL,
    "GET /epochs/current": ALL,
    "GET /epochs/{}": ALL,
    "POST /epochs/{}/cancel": ADMIN,
    "POST /epochs/{}/approve": ADMIN,
    "POST /epochs/{}/reject": ADMIN,
    "GET /epochs/{}/predictions": ADMIN,
    "GET /epochs/{}/report": {"analyst"},
    "GET /stack": ALL,
    "GET /stack/history": ALL,
    "GET /stack/holdout-size": ALL,
    "GET /stack/{}": ALL,
    "GET /stack/report": {"analyst"},
    "POST /stack/import": ADMIN,
    "POST /stack/import/approve": ADMIN,
    "POST /stack/import/reject": ADMIN,
    "POST /stack/validate": {"data", "analyst"},
    "GET /stack/{}/report": {"analyst"},
    "POST /stack/withdraw": ADMIN,
    "POST /stack/restart": ADMIN,
    "DELETE /stack/restart": ADMIN,
    "POST /tokens": ADMIN,
    "GET /tokens": ADMIN,
    "DELETE /tokens/{}": ADMIN,
    "POST /sign-in-links": EVERYONE,
    "GET /audit": ADMIN,
    "GET /verify": ADMIN,
    "GET /backup": ADMIN,
    "POST /retention": ADMIN,
    "GET /erasures": ADMIN,
    "POST /erasures/vacuum": ADMIN,
    "GET /fhir/RiskAssessment": {"ehr"},
    "POST /fhir/RiskAssessment/_search": {"ehr"},
    "GET /fhir/RiskAssessment/{}": {"ehr"},
    "GET /cds-services": {"ehr"},
    "POST /cds-services/risk-sequence": {"ehr"},
    "POST /cds-services/risk-sequence/feedback": {"ehr"},
}


def test_every_route_admits_exactly_its_roles(sqlite_server):
    server = sqlite_server
    define(server.admin)
    stranger = server.client()
    callers = {role: server.as_role(role) for role in EVERYONE} | {"admin": server.admin}
    paths = ok(stranger.get("/openapi.json"))["paths"]
    routes = {
        f"{method.upper()} {re.sub('{.*?}', '{}', path)}": paths[path][method]
        for path in paths
        for method in paths[path]
    }
    assert routes.keys() == ROLES.keys()

    for route, allowed in ROLES.items():
        method, path = route.format(999).split()
        assert ("security" in routes[route]) == (allowed is not OPEN), route
        assert stranger.request(method, path).status_code == (200 if allowed is OPEN else 401), route
        for role, caller in callers.items():
            status = caller.request(method, path).status_code
            assert status != 401 and status < 500, (route, role)
            assert (status != 403) == (allowed is OPEN or role in {"admin", *allowed}), (route, role)


def test_a_token_is_shown_once_stored_hashed_and_dead_once_revoked(server):
    made = ok(server.admin.post("/tokens", json={"name": "ward 7", "role": "ehr"}), 201)
    holder = server.client(made["token"])
    ok(holder.get("/stack"))
    stored = str(dump(server.database)) + server.admin.get("/tokens").text
    assert made["token"] not in stored and server.admin_token not in stored

    ok(server.admin.delete(f"/tokens/{made['id']}"), 204)

    response = holder.get("/stack")
    refused(response, 401, "invalid_token")
    assert response.headers["www-authenticate"] == "Bearer"
    refused(server.admin.delete("/tokens/1"), 409, "last_admin_token")


@pytest.mark.long
def test_a_token_expires_at_its_time_in_any_time_zone(server):
    def token_until(moment):
        at = (moment + timedelta(hours=9)).replace(tzinfo=None).isoformat() + "+09:00"
        return server.admin.post("/tokens", json={"name": "locum", "role": "ehr", "expires_at": at})

    soon = datetime.now(UTC) + timedelta(seconds=3)
    brief, lasting = ok(token_until(soon)), ok(token_until(soon + timedelta(hours=1)))
    time.sleep(max(0, (soon - datetime.now(UTC)).total_seconds()))

    refused(server.client(brief["token"]).get("/stack"), 401, "invalid_token")
    ok(server.client(lasting["token"]).get("/stack"))
    refused(token_until(soon), 422, "invalid_expiry")


def test_failed_sign_ins_are_throttled_across_replicas_without_locking_out_valid_tokens(database_url, start):
    one, other = (start(database_url, failed_sign_ins_per_minute=3) for _ in range(2))

    for guess in range(3):
        refused(one.client(f"guess-{guess}").get("/stack"), 401, "invalid_token")

    response = other.client("guess").get("/stack")
    refused(response, 429, "too_many_failures")
    assert response.headers["retry-after"] == "60"
    ok(other.admin.get("/stack"))


def test_with_no_admin_token_the_first_start_makes_one_and_shows_it_once(database_url, start, capsys):
    server = start(database_url, admin_token=None)
    token = capsys.readouterr().err.split()[-1]
    start(database_url, admin_token=None)

    assert capsys.readouterr().err == ""
    ok(server.client(token).get("/tokens"))
    refused(server.admin.get("/tokens"), 401, "invalid_token")


def test_changing_the_admin_token_setting_retires_the_old_one(database_url, start):
    server = start(database_url)
    start(database_url, admin_token="the-token-that-replaces-the-first")

    refused(server.admin.get("/stack"), 401, "invalid_token")
    ok(server.client("the-token-that-replaces-the-first").get("/stack"))


def test_errors_are_problems_that_never_echo_the_request(sqlite_server):
    api = sqlite_server.admin
    define(api)

    for response, status, code in [
        (api.get("/nowhere"), 404, "not_found"),
        (api.delete("/stack"), 405, "method_not_allowed"),
        (api.get("/epochs/7"), 404, "no_such_epoch"),
        (api.get("/epochs/99999999999999999999"), 422, "invalid_request"),
        (
            api.post("/patients/a/actions", content='{"index": NaN, "status": "SECRET"}'),
            422,
            "invalid_request",
        ),
        (api.put("/registry", content='{"SECRET'), 422, "invalid_request"),
        (api.put("/patients/a/baseline", json=["SECRET"]), 422, "invalid_request"),
        (
            api.put("/patients/a/baseline", content='{"covariates": {"age": 1, "age": 2}}'),
            422,
            "invalid_request",
        ),
        (api.get("/patients/SECRET/scores"), 404, "unknown_patient"),
    ]:
        assert "SECRET" not in str(refused(response, status, code))
        assert response.headers["x-request-id"] and response.headers["cache-control"] == "no-store"


def test_the_documentation_is_served_from_this_host_alone(sqlite_server):
    stranger = sqlite_server.client()
    page = stranger.get("/docs").text

    assets = re.findall(r'(?:src|href)="(docs/.*?)"', page)

    assert "//" not in page and len(assets) == 3
    assert [stranger.get(f"/{asset}").status_code for asset in assets] == [200] * 3


def test_long_numbers_never_overflow_a_column(server):
    assert ok(server.admin.get("/epochs", params={"cursor": 2**40}))["items"] == []
    for route in ("epochs", "stack", "batches"):
        refused(server.admin.get(f"/{route}/{'9' * 5000}"), 422, "invalid_request")
