"""The other end of `embedded`: reads its settings from standard input, and stops when that closes."""

import json
import os
import sys
import threading

from app.logs import configure_logs
from app.settings import Settings
from app.worker.loop import run_worker, stop_on_signals


def main() -> None:
    stop = stop_on_signals()
    if not (line := sys.stdin.readline()):
        return
    settings = Settings(**json.loads(line))
    configure_logs(settings.log_level)

    def stop_when_input_ends() -> None:
        os.read(sys.stdin.fileno(), 1)
        stop.set()

    threading.Thread(target=stop_when_input_ends, daemon=True).start()
    run_worker(settings, stop)


if __name__ == "__main__":
    main()
