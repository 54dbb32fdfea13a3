"""Definitions and published scores, as people write them: in TOML or JSON."""

import json
import tomllib
from pathlib import Path
from typing import Any

from app.errors import Unreadable


def read_document(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise Unreadable("unreadable_file", f"Cannot read {path}: {error.strerror}.") from None
    kind = "JSON" if path.suffix.lower() == ".json" else "TOML"
    try:
        # Windows PowerShell's `>` writes UTF-16.
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        kind = "JSON" if text.lstrip().startswith("{") else kind
        document = json.loads(text, object_pairs_hook=_once_each) if kind == "JSON" else tomllib.loads(text)
    except UnicodeError:
        raise Unreadable("unreadable_file", f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise Unreadable("unreadable_file", f"{path} is not valid {kind}: {error}.") from None
    if not isinstance(document, dict):
        raise Unreadable("unreadable_file", f"{path} must hold one JSON object.")
    return document


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """As in TOML. A coefficient given twice must not be settled by which came last."""
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key '{key}' appears twice")
        members[key] = value
    return members
