"""Public data that the tests read from a folder named `shared` beside the checkout."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def lacking(reason):
    """Skip for want of something outside the repository. CI has everything, so there it is a failure."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def shared_file(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        lacking(f"../shared/{name} is absent")
    return path
