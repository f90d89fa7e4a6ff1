"""Maps and exports of a finished run."""

import copy
import hashlib
import json
import os
import re
import tempfile
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.commands.maps.exports import encode_tracks, occurrence
from ctds_dask.commands.maps.geotiff import FORMAT_VERSION, encode_geotiff, encode_maps
from ctds_dask.commands.maps.limits import map_limits
from ctds_dask.commands.maps.scene import Scene, choose_subject
from ctds_dask.commands.results import Results, open_results
from ctds_dask.compute.runner import Runner
from ctds_dask.config.validation import validate
from ctds_dask.core.grid import Grid
from ctds_dask.design.states import STATE_NAMES
from ctds_dask.design.terms import Term
from ctds_dask.errors import CtdsError, InputError, listing
from ctds_dask.prediction.chain import Chain
from ctds_dask.redaction import HIDDEN
from ctds_dask.runs.folder import FOLDERS, RunFolder
from ctds_dask.storage import access
from ctds_dask.storage.paths import is_local, is_within, resolve_path
from ctds_dask.study.maps import MapOptions
from ctds_dask.study.schema import Study
from ctds_dask.workflow.inputs.read import Inputs, read_inputs
from ctds_dask.workflow.outputs.manifest import catalog_paths, public_digests
from ctds_dask.workflow.work import Work

_MOST_CELLS = 4_000_000
_MOST_DRAWN_CELLS = 200_000_000
_MOVES = np.array(["east", "north", "west", "south", ""])


@dataclass(frozen=True)
class Maps:
    """What `make_maps` wrote.

    Attributes:
        files: their names in the folder `out`.
        notes: whose model it is, and what was frozen or left out.
        rates: the sparse rate matrix Q, per hour; None if the model has no map.
        states: `x`, `y` and `last_move` for each row of `rates`, and the behavioural `state` if there are any.
    """

    out: str
    files: list[str]
    notes: list[str]
    rates: Any
    states: pd.DataFrame | None


def _study_of(run: Results) -> Study:
    """The manifest's study, with the credentials that came from variables filled in again."""
    study = copy.deepcopy(run.manifest["study"])
    if "intervals" not in study:  # The run is older than robust intervals and behavioural states.
        study |= {"intervals": "model", "exact": study["exact"] | {"states": 1}}
    for name, entry, key in catalog_paths(study):
        if HIDDEN in entry[key] and (entry[key].startswith("${") or not is_local(entry[key])):
            raise InputError(
                f"maps read the inputs again, and the run did not keep the credentials or query of {name} "
                f"({entry[key]}). In the catalog, give the whole URL as a variable, as in `path: ${{URL}}`, "
                "and run again: nothing is recomputed."
            )
        try:
            entry[key] = resolve_path(entry[key], os.getcwd())
        except InputError as error:
            raise InputError(f"maps read the inputs again, and {name} is {error}") from None
    return validate(Study, study, run.out)


def _reread(run: Results, scratch: str) -> Inputs:
    """The run's inputs, read again and shown to be the same."""
    manifest = run.manifest
    if own := [n for n, d in manifest["study"]["drivers"].items() if '"class": ' in json.dumps(d)]:
        raise InputError(
            f"{run.out} cannot hold the code of your own driver {listing(own)}, so only the run itself can map it."
        )
    study = _study_of(run)
    try:
        inputs = read_inputs(study, scratch, grid=Grid(**manifest["grid"]))
    except InputError as error:
        raise InputError(
            f"maps read the run's inputs again. {error} If the files have moved, run the study again first: "
            "nothing is recomputed."
        ) from None
    before, now = manifest["inputs"], public_digests(inputs.digests)
    changed = [name for name in sorted(before | now) if before.get(name) != now.get(name)]
    if inputs.content() == manifest["content"]:  # As after a pull that found nothing new.
        changed = []
    if not changed and json.loads(json.dumps(asdict(inputs.clock))) != manifest["clock"]:
        changed = ["the clock"]
    if not changed and inputs.terms != tuple(Term(**term) for term in manifest["terms"]):
        changed = ["the terms"]
    if changed:
        raise InputError(f"{listing(changed, 4)} changed since the run. Run the study again, then map it.")
    return inputs


def _destination(run: Results, out: str | os.PathLike[str] | None, options: MapOptions) -> RunFolder:
    """By default a folder named after the run and the request. No run ever deletes from either."""
    if out is None:
        stamp = re.sub(r"[-:]|\+.*", "", run.manifest["finished"])
        whose = re.sub(r"[^A-Za-z0-9]+", "_", options.animal or "all")[:32]
        request = hashlib.sha256(
            (run.manifest["generation"] + options.model_dump_json()).encode()
        ).hexdigest()
        return RunFolder.at(f"{run.out}/exports/run-{stamp}Z/{whose}-{request[:8]}")
    destination = RunFolder.at(out)
    if any(is_within(destination.url, f"{run.out}/{name}") for name in FOLDERS):
        raise InputError(
            f"{destination.url} belongs to the run, and the next would rewrite it. Choose another `--out`."
        )
    fs, root = access.filesystem(destination.url)
    if fs.isfile(root) or (fs.exists(root) and access.list_folder(fs, root)):
        raise InputError(
            f"{destination.url} already holds files. Nothing was changed. Give `--out` a new or empty folder."
        )
    return destination


def _require_room(cells: int, draws: int) -> None:
    if cells > _MOST_CELLS:
        raise InputError(
            f"the map would have {cells:,} cells, over the limit of {_MOST_CELLS:,}. Name one `--animal`, "
            "lower `--margin`, or run on a coarser grid."
        )
    if cells * draws > _MOST_DRAWN_CELLS:
        raise InputError(
            f"{draws:,} draws of {cells:,} cells would exhaust memory. Lower `--draws` or `--margin`."
        )


def _states(scene: Scene, chain: Chain) -> pd.DataFrame:
    x, y = scene.grid.centre_of(*np.divmod(chain.cell, scene.box.cols))
    states = pd.DataFrame(
        {"x": x, "y": y, "last_move": pd.Categorical.from_codes(chain.previous % 5, _MOVES)}
    )
    if chain.behaviour is None:
        return states
    return states.assign(
        state=pd.Categorical.from_codes(chain.behaviour, STATE_NAMES[chain.behaviour.max() + 1])
    )


def make_maps(
    run: str | os.PathLike[str] | Results,
    out: str | os.PathLike[str] | None = None,
    *,
    animal: str | None = None,
    method: str | None = None,
    at: str | datetime | None = None,
    draws: int = 0,
    margin: float | None = None,
    paths: int = 5,
) -> Maps:
    """Write a run's maps of utilisation, residence time, drift and occurrence, and its fixes and paths.

    If the model has no map, the rest is still written, `notes` says why, and `rates` is None.

    Args:
        run: a run folder, or its results. Its input files must be as they were.
        out: a new or empty folder. By default one under the run's `exports/`.
        animal: by default the population, or the only animal.
        method: by default the run's headline.
        at: when to freeze whatever changes, in the study's time zone. By default the middle fix.
        draws: of the coefficients, for 95 % limits. Each costs as much as the maps do.
        margin: metres around the fixes. By default a fifth of their box's longer side.
        paths: how many of each animal's imputations to export.
    """
    asked = {"animal": animal, "method": method, "at": at, "draws": draws, "margin": margin, "paths": paths}
    options = validate(MapOptions, asked, "map")
    results = open_results(run.out if isinstance(run, Results) else run)
    if isinstance(run, Results) and run.manifest != results.manifest:
        raise CtdsError(f"a later run has replaced the results in {run.out}. Open them again.")
    destination = _destination(results, out, options)
    with (
        tempfile.TemporaryDirectory(prefix="ctds-") as scratch,
        Runner("sync") as runner,
    ):
        inputs = _reread(results, f"{scratch}/landscape")
        subject = choose_subject(
            inputs,
            results.estimates,
            FittedStates.of_run(results),
            animal=options.animal,
            method=options.method,
            headline=results.manifest.get("headline"),
        )
        scene = Scene(inputs, subject, at=options.at, margin=options.margin)
        _require_room(scene.box.size, options.draws)
        work = Work(RunFolder(scratch), runner)
        files = {
            "tracks.gpkg": encode_tracks(results, inputs, subject.animals, count=options.paths, work=work)
        }
        tags = {"run": results.manifest["generation"], "run_finished": results.manifest["finished"]}
        try:
            chain, use = scene.predict(subject.beta)
        except InputError as error:
            rates, states, notes = None, None, [f"There are no maps of the model: {error}"]
        else:
            rates, states = chain.generator(), _states(scene, chain)
            limits, more = map_limits(results, scene, options.draws)
            notes = scene.describe(chain, use) + more
            files |= encode_maps(use.layers, limits, scene.grid, tags | {"notes": " ".join(notes)})
    hours, outside = occurrence(results, subject.animals, scene.box)
    if outside:
        notes.append(f"The occurrence map leaves out {outside:.3g} hours beyond its edge. Raise `--margin`.")
    censored = results.animals.set_index("animal")["hours_censored"][list(subject.animals)].sum()
    if censored > 1e-3:
        notes.append(f"The occurrence map leaves out {censored:.3g} censored hours, as the fit does.")
    files["occurrence.tif"] = encode_geotiff({"occurrence": hours}, "hours", scene.grid, tags)
    for name, data in files.items():
        destination.write(name, data)
    record = {"product": "ctds-dask", "format_version": FORMAT_VERSION, **tags}
    destination.write_json(
        "maps.json",
        record | {"settings": options.model_dump(mode="json"), "notes": notes, "files": sorted(files)},
    )
    return Maps(out=destination.url, files=sorted(files), notes=notes, rates=rates, states=states)
