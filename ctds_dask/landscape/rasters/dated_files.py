"""The files of a raster's glob, and the dates in their names."""

import re
from datetime import UTC, datetime

from ctds_dask.errors import InputError
from ctds_dask.storage.access import filesystem, url_like
from ctds_dask.storage.globs import find_matches, has_wildcard, split_glob
from ctds_dask.storage.paths import split_url

_SIDECAR = re.compile(r"(\.(aux|xml|ovr|msk|prj|tfw|hdr|md5|json|dbf|cpg|qml|clr)|/\.[^/]*)$", re.IGNORECASE)
_YEAR, _MONTH, _DAY = r"(?P<Y>(?:19|20)\d\d)", r"(?P<m>0[1-9]|1[0-2])", r"(?P<d>[0-3]\d)"
_CLOCK = r"(?:[T_ -]?(?P<H>[0-2]\d)(?:[-:]?(?P<M>[0-5]\d)(?:[-:]?(?P<S>[0-5]\d))?)?(?![a-y]))?"
# From the most to the least exact. The year always leads, so day and month cannot be confused.
_SPELLINGS = (
    rf"{_YEAR}([-_./]?){_MONTH}\2{_DAY}{_CLOCK}",
    rf"{_YEAR}(?:[-_./]?|[-_.]?doy)(?P<j>[0-3]\d\d)(?![a-z])",
    rf"(?<!\d[-_.]){_YEAR}[-_./]?{_MONTH}(?![-_.]\d|[a-z])",
    rf"(?<!\d[-_.]){_YEAR}(?![-_.]\d|[a-z])",
)
_FIELDS = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[a-z]{3}", "B": "[a-z]{3,9}"} | dict.fromkeys(
    "ymdHMS", r"\d\d"
)
_ADVICE = 'Say how it is written, as in `date_format: "%d-%m-%Y"` or `date_format: "A%Y%j"`.'


def is_glob(url: str) -> bool:
    fs, path = filesystem(url)
    # A plain name may hold brackets, and a web address a question mark.
    return has_wildcard(url) and not fs.exists(path)


def list_rasters(url: str) -> list[str]:
    """The path itself or, sorted, what a glob matches but for sidecars."""
    if not is_glob(url):
        return [url]
    found = [name for name in find_matches(url) if not _SIDECAR.search(name)]
    if not found:
        raise InputError(f"{url}: no file matches. Check the raster's `path` in the catalog.")
    return sorted(url_like(url, name) for name in found)


def date_in_name(url: str, glob: str, date_format: str | None) -> tuple[float, float | None]:
    """The hours since 1970 UTC that a file's name gives and, if it names a month or a year, when that ends."""
    depth = split_glob(glob)[1].count("/") + 1 if is_glob(glob) else 1
    name = "/".join(split_url(url)[1].split("/")[-depth:])
    return date_in_text(name, url, date_format)


def date_in_text(name: str, url: str, date_format: str | None) -> tuple[float, float | None]:
    """As `date_in_name`, for any name. An error says that it is that of `url`."""
    spellings: tuple[str, ...] = _SPELLINGS
    if date_format is not None:
        codes = re.findall("%(.)", date_format)
        if not set(codes) <= set(_FIELDS) or not set(codes) & set("Yy") or len(set(codes)) < len(codes):
            raise InputError(
                f'date_format: "{date_format}" needs a year, and may use %{" %".join(_FIELDS)} once each.'
            )
        spellings = (re.sub("%(.)", lambda m: f"(?P<{m[1]}>{_FIELDS[m[1]]})", re.escape(date_format)),)
    for spelling in spellings:
        if found := list(re.finditer(rf"(?<!\d){spelling}(?!\d)", name, re.IGNORECASE)):
            break
    else:
        like = f'like "{date_format}"' if date_format else "that starts with the year"
        raise InputError(f"{url}: the name has no date {like}. {_ADVICE}")
    dates = [{code: text for code, text in match.groupdict().items() if text} for match in found]
    if date_format is None and any(date != dates[0] for date in dates):
        raise InputError(f"{url}: the name has several dates. {_ADVICE} The first that fits is taken.")
    fields = dates[0]
    try:
        start = datetime.strptime(" ".join(fields.values()), "%" + " %".join(fields)).replace(tzinfo=UTC)
    except ValueError:
        start = None
    if start is None or start.timetuple().tm_yday != int(fields.get("j", start.timetuple().tm_yday)):
        raise InputError(f'{url}: "{found[0][0]}" is not a date. {_ADVICE}')
    if fields.keys() & set("dj"):
        return start.timestamp() / 3600, None
    years, month = divmod(start.month - 1 + (1 if fields.keys() & set("mbB") else 12), 12)
    return start.timestamp() / 3600, start.replace(start.year + years, month + 1).timestamp() / 3600
