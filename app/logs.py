"""One JSON object a line, on standard error."""

import logging
import sys
import traceback
from datetime import UTC, datetime
from typing import Any

import orjson

logger = logging.getLogger("stackscore")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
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
    for name in ("stackscore", "uvicorn", "uvicorn.error"):
        each = logging.getLogger(name)
        each.handlers = [handler]
        each.propagate = False
        each.setLevel(level)
    # uvicorn's own access log prints paths, which hold patient ids.
    logging.getLogger("uvicorn.access").disabled = True


def log(event: str, *, error: BaseException | None = None, **facts: Any) -> None:
    """Log an event. `facts` must hold no patient id, covariate or token."""
    logger.log(logging.ERROR if error else logging.INFO, event, exc_info=error, extra={"facts": facts})
