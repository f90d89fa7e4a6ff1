"""Take credentials out of URLs, and out of any text that quotes them."""

import logging
import re
import traceback
from urllib.parse import unquote

HIDDEN = "***"
_SECRET_NAME = re.compile(r"TOKEN|SECRET|PASS|PWD?(_|$)|KEY|SIG(NATURE)?(_|$)|SAS(_|$)|CRED|AUTH", re.I)
_VARIABLE = r"\$\{\w+\}"
_URL = re.compile(r"://\S+")
# A password may hold an unescaped / or @. Digits between a colon and a slash are a port.
_USER = re.compile(r"(\w+)://([^\s/:]*:(?!\d+/)(?:(?!://)\S)*|[^\s/?]*?)@(?![^\s/?]*@)")
# Except on the web, a question mark is a glob's unless NAME= follows it.
_QUERY = re.compile(
    r"(https?://[^\s?]*|://[^\s?]*(?=\?[\w.-]+=))\?((?:(?!::)\S)+?)(?=::|[:,.;)'\"]*(?:\s|$))"
)
_NAMES_A_CONTAINER = ("abfs", "abfss", "az", "wasb", "wasbs")
# A shorter secret may be an ordinary word, so it is looked for only within URLs.
_UNMISTAKABLE = 8

# What stands for each secret that this process has met. Libraries quote them outside their URLs too.
_known: dict[str, str] = {}


def _hide_user(match: re.Match[str]) -> str:
    scheme, user = match.groups()
    harmless = re.fullmatch(f"([^:]*:)?{_VARIABLE}", user) or (
        scheme in _NAMES_A_CONTAINER and ":" not in user
    )
    return match[0] if harmless else f"{scheme}://{HIDDEN}@"


def _hide_query(match: re.Match[str]) -> str:
    harmless = all(re.fullmatch(rf"([\w.-]+=)?{_VARIABLE}", part) for part in match[2].split("&"))
    return match[0] if harmless else f"{match[1]}?{HIDDEN}"


def _hide_by_place(text: str) -> str:
    return _QUERY.sub(_hide_query, _USER.sub(_hide_user, text))


def note_url(url: str) -> None:
    """Remember the password and the signatures in `url`."""
    secrets = [user.partition(":")[2] for _, user in _USER.findall(url)]
    for _, query in _QUERY.findall(url):
        values = (part.partition("=")[2] for part in query.split("&"))
        secrets += [value for value in values if len(value) >= 2 * _UNMISTAKABLE]
    for secret in {*secrets, *map(unquote, secrets)}:
        if len(secret) >= _UNMISTAKABLE and not re.fullmatch(_VARIABLE, secret):
            _known.setdefault(secret, HIDDEN)


def note_variable(name: str, value: str, url: str) -> None:
    """Have `${name}` stand for `value`, if its name or its place in `url` marks it as a secret."""
    shown = _hide_by_place(url.replace(" ", "\0")).replace("\0", " ")
    if value and (_SECRET_NAME.search(name) or value not in shown):
        mark = "?" if value.startswith("?") else ""
        _known[value.removeprefix(mark) or value] = f"${{{name}}}"


def _replace_known(text: str) -> str:
    for secret, stand_in in sorted(_known.copy().items(), key=lambda item: -len(item[0])):
        if len(secret) >= _UNMISTAKABLE:
            text = text.replace(secret, stand_in)
        elif secret in text:
            word = re.compile(rf"(?<![\w{{]){re.escape(secret)}(?!\w)")
            for url in _URL.findall(text):
                text = text.replace(url, word.sub(stand_in, url))
    return text


def redact(text: str) -> str:
    """`text` with `${NAME}` for each secret that came from a variable, and `***` for the others."""
    return _hide_by_place(_replace_known(text))


def redact_url(url: str) -> str:
    """As `redact`, but a local path stays as it is, and a space does not end a URL."""
    return redact(_replace_known(url).replace(" ", "\0")).replace("\0", " ") if "://" in url else url


def redact_record(record: logging.LogRecord) -> bool:
    """A logging filter, for the message and its traceback."""
    record.msg, record.args = redact(record.getMessage()), None
    if record.exc_info:
        record.exc_text = redact("".join(traceback.format_exception(*record.exc_info)).rstrip())
        record.exc_info = None
    return True
