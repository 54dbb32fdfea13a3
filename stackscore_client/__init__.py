"""A small typed client for a stackscore service.

    with Client("http://127.0.0.1:8000", token) as registry:
        registry.upload_observations("epoch-0.csv", epoch=0)
        registry.close_epoch(0, wait=600)
        registry.sequence("p1")["scores"]

Answers are the service's own JSON, as plain dictionaries. `stackscore_client.answers` gives their types.
"""

from stackscore_client.client import Client
from stackscore_client.errors import (
    ClientError,
    Conflict,
    Denied,
    Invalid,
    NotFound,
    ServiceError,
    Unavailable,
    Unreachable,
)

__all__ = [
    "Client",
    "ClientError",
    "Conflict",
    "Denied",
    "Invalid",
    "NotFound",
    "ServiceError",
    "Unavailable",
    "Unreachable",
]
