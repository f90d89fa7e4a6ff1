"""The files that belong to a shapefile or a database, and lie beside it under its name."""

import re
import zipfile
from collections.abc import Iterable

from ctds_dask.storage.access import filesystem
from ctds_dask.storage.paths import split_query, suffix_of, with_suffix
from ctds_dask.table_files import archives

_READ = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".dbf": (".cpg",),
    ".gpkg": (".gpkg-wal",),
    ".sqlite": (".sqlite-wal",),
    ".db": (".db-wal",),
}
_ANY = re.compile(r"(?i)(.+?)\.(shx|dbf|prj|cpg|sb[nx]|qix|qpj|qm[dl]|fix|shp\.xml|dbf\.xml)")


def find_sidecars(url: str) -> dict[str, str]:
    """The URLs of those that are read with a file, by extension in lower case."""
    suffix = suffix_of(url).lower()
    if split_query(url)[1] and suffix not in (".shp", ".dbf"):  # A signature is for one file.
        return {}
    found = {}
    for ending in _READ.get(suffix, ()):
        for name in (with_suffix(url, ending), with_suffix(url, ending.upper())):
            fs, path = filesystem(name)
            if fs.exists(path):
                found[ending] = name
                break
    return found


def zipped_sidecars(url: str, archive: zipfile.ZipFile, name: str, stored: int) -> dict[str, bytes]:
    """The content of those that are read with the member `name`, by extension in lower case."""
    stem, suffix = with_suffix(name.lower(), ""), suffix_of(name.lower())
    by_lower = {member.lower(): member for member in archives.members(archive)}
    found = {end: by_lower[stem + end] for end in _READ.get(suffix, ()) if stem + end in by_lower}
    archives.check_size(url, sum(archive.getinfo(one).file_size for one in (name, *found.values())), stored)
    return {ending: archives.read_member(url, archive, one, stored) for ending, one in found.items()}


def without_sidecars(paths: Iterable[str]) -> list[str]:
    """`paths` less those that belong to a .shp or a .dbf among them."""
    paths = list(paths)
    known = {path.lower() for path in paths}

    def belongs(path: str) -> bool:
        match = _ANY.fullmatch(path.lower())
        return bool(match and known & ({f"{match[1]}.shp", f"{match[1]}.dbf"} - {match[0]}))

    return [path for path in paths if not belongs(path)]
