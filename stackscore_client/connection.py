"""Requests and their failures. It knows no route."""

import io
import ipaddress
import json
import os
import ssl
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

import httpx

from stackscore_client.dates import dates_as_text
from stackscore_client.errors import Invalid, Unreachable, error_of
from stackscore_client.transfers import (
    Destination,
    Progress,
    Source,
    bytes_left_in,
    counted,
    pieces_of,
    whole_file,
)

CONNECT_SECONDS = 10
PAGE_SIZE = 200

Query = Mapping[str, Any]


class Connection:
    def __init__(
        self, url: str, token: str | None, timeout: float | None, transport: httpx.BaseTransport | None
    ) -> None:
        address = _address(url)
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self._timeout = timeout
        self._http = httpx.Client(
            base_url=self.url,
            headers=_authorization(token),
            # A proxy named in the environment must not be sent patients who are bound for this machine.
            trust_env=not _is_loopback(address.host),
            verify=_authorities() if address.scheme == "https" and transport is None else True,
            # Well under uvicorn's default of five seconds, so that no request meets a connection as it closes.
            limits=httpx.Limits(max_connections=100, keepalive_expiry=2),
            transport=transport,
        )

    def close(self) -> None:
        self._http.close()

    def call(
        self, method: str, path: str, query: Query | None = None, body: object = None, *, slow: bool = False
    ) -> Any:
        request: dict[str, Any] = {}
        if body is not None:
            request = {"content": _encoded(body, _plain), "headers": {"Content-Type": "application/json"}}
        with self.answer(method, path, query, slow=slow, **request) as response:
            return _document(response)

    def pages(
        self, path: str, query: Query | None = None, *, on_page: Callable[[Any], None] | None = None
    ) -> Iterator[Any]:
        paging: dict[str, int | None] = {}
        while True:
            page = self.call("GET", path, {"limit": PAGE_SIZE, **(query or {}), **paging})
            if on_page:
                on_page(page)
            yield from page["items"]
            if page["next_cursor"] is None:
                return
            paging["cursor"] = page["next_cursor"]

    def upload(
        self, path: str, table: Source, query: Query, progress: Progress | None, key: str | None = None
    ) -> tuple[Any, bool]:
        """The answer, and whether it is a replay of an earlier one."""
        headers = {"Content-Type": "application/octet-stream"}
        if key is not None:
            headers["Idempotency-Key"] = _header_value(key, "idempotency key")
        with ExitStack() as opened:
            if isinstance(table, str | os.PathLike):
                table = opened.enter_context(Path(table).open("rb"))
            if hasattr(table, "read"):
                file = cast(IO[bytes], table)
                # A decompressing stream gives the descriptor, and so the size, of the file beneath it.
                size = bytes_left_in(file) if isinstance(file, io.BufferedReader) else None
            else:
                content = table if isinstance(table, bytes) else _encoded({"rows": list(table)}, _cell)
                file, size = io.BytesIO(content), len(content)
            if size is not None:
                headers["Content-Length"] = str(size)
            pieces = counted(pieces_of(file, size), size, progress)
            with self.answer("POST", path, query, slow=True, content=pieces, headers=headers) as response:
                return _document(response), "Idempotent-Replayed" in response.headers

    def download(self, path: str, query: Query, destination: Destination, progress: Progress | None) -> int:
        # The file is opened first, so that a wrong path costs the service no work and no audit row.
        with whole_file(destination) as file, self.answer("GET", path, query, slow=True) as response:
            if "Content-Disposition" not in response.headers:
                response.read()
                raise error_of(response)
            size = 0
            for piece in counted(response.iter_bytes(), None, progress):
                file.write(piece)
                size += len(piece)
            return size

    @contextmanager
    def answer(
        self, method: str, path: str, query: Query | None = None, *, slow: bool = False, **request: Any
    ) -> Iterator[httpx.Response]:
        """A successful response, not yet read. A `slow` call grows with the data, so has no time limit."""
        timeout = httpx.Timeout(None if slow else self._timeout, connect=CONNECT_SECONDS)
        given = {name: dates_as_text(value) for name, value in (query or {}).items() if value is not None}
        try:
            with self._http.stream(method, path, params=given, timeout=timeout, **request) as response:
                if not response.is_success:
                    response.read()
                    raise error_of(response)
                yield response
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
            hint = "Is it running?"
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                hint = "If a private authority signed its certificate, name that in SSL_CERT_FILE."
            raise Unreachable(
                "unreachable", f"Cannot reach the service at {self.url} ({error}). {hint}"
            ) from error
        except httpx.RequestError as error:
            what = "timed out" if isinstance(error, httpx.TimeoutException) else "broke"
            raise Unreachable(
                "no_answer", f"The connection to {self.url} {what} before a whole answer came."
            ) from error


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url.strip())
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 2**16:
            return address.copy_with(query=None, fragment=None)
    except httpx.InvalidURL:
        pass
    raise Invalid("invalid_url", "The service's address must be like http://127.0.0.1:8000 or https://HOST.")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _authorities() -> ssl.SSLContext:
    try:
        return httpx.create_ssl_context()
    except OSError as error:
        raise Invalid(
            "invalid_certificates", f"The certificates in SSL_CERT_FILE cannot be read ({error})."
        ) from None


def _authorization(token: str | None) -> dict[str, str]:
    return {"Authorization": f"Bearer {_header_value(token, 'token')}"} if token else {}


def _header_value(text: str, what: str) -> str:
    """Checked here, because the HTTP library's own refusal would quote it."""
    text = text.strip()
    if not (text and text.isascii() and text.isprintable()):
        raise Invalid("invalid_header", f"The {what} must be one line of printable ASCII.")
    return text


def _encoded(body: object, convert: Callable[[Any], Any]) -> bytes:
    try:
        return json.dumps(body, allow_nan=False, separators=(",", ":"), default=convert).encode()
    except ValueError:
        raise Invalid(
            "not_json", "NaN and infinity cannot be sent. Give a missing value as None in Python."
        ) from None


def _cell(value: Any) -> Any:
    return text if isinstance(text := dates_as_text(value), str) else _plain(value)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):  # NumPy's numbers, without importing it.
        return value.tolist()
    raise Invalid("not_json", f"A value of type {type(value).__name__} cannot be sent. Give it as text.")


def _document(response: httpx.Response) -> Any:
    response.read()
    if response.status_code == httpx.codes.NO_CONTENT:
        return None
    try:
        return response.json()
    except ValueError:
        raise error_of(response) from None
