"""A finished run's inputs, read again."""

import copy
import json
import os
from dataclasses import asdict

from ctds_dask.commands.results import Results
from ctds_dask.compute.runner import Runner
from ctds_dask.config.validation import validate
from ctds_dask.core.grid import Grid
from ctds_dask.design.terms import Term
from ctds_dask.errors import InputError, listing
from ctds_dask.redaction import HIDDEN
from ctds_dask.storage.paths import is_local, resolve_path
from ctds_dask.study.schema import Study
from ctds_dask.workflow.inputs.read import Inputs, read_inputs
from ctds_dask.workflow.outputs.manifest import catalog_paths, public_digests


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


def reread_inputs(run: Results, scratch: str, runner: Runner | None = None) -> Inputs:
    """The run's inputs, read again and shown to be the same."""
    manifest = run.manifest
    if own := [n for n, d in manifest["study"]["drivers"].items() if '"class": ' in json.dumps(d)]:
        raise InputError(
            f"{run.out} cannot hold the code of your own driver {listing(own)}, so only the run itself can map it."
        )
    study = _study_of(run)
    try:
        inputs = read_inputs(study, scratch, runner, grid=Grid(**manifest["grid"]))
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
