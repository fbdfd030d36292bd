"""Places on a map: points held as geometries, the reference system, the region, and each subject's own window."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jointpp.data import cells
from jointpp.data.checks import check_plots
from jointpp.data.coordinates import usual_axes
from jointpp.domain import Region, as_domain, dateline, enclosing, region_in, stated_domain
from jointpp.domain.projection import TURN, as_crs, converted, extent, in_degrees
from jointpp.domain.region import ROUNDING, near, polygons_of, valid_polygons
from jointpp.domain.sources import Shape
from jointpp.errors import InputError
from jointpp.reading.options import Options
from jointpp.reading.subjects import Subjects
from jointpp.reading.table import Table


def with_coordinates(table: Table, options: Options) -> tuple[Table, Options]:
    """A `point` column of geometries becomes two of numbers, in `crs` or else in its own system."""
    options = replace(options, crs=options.crs and as_crs(options.crs))
    name = options.coordinates[0]
    if not options.spatial and _holds_shapes(table.column(name)):
        points, stated = read_shapes(table, name), table.systems.get(table.titles[table.position(name)])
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
    """Geometries, or their WKT or WKB. A missing cell is None."""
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
    """The windows are cut to the region only if that is rounding, or with outside="drop"."""
    crs, wraps = options.crs, bool(options.crs and in_degrees(options.crs))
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
    cut = notes if options.outside == "drop" else None
    return domain, None if windows is None else check_plots(windows, domain, people.ids, cut)


def in_windows(points: np.ndarray, owner: np.ndarray, windows: np.ndarray, region: Region) -> np.ndarray:
    return near(windows[owner], region.unwrapped(points), ROUNDING * extent(region.geometry))


def _holds_shapes(column: pd.Series) -> bool:
    first = column.head(100).dropna().head(1).tolist()
    return any(isinstance(cell, shapely.Geometry) or str(cell).upper().startswith("POINT") for cell in first)


def _windows(people: Subjects, name: str, crs: str | None) -> tuple[np.ndarray, str | None]:
    """One valid geometry for each subject, and the system that the column states."""
    table, owner = people.holder(name)
    shapes, stated = read_shapes(table, name), table.systems.get(table.titles[table.position(name)])
    # Rows often share one object, and then need not be compared by their vertices.
    _, firsts, same = np.unique([id(each) for each in shapes], return_index=True, return_inverse=True)
    codes = pd.factorize(shapely.to_wkb(shapely.normalize(shapes[firsts])))[0][same]
    rows = people.one_each(name, pd.Series([f"shape {code + 1}" if code >= 0 else None for code in codes]), owner)
    made: dict[int, shapely.Geometry] = {}
    for subject, row in zip(people.ids, rows, strict=True):
        if codes[row] not in made:
            shape, role = (
                converted(shapes[row], stated, crs) if crs and stated else shapes[row],
                f"window of subject {subject}",
            )
            if crs and in_degrees(crs):
                shape = shapely.GeometryCollection([dateline.short_way(own) for own in polygons_of(shape, role)])
            made[codes[row]] = shapely.union_all(valid_polygons(shape, role))
    return np.array([made[code] for code in codes[rows]], dtype=object), stated


def _planar_notes(points: np.ndarray, options: Options, stated: Any) -> list[str]:
    """Degrees that are taken as planar stretch distances and areas."""
    if stated:
        return [
            f"The points state no system, so they are taken as planar, in the units of the shapes. Give "
            f"crs={stated!r} if they share it."
        ]
    if not len(points) or (np.abs(points).max(0) > [TURN, TURN]).any() or np.abs(points).max(0).min() > 90:
        return []
    named = all(cells.fold(name).startswith(("lon", "lng", "lat")) for name in options.coordinates)
    latitudes = np.abs(points[:, 1])
    if named or (latitudes.max() < 85 and latitudes.min() > max(np.ptp(points[:, 1]) / 2, 5)):
        return ["The coordinates look like degrees, and are taken as planar. If they are, give crs='EPSG:4326'."]
    return []
