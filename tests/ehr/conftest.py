import uuid

import pytest

from tests.databases import new_database
from tests.ehr.charts import patient, timeless
from tests.ehr.clients import KEY_SETS, PUBLIC_URL
from tests.ehr.steps import begin, fill_epoch
from tests.registry.ward import ok
from tests.servers import running


@pytest.fixture(scope="package", params=["sqlite", "postgresql"])
def site(request, tmp_path_factory):
    """A registry with three scores, shared by tests that touch only a patient of their own."""
    settings = {"cds_clients": KEY_SETS, "public_url": PUBLIC_URL, "cors_origins": ["https://ehr.example"]}
    with (
        new_database(request.param, tmp_path_factory.mktemp("ehr")) as url,
        running(url, fitting=False, failed_sign_ins_per_minute=10_000, **settings) as server,
    ):
        begin(server.admin, timeless())
        for _ in range(2):
            fill_epoch(server.admin)
            ok(server.admin.post("/epochs/close"))
            server.fit()
        server.ehr = server.as_role("ehr")
        yield server


@pytest.fixture
def person():
    return patient(uuid.uuid4().hex)
