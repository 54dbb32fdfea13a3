"""One JSON object a line, on standard error."""

import asyncio
import logging
import sys
import traceback
import warnings
from datetime import UTC, datetime
from typing import Any

import orjson

logger = logging.getLogger("stackscore")

_OWN_LOGGERS = ("stackscore", "uvicorn", "uvicorn.error")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Other libraries' messages may quote data, so of those only the source is kept.
        trusted = record.name in _OWN_LOGGERS
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "event": record.getMessage()
            if trusted
            else f"{record.name} at {record.filename}:{record.lineno}",
            **getattr(record, "facts", {}),
        }
        if record.exc_info and (error := record.exc_info[1]):
            # An exception's message may quote the data that caused it, so only its type and place are kept.
            line["error"] = type(error).__qualname__
            line["traceback"] = [
                f"{frame.filename}:{frame.lineno} in {frame.name}"
                for frame in traceback.extract_tb(error.__traceback__)
            ]
        return orjson.dumps(line, option=orjson.OPT_UTC_Z).decode()


def configure_logs(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    for name in _OWN_LOGGERS:
        each = logging.getLogger(name)
        each.handlers = [handler]
        each.propagate = False
        each.setLevel(level)
    # Whatever no other handler takes, warnings included, would otherwise go out as plain text.
    logging.lastResort = logging.StreamHandler(sys.stderr)
    logging.lastResort.setLevel(logging.WARNING)
    logging.lastResort.setFormatter(JsonFormatter())
    warnings.showwarning = _log_warning
    # uvicorn's own access log prints paths, which hold patient ids.
    logging.getLogger("uvicorn.access").disabled = True


def _log_warning(
    message: object,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: object = None,
    line: object = None,
) -> None:
    logger.warning("%s at %s:%s", category.__name__, filename, lineno)


def log(event: str, *, error: BaseException | None = None, **facts: Any) -> None:
    """Log an event. `facts` must hold no patient id, covariate or token."""
    logger.log(logging.ERROR if error else logging.INFO, event, exc_info=error, extra={"facts": facts})


class RequestLog:
    """The line for each request. Those that end in one turn of the event loop go out in one write."""

    def __init__(self) -> None:
        self._lines: list[bytes] = []

    def add(self, **facts: Any) -> None:
        if logger.isEnabledFor(logging.INFO):
            if not self._lines:
                asyncio.get_running_loop().call_soon(self._write)
            line = {"time": datetime.now(UTC), "level": "info", "event": "request", **facts}
            self._lines.append(orjson.dumps(line, option=orjson.OPT_UTC_Z | orjson.OPT_APPEND_NEWLINE))

    def _write(self) -> None:
        lines, self._lines = self._lines, []
        # A pipe keeps a write whole only up to 4 KiB, and several processes may share this one.
        for start in range(0, len(lines), 16):
            sys.stderr.write(b"".join(lines[start : start + 16]).decode())
