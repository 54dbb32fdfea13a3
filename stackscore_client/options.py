"""The options that several calls share."""

from collections.abc import Sequence
from typing import Literal, TypedDict

Format = Literal["csv", "parquet", "jsonl"]
Learner = Literal["auto", "logistic", "boosting", "forest"]
OnPending = Literal["refuse", "exclude", "no_event"]


class Reading(TypedDict, total=False):
    """How to read an upload. The service refuses a name that it does not know."""

    dry_run: bool
    invalid: Literal["refuse", "skip"]
    duplicates: Literal["refuse", "first", "last"]
    absent: Sequence[str]
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | None
