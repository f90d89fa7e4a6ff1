"""Take credentials out of URLs, and out of any text that quotes them."""

import logging
import re
import traceback
from collections.abc import Mapping
from urllib.parse import quote, quote_plus, unquote

HIDDEN = "***"
_SECRET_NAME = re.compile(r"TOKEN|SECRET|PASS|PWD?(_|$)|KEY|SIG(NATURE)?(_|$)|SAS(_|$)|CRED|AUTH", re.I)
_VARIABLE = r"\$\{\w+\}"
_DEFAULT = re.compile(r"(\$\{\w+:-)[^}\n]+")
_URL = re.compile(r"://\S+")
# A password may hold an unescaped / or @. Digits between a colon and a slash are a port.
_USER = re.compile(r"(\w+)://([^\s/:]*:(?!\d+/)(?:(?!://)\S)*|[^\s/?]*?)@(?![^\s/?]*@)")
# In running text, a port or a space after the colon says that no password follows.
_SPACED_USER = re.compile(r"(\w+)://([^\s/:]+:(?!\d+\b|:)[^\s@]+ (?:(?!://)[^\n@])*)@")
# Except on the web, a question mark is a glob's unless NAME= follows it. A variable may stand for the scheme.
_QUERY = re.compile(
    r"(https?://[^\s?]*|(?:://|\$\{)[^\s?]*(?=\?[\w.-]+=))\?((?:(?!::)\S)+?)(?=::|[:,.;)'\"]*(?:\s|$))"
)
_NAMES_A_CONTAINER = ("abfs", "abfss", "az", "wasb", "wasbs")
_HAS_NO_USER = ("file", "zip", "tar", "libarchive")
# A shorter secret may be an ordinary word, so it is looked for only within URLs.
_UNMISTAKABLE = 8
# Unicode's last private plane, in which a URL's spaces lie while they must not end it.
_PRIVATE = 0x100000

# What stands for each secret that this process has met. Libraries quote them outside their URLs too.
_known: dict[str, str] = {}


def _hide_user(match: re.Match[str]) -> str:
    scheme, user = match.groups()
    harmless = (
        re.fullmatch(f"([^:]*:)?{_VARIABLE}", user)
        or scheme in _HAS_NO_USER
        or (scheme in _NAMES_A_CONTAINER and ":" not in user)
    )
    return match[0] if harmless else f"{scheme}://{HIDDEN}@"


def _hide_query(match: re.Match[str]) -> str:
    harmless = all(re.fullmatch(rf"([\w.-]+=)?{_VARIABLE}", part) for part in match[2].split("&"))
    return match[0] if harmless else f"{match[1]}?{HIDDEN}"


def _hide_by_place(text: str) -> str:
    text = _DEFAULT.sub(rf"\1{HIDDEN}", text)
    for pattern in (_USER, _SPACED_USER):
        text = pattern.sub(_hide_user, text)
    return _QUERY.sub(_hide_query, text)


def _as_one_word(url: str) -> str:
    return re.sub(r"\s", lambda space: chr(_PRIVATE + ord(space[0])), url)


def _with_spaces(word: str) -> str:
    return "".join(chr(ord(one) - _PRIVATE) if ord(one) >= _PRIVATE else one for one in word)


def _hide_in_url(url: str) -> str:
    return _with_spaces(_hide_by_place(_as_one_word(url)))


def _spellings(secret: str) -> set[str]:
    """As it is, and as a library may quote it."""
    escaped = (quote(secret, safe, errors="replace") for safe in ("", "/", "/:@!$&'()*+,;="))
    plain = {secret, unquote(secret), repr(secret)[1:-1], repr(f'{secret}"')[1:-2]}
    return {*plain, *escaped, quote_plus(secret, errors="replace")}


def _remember(secret: str, stand_in: str) -> None:
    for spelling in _spellings(secret):
        _known.setdefault(spelling, stand_in)


def note_url(url: str) -> None:
    """Remember the password and the signatures in `url`, which is all one URL, whatever spaces it holds."""
    for spelling in {url, _replace_variables(url)}:
        _note_secrets(_as_one_word(spelling))


def _note_secrets(word: str) -> None:
    secrets = []
    for match in _USER.finditer(word):
        if _hide_user(match) != match[0]:
            user = _with_spaces(match[2])
            secrets.append(user.partition(":")[2])
            if user != match[2]:
                _remember(f"://{user}@", f"://{HIDDEN}@")
    for match in _QUERY.finditer(word):
        query = _with_spaces(match[2])
        values = (part.partition("=")[2] for part in query.split("&"))
        secrets += [value for value in values if len(value) >= 2 * _UNMISTAKABLE]
        if query != match[2]:
            _remember(f"?{query}", f"?{HIDDEN}")
    for secret in secrets:
        if len(unquote(secret)) >= _UNMISTAKABLE and not re.fullmatch(_VARIABLE, secret):
            _remember(secret, HIDDEN)


def note_urls(content: object) -> None:
    """`note_url` for each text in some settings, before a message can quote it."""
    # Nested settings may hold one part many times over, or themselves.
    waiting, seen = [content], set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, str) and "://" in item:
            note_url(item)
        elif isinstance(item, Mapping | list | tuple) and id(item) not in seen:
            seen.add(id(item))
            waiting.extend(item.values() if isinstance(item, Mapping) else item)


def note_variable(name: str, value: str, url: str, *, before: str, after: str) -> None:
    """Have `${name}` stand for `value`, if its name or its place in `url` marks it as a secret.

    `before` and `after` are the text on each side of it.
    """
    is_in_secret_place = "\0" not in _hide_in_url(f"{before}\0{after}") or value not in _hide_in_url(url)
    if not value or not (_SECRET_NAME.search(name) or is_in_secret_place):
        return
    if value.startswith("?") and value != "?":  # The mark stays, so that a query is still known for one.
        before, value = f"{before}?", value[1:]
    stand_in = f"${{{name}}}"
    _known.update(dict.fromkeys(_spellings(value), stand_in))
    rest = re.split(r"\W", after)[0]
    is_own_word = not (rest or re.search(r"\w$", before) or re.search(r"\s", before + value))
    if len(value) < _UNMISTAKABLE and not is_own_word:  # Only its surroundings tell it.
        _known[before + value + rest] = before + stand_in + rest


def _replace(text: str, known: Mapping[str, str]) -> str:
    for secret, stand_in in sorted(known.items(), key=lambda item: -len(item[0])):
        if len(secret) >= _UNMISTAKABLE or secret.startswith(("://", "?")):
            text = text.replace(secret, stand_in)
        elif secret in text:
            word = re.compile(rf"(?<![\w{{]){re.escape(secret)}(?!\w)")
            for url in _URL.findall(text):
                text = text.replace(url, stand_in.join(word.split(url)))
    return text


def _replace_variables(text: str) -> str:
    return _replace(text, {secret: shown for secret, shown in _known.copy().items() if "${" in shown})


def _replace_known(text: str) -> str:
    """Variables go first, since they can be filled in again."""
    others = {secret: shown for secret, shown in _known.copy().items() if "${" not in shown}
    return _replace(_replace_variables(text), others)


def redact(text: str) -> str:
    """`text` with `${NAME}` for each secret that came from a variable, and `***` for the others."""
    return _hide_by_place(_replace_known(text))


def redact_url(url: str) -> str:
    """As `redact`, but a local path stays as it is, and a space does not end a URL."""
    return _hide_in_url(_replace_known(url)) if "://" in url else url


def redact_record(record: logging.LogRecord) -> bool:
    """A logging filter, for the message and its traceback."""
    record.msg, record.args = redact(record.getMessage()), None
    if record.exc_info:
        record.exc_text = redact("".join(traceback.format_exception(*record.exc_info)).rstrip())
        record.exc_info = None
    return True
