"""`stackscore serve` behind nginx, with TLS and kept connections, at /risk/."""

import html
import json
import re
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import httpx
import psutil
import pytest

from app.cli.serve import KEEP_ALIVE_SECONDS
from benchmarks.processes import ADMIN_TOKEN, Server, free_port, serve
from stackscore_client import Client, Invalid, Unreachable
from tests.cli.conftest import run  # noqa: F401
from tests.dashboard.conftest import PATIENCE_MS, browser  # noqa: F401
from tests.dashboard.test_browser import choose_file, go, press, shows, sign_in
from tests.ehr.clients import KEY_SETS, bearer, signed
from tests.infrastructure.parts import nginx
from tests.registry.ward import ANN, PUBLISHED, define, ok, patients, put_baseline, refused, sequence, upload
from tests.servers import running

pytestmark = pytest.mark.long

UVICORNS_OWN_KEEP_ALIVE, NGINXS_KEEP_ALIVE = 5, 60


@dataclass
class Site:
    url: str
    certificate: Path
    service: Server

    def client(self, token=ADMIN_TOKEN):
        trust = ssl.create_default_context(cafile=self.certificate)
        headers = bearer(token) if token else {}
        return httpx.Client(base_url=self.url, headers=headers, verify=trust, trust_env=False, timeout=120)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    port = free_port()
    url, database = f"https://127.0.0.1:{port}/risk", f"sqlite:///{tmp_path_factory.mktemp('site')}/r.db"
    with (
        serve(database, worker=False, public_url=url, cds_clients=json.dumps(KEY_SETS)) as service,
        nginx(port, service.url) as certificate,
    ):
        site = Site(url, certificate, service)
        with site.client() as api:
            define(api)
            ok(api.post("/stack/import", json=PUBLISHED))
            ok(upload(api, patients()))
        yield site


@pytest.fixture
def api(site):
    with site.client() as client:
        yield client


def test_the_service_never_closes_a_connection_that_nginx_keeps(site, api):
    def kept():
        sockets = psutil.Process(site.service.pid).net_connections()
        return {each.raddr for each in sockets if each.status == psutil.CONN_ESTABLISHED}

    def post(number):
        token = "wrong" if number % 10 == 0 else ADMIN_TOKEN  # Refused before its body is read.
        return api.post("/scores", json={"rows": [ANN] * 50}, headers=bearer(token)).status_code

    with ThreadPoolExecutor(6) as threads:
        assert list(threads.map(post, range(30))) == ([401] + [200] * 9) * 3
        ok(api.get("/health"))
        time.sleep(0.5)
        before = kept()
        time.sleep(UVICORNS_OWN_KEEP_ALIVE)
        assert kept() == before != set()
        assert list(threads.map(post, range(1, 7))) == [200] * 6
    assert KEEP_ALIVE_SECONDS > NGINXS_KEEP_ALIVE


def test_a_large_body_is_taken_or_gets_the_services_own_refusal(api):
    body = json.dumps({"rows": [ANN]}) + " " * 4_000_000

    ok(api.post("/scores", content=body, headers={"Content-Type": "application/json"}))
    refused(api.post("/scores", content=body, headers=bearer("wrong")), 401, "invalid_token")
    refused(api.put("/registry", content=body * 5), 413, "body_too_large")


def test_the_api_names_itself_by_its_prefix(site, api):
    assert ok(api.get("/openapi.json"))["servers"] == [{"url": "/risk"}]
    assert ok(api.get("/fhir/metadata"))["implementation"]["url"] == f"{site.url}/fhir"
    found = ok(api.get("/fhir/RiskAssessment", params={"patient": "p1"}))
    assert found["link"][0]["url"].startswith(f"{site.url}/fhir/RiskAssessment?")
    assert found["entry"][0]["fullUrl"].startswith(f"{site.url}/fhir/RiskAssessment/")
    assert api.get("/fhir/Nothing").json()["resourceType"] == "OperationOutcome"
    assert ok(api.get("/cds-services", headers=bearer(signed(aud=f"{site.url}/cds-services"))))["services"]

    closing = api.post("/epochs/close")
    assert (closing.status_code, closing.headers["Location"]) == (202, "/risk/epochs/0")
    assert ok(api.get(closing.url.join(closing.headers["Location"])))["state"] == "fitting"
    ok(api.post("/epochs/0/cancel"))


def test_an_id_with_slashes_arrives_as_it_was_sent(api):
    for patient_id in ("a//b", "risk/1", "50%2F"):
        ok(put_baseline(api, quote(patient_id, safe="")))
        assert ok(api.get(f"/patients/{quote(patient_id, safe='')}/scores"))["patient_id"] == patient_id


def test_the_client_and_the_commands_take_a_base_url_with_a_prefix(site, run, monkeypatch):  # noqa: F811
    monkeypatch.setenv("SSL_CERT_FILE", str(site.certificate))
    monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{free_port()}")  # Not for a service on loopback.
    monkeypatch.setattr("stackscore_client.connection.PAGE_SIZE", 1)
    monkeypatch.setenv("STACKSCORE_URL", f"{site.url}/")
    monkeypatch.setenv("STACKSCORE_TOKEN", ADMIN_TOKEN)

    with Client(site.url, ADMIN_TOKEN) as client, site.client(None) as visitor:
        assert len(list(client.audit())) > 3
        entered = visitor.get(client.sign_in_link()["url"], follow_redirects=True)
        assert (entered.url, entered.status_code) == (f"{site.url}/", 200)
    assert site.url in run("status").out
    assert run("backup", "b.zip", "--json").json["bytes"] == Path("b.zip").stat().st_size


def test_the_client_says_what_is_wrong_with_a_certificate(site, monkeypatch, tmp_path):
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    with (
        Client(site.url, ADMIN_TOKEN) as client,
        pytest.raises(Unreachable, match="name that in SSL_CERT_FILE"),
    ):
        list(client.audit())

    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "absent.pem"))
    with pytest.raises(Invalid, match="SSL_CERT_FILE cannot be read"):
        Client(site.url, ADMIN_TOKEN)
    with Client(site.service.url, ADMIN_TOKEN) as plain:
        assert list(plain.audit())


def test_every_link_of_the_dashboard_stays_under_the_prefix(site):
    with site.client(None) as visitor:
        assert visitor.get("/").headers["Location"] == "/risk/ui/sign-in"
        entered = visitor.post("/ui/sign-in", data={"token": ADMIN_TOKEN})
        assert {"Path=/risk", "Secure"} <= set(entered.headers["Set-Cookie"].split("; "))
        seen, waiting = set(), {entered.headers["Location"]}
        while waiting:
            seen.add(path := waiting.pop())
            page = visitor.get(entered.url.join(path), follow_redirects=True)
            assert page.status_code == 200, path
            links = re.findall(
                r'\b(href|src|action)="([^"#]+)', page.text if "html" in page.headers["content-type"] else ""
            )
            assert [link for _, link in links if not link.startswith("/risk/")] == []
            waiting |= {html.unescape(link) for kind, link in links if kind != "action"} - seen

    assert len(seen) > 12


def test_a_browser_uploads_signs_out_and_tries_the_api(site, browser):  # noqa: F811
    with browser.new_context(ignore_https_errors=True) as context:
        context.set_default_timeout(PATIENCE_MS)
        # The session of another registry, at the root of the same host.
        context.add_cookies(
            [{"name": "stackscore_session", "value": "theirs", "domain": "127.0.0.1", "path": "/"}]
        )
        page, answers = context.new_page(), []
        page.on("response", lambda answer: answers.append((answer.url, answer.status)))
        page.goto(site.url)
        sign_in(page, ADMIN_TOKEN)
        go(page, "Upload")
        choose_file(page, patients(5, prefix="new"))
        press(page, "Store it")
        shows(page, "Stored as batch")
        press(page, "Sign out")
        shows(page, "Access token")
        assert [each["value"] for each in context.cookies() if each["name"] == "stackscore_session"] == [
            "theirs"
        ]

        page.goto(f"{site.url}/docs")
        page.get_by_text("/health", exact=True).click()
        press(page, "Try it out")
        with page.expect_response(f"{site.url}/health"):
            press(page, "Execute")

    assert [each for each in answers if not each[0].startswith(site.url) or each[1] >= 400] == []


def test_a_browser_acts_on_the_worklist_and_downloads_it(site, api, browser):  # noqa: F811
    with browser.new_context(ignore_https_errors=True) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.goto(site.url)
        sign_in(page, ADMIN_TOKEN)
        go(page, "Worklist")
        first = page.locator(".worklist li").first
        patient_id = first.locator("h3").inner_text()

        first.get_by_role("button", name="Acted").click()
        shows(page, "Recorded for")
        with page.expect_download() as download:
            page.get_by_role("link", name="Download").click()

        assert sequence(api, patient_id)["next_index"] is None
        assert download.value.path().read_text().count("\n") > 100
        page.get_by_role("link", name="Next page").click()
        first.get_by_role("button").first.click()
        page.wait_for_url(f"{site.url}/ui/patient")


def test_nginx_may_take_the_prefix_off(tmp_path):
    port = free_port()
    url = f"https://127.0.0.1:{port}/risk"
    with ExitStack() as parts:
        server = parts.enter_context(running(f"sqlite:///{tmp_path}/r.db", public_url=url))
        certificate = parts.enter_context(nginx(port, server.url, strips_prefix=True))
        visitor = parts.enter_context(Site(url, certificate, server).client(None))

        page = visitor.post("/ui/sign-in", data={"token": server.admin_token}, follow_redirects=True)

        assert (page.url, page.status_code) == (f"{url}/", 200)
        assert 'action="/risk/ui/sign-out"' in page.text
