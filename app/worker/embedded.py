"""The worker that a server starts for itself, as a process of its own."""

import json
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from app.logs import log
from app.settings import Settings


@contextmanager
def embedded_worker(settings: Settings) -> Iterator[None]:
    """Keep a worker running, and start another if it dies."""
    stop = threading.Event()
    keeper = threading.Thread(target=_keep_running, args=(settings, stop), daemon=True)
    keeper.start()
    try:
        yield
    finally:
        stop.set()
        keeper.join()


def _keep_running(settings: Settings, stop: threading.Event) -> None:
    # By pipe and not by argument, since the database's address may hold a password. The worker stops when the
    # pipe closes, which happens however this process ends.
    line = json.dumps(settings.model_dump(mode="json", exclude={"admin_token"})).encode() + b"\n"
    while not stop.is_set():
        worker = subprocess.Popen(
            [sys.executable, "-P", "-m", "app.worker"], stdin=subprocess.PIPE, bufsize=0
        )
        assert worker.stdin is not None
        with suppress(BrokenPipeError), worker.stdin:
            worker.stdin.write(line)
            while worker.poll() is None and not stop.wait(0.2):
                pass
        try:
            worker.wait(10)
        except subprocess.TimeoutExpired:
            worker.kill()
            worker.wait()
        if not stop.wait(1):
            log("worker.died", exit_code=worker.returncode)
