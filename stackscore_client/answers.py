"""The types of the service's answers. Times are ISO 8601 text in UTC, and risks are fractions.

A newer service may add keys. The OpenAPI document at /docs says what each one means.
"""

from typing import Any, Literal, NotRequired, TypedDict

Document = dict[str, Any]
Value = float | bool | str | None
Role = Literal["admin", "data", "ehr", "analyst"]


class BadCell(TypedDict):
    row: int | None
    column: str | None
    message: str


class Cause(TypedDict):
    code: str
    column: str | None
    message: str
    count: int
    rows: list[int]


class Accounting(TypedDict):
    rows: int
    superseded: int
    skipped: int
    skipped_rows: list[int]
    errors: list[BadCell]
    causes: list[Cause]
    ignored_columns: list[str]
    warnings: list[str]


class Receipt(Accounting):
    batch_id: int | None
    epoch: int
    stored: int
    unchanged: int
    corrected: int
    dry_run: bool


class Uploaded(Receipt):
    replayed: bool  # The batch had been stored before, and this is its first receipt.


class Batch(TypedDict):
    batch_id: int
    epoch: int
    kind: Literal["observations", "outcomes", "baseline"]
    state: Literal["stored", "taken_back"]
    stored_at: str
    stored_by: str
    receipt: Receipt | None


class DefinitionVersion(TypedDict):
    version: int
    created_at: str
    definition: Document


class Epoch(TypedDict):
    epoch: int
    state: Literal["open", "fitting", "review", "closed"]
    rows: int
    events: int
    pending: int
    progress: float | None
    last_error: str | None
    opened_at: str
    closed_at: str | None
    holdout_fraction: float | None
    stack_versions: list[int]
    score_id: int | None
    review_reasons: list[str]
    warnings: list[str]


class StoredScore(TypedDict):
    id: int
    index: int
    epoch: int | None
    generation: int
    state: Literal["review", "rejected", "in_service", "withdrawn", "retired"]
    reason: str | None
    learner: str
    sha256: str
    created_at: str
    provenance: Document


class Restart(TypedDict):
    epoch: int
    holdout_fraction: float
    in_effect: bool


class StackVersion(TypedDict):
    generation: int
    version: int


class Stack(StackVersion):
    scores: list[StoredScore]
    restart: Restart | None
    warnings: list[str]


class HoldoutSize(TypedDict):
    size: int
    holdout_fraction: float
    cost: float


class Target(TypedDict):
    low: float
    high: float


class Contribution(TypedDict):
    covariate: str
    label: str | None
    value: Value
    contribution: float
    modifiable: bool


class Why(TypedDict):
    base: float
    contributions: list[Contribution]
    other: float
    note: str


class Risk(TypedDict):
    index: int
    risk: float
    position: Literal["above", "within", "below"] | None
    explanation: NotRequired[Why]


class Baseline(TypedDict):
    epoch: int
    revision: int
    stale: bool
    imputed: list[str]
    unseen: list[str]


class PatientSequence(TypedDict):
    patient_id: str
    epoch: int
    stack: StackVersion
    baseline: Baseline
    cohort: str | None
    target: Target | None
    scores: list[Risk]
    next_index: int | None
    withheld: bool


class Result(TypedDict):
    row: int
    patient_id: str | None
    risks: list[float]
    imputed: list[str]
    unseen: list[str]
    cohort: str | None
    target: Target | None
    withheld: bool


class Calculated(Accounting):
    stack: StackVersion
    results: list[Result]


class Served(TypedDict):
    at: str
    actor: str
    token_id: int | None
    channel: str
    epoch: int
    stack: StackVersion
    definition_version: int
    baseline_epoch: int
    baseline_revision: int
    covariates: dict[str, Value]
    withheld: bool
    scores: list[Risk] | None
    reproduced: bool | None


class Revision(TypedDict):
    epoch: int
    revision: int
    batch_id: int
    state: Literal["stored", "taken_back"]
    stored_at: str
    stored_by: str
    covariates: dict[str, Value] | None
    outcome: bool | None


class Token(TypedDict):
    id: int
    name: str
    role: Role
    created_at: str
    expires_at: str | None
    revoked_at: str | None


class NewToken(Token):
    token: str


class SignInLink(TypedDict):
    url: str
    expires_at: str


class AuditEntry(TypedDict):
    id: int
    at: str
    token_id: int | None
    actor: str
    action: str
    details: Document
    hash: str


class Verification(TypedDict):
    ok: bool
    audit_rows: int
    scores: int
    head: str
    problems: list[str]
