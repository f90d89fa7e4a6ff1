"""Read a catalog's features and bring them to the grid's projection."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ctds_dask.core.earth import EARTH_RADIUS, LONLAT
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.errors import InputError
from ctds_dask.landscape import projection as proj
from ctds_dask.landscape.features.nearest import Features, sound_parts
from ctds_dask.landscape.features.seam import unwrap
from ctds_dask.landscape.features.shapes import Shapes, read_shapes
from ctds_dask.study.landscape import FeatureSource

MAX_ADDED_VERTICES = 20_000_000
# Over this many metres a line that is straight in one projection bends by centimetres in another.
_LONGEST_EDGE = 500.0
_FAR = 50_000.0


def read_features(source: FeatureSource, grid: Grid) -> tuple[Features, dict[str, str]]:
    """The features in metres on the grid's axes, and the SHA-256 of each file read, by URL."""
    shapes = read_shapes(source)
    try:
        geometries, crossing = _reproject(shapes.geometries, shapes.crs, grid.crs)
        features = Features.from_geometries(geometries)
        if shapes.animals is not None:
            features = _share_out(features, geometries, shapes.animals)
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from error
    return replace(features, notes=_notes(source, shapes, features.notes, crossing)), shapes.digests


def on_grid_axes(source: FeatureSource, shapes: Shapes, grid: Grid) -> tuple[NDArray[Any], tuple[str, ...]]:
    """The geometry of each of the source's records in the grid's projection, and notes."""
    try:
        geometries, crossing = _reproject(shapes.geometries, shapes.crs, grid.crs)
        if not np.isfinite(shapely.get_coordinates(geometries)).all():
            raise InputError("A feature has a coordinate that is not a finite number.")
        geometries = shapely.force_2d(geometries)
        parts, repairs = sound_parts(geometries)
        if not len(parts):
            raise InputError("There is no point, line or polygon.")
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from error
    return geometries, _notes(source, shapes, repairs, crossing)


def read_parts(source: FeatureSource, grid: Grid) -> tuple[NDArray[Any], tuple[str, ...], dict[str, str]]:
    """As `read_features`, but as single shapely points, lines and polygons, then notes and digests."""
    shapes = read_shapes(source)
    geometries, notes = on_grid_axes(source, shapes, grid)
    return sound_parts(geometries)[0], notes, shapes.digests


def _notes(source: FeatureSource, shapes: Shapes, repairs: Sequence[str], crossing: int) -> tuple[str, ...]:
    notes = (*shapes.notes, *(f"{source.path}: {note}" for note in repairs))
    if _like_degrees(shapes):
        notes += (
            f"{source.path}: its coordinates look like degrees, but are read in {proj.describe(shapes.crs)}. For "
            f"longitude and latitude, set `crs: {LONLAT}`.",
        )
    if crossing:
        notes += (
            f"{source.path}: {crossing:,} features have an edge of over 180°, taken the short way round.",
        )
    return notes


def _like_degrees(shapes: Shapes) -> bool:
    within = np.abs(shapely.get_coordinates(shapes.geometries)) <= [360, 90]
    return bool(proj.parse(shapes.crs).is_projected and within.all())


def far_note(name: str, features: Features, tracks: Sequence[Track]) -> list[str]:
    """A warning if no animal comes anywhere near the features, which a wrong `crs` would explain."""
    if not (some := [track.xy[:: len(track.xy) // 10 + 1] for track in tracks if len(track.xy)]):
        return []
    xy = np.vstack(some)
    nearest = np.hypot(*features.offset(*xy.T)).min()
    if nearest <= max(_FAR, 10 * np.ptp(xy, axis=0).max()):
        return []
    return [
        f'The nearest of the features "{name}" is {nearest / 1000:,.0f} km from the fixes. Check the `crs` of both.'
    ]


def _share_out(features: Features, geometries: NDArray[Any], animals: NDArray[Any]) -> Features:
    """The features, with each animal's own."""
    placed = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
    homes = {
        str(animal): Features.from_geometries(geometries[placed & (animals == animal)])
        for animal in np.unique(animals[placed])
        if animal
    }
    if not homes:
        raise InputError("No feature has an animal id. Check `animal_column`.")
    notes = features.notes
    if unowned := (placed & (animals == "")).sum():
        notes += (f"{unowned:,} of {len(animals):,} features have no animal id, and are nobody's home.",)
    return replace(features, by_animal=homes, notes=notes)


def _reproject(geometries: NDArray[Any], source: str, target: str) -> tuple[NDArray[Any], int]:
    """The geometries in `target`, and how many cross the seam of longitude."""
    crossing = 0
    if proj.same_crs(source, target):
        return geometries, crossing
    # Metres in a unit or, for angles, radians.
    unit = proj.parse(source).axis_info[0].unit_conversion_factor
    xy = shapely.get_coordinates(geometries)
    _check_positions(xy, np.isfinite(xy).all(axis=1), source)
    if proj.parse(source).is_geographic:
        _check_positions(xy, (np.abs(xy) * unit <= np.radians([360.001, 90.001])).all(axis=1), source)
        geometries, crossing = unwrap(geometries, round(2 * np.pi / unit, 6))
        unit *= EARTH_RADIUS
    geometries = _densify(geometries, _LONGEST_EDGE / unit)
    xy = shapely.get_coordinates(geometries)
    moved = np.column_stack(proj.project(xy[:, 0], xy[:, 1], source, target))
    _check_positions(xy, np.isfinite(moved).all(axis=1), source)
    projected = shapely.set_coordinates(shapely.force_2d(geometries), moved)
    _check_interiors(geometries, projected, source, target)
    return projected, crossing


def _densify(geometries: NDArray[Any], longest: float) -> NDArray[Any]:
    if np.nansum(shapely.length(geometries)) / longest > MAX_ADDED_VERTICES:
        raise InputError("The lines are too long to reproject. Check `crs`, or clip them to the study area.")
    # Densifying repairs a crossed outline by dropping one of its lobes, so it is repaired whole first.
    broken = (shapely.get_dimensions(geometries) == 2) & ~shapely.is_valid(geometries)
    geometries = geometries.copy()
    geometries[broken] = shapely.make_valid(geometries[broken], method="structure")
    long = shapely.length(geometries) > longest
    geometries[long] = shapely.segmentize(geometries[long], longest)
    return geometries


def _check_interiors(before: NDArray[Any], after: NDArray[Any], source: str, target: str) -> None:
    """Refuse a polygon on the far side of the globe that the projection has turned inside out."""
    is_area = shapely.get_dimensions(before) == 2
    is_area &= ~shapely.is_empty(before)
    xy = shapely.get_coordinates(shapely.point_on_surface(before[is_area]))
    inner = shapely.points(*proj.project(xy[:, 0], xy[:, 1], source, target))
    with np.errstate(invalid="ignore"):  # The antipode itself is NaN, and fails the test.
        kept = shapely.distance(after[is_area], inner) < _LONGEST_EDGE / 10
    _check_positions(xy, kept & (shapely.area(after[is_area]) < 2 * np.pi * EARTH_RADIUS**2), source)


def _check_positions(xy: NDArray[Any], sound: NDArray[Any], crs: str) -> None:
    if not sound.all():
        x, y = xy[sound.argmin()]
        raise InputError(
            f"The point ({x:.10g}, {y:.10g}) of {proj.describe(crs)} has no place in the grid's projection. "
            "Check `crs` and the order of the coordinates, or clip the features to the study area."
        )
