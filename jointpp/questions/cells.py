"""Quadrature over a user's table of cells, which may state their areas and a scenario's own covariates."""

import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jointpp.data.cells import fold
from jointpp.data.covariates import Covariate
from jointpp.data.domain import Region
from jointpp.data.domain.region import near
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.maps import Map
from jointpp.errors import InputError, counted, warn
from jointpp.model.joint import JointModel
from jointpp.model.terms.columns import Sites
from jointpp.questions.areas import in_shape, maps_of, within
from jointpp.questions.places import as_table, check_sites, coded, points_in, stated_covariates
from jointpp.reading.columns.numbers import read_numbers
from jointpp.reading.grids import CellGrid, cells_among, lattice_cells
from jointpp.reading.table import Table

_SHAPES = (".geojson", ".json", ".shp", ".gpkg", ".fgb", ".zip")  # files that hold a region
_HALF_DIAGONAL = 0.5**0.5  # of a square cell, in sides


def cell_table(over: Any, area: Any, labels: Labels) -> Table | None:
    """Return the argument `over` as a table, unless it is a shape."""
    is_file = isinstance(over, str | os.PathLike)
    is_shape = Path(over).suffix.lower() in _SHAPES if is_file else isinstance(over, dict) and "type" in over
    is_shape |= hasattr(over, "__geo_interface__")
    table = None if is_shape and area is None else as_table(Path(over) if is_file else over, labels, "over")
    if table is None and area is not None:
        raise InputError("area gives the areas of the cells in a table. Give that table as over, or leave area out.")
    holds_shapes = table is not None and table.systems and not all(name in table for name in labels.point)
    return None if holds_shapes and area is None else table


def over_cells(model: JointModel, events: Events, table: Table, area: Any) -> tuple[Sites, np.ndarray]:
    """Return sites and weights. With an `area`, a cell counts at its centre. Otherwise its rectangle is integrated."""
    region, labels = model.basis.domain, events.labels
    assert isinstance(region, Region)
    if not len(table):
        raise InputError(f"{table.name} has no cells.")
    centres, stated = labels.times(points_in(table, labels), "over"), stated_covariates(table, model, labels)
    if not np.isfinite(centres).all():
        raise InputError(f"{table.name} has {table.rows(~np.isfinite(centres).all(1))} without a place. Correct that.")
    centres = region.unwrapped(centres)
    if area is not None:
        _check_near(region, centres, table)
        check_sites(sites := Sites(centres, coded(stated)), model.responses, "of over", "Give it a column in over.")
        return sites, _areas(table, area)

    known = {fold(name) for name in (*labels.point, *(covariate.name for covariate in stated))}
    if unused := [title for title in table.titles if fold(title) not in known and _may_be_area(title)]:
        warn(f"The column {unused[0]!r} of over is not used. If it has the cells' areas, give area={unused[0]!r}.")
    cells = _grid(centres, [*model.maps, *events.maps.values()])
    rows = Map(Covariate("row"), cells.edges, np.where(cells.row < 0, np.nan, cells.row), region.in_degrees)
    kept = [chart for chart in maps_of(model.responses) if chart.covariate not in stated]
    nodes, weights = in_shape(region, within(region, rows.cover()), tuple(kept) + _as_maps(stated, rows))
    row = rows.at(nodes).astype(int)
    return Sites(nodes, {name: values[row] for name, values in coded(stated).items()}), weights


def _as_maps(stated: dict[Covariate, Any], rows: Map) -> tuple[Map, ...]:
    """Return a table's covariates as maps, which the quadrature then follows."""
    row = np.nan_to_num(rows.values, nan=-1).astype(int)
    numbers = {one.name: column if one.levels is None else column.cat.codes for one, column in stated.items()}
    return tuple(
        Map(Covariate(name), rows.edges, np.append(values, np.nan)[row], rows.wraps) for name, values in numbers.items()
    )


def _may_be_area(title: str) -> bool:
    return any(word in fold(title) for word in ("area", "m2", "hectare", "weight")) or fold(title) == "ha"


def _grid(centres: np.ndarray, maps: Iterable[Map]) -> CellGrid:
    """Return the cells with these centres: on their own lattice, or if they are too scattered to show one, a map's."""
    of_maps = next(filter(None, (cells_among(centres, chart.edges) for chart in maps)), None)
    if (cells := lattice_cells(centres) or of_maps) is None:
        raise InputError(
            "The rows of over are not the centres of a regular grid or of the maps' cells, each once, so the size of "
            "the cells is unknown. Give area=, as a column of over or as one number for all."
        )
    sides, usual = (np.array([np.diff(axis).min() for axis in grid.edges]) for grid in (cells, of_maps or cells))
    if not np.allclose(sides, usual, rtol=0.01, atol=0):
        warn(
            f"The rows of over lie on a grid of {sides[0]:.4g} by {sides[1]:.4g}, so each counts as such a cell. "
            f"If they are some of the maps' cells, which are {usual[0]:.4g} by {usual[1]:.4g}, give area=."
        )
    return cells


def _areas(table: Table, area: Any) -> np.ndarray:
    if isinstance(area, numbers.Real) and not isinstance(area, bool) and 0 < float(area) < np.inf:
        return np.full(len(table), float(area))
    if not isinstance(area, str):
        raise InputError(f"area must name a column of over, or be one positive number for all cells; got {area!r}.")
    areas = read_numbers(table, area, "Correct them.")
    if not (areas >= 0).all():
        table.refuse(area, ~(areas >= 0), "with a missing or negative area", "Correct them.")
    if not areas.any():
        raise InputError(f"Every cell has an area of zero in the column {area!r}.")
    return areas


def _check_near(region: Region, centres: np.ndarray, table: Table) -> None:
    """Refuse cells outside the region. One that its boundary cuts may have its centre just outside."""
    distinct = np.unique(centres, axis=0)
    spacing = scipy.spatial.KDTree(distinct).query(distinct, 2)[0][:, 1].min() if len(distinct) > 1 else 0.0
    if (outside := ~region.contains(centres) & ~near(region.geometry, centres, _HALF_DIAGONAL * spacing)).any():
        raise InputError(
            f"over has {counted(int(outside.sum()), 'cell')} outside the fit's domain, {region}: "
            f"{table.rows(outside)}. Leave those out, or read the events with a domain that holds them."
        )
