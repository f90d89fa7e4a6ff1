"""Which figures a run gets, and their pictures."""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from ctds_dask.logs import log
from ctds_dask.report import estimate_plots, habitat_plots, map_plots, state_plots
from ctds_dask.report.choices import leading, rows_of, straight_terms
from ctds_dask.report.use import describe_use
from ctds_dask.runs.reader import RunReader

_WIDTH, _DPI = 9.0, 130
_MOST_PANELS, _MOST_TIMELINES = 24, 4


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


def _habitat_figures(results: RunReader) -> Iterator[Plan]:
    if len(results.responses):
        shown, more = _first(rows_of(results.responses)["term"].unique().tolist())
        caption = (
            "Curved responses, each against its value at the median of what was available, with a 95 % band. A dot "
            "marks the best value, and its bar the 95 % interval. The ticks along the bottom show what the animals "
            f"had available: each stands for 2 %.{more}"
        )
        panels = [partial(habitat_plots.response, results, term) for term in shown]
        yield Plan("responses", caption, panels, columns=min(len(shown), 2), height=3.2)
    uses = describe_use(results) if len(results.relative_use) else []
    if any(sum(map(bool, use.parts.values())) > 1 for use in uses):
        caption = "Relative use with its 95 % interval. Beneath each are its parts, which multiply to it."
        panels = [partial(habitat_plots.relative_use, results)]
        yield Plan("relative_use", caption, panels, columns=1, height=min(1.2 + 0.45 * len(uses), 30))


def plan_figures(results: RunReader) -> Iterator[Plan]:
    files, terms = results.manifest["files"], straight_terms(results)
    fitted = list(results.manifest["design"])
    if terms and len(results.estimates):
        caption = (
            "The same effects under each method. A dot is a ratio, and its line the 95 % interval. A lasso has no "
            "intervals, and puts a term that it dropped at 1."
        )
        height = min(1.2 + 0.36 * len(terms), 30)
        yield Plan("effects", caption, [partial(estimate_plots.effects, results)], columns=1, height=height)
    yield from _habitat_figures(results)
    if "tables/sketch.parquet" in files:
        views = [partial(map_plots.tracks, results, animal=animal) for animal in (None, *fitted[:1])]
        caption = (
            "Where the animals went: a sample of the fixes (dots), and a few of the paths that were imputed between "
            "them (lines). The study's first raster, if it has one, lies beneath."
        )
        if "tables/dropped_fixes.parquet" in files and len(results.table("dropped_fixes")):
            caption += (
                " Crosses are fixes dropped as not a living animal's. Triangles stand for those off the map."
            )
        yield Plan(
            "tracks",
            caption,
            views[: len(fitted)],
            columns=min(len(fitted), 2),
            height=6 if len(fitted) == 1 else 4,
        )
    if terms and len(fitted) > 1 and len(results.estimates):
        shown, more = _first(terms)
        method = leading(results, results.estimates)["method"].iloc[0]
        caption = (
            f"Do the animals agree? Each row is one animal's coefficient by {method}, with its 95 % interval. The last "
            f"is the population's mean, and its dotted line the range in which a new animal should fall.{more}"
        )
        height = 1.3 + 0.15 * min(len(fitted), estimate_plots.MOST_NAMED)
        panels = [partial(estimate_plots.forest, results, term) for term in shown]
        yield Plan("forest", caption, panels, columns=3, height=height)
    if len(results.curves):
        shown, more = _first(rows_of(results.curves)["term"].unique().tolist())
        panels = [partial(estimate_plots.curve, results, term) for term in shown]
        caption = (
            f"How each coefficient changes with time. The band is its 95 % interval at each moment.{more}"
        )
        yield Plan("curves", caption, panels, columns=2, height=2.8)
    if "tables/fix_states.parquet" in files:
        resting = results.table("fix_states")["animal"].unique()
        panels = [partial(state_plots.states, results, animal=animal) for animal in resting[:_MOST_TIMELINES]]
        caption = (
            "Rest and travel. The bands show the chance of each state at each fix, for up to three weeks."
        )
        if len(resting) > _MOST_TIMELINES:
            caption += f" Only the first {_MOST_TIMELINES} animals are drawn."
        if "tables/state_curves.parquet" in files:
            panels.append(partial(state_plots.switching, results))
            caption += " The last panel shows when settling and rousing are likeliest, with 95 % bands."
        yield Plan("states", caption, panels, columns=1, height=1.9)
    if "tables/lasso_cv.parquet" in files:
        panels = [
            partial(plot, results, method=method)
            for method in rows_of(results.table("lasso_cv"))["method"].unique()
            for plot in (estimate_plots.lasso_path, estimate_plots.lasso_cv)
        ]
        caption = (
            "How the lasso chose. Left: as its penalty is relaxed, from left to right, terms enter the model, the "
            "strongest first. Right: how well each penalty predicts hours that were held back from the fit. The dashed "
            "line marks the penalty that was chosen. With robust intervals, a term that is no stronger than chance is "
            "then dropped too."
        )
        yield Plan("lasso", caption, panels, columns=2, height=3.2)
    if map_plots.UTILISATION in files:
        caption = (
            "Where an animal that followed the fitted model for ever would spend its time. This is what the model "
            "predicts, not where the animals were seen."
        )
        yield Plan("utilisation", caption, [partial(map_plots.utilisation, results)], columns=1, height=6)
    if "tables/diagnostic_points.parquet" in files:
        checks = set(results.table("diagnostic_points")["check"]) & set(estimate_plots.DIAGNOSTIC_AXES)
        if panels := [partial(estimate_plots.diagnostic, results, check) for check in sorted(checks)[::-1]]:
            caption = (
                "What was observed against what the model expects, with a line for each animal. Where the model fits, "
                "the lines follow the dashes."
            )
            yield Plan("diagnostics", caption, panels, columns=3, height=2.9)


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
