"""Read places on a map: points held as geometries, the reference system, the region, and each subject's window."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jointpp.data import cells
from jointpp.data.checks import check_plots
from jointpp.data.coordinates import usual_axes
from jointpp.data.domain import Region, as_domain, dateline, enclosing, region_in, stated_domain
from jointpp.data.domain.projection import TURN, as_crs, converted, extent, in_degrees, within_area_of_use
from jointpp.data.domain.region import ROUNDING, near, polygons_of, valid_polygons
from jointpp.data.domain.sources import Shape
from jointpp.errors import InputError
from jointpp.reading.options import Options
from jointpp.reading.study.subjects import Subjects
from jointpp.reading.table import Table


def with_coordinates(table: Table, options: Options) -> tuple[Table, Options]:
    """Replace a `point` column of geometries by two columns of numbers, in `crs` or else in its own system."""
    options = replace(options, crs=options.crs and as_crs(options.crs))
    name = options.coordinates[0]
    if not options.spatial and _holds_shapes(table.column(name)):
        points = read_shapes(table, name)
        stated = table.systems.get(table.titles[table.position(name)])
        if (other := (shapely.get_type_id(points) != 0) | shapely.is_empty(points)).any():
            table.refuse(name, other, "other than a single point", "Give each event one point, such as its centroid.")
        crs = options.crs or stated
        places = shapely.get_coordinates(converted(points, stated, crs) if crs and stated else points)
        names = ["longitude", "latitude"] if crs and in_degrees(crs) else ["x", "y"]
        names = [f"{name}_{axis}" for axis in names] if any(axis in table for axis in names) else names
        table = replace(table, frame=table.frame.assign(**dict(zip(names, places.T, strict=True))))
        options = replace(options, point=names, crs=crs)
    if not options.spatial and (options.window or options.crs):
        raise InputError(
            f"{'window' if options.window else 'crs'} needs two coordinates in point. In time, give start and end."
        )
    return table, options


def read_shapes(table: Table, name: str) -> np.ndarray:
    """Read a column of geometries, or of their WKT or WKB. A missing cell is None."""
    column = table.column(name).to_numpy(dtype=object)
    shapes = np.where(shapely.is_geometry(column), column, np.array(None))
    for kind, parse in ((str, shapely.from_wkt), (bytes, shapely.from_wkb)):
        coded = np.array([isinstance(cell, kind) for cell in column], dtype=bool)
        codes, distinct = pd.factorize(column[coded])
        shapes[coded] = parse(distinct, on_invalid="ignore")[codes]
    unread = shapely.is_missing(shapes)
    unread[unread] = ~cells.missing(cells.strip(pd.Series(column[unread], dtype=object)))
    if unread.any():
        table.refuse(name, unread, "that cannot be read as a geometry", "Give shapely geometries, or WKT.")
    return shapely.force_2d(shapes)


def region_and_windows(
    points: np.ndarray, people: Subjects, options: Options, notes: list[str]
) -> tuple[Region, np.ndarray | None]:
    """Return the region and the subjects' windows, which are cut to it only for rounding or with outside="drop"."""
    crs = options.crs
    wraps = bool(options.crs and in_degrees(options.crs))
    found = None if options.domain is None else stated_domain(options.domain, wraps)
    crs = crs or (found.crs if isinstance(found, Region) else None)
    windows, stated = (None, None) if options.window is None else _windows(people, options.window, crs)
    if found is None and windows is not None:
        found = Shape(shapely.GeometryCollection(list(dict.fromkeys(windows))), None)
        notes.append("No domain was given, so the union of the windows is used.")
    if found is None:
        domain = enclosing(points, crs)
        notes.append(f"No domain was given, so the data's convex hull is used: {domain}.")
    elif crs is not None and isinstance(found, Shape | Region) and (isinstance(found, Shape) or found.crs != crs):
        domain = region_in(Shape(found.geometry, found.crs), crs, points)
    else:
        domain = as_domain(found.geometry if isinstance(found, Shape) else found)
    if not isinstance(domain, Region):
        raise InputError(f"point names 2 columns, but the domain is {domain}.")
    if usual_axes(options.coordinates) == "yx" and (crs or options.domain is not None):
        first, second = options.coordinates
        if crs:
            raise InputError(f"With crs, east comes first: give point={[second, first]}.")
        notes.append(f"{first!r} is taken as the domain's x. If that is wrong, give point={[second, first]}.")
    if crs is None:
        notes.extend(_planar_notes(points, options, stated or (found.crs if isinstance(found, Shape) else None)))
    elif not in_degrees(crs):
        notes.extend(_unit_notes(points, options, crs))
    cut = notes if options.outside == "drop" else None
    return domain, None if windows is None else check_plots(windows, domain, people.ids, cut)


def in_windows(points: np.ndarray, owner: np.ndarray, windows: np.ndarray, region: Region) -> np.ndarray:
    """Mark the points that lie in their subject's window, or within rounding of it."""
    return near(windows[owner], region.unwrapped(points), ROUNDING * extent(region.geometry))


def _holds_shapes(column: pd.Series) -> bool:
    first = column.head(100).dropna().head(1).tolist()
    return any(isinstance(cell, shapely.Geometry | bytes) or str(cell).upper().startswith("POINT") for cell in first)


def _windows(people: Subjects, name: str, crs: str | None) -> tuple[np.ndarray, str | None]:
    """Return one valid geometry for each subject, and the system that the column states."""
    table, owner = people.holder(name)
    shapes = read_shapes(table, name)
    stated = table.systems.get(table.titles[table.position(name)])
    # Rows often share one object, and then need not be compared by their vertices.
    _, firsts, same = np.unique([id(each) for each in shapes], return_index=True, return_inverse=True)
    codes = pd.factorize(shapely.to_wkb(shapely.normalize(shapes[firsts])))[0][same]
    rows = people.one_each(name, pd.Series([f"shape {code + 1}" if code >= 0 else None for code in codes]), owner)
    made: dict[int, shapely.Geometry] = {}
    for subject, row in zip(people.ids, rows, strict=True):
        if codes[row] not in made:
            shape = converted(shapes[row], stated, crs) if crs and stated else shapes[row]
            role = f"window of subject {subject}"
            if crs and in_degrees(crs):
                shape = shapely.GeometryCollection([dateline.short_way(part) for part in polygons_of(shape, role)])
            made[codes[row]] = shapely.union_all(valid_polygons(shape, role))
    return np.array([made[code] for code in codes[rows]], dtype=object), stated


def _planar_notes(points: np.ndarray, options: Options, stated: Any) -> list[str]:
    """Point out coordinates that may be degrees, since taking those as planar stretches distances and areas."""
    if stated:
        return [
            f"The points state no system, so they are taken as planar, in the units of the shapes. Give "
            f"crs={stated!r} if they share it."
        ]
    if not _in_range_of_degrees(points):
        return []
    latitudes = np.abs(points[:, 1])
    if _named_as_degrees(options) or (latitudes.max() < 85 and latitudes.min() > max(np.ptp(points[:, 1]) / 2, 5)):
        return ["The coordinates look like degrees, and are taken as planar. If they are, give crs='EPSG:4326'."]
    return []


def _unit_notes(points: np.ndarray, options: Options, crs: str) -> list[str]:
    """Point out coordinates in degrees or kilometres that were given a projected system, whose unit is far smaller."""
    if not len(points):
        return []
    within = within_area_of_use(points, crs)
    if within is False and within_area_of_use(1000 * points, crs) and not _in_range_of_degrees(points):
        return [
            f"The coordinates lie outside the area that crs={crs!r} is meant for, and would lie inside it if they were "
            "kilometres. If they are, multiply them and the domain by 1,000, or leave crs out."
        ]
    # A system that names no area may be a study's own, with its origin in the plot.
    if _in_range_of_degrees(points) and (within is not None or _named_as_degrees(options)):
        return [
            f"The coordinates look like degrees, but crs={crs[:40]!r} is projected, so they are taken as a "
            "tiny plot at its origin. If they are longitude and latitude, give crs='EPSG:4326'."
        ]
    return []


def _in_range_of_degrees(points: np.ndarray) -> bool:
    return len(points) > 0 and np.abs(points).max() <= TURN and np.abs(points).max(axis=0).min() <= 90


def _named_as_degrees(options: Options) -> bool:
    return all(cells.fold(name).startswith(("lon", "lng", "lat")) for name in options.coordinates)
