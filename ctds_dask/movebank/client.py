"""Requests to Movebank's `direct-read` service: credentials, licence terms, timeouts and back-off."""

import base64
import hashlib
import html
import logging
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
from ctds_dask.movebank.replies import BadReplyError, read_csv

DEFAULT_URL = "https://www.movebank.org/movebank/service/direct-read"
_PAUSES = (2.0, 8.0, 30.0)
"""Seconds before each further attempt."""
_LONGEST_PAUSE = 600.0
_PAGE = 1 << 20

log = logging.getLogger(__name__)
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
                    raise CtdsError("Movebank did not take the acceptance. Accept the terms on its website.")
                self.terms = self._text(terms)
            start = body.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip()
            if start.startswith(b"<") and b"No data available" in start:
                raise self._refusal("no data are available")
            if start.startswith(b"<"):
                raise BadReplyError("the reply is a web page, not data")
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
                is_terms = reply.headers.get("accept-license", "").lower() == "true"
                if not is_terms:
                    self._check_status(reply)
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
        body.seek(0)
        return is_terms

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        # Given even with no credentials, or else requests would take some from ~/.netrc.
        if self._token:
            request.headers["Authorization"] = f"Basic {self._token}"
        return request

    def _check_status(self, reply: requests.Response) -> None:
        status = reply.status_code
        if status in (408, 429) or status >= 500:
            wait = reply.headers.get("Retry-After", "")
            raise BadReplyError(f"the server answered HTTP {status}", float(wait) if wait.isdecimal() else 0)
        if status == 401:
            raise InputError("Movebank refused the login. Check MOVEBANK_USERNAME and MOVEBANK_PASSWORD.")
        if 300 <= status < 400:
            raise CtdsError(
                f"Movebank answered with a redirect (HTTP {status}), which is not followed, to keep the "
                "credentials safe. If the service has moved, set MOVEBANK_URL."
            )
        if status != 200:
            raise self._refusal(f"HTTP {status}")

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
