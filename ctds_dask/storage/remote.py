"""A remote file system whose failures are told apart: no such file, a refusal, or passing trouble."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ctds_dask.errors import CtdsError, InputError
from ctds_dask.redaction import redact, redact_url

_TRANSPORTS = ("aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "google", "requests", "urllib3")
_NO_CREDENTIALS = ("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound")


class RefusedError(PermissionError, InputError):
    """The store said no, and would say so again. As an `OSError` it stops a run, and fails no animal."""

    exit_code = InputError.exit_code


class TransportError(ConnectionError):
    """The store did not answer, or failed. Another attempt may succeed."""


REMOTE_ERRORS = (RefusedError, TransportError)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _is_transport(error: BaseException) -> bool:
    return type(error).__module__.split(".")[0] in _TRANSPORTS or isinstance(
        error, ConnectionError | TimeoutError
    )


def _refusal(error: BaseException) -> str | None:
    response = getattr(error, "response", None)
    code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
    if code == "NoSuchBucket":
        return "the bucket does not exist. Check its name and the endpoint, or create it"
    if type(error).__name__ in _NO_CREDENTIALS:
        return "no credentials were found. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    if type(error).__name__ == "ParamValidationError":
        return "this is not a valid bucket and key. Check the URL"
    if isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403):
        return "access is denied. Check that the credentials are current, and allow it"
    return None


def _translate(url: str, error: Exception) -> OSError:
    causes, url = list(_causes(error)), redact_url(url)
    for reason in filter(None, map(_refusal, causes)):
        return RefusedError(f"{url}: {reason}.")
    for kind in (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError):
        # Over HTTP, fsspec reports every failure as a missing file.
        failed = [c for c in causes if _is_transport(c) and not hasattr(c, "response")]
        if isinstance(error, kind) and all(getattr(c, "status", None) in (404, 410) for c in failed):
            return kind(f"{url}: {'no such file' if kind is FileNotFoundError else redact(str(error))}")
    told = next(filter(_is_transport, causes), error)
    detail = redact(f"{type(told).__name__}: {told}").rstrip(".: ")
    return TransportError(f"{url}: the store cannot be reached, or failed ({detail})")


@contextmanager
def translating(url: str, *, only_transport: bool = False) -> Iterator[None]:
    """Raise what goes wrong as an `OSError` free of credentials.

    `only_transport` is for a block that also parses what it reads, whose own errors pass.
    """
    try:
        yield
    except (CtdsError, TransportError):
        raise
    except Exception as error:
        foreseen = not only_transport and isinstance(error, OSError | EOFError)
        ftp = type(error).__module__ == "ftplib"
        if ftp and str(error).startswith("530"):
            raise _translate(url, PermissionError()) from None
        if foreseen or ftp or any(map(_is_transport, _causes(error))):
            raise _translate(url, error) from None
        raise


class Translating:
    """Stands for a file system or an open file, and translates the errors of its methods."""

    def __init__(self, inner: Any, url: str) -> None:
        self._inner, self._url = inner, url

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._inner, name)
        return self._guard(found) if callable(found) else found

    def _guard(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            with translating(self._url):
                return method(*arguments, **options)

        return call

    def __enter__(self) -> "Translating":
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()


class RemoteFileSystem(Translating):
    """fsspec's own `isfile` and `exists` answer False when they cannot ask. These raise."""

    def _kind(self, path: str) -> str | None:
        try:
            return self.info(path)["type"]
        except FileNotFoundError:
            return None

    def isfile(self, path: str) -> bool:
        return self._kind(path) == "file"

    def exists(self, path: str) -> bool:
        return self._kind(path) is not None

    def open(self, path: str, mode: str = "rb", **options: Any) -> Translating:
        return Translating(self._guard(self._inner.open)(path, mode, **options), self._url)
