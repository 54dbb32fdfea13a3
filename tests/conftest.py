import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.databases import new_database

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# A developer's own settings must not point a test at their registry.
for variable in [name for name in os.environ if name.startswith("STACKSCORE_") and "_TEST_" not in name]:
    del os.environ[variable]


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    with new_database(request.param, tmp_path) as url:
        yield url


@pytest.fixture
def start():
    """start(database_url, **settings) gives a Server that runs until the test ends."""
    from tests.servers import running

    with ExitStack() as servers:
        yield lambda url, **settings: servers.enter_context(running(url, **settings))


@pytest.fixture
def server(database_url, start):
    """An empty registry, once on each database."""
    return start(database_url)


@pytest.fixture
def sqlite_server(tmp_path, start):
    """For what cannot depend on the database."""
    return start(f"sqlite:///{tmp_path / 'registry.db'}")
