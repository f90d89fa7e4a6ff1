"""Requests to Movebank's `direct-read` service: credentials, licence terms, timeouts and back-off."""

import base64
import hashlib
import html
import os
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from time import sleep
from typing import IO, TypeVar
from urllib.parse import urlsplit

import pyarrow as pa
import requests

from ctds_dask.errors import CtdsError, InputError
from ctds_dask.logs import log
from ctds_dask.movebank.replies import BadReplyError, read_csv

DEFAULT_URL = "https://www.movebank.org/movebank/service/direct-read"
_PAUSES = (2.0, 8.0, 30.0)
"""Seconds before each further attempt."""
_LONGEST_PAUSE = 600.0
_PAGE = 1 << 20
# The documentation has "No data available", and the service is seen to say "No data are available for download".
_NO_DATA = re.compile(rb"no\s+data\s+(\w+\s+)?available|contact\s+the\s+data\s+owner")
_TERMS = b"the requested download may contain copyrighted material"
_WRONG_HASH = b"incorrect md5 hash"
_NOT_ACCEPTED = "Movebank did not take the acceptance of the licence terms. Accept them on its website."

T = TypeVar("T")


class RefusedError(InputError):
    """Movebank will not give this account what was asked for."""


def with_retries(attempt: Callable[[], T]) -> T:
    """Call `attempt`, and again after ever longer pauses while its replies are bad."""
    for pause in _PAUSES:
        try:
            return attempt()
        except BadReplyError as error:
            pause = min(max(pause, error.retry_after), _LONGEST_PAUSE)
            log.warning("Movebank: %s. Trying again in %g s.", error, pause)
            sleep(pause)
    try:
        return attempt()
    except BadReplyError as error:
        raise CtdsError(
            f"Movebank: {error}. Gave up after {len(_PAUSES) + 1} attempts; the archive is unchanged."
        ) from None


class Client:
    """One session. The address and the credentials come from the environment.

    No message quotes a reply, which might echo the credentials, except for the licence terms, less those.

    Attributes:
        terms: The licence terms that this session accepted, if any.
        started: The earlier of this machine's time and the server's, before any data were read.
    """

    def __init__(self, *, timeout: float, accept_license: bool) -> None:
        user, password = (os.environ.get(f"MOVEBANK_{key}", "") for key in ("USERNAME", "PASSWORD"))
        if bool(user) != bool(password):
            raise InputError("Set both MOVEBANK_USERNAME and MOVEBANK_PASSWORD, or for public data neither.")
        self._url, loopback = _address()
        self._token = base64.b64encode(os.fsencode(f"{user}:{password}")).decode() if user else ""
        self._secrets = [secret for secret in (self._token, password, user) if secret]
        self._timeout, self._accept = timeout, accept_license
        self._session = requests.Session()
        self._session.trust_env = not loopback
        self._session.headers["User-Agent"] = "ctds-dask"
        self.terms: str | None = None
        self.started = datetime.now(UTC)

    def close(self) -> None:
        self._session.close()

    def table(self, **query: str | int) -> pa.Table:
        """One whole CSV reply, with every column as text."""
        with tempfile.TemporaryFile() as body:
            if self._download(query, body):
                terms = body.read(_PAGE)
                if not self._accept:
                    raise InputError(
                        f"The study has licence terms:\n\n{self._text(terms)}\n\n"
                        "If you agree to them, pull again with --accept-license."
                    )
                digest = hashlib.md5(terms, usedforsecurity=False).hexdigest()
                if self._download(query | {"license-md5": digest}, body):
                    raise InputError(_NOT_ACCEPTED)
                self.terms = self._text(terms)
            return read_csv(body)

    def _download(self, query: dict[str, str | int], body: IO[bytes]) -> bool:
        """Put a reply in `body`, and say whether it holds licence terms."""
        body.seek(0)
        body.truncate()
        try:
            with self._session.get(
                self._url,
                params=query,
                auth=self._sign,
                timeout=(min(self._timeout, 30), self._timeout),
                stream=True,
                allow_redirects=False,
            ) as reply:
                with suppress(ValueError, TypeError):
                    self.started = min(self.started, parsedate_to_datetime(reply.headers.get("Date", "")))
                for block in reply.iter_content(1 << 16):
                    body.write(block)
        except requests.exceptions.SSLError:
            raise BadReplyError("the secure connection failed, or its certificate is not trusted") from None
        except requests.Timeout:
            raise BadReplyError(f"no answer came in time from {urlsplit(self._url).netloc}") from None
        except requests.RequestException:
            problem = f"the connection to {urlsplit(self._url).netloc} failed, stalled or was cut off"
            raise BadReplyError(problem) from None
        message = _message_in(body)
        if reply.headers.get("accept-license", "").lower() == "true" or _TERMS in message:
            return True
        self._check(reply, message)
        return False

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        # Given even with no credentials, or else requests would take some from ~/.netrc.
        if self._token:
            request.headers["Authorization"] = f"Basic {self._token}"
        return request

    def _check(self, reply: requests.Response, message: bytes) -> None:
        """Raise unless the reply is data. A refusal may come with any status, so its words go first."""
        status = reply.status_code
        if status == 401:
            raise InputError("Movebank refused the login. Check MOVEBANK_USERNAME and MOVEBANK_PASSWORD.")
        if _NO_DATA.search(message):
            raise self._refusal("no data are available for download")
        if _WRONG_HASH in message:
            raise InputError(_NOT_ACCEPTED)
        if status in (408, 429) or status >= 500:
            wait = reply.headers.get("Retry-After", "")
            cause = ", as it takes one request at a time from each IP address" if status == 429 else ""
            problem = f"the server answered HTTP {status}{cause}"
            raise BadReplyError(problem, float(wait) if wait.isdecimal() else 0)
        if 300 <= status < 400:
            raise CtdsError(
                f"Movebank answered with a redirect (HTTP {status}), which is not followed, to keep the "
                "credentials safe. If the service has moved, set MOVEBANK_URL."
            )
        if status == 404:
            raise RefusedError(
                "Movebank found nothing there (HTTP 404). Check the study's ID, and MOVEBANK_URL."
            )
        if status != 200:
            raise self._refusal(f"HTTP {status}")
        if message.startswith(b"<"):
            raise BadReplyError("the reply is a web page, not data")

    def _refusal(self, reason: str) -> RefusedError:
        advice = (
            "that the account may download it" if self._token else "set MOVEBANK_USERNAME and its password"
        )
        return RefusedError(f"Movebank refused the request: {reason}. Check the study's ID, and {advice}.")

    def _text(self, page: bytes) -> str:
        text = html.unescape(
            re.sub(r"<[^>]*>", "", re.sub(r"<(br|/?p)\b", "\n<", page.decode(errors="replace")))
        )
        for secret in self._secrets:
            text = text.replace(secret, "***")
        lines = ("".join(filter(str.isprintable, line)).strip() for line in text.splitlines())
        return "\n".join(filter(None, lines))


def _message_in(body: IO[bytes]) -> bytes:
    """Where a reply would say why it holds no data, in lower case: a whole web page, or else the first line."""
    body.seek(0)
    start = body.read(_PAGE).removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    body.seek(0)
    return start if start.startswith(b"<") else start.partition(b"\n")[0]


def _address() -> tuple[str, bool]:
    """The service's URL, and whether it is on this machine."""
    url = os.environ.get("MOVEBANK_URL") or DEFAULT_URL
    with suppress(ValueError):
        parts = urlsplit(url)
        loopback = parts.hostname in ("localhost", "127.0.0.1", "::1")
        secure = parts.scheme == "https" or (parts.scheme == "http" and loopback)
        if secure and parts.hostname and parts.port != 0 and "@" not in url and not parts.query:
            return url, loopback
    raise InputError(
        f"MOVEBANK_URL must be an https address like {DEFAULT_URL}, with no login or query in it. "
        "Plain http is allowed only on this machine."
    )
