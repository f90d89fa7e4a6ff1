"""Which figures a run gets, and their pictures."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from ctds_dask.logs import log
from ctds_dask.report import estimate_plots, map_plots
from ctds_dask.report.choices import main_terms, of_method, rows_of
from ctds_dask.runs.reader import RunReader

_WIDTH, _DPI = 9.0, 130
_MOST_PANELS = 24


@dataclass(frozen=True)
class Plan:
    """A figure of `panels`, each a function of `ax`, in rows `height` inches high."""

    name: str
    caption: str
    panels: Sequence[Callable[..., object]]
    columns: int
    height: float


def _first(terms: list[str]) -> tuple[list[str], str]:
    if len(terms) <= _MOST_PANELS:
        return terms, ""
    return terms[:_MOST_PANELS], f" Only the first {_MOST_PANELS} terms are drawn."


def plan_figures(results: RunReader) -> Iterator[Plan]:
    files, terms = results.manifest["files"], main_terms(results)
    fitted = list(results.manifest["design"])
    if terms and len(results.estimates):
        caption = (
            "Rate ratios with 95 % intervals. The lassos have no intervals, and put a dropped term at 1."
        )
        height = min(1.2 + 0.36 * len(terms), 30)
        yield Plan("effects", caption, [partial(estimate_plots.effects, results)], 1, height)
    if "tables/sketch.parquet" in files:
        views = [partial(map_plots.tracks, results, animal=animal) for animal in (None, *fitted[:1])]
        caption = "Fixes (dots) and a few imputed paths (lines), both thinned, over the first raster."
        yield Plan("tracks", caption, views[: len(fitted)], min(len(fitted), 2), 6 if len(fitted) == 1 else 4)
    if terms and len(fitted) > 1 and len(results.estimates):
        shown, more = _first(terms)
        caption = (
            f"Each animal's estimate under {of_method(results.estimates)['method'].iloc[0]} with its 95 % interval, "
            f"and the population's mean. Dotted: the range in which a new animal should fall.{more}"
        )
        height = 1.3 + 0.15 * min(len(fitted), estimate_plots.MOST_NAMED)
        panels = [partial(estimate_plots.forest, results, term) for term in shown]
        yield Plan("forest", caption, panels, 3, height)
    if len(results.curves):
        shown, more = _first(rows_of(results.curves)["term"].unique().tolist())
        panels = [partial(estimate_plots.curve, results, term) for term in shown]
        yield Plan("curves", f"Coefficients through time, with pointwise 95 % bands.{more}", panels, 2, 2.8)
    if "tables/lasso_cv.parquet" in files:
        panels = [
            partial(plot, results, method=method)
            for method in rows_of(results.table("lasso_cv"))["method"].unique()
            for plot in (estimate_plots.lasso_path, estimate_plots.lasso_cv)
        ]
        caption = (
            "Coefficients enter as the penalty falls (left). Cross-validation chooses the penalty (right)."
        )
        yield Plan("lasso", caption, panels, 2, 3.2)
    if map_plots.UTILISATION in files:
        caption = "Where an animal that followed the fitted model for ever would spend its time."
        yield Plan("utilisation", caption, [partial(map_plots.utilisation, results)], 1, 6)
    if "tables/diagnostic_points.parquet" in files:
        checks = set(results.table("diagnostic_points")["check"]) & set(estimate_plots.DIAGNOSTIC_AXES)
        if panels := [partial(estimate_plots.diagnostic, results, check) for check in sorted(checks)[::-1]]:
            yield Plan(
                "diagnostics", "A line for each animal. A model that fits follows the dashes.", panels, 3, 2.9
            )


def draw(plan: Plan) -> bytes:
    """The figure as a PNG, whatever the user's own matplotlib settings."""
    from matplotlib import style
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    rows = math.ceil(len(plan.panels) / plan.columns)
    with style.context(["default", {"font.size": 9, "axes.titlesize": 10}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((_WIDTH, rows * plan.height), _DPI, layout="constrained")
        for i, panel in enumerate(plan.panels, 1):
            panel(ax=figure.add_subplot(rows, plan.columns, i))
        sink = io.BytesIO()
        # savefig would draw it twice.
        FigureCanvasAgg(figure).print_png(sink, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return sink.getvalue()


def draw_figures(results: RunReader) -> dict[str, tuple[str, bytes]]:
    """Each figure's caption and PNG, by name. One that cannot be drawn has its reason, and no bytes."""
    figures = {}
    for plan in plan_figures(results):
        try:
            figures[plan.name] = plan.caption, draw(plan)
        except Exception as error:
            log.debug("the traceback:", exc_info=True)
            figures[plan.name] = f"The {plan.name} figure could not be drawn: {error}", b""
    return figures
