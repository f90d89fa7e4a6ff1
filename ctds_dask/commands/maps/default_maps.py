"""The quick maps that every run publishes."""

from collections.abc import Mapping

import pandas as pd

from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.commands.maps.geotiff import encode_maps
from ctds_dask.commands.maps.limits import Estimate
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.maps.subject import choose_subject
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log
from ctds_dask.redaction import redact
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.tasks import StoredDesign
from ctds_dask.workflow.work import Work

# What half a second buys, for a model of up to `_CHEAP_TERMS` terms.
_QUICK_CELLS, _QUICK_CELLS_WITH_PERSISTENCE = 60_000, 30_000
_CHEAP_TERMS = 30


def default_maps(
    inputs: Inputs,
    tables: dict[str, pd.DataFrame],
    method: str | None,
    designs: Mapping[str, StoredDesign],
    work: Work,
) -> tuple[dict[str, bytes], list[str]]:
    """A run's `maps/` files, and notes on them. Whatever goes wrong here is only a note."""
    if not inputs.study.maps:
        return {}, ["There are no maps: the study says `maps: false`."]
    try:
        states = FittedStates.of_tables(tables, inputs)
        subject = choose_subject(
            inputs, tables["estimates"], states, animal=None, method=None, headline=method
        )
        behaviour = subject.switching.behaviour if subject.switching else None

        def draw() -> tuple[dict[str, bytes], list[str]]:
            turning = any("previous" in driver.depends_on() for driver in inputs.study.drivers.values())
            quick = _QUICK_CELLS_WITH_PERSISTENCE if turning else _QUICK_CELLS
            cells = quick * _CHEAP_TERMS // max(len(inputs.terms), _CHEAP_TERMS)
            if behaviour:
                cells //= behaviour.count**2
            with work.runner.progress.stage("draw maps"):
                scene = Scene(inputs, subject, most_cells=cells)
                chain, use = scene.predict(subject)
                notes = scene.describe(chain, use)
                files = encode_maps(Estimate(use.layers), scene.grid, {"notes": " ".join(notes)})
            return {f"maps/{name}": data for name, data in files.items()}, notes

        # A design's key covers the grid, the drivers and all that they read, and the tracks.
        keys = [designs[animal].key for animal in subject.animals]
        return work.once(
            content_key("maps", keys, subject.method, subject.animal, subject.beta, behaviour), draw
        )
    except CtdsError as error:
        return {}, [f"There are no maps: {error}"]
    except Exception as error:
        log.debug("the traceback:", exc_info=True)
        return {}, [redact(f"There are no maps: drawing them failed ({type(error).__name__}: {error}).")]
