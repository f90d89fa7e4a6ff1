"""The fit's catalog with a scenario's entries in it. An entry that could be misread beside the fit's is refused."""

from collections.abc import Mapping

from ctds_dask.errors import InputError, suggest
from ctds_dask.landscape.layers.series import slices_in_time
from ctds_dask.landscape.rasters.reading import Reading
from ctds_dask.landscape.rasters.source import open_pixels, slice_readings
from ctds_dask.study.derived import OF_CLASSES, RasterEntry, lineage
from ctds_dask.study.landscape import FeatureSource, RasterSource
from ctds_dask.study.scenario import Scenario
from ctds_dask.study.schema import Study

# Each key that gives stored numbers their values, and how to say that a file needs none.
_UNPACKING = {
    "scale": "`scale: 1`",
    "offset": "`offset: 0`",
    "nodata": "`nodata: none`",
    "valid_range": "a range that holds them all",
}
_MEANING = ("categorical", "classes", "legend", "other_classes", "circular")


def changed_study(study: Study, scenario: Scenario) -> Study:
    """The study with the scenario's rasters, features and grid."""
    _check_names(study, scenario)
    rasters, features = dict(study.catalog.rasters), dict(study.catalog.features)
    for name, source in scenario.rasters.items():
        fitted = rasters.get(name)
        if isinstance(fitted, RasterSource) and name in _used_rasters(study, rasters):
            _require_unpacking(name, fitted, source)
            source = _with_meaning(fitted, source)
            _check_derived(name, fitted, source, study)
        rasters[name] = source
    for name, shapes in scenario.features.items():
        features[name] = _with_owners(features[name], shapes)
    catalog = study.catalog.model_copy(update={"rasters": rasters, "features": features})
    return study.model_copy(update={"catalog": catalog, "grid": scenario.grid or study.grid})


def _used_rasters(study: Study, rasters: Mapping[str, RasterEntry]) -> list[str]:
    """Those that the model reads, and all that they are derived from."""
    lineages = [lineage(name, rasters) for name in study.needs().rasters]
    return [name for root, _, steps in lineages for name in (root, *steps)]


def _check_names(study: Study, scenario: Scenario) -> None:
    used = _used_rasters(study, study.catalog.rasters)
    still_used = _used_rasters(study, {**study.catalog.rasters, **scenario.rasters})
    for name in scenario.rasters:
        if name in still_used or (scenario.grid and scenario.grid.like == name):
            continue
        if name in used:
            raise InputError(
                f'rasters.{name}: all that the model derives from "{name}" is swapped too, so this has no '
                "effect. Remove one or the other."
            )
        raise InputError(f'rasters.{name}: the model uses no raster "{name}". {suggest(name, used)}')
    features = study.needs().features
    for name in scenario.features:
        if name not in features:
            raise InputError(
                f'features.{name}: the model uses no features "{name}". {suggest(name, features)}'
            )


def _require_unpacking(name: str, fitted: RasterSource, source: RasterSource) -> None:
    """A new file may be stored like the old, or hold the real values. Either guess could be silently wrong."""
    for key, without in _UNPACKING.items():
        if (stated := getattr(fitted, key)) is not None and getattr(source, key) is None:
            shown = list(stated) if isinstance(stated, tuple) else stated
            raise InputError(
                f"rasters.{name}: the fit read its file with `{key}: {shown}`. Repeat that if the new file's "
                f"numbers are stored alike, or else give {without}."
            )


def _file_labels(source: RasterSource) -> dict[int, str]:
    with open_pixels(slices_in_time(source)[0][0].source) as pixels:
        return pixels.labels()


def _with_meaning(fitted: RasterSource, source: RasterSource) -> RasterSource:
    """With the fit's classes or directions, unless the entry or its file gives its own."""
    if source.classes or source.legend or source.circular is not None or source.categorical is False:
        return source
    if fitted.categorical and not _file_labels(source).items() <= _file_labels(fitted).items():
        return source
    stated = {key: getattr(fitted, key) for key in _MEANING}
    return source.model_copy(update={key: value for key, value in stated.items() if value is not None})


def _reading(name: str, source: RasterSource) -> Reading:
    first = slices_in_time(source)[0][0]
    return slice_readings(first.source, [first.step], name)[0]


def _check_derived(name: str, fitted: RasterSource, source: RasterSource, study: Study) -> None:
    """What is derived from a raster needs its numbers to mean the same as before."""
    for other, entry in study.catalog.rasters.items():
        if isinstance(entry, RasterSource) or entry.origin != name:
            continue
        old, new = _reading(name, fitted), _reading(name, source)
        if bool(old.circular) != bool(new.circular):
            raise InputError(
                f"rasters.{name}: only one of the fit's file and the new one is read as compass directions, so "
                f'"{other}" would mean something else. Set `circular`.'
            )
        if entry.derive not in OF_CLASSES or entry.has_threshold:
            continue
        before, after = (one.source.classes or one.labels for one in (old, new))
        for code, label in before.items():
            if str(code) not in (entry.classes or ("1",)) or not after:
                continue
            moved = [one for one in after if after[one] == label and before.get(one) != label]
            if moved or after.get(code, label) != label:
                raise InputError(
                    f'rasters.{name}: "{other}" is derived from the code {code}, which was "{label}" in the fit, '
                    "and the new raster codes its classes otherwise. Give it the fit's codes."
                )


def _with_owners(fitted: FeatureSource, source: FeatureSource) -> FeatureSource:
    return source.model_copy(update={"animal_column": source.animal_column or fitted.animal_column})
