"""Find the published run's manifest, in whichever of its two copies is whole."""

import re
from contextlib import suppress
from typing import Any

from ctds_dask.errors import CtdsError
from ctds_dask.logs import log
from ctds_dask.redaction import redact_url
from ctds_dask.runs.checksums import checksum_of, decode_json, is_sealed
from ctds_dask.runs.folder import MANIFEST, RunFolder, check_format

Manifest = dict[str, Any]

KEPT_FILE = re.compile(r"work/results/([0-9a-f]{16})/(.+)")
REPLACED = "work/replaced/"
"""Where a run's public files lie for the moment in which the next run's take their names."""
_LISTED_FILE = re.compile(r'"([^"]+)": "([0-9a-f]{64})"')


class DamagedManifestError(CtdsError):
    """No copy of it can be trusted."""


def kept_copy(generation: str, name: str) -> str:
    return f"work/results/{generation}/{name}"


def _decode(folder: RunFolder, data: bytes | None) -> Manifest | None:
    manifest = decode_json(data or b"")
    if manifest is None or manifest.get("product") != "ctds-dask":
        return None
    if is_sealed(manifest):
        check_format(manifest, folder.url)
        return manifest
    from ctds_dask.runs.released_manifest import is_well_formed

    return manifest if is_well_formed(manifest) else None


def _public_bytes(folder: RunFolder) -> bytes | None:
    # A run that is publishing may move it between two looks.
    for name in (MANIFEST, REPLACED + MANIFEST, MANIFEST):
        if (data := folder.read_if_there(name)) is not None:
            return data
    return None


def _kept_files(folder: RunFolder) -> list[tuple[str, str]]:
    """The generation and the public name of each kept copy."""
    return [(match[1], match[2]) for match in map(KEPT_FILE.fullmatch, folder.sizes("work/results")) if match]


def kept_manifests(folder: RunFolder) -> list[Manifest]:
    """The whole ones, of the runs that began to publish and are not yet cleared away, the latest last."""
    found = []
    for generation, name in _kept_files(folder):
        if name == MANIFEST:
            manifest = _decode(folder, folder.read_if_there(kept_copy(generation, name)))
            if manifest and manifest["generation"] == generation:
                found.append(manifest)
    return sorted(found, key=lambda manifest: manifest["finished"])


def _matches_kept_files(folder: RunFolder, manifest: Manifest) -> bool:
    return all(
        checksum_of(folder.read_if_there(kept_copy(manifest["generation"], name)) or b"") == checksum
        for name, checksum in manifest["files"].items()
    )


def _compare_with_kept(folder: RunFolder, public: Manifest) -> Manifest | None:
    """For a manifest with no checksum. If its two copies differ, one counts only where the files bear it out."""
    kept = []
    with suppress(OSError):  # A web server need not list its folders.
        kept = kept_manifests(folder)
    for copy in kept:
        if copy != public and any(copy[key] == public[key] for key in ("generation", "files")):
            borne_out = [one for one in (public, copy) if _matches_kept_files(folder, one)]
            return borne_out[0] if len(borne_out) == 1 else None
    return public


def read_manifest(folder: RunFolder, *, quietly: bool = False) -> Manifest | None:
    """The published run's manifest, if there is one; from its kept copy if the public one is damaged."""
    if (data := _public_bytes(folder)) is None:
        return None
    manifest = public = _decode(folder, data)
    if public is None:
        kept = kept_manifests(folder)
        named = [copy for copy in kept if copy["generation"].encode() in data]
        manifest = next(reversed(named or kept), None)
    elif not is_sealed(public):
        manifest = _compare_with_kept(folder, public)
    if manifest is None and folder.has_our_files():
        raise DamagedManifestError(
            f"{folder.url_of(MANIFEST)} is damaged or was edited, or differs from its kept copy, and no copy can be "
            "trusted. Run the study again, which repairs it."
        )
    if manifest is not None and manifest is not public and not quietly:
        log.warning(
            "%s is damaged or was edited, so its kept copy is used. The next run repairs it.",
            redact_url(folder.url_of(MANIFEST)),
        )
    return manifest


def whole_manifest(folder: RunFolder) -> Manifest | None:
    """As `read_manifest`, for a run, which repairs any damage and so has no need to hear of it."""
    try:
        return read_manifest(folder, quietly=True)
    except DamagedManifestError:
        return None


def _salvage(folder: RunFolder) -> dict[str, str]:
    """With no whole manifest, the public files that match a kept copy, or a checksum in a damaged manifest."""
    texts, kept = [_public_bytes(folder) or b""], _kept_files(folder)
    if not (kept or texts[0]):
        return {}
    present, witnessed = folder.sizes(), set()
    for generation, name in kept:
        if name == MANIFEST:
            texts.append(folder.read(kept_copy(generation, name)))
        elif name in present:
            witnessed.add((name, checksum_of(folder.read(kept_copy(generation, name)))))
    witnessed.update(_LISTED_FILE.findall(b"\n".join(texts).decode(errors="replace")))
    return {
        name: checksum
        for name, checksum in sorted(witnessed)
        if name in present and checksum_of(folder.read(name)) == checksum
    }


def last_run(folder: RunFolder) -> Manifest:
    """The `generation` and `files` that a rerun carries on from, even if the manifest is deleted or damaged."""
    with suppress(DamagedManifestError):
        if manifest := read_manifest(folder, quietly=True) or next(reversed(kept_manifests(folder)), None):
            return manifest
    files = _salvage(folder)
    return {"generation": checksum_of(repr(files).encode())[:16], "files": files, "salvaged": True}
