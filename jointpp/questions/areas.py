"""Quadrature for totals and for averages: over the domain, a window, a shape or a stratum of the maps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jointpp.data.cells import as_text
from jointpp.data.domain import Region, stated_domain
from jointpp.data.domain.cubature import polygon_parts
from jointpp.data.domain.projection import converted
from jointpp.data.domain.region import ROUNDING, valid_polygons
from jointpp.data.domain.sources import Shape
from jointpp.data.domain.windows import placed
from jointpp.data.maps import Map, check_mapped, mapped
from jointpp.errors import InputError, check_choice, warn
from jointpp.inference.outcomes import cell_edges, gauss_nodes
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.quadrature.map_rule import map_rule

Rule = tuple[np.ndarray, np.ndarray]  # nodes and weights
_NODES = 8192  # in the plane
_SLIVER = 0.01  # the share of an area that may be off the maps or outside the domain, and is then left out


def maps_of(parts: Sequence[Part]) -> tuple[Map, ...]:
    """Return the maps that these parts depend on."""
    return tuple(dict.fromkeys(chart for part in parts for chart in part.design.maps))


def whole_domain(model: JointModel, parts: Sequence[Part], count: int = _NODES) -> Rule:
    """Return a rule for these parts' curves over the domain, which in the plane has about `count` nodes."""
    domain = model.basis.domain
    if isinstance(domain, Region):
        return in_shape(domain, domain.geometry, maps_of(parts), count)
    nodes, weights = in_interval(model, *domain.bounds[0])
    check_mapped(maps_of(parts), nodes, "of the domain", "Give the points instead.")
    return nodes, weights


def in_interval(model: JointModel, start: float, end: float, cuts: np.ndarray | None = None) -> Rule:
    """Return a rule between two times, whose cells also end at any `cuts`."""
    edges = cell_edges(model, np.append(cuts if cuts is not None else [], [start, end]).clip(start, end))
    edges = np.unique(edges.clip(start, end))
    return gauss_nodes(edges).ravel(), np.diff(edges).repeat(2) / 2


def in_shape(region: Region, shape: shapely.Geometry, maps: tuple[Map, ...], count: int = _NODES) -> Rule:
    """Return a rule for a shape that lies in the region. A sliver of it that the maps lack is left out."""
    nodes, weights = map_rule(region, shape, maps, count)
    known = mapped(maps, nodes)
    if (lacking := 1 - weights[known].sum() / weights.sum()) > _SLIVER:
        check_mapped(
            maps, nodes, f"in {lacking:.0%} of that area", "Give over= the part that it covers, or its table of cells."
        )
    if not known.all():
        warn(f"The maps have no value in {lacking:.2%} of the area, which is left out.")
    return nodes[known], weights[known]


def stated_shape(region: Region, over: Any) -> shapely.Geometry:
    """Return the shape that the argument `over` stands for, in the region's coordinates."""
    found = stated_domain(over, region.in_degrees)
    if not isinstance(found, Shape | Region):
        raise InputError(f"over must be an area, since the points are in the plane; got {over!r}.")
    shape = converted(found.geometry, found.crs, region.crs) if found.crs and region.crs else found.geometry
    return within(region, placed(region, np.array([shapely.union_all(valid_polygons(shape, "area in over"))]))[0])


def stratum_shape(region: Region, maps: Mapping[str, Map], over: Mapping[str, Any]) -> shapely.Geometry:
    """Return the part of the region in which each named map lies in a range, or has one of some categories."""
    shape = region.geometry
    for name, wanted in over.items():
        chart, listed = maps[name], np.atleast_1d(np.array(wanted, object))
        if (levels := chart.covariate.levels) is not None:
            for level in listed:
                check_choice(f"Each category of {name!r} in over", as_text(level), levels)
            is_wanted = np.isin(chart.values, [levels.index(as_text(level)) for level in listed])
        else:
            limits = pd.to_numeric(listed.ravel(), errors="coerce")
            if len(limits) != 2 or not limits[0] < limits[1]:
                raise InputError(f"{name!r} is numeric, so give over a range of it, as (low, high); got {wanted!r}.")
            is_wanted = (limits[0] <= chart.values) & (chart.values < limits[1])
        cover = replace(chart, values=np.where(is_wanted, 1, np.nan)).cover()
        shape = shapely.union_all(polygon_parts(np.array([shape.intersection(cover)]))[0])
    if not shape.area:
        raise InputError(f"No part of the domain has {dict(over)!r} on the maps.")
    return shape


def within(region: Region, shape: shapely.Geometry) -> shapely.Geometry:
    """Return the part of a shape that lies in the region, which must be all but a sliver of it."""
    inside = shapely.union_all(polygon_parts(np.array([shape.intersection(region.geometry)]))[0])
    if (outside := 1 - inside.area / shape.area) > _SLIVER:
        raise InputError(
            f"{outside:.0%} of over lies outside the fit's domain, {region}. Cut it to the domain, or read the events "
            "with a domain that holds it."
        )
    if outside > ROUNDING:
        warn(f"{outside:.2%} of over lies outside the fit's domain, and is left out.")
    return inside
