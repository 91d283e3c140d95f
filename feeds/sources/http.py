"""HTTP for sources, bounded in time and size. Its errors never quote the URL, which may hold a key."""

import time
from collections.abc import Mapping
from http.client import responses
from typing import Annotated, Any

import msgspec
import requests
import urllib3
from requests.adapters import HTTPAdapter

from common import strict_json

Url = Annotated[str, msgspec.Meta(max_length=2000, pattern=r"^https?://[!-~]+$(?!\n)")]

_CHUNK_BYTES = 2**16
_TIME_OUTS = requests.Timeout, urllib3.exceptions.TimeoutError


class SourceError(Exception):
    """A poll failed. `wait_seconds` is how long the other side asks to be left alone; `status` is HTTP's."""

    def __init__(self, message: str, wait_seconds: float = 0, status: int = 0) -> None:
        super().__init__(message)
        self.wait_seconds, self.status = wait_seconds, status


def timed_out(seconds: float) -> SourceError:
    return SourceError(f"timed out after {seconds:g} s")


class Http:
    def __init__(self, timeout_seconds: float, max_bytes: int) -> None:
        self.timeout_seconds, self.max_bytes = timeout_seconds, max_bytes
        self._session = self.session()

    def get(self, url: str, headers: Mapping[str, str] | None = None) -> bytes:
        """The body of a successful reply."""
        try:
            return self._session.get(url, headers=headers).content
        except requests.RequestException as error:
            raise SourceError(f"the request cannot be made ({type(error).__name__})") from None

    def get_json(self, url: str, headers: Mapping[str, str] | None = None) -> Any:
        """Numbers with a fraction come as Decimal."""
        body = self.get(url, headers)
        require_json(body)
        return strict_json.loads(body)

    def session(self, *, only_json: bool = False) -> requests.Session:
        """For a client library: a session with the same bounds."""
        session, adapter = requests.Session(), _Bounded(self, only_json)
        for scheme in "http://", "https://":
            session.mount(scheme, adapter)
        return session


def require_json(body: bytes) -> None:
    body = body.removeprefix(b"\xef\xbb\xbf")
    if body.lstrip().startswith(b"<"):
        raise SourceError("the reply is HTML or XML, not JSON")
    try:
        msgspec.json.decode(body, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError) as error:
        raise SourceError(f"the reply is not whole JSON: {error}") from None


class _Bounded(HTTPAdapter):
    def __init__(self, bounds: Http, only_json: bool) -> None:
        super().__init__()
        self._seconds, self._max_bytes, self._only_json = bounds.timeout_seconds, bounds.max_bytes, only_json

    def send(self, request: Any, *args: Any, **options: Any) -> requests.Response:
        deadline = time.monotonic() + self._seconds
        try:
            with super().send(request, *args, **options | {"timeout": self._seconds}) as response:
                _require_success(response)
                response._content = self._body(response, deadline)
                response._content_consumed = True
        except _TIME_OUTS:
            raise timed_out(self._seconds) from None
        except requests.exceptions.SSLError:
            raise SourceError("the secure connection failed; check the host's certificate") from None
        except requests.ConnectionError:
            raise SourceError("the host cannot be reached, or it hung up") from None
        except urllib3.exceptions.HTTPError:
            raise SourceError("the reply is cut off or damaged") from None
        if self._only_json:
            require_json(response.content)
        return response

    def _body(self, response: requests.Response, deadline: float) -> bytes:
        body = bytearray()
        # read1 returns what has come, so a trickle meets the deadline. The size is counted unpacked.
        while chunk := response.raw.read1(_CHUNK_BYTES, decode_content=True):
            body += chunk
            if len(body) > self._max_bytes:
                raise SourceError(f"the reply is larger than {self._max_bytes // 2**20} MB")
            if time.monotonic() > deadline:
                raise timed_out(self._seconds)
        return bytes(body)


def _require_success(response: requests.Response) -> None:
    status = response.status_code
    message = f"HTTP {status} {responses.get(status, '')}".strip()
    if 300 <= status < 400:
        # Following it would hand the feed's headers, and so its key, to whoever is named.
        raise SourceError(f"{message}: redirects are not followed; give the final address")
    if not 200 <= status < 300:
        wait = response.headers.get("Retry-After", "")
        raise SourceError(message, int(wait[:9]) if wait.isascii() and wait.isdigit() else 0, status)
