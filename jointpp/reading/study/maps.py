"""Read the option `maps`: a table of cells, a calendar, or rasters by name."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
import shapely

from jointpp.data.cells import as_text, fold
from jointpp.data.covariates import Covariate
from jointpp.data.domain import Domain, Region
from jointpp.data.maps import Map, mapped
from jointpp.errors import InputError, counted
from jointpp.reading.columns.categories import read_covariate
from jointpp.reading.columns.codes import without_missing_codes
from jointpp.reading.columns.numbers import read_numbers
from jointpp.reading.columns.times import read_times
from jointpp.reading.formats.files import open_table
from jointpp.reading.formats.rasters import is_raster, read_raster
from jointpp.reading.grids import CellGrid, calendar_cells, lattice_cells, middles, nearest_cells
from jointpp.reading.options import Options, listed
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.places import with_coordinates
from jointpp.reading.table import Table

_MOST_LEVELS = 200  # of a raster that is read as categories


class MapSources:
    """The table or the rasters that `maps` names. They are opened first, since the events may have the same columns."""

    def __init__(self, options: Options) -> None:
        self.options, self.table, self.rasters = options, None, dict[str, Path]()
        given = options.maps
        if isinstance(given, str | os.PathLike) and is_raster(path := Path(given).expanduser()):
            given = {path.stem: path}
        if isinstance(given, Mapping):
            if not all(isinstance(path, str | os.PathLike) for path in given.values()):
                raise InputError("maps must be one table or file of cells, or a dict of GeoTIFF files by name.")
            self.rasters = {str(name): Path(path).expanduser() for name, path in given.items()}
        elif given is not None:
            table = open_table(given, options.coordinates, replace(options.spelling, sheet=None), "the maps")
            self.table, self.options = with_coordinates(table, options)
        self.names = self._names(options)

    def cover(self, points: np.ndarray, notes: list[str]) -> shapely.Geometry | None:
        """Return the cells of a table in the plane, with a cell's room around any of these points that lies outside."""
        if self.table is None or not self.options.spatial:
            return None
        first, *_ = maps = self._of_table(self._planar_cells())
        complete = replace(first, values=np.sum([chart.values for chart in maps], axis=0))
        outside, half = points[~mapped(maps, points)], np.array([np.diff(axis).max() for axis in first.edges]) / 2
        further = f", with room around {counted(len(outside), 'event')} beyond them" if len(outside) else ""
        notes.append(f"No domain was given, so the cells of the maps are used{further}.")
        return shapely.union_all([complete.cover(), *shapely.box(*(outside - half).T, *(outside + half).T)])

    def read(self, clock: Clock, domain: Domain, notes: list[str]) -> dict[str, Map]:
        """Return the maps, on the events' clock or in their coordinates."""
        if self.table is not None:
            maps = self._of_table(self._planar_cells() if self.options.spatial else self._calendar(clock, domain))
            notes.extend(self.table.notes)
        elif isinstance(domain, Region):
            maps = [self._of_raster(name, domain, notes) for name in self.rasters]
        elif self.rasters:
            raise InputError("A raster needs points in the plane. In time, give maps a table with the point's column.")
        else:
            return {}
        if isinstance(domain, Region):
            maps = [replace(chart, wraps=domain.in_degrees) for chart in maps]
            if self.options.domain is not None or self.options.window is not None or self.rasters:
                maps = [_to_the_boundary(chart, domain, notes) for chart in maps]
        return {chart.name: _with_levels_in(chart, domain, clock.points) for chart in maps}

    def measured(self, table: Table, maps: Mapping[str, Map]) -> dict[str, pd.api.extensions.ExtensionArray]:
        """Return the columns of the events that have the name of a map."""
        return {
            name: read_covariate(table, name, chart.covariate.levels is not None, self.options.time_unit).array
            for name, chart in maps.items()
            if name in table
        }

    def _names(self, options: Options) -> tuple[str, ...]:
        names = list(self.rasters)
        if self.table is not None:
            of_point = {self.table.position(name) for name in (*options.coordinates, *self.options.coordinates)}
            titles = (title for at, title in enumerate(self.table.titles) if at not in of_point)
            if not (names := [title for title in titles if title and not title.startswith("Unnamed: ")]):
                raise InputError(f"{self.table.name} has no column but the point's, so it holds no map.")
        taken = {fold(name): "a response" for name in options.response_columns}
        taken |= {fold(name): "in covariates" for name in listed(options.covariates)}
        taken |= {fold(name): "a column of the point" for name in options.coordinates}
        taken[fold(options.subject)] = "the column of subjects, who all share the maps"
        if both := [name for name in names if fold(name) in taken]:
            raise InputError(f"maps has {both[0]!r}, which is also {taken[fold(both[0])]}. Leave it out of the maps.")
        return tuple(names)

    def _distinct(self, centres: np.ndarray) -> np.ndarray:
        assert self.table is not None
        name = self.options.coordinates[0]
        if not len(centres):
            raise InputError(f"{self.table.name} has no rows.")
        if (blank := ~np.isfinite(centres).reshape(len(centres), -1).all(1)).any():
            self.table.refuse(name, blank, "without a point", "Give each row of the maps its point.")
        if (twice := pd.DataFrame(centres).duplicated(keep=False)).any():
            self.table.refuse(name, twice, "whose point has another row too", "The maps need one row for each cell.")
        return centres

    def _planar_cells(self) -> CellGrid:
        assert self.table is not None
        columns = [read_numbers(self.table, name, "Correct them.") for name in self.options.coordinates]
        centres = self._distinct(np.column_stack(columns))
        if (cells := lattice_cells(centres)) is not None:
            return cells
        self.table.notes.append(f"The rows of {self.table.name} form no lattice, so each place has its nearest row.")
        return nearest_cells(centres)

    def _calendar(self, clock: Clock, domain: Domain) -> CellGrid:
        assert self.table is not None
        if clock.origins is not None:
            raise InputError(
                f"A calendar needs a clock that all subjects share, and here time runs from each one's own "
                f"{self.options.origin!r}. Record its values at the visits, and name them in varying=."
            )
        times = clock.reading(read_times(self.table, self.options.coordinates[0]))
        return calendar_cells(self._distinct(times), *domain.bounds[0])

    def _of_table(self, cells: CellGrid) -> list[Map]:
        assert self.table is not None
        maps = []
        for name in self.names:
            column = read_covariate(self.table, name, name in listed(self.options.categorical), self.options.time_unit)
            levels = tuple(column.cat.categories) if column.dtype == "category" else None
            if levels is None:
                values = without_missing_codes(column.to_numpy(float), f"The map of {name!r}", self.table.notes)
            else:
                values = column.cat.codes.replace(-1, np.nan).to_numpy(float)
            maps.append(Map(Covariate(name, levels), cells.edges, np.append(values, np.nan)[cells.row]))
        return maps

    def _of_raster(self, name: str, region: Region, notes: list[str]) -> Map:
        is_numeric = name not in listed(self.options.categorical)
        edges, values = read_raster(self.rasters[name], region, is_numeric, notes)
        if is_numeric:
            return Map(Covariate(name), edges, values)
        if len(codes := np.unique(values[~np.isnan(values)])) > _MOST_LEVELS:
            raise InputError(f"The map of {name!r} has {len(codes):,} values, too many for categories. Group them.")
        return Map(Covariate(name, tuple(map(as_text, codes))), edges, np.searchsorted(codes, values) + 0 * values)


def _to_the_boundary(chart: Map, region: Region, notes: list[str]) -> Map:
    """Fill the slivers that are left when a map has only the cells whose centres are in the region."""
    edges = tuple(np.concatenate([[2 * axis[0] - axis[1]], axis, [2 * axis[-1] - axis[-2]]]) for axis in chart.edges)
    values = np.pad(chart.values, 1, constant_values=np.nan)
    empty = np.isnan(values)
    x, y = np.nonzero(empty & scipy.ndimage.binary_dilation(~empty, np.ones((3, 3), dtype=bool)))
    low, high = (np.column_stack([edges[0][x + end], edges[1][y + end]]) for end in (0, 1))
    centres = region.unwrapped((low + high) / 2)
    boxes = shapely.box(*(centres - 0.499 * (high - low)).T, *(centres + 0.499 * (high - low)).T)
    shapely.prepare(region.geometry)
    if not (cut := shapely.intersects(region.geometry, boxes) & ~region.contains(centres)).any():
        return chart
    nearest = scipy.ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
    values[x[cut], y[cut]] = values[tuple(nearest[:, x[cut], y[cut]])]
    notes.append(
        f"The domain's boundary cuts a sliver off {counted(int(cut.sum()), 'cell')} that the map of {chart.name!r} "
        "lacks. Each sliver has the value of the cell beside it."
    )
    return replace(chart, edges=edges, values=values)


def _with_levels_in(chart: Map, domain: Domain, points: np.ndarray) -> Map:
    """Return a map of categories without the levels that occur only outside the domain."""
    if chart.covariate.levels is None:
        return chart
    places = np.concatenate([middles(chart.edges).reshape(-1, *points.shape[1:]), points, domain.grid(1000)])
    found = chart.at(places[domain.contains(places)])
    if not len(used := np.unique(found[~np.isnan(found)]).astype(int)):
        return chart
    values = np.where(np.isin(chart.values, used), np.searchsorted(used, chart.values), np.nan)
    levels = tuple(chart.covariate.levels[at] for at in used)
    return replace(chart, covariate=Covariate(chart.name, levels), values=values)
