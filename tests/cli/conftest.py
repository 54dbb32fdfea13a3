import json
from dataclasses import dataclass

import pytest

from app.cli.main import main
from stackscore_client import Client
from tests.registry import ward


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """run("status", "--json") runs a command in this process, in an empty folder, and checks its exit code."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")

    def run(*arguments, code=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        ran = Ran(ending.value.code, *capsys.readouterr())
        assert ran.code == code, ran
        return ran

    return run


@pytest.fixture
def aim(monkeypatch):
    """aim(server) points the commands at it, as its admin."""

    def aim(server):
        monkeypatch.setenv("STACKSCORE_URL", server.url)
        monkeypatch.setenv("STACKSCORE_TOKEN", server.admin_token)
        return server

    return aim


@pytest.fixture
def service(sqlite_server, aim):
    """A defined registry with no rows, at which the commands point."""
    ward.define(sqlite_server.admin)
    return aim(sqlite_server)


@pytest.fixture
def client(service):
    with Client(service.url, service.admin_token) as client:
        yield client
