"""The forecast that a study asks of every run."""

from ctds_dask.commands.forecast.forecast import make_forecast
from ctds_dask.commands.maps.basis import Basis
from ctds_dask.commands.results import Results
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log
from ctds_dask.redaction import redact
from ctds_dask.study.forecast import ForecastSettings
from ctds_dask.study.maps import ForecastOptions
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.work import Work

FOLDER = "maps/forecast"


def scheduled_forecast(
    settings: ForecastSettings, run: Results, inputs: Inputs, work: Work
) -> tuple[dict[str, bytes], list[str]]:
    """From the staged results: the files, and warnings. Whatever goes wrong here leaves the estimates whole."""
    after = [f"{hours!r}h" for hours in settings.after]
    asked = {
        "animal": None,
        "method": None,
        "draws": settings.draws,
        "crs": None,
        "after": after,
        "start": None,
    }
    options = ForecastOptions.model_validate(asked)
    basis = Basis(
        command="forecast",
        options=options,
        run=run,
        inputs=inputs,
        runner=work.runner,
        scratch=work.folder.url,
    )
    try:
        output, page = make_forecast(basis, options, None, settings.areas)
        files = output.close(page if inputs.study.report else None)
    except CtdsError as error:
        return {}, [f"There is no forecast: {error}"]
    except Exception as error:
        log.debug("the traceback:", exc_info=True)
        return {}, [redact(f"There is no forecast: making it failed ({type(error).__name__}: {error}).")]
    warnings = [redact(f"There is no forecast for {name}: {error}") for name, error in basis.left_out.items()]
    return {f"{FOLDER}/{name}": data for name, data in files.items()}, warnings
