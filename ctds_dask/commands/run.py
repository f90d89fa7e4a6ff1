"""The main job, stage by stage."""

import os
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from ctds_dask import interrupts
from ctds_dask.commands.maps.default_maps import default_maps
from ctds_dask.commands.out_folder import default_out, file_marks, holding, loading
from ctds_dask.commands.results import Results, open_results
from ctds_dask.commands.simulation.calibration import calibrate_study, check_options, extend_calibrations
from ctds_dask.commands.simulation.placebo import keep_placebos, placebo_terms, run_placebos
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.config.validation import validate
from ctds_dask.design.terms import is_weight
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.logs import log
from ctds_dask.prediction.coefficients import Stated
from ctds_dask.redaction import redact
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.lease import Lease
from ctds_dask.runs.publish import encode_tables, publish, stage
from ctds_dask.runs.records import content_key
from ctds_dask.storage.retries import retried
from ctds_dask.study.load import StudyLike, load_study
from ctds_dask.study.schema import Study
from ctds_dask.study.simulation import CalibrationOptions
from ctds_dask.workflow.analysis import admit_animals, analyse
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.outputs import result_tables
from ctds_dask.workflow.outputs.agreement import disagreements
from ctds_dask.workflow.outputs.diagnose import diagnose_all
from ctds_dask.workflow.outputs.headline import choose_headline
from ctds_dask.workflow.outputs.history import extend_history, moved_grid_notes
from ctds_dask.workflow.outputs.manifest import make_manifest
from ctds_dask.workflow.outputs.notes import animal_notes, population_notes
from ctds_dask.workflow.outputs.posteriors import encode_posteriors
from ctds_dask.workflow.outputs.sketch import sketch_table
from ctds_dask.workflow.work import Work

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    cluster: str = "local",
    progress: bool = True,
) -> Results:
    """Run a study and return its results. Run again, it computes only what changed.

    Args:
        study: the path of a study file, or the same mapping.
        out: the run folder, a path or an fsspec URL. By default `NAME-results`, after the study file.
        client: a `distributed.Client` to run on, in place of `cluster`.
        cluster: as `ctds run --cluster`.
        progress: whether to show progress bars on a terminal or in a notebook.

    Raises:
        InputError: the study or its data is invalid.
        CtdsError: the run failed, another holds the folder, or no animal could be fitted. When only some
            animals fail, the results are returned, and `Results.animals` says why.
    """
    return _hold_and_run(study, out, client=client, cluster=cluster, progress=progress)


def calibrate(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    coefficients: Stated | None = None,
    method: str | None = None,
    every: str | None = None,
    error_sd: float | None = None,
    animals: int | None = None,
    replicates: int = 100,
    seed: int | None = None,
    cluster: str = "local",
    progress: bool = True,
    placebo: int | None = None,
) -> Results:
    """`run` a study, then refit its methods to walks simulated on its landscape.

    Each term's bias, coverage and power are added to the table `calibration`, and to the report.

    Args:
        coefficients: the truth, by term, as in `simulate`. The others are the run's estimates.
        method: whose estimates those are. By default `exact`, if the study has it.
        every: the time between fixes, such as "4h". By default each animal's own fix times.
        error_sd: metres per axis. By default the real fixes' error.
        animals: how many in each replicate. By default as many as were fitted.
        seed: by default the study's.
        placebo: instead of simulating, refit the real fixes over this many copies of the landscape that have been
            shifted and turned. How often each method still finds an effect goes to the table `placebo`.
    """
    asked = {"coefficients": coefficients, "method": method, "every": every, "error_sd": error_sd}
    asked |= {"animals": animals, "replicates": replicates, "seed": seed, "placebo": placebo}
    options = validate(CalibrationOptions, asked, "calibrate")
    return _hold_and_run(study, out, client=client, cluster=cluster, progress=progress, calibration=options)


def _hold_and_run(
    study: StudyLike,
    out: str | os.PathLike[str] | None,
    *,
    client: "Client | None",
    cluster: str,
    progress: bool,
    calibration: CalibrationOptions | None = None,
) -> Results:
    folder, shown = RunFolder.at(default_out(study) if out is None else out), Progress(progress)
    named = file_marks(study, cluster)
    # With a client, a refusal here is of the arguments themselves.
    with loading(folder, cluster, named) if client is None else nullcontext():
        runner = Runner(cluster, client=client, progress=shown, folder=folder.url)
    with loading(folder, study, named):
        loaded = load_study(study)
    # A cluster of our own closes first, so that no worker is still writing when the folder is let go.
    with holding(folder, shown, named=named) as lease, runner:
        refusal = _run(loaded, calibration, Work(folder, runner), lease)
        if refusal and not isinstance(refusal, InputError):
            raise refusal
    if refusal:  # Only the calibration's options were at fault, so the run counts as done.
        raise refusal
    return open_results(folder.url)


def _draw_report(work: Work, manifest: dict[str, Any]) -> dict[str, bytes]:
    """From the staged results. Whatever goes wrong here is only a warning."""
    try:
        with work.runner.progress.stage("draw the report"):
            from ctds_dask.report.figures import draw_figures
            from ctds_dask.report.page import make_report

            results = Results(work.folder, manifest)
            shown = {name: digest for name, digest in manifest["files"].items() if "history" not in name}
            key = content_key(
                "figures", shown, [manifest[name] for name in ("study", "landscape", "versions")]
            )
            figures = work.once(
                key, lambda: draw_figures(results), sound=lambda drawn: all(png for _, png in drawn.values())
            )
            manifest["warnings"] += [redact(reason) for reason, png in figures.values() if not png]
            return make_report(results, figures)
    except Exception as error:
        log.debug("the traceback:", exc_info=True)
        manifest["warnings"].append(
            redact(
                f"The report could not be drawn ({type(error).__name__}: {error}). The tables are complete."
            )
        )
        return {}


def _run(study: Study, calibration: CalibrationOptions | None, work: Work, lease: Lease) -> CtdsError | None:
    """Compute and publish. Returns the error of a calibration that could not be made."""
    folder, runner = work.folder, work.runner
    inputs = retried(read_inputs, missing=False)(study, folder.url_of("landscape"), runner)
    with lease.checking_options():
        if calibration and calibration.placebo:
            placebo_terms(inputs)
        elif calibration:
            check_options(inputs, calibration)
    roster, exact = admit_animals(inputs)
    for animal, advice in exact.items():
        if advice.text:
            log.warning("%s: %s", animal, advice.text)
    analysis = analyse(inputs, roster, work)
    herd, findings = analysis.herd, analysis.findings
    diagnostics = diagnose_all(herd, work)
    scenario = placebos = refusal = None
    try:
        if calibration and calibration.placebo:
            placebos = run_placebos(inputs, analysis, calibration.placebo, calibration.seed, work)
        elif calibration:
            scenario = calibrate_study(inputs, analysis, calibration, work)
    except CtdsError as error:  # The run itself is sound, and is published first.
        refusal = error

    found, terms = result_tables.finding_tables(findings), herd.context.term_names
    constant_terms = [term.name for term in inputs.terms if not is_weight(term.name)]
    warnings = disagreements(found["estimates"], constant_terms, diluted=study.dilutes)
    warnings += population_notes(findings) + inputs.notes + animal_notes(roster, stepped=study.stepped)
    headline = choose_headline(study, found["estimates"], diagnostics["diagnostics"])
    maps, map_notes = default_maps(inputs, found, headline["headline"], herd.designs, work)
    sketch = sketch_table(herd, inputs.tracks, work)
    with runner.progress.stage("write results"):
        manifest = make_manifest(inputs, herd, warnings=warnings, seconds=runner.progress.seconds)
        for animal, parts in manifest["design"].items():
            for part in parts:
                part["sha256"] = herd.designs[animal].checksums[part["file"]]
        manifest["warnings"][:0] = moved_grid_notes(folder, manifest)
        manifest |= headline | {"maps": {"notes": map_notes}}
        animals = result_tables.animals_table(roster)
        more = {
            "animals": animals,
            "fits": result_tables.fits_table(analysis.fits, terms),
            "movement": result_tables.movement_table(analysis.movements),
            "sketch": sketch,
            "dropped": result_tables.dropped_table(inputs.ledger),
            "dropped_fixes": inputs.dropped_fixes,
            "history": extend_history(folder, found["estimates"], animals, manifest),
        }
        more |= extend_calibrations(folder, scenario, manifest) | keep_placebos(folder, placebos, manifest)
        files = encode_tables(found | diagnostics | more) | encode_posteriors(findings, terms)
        lease.confirm()
        stage(folder, files | maps, manifest)
    if study.forecast:
        from ctds_dask.commands.forecast.scheduled import scheduled_forecast

        forecast, missing = scheduled_forecast(study.forecast, Results(folder, manifest), inputs, work)
        manifest["warnings"][:0] = missing
        lease.confirm()
        stage(folder, forecast, manifest)
    report = _draw_report(work, manifest) if study.report else {}
    lease.confirm()
    interrupts.check()
    stage(folder, report, manifest)
    publish(folder, manifest | {"timings": runner.progress.seconds}, work.kept)
    return refusal
