"""The rows of a user's table as sites: their points, and the varying covariates and maps that the table states."""

import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.coordinates import in_order
from jointpp.data.covariates import Covariate, encode
from jointpp.data.labels import Labels
from jointpp.data.maps import check_mapped
from jointpp.errors import InputError, some, warn
from jointpp.model.covariates import covariates_with_effects, names_in
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Columns, Product, Sites, Source, as_tensor, products, varying_columns
from jointpp.reading.columns.categories import read_covariate
from jointpp.reading.columns.numbers import read_numbers
from jointpp.reading.columns.times import read_times
from jointpp.reading.formats.files import open_table
from jointpp.reading.options import Spelling
from jointpp.reading.table import Table


def as_table(source: Any, labels: Labels, name: str) -> Table | None:
    """Return the argument with this name as a table, if it is a frame, a dict of columns or a file."""
    if isinstance(source, Mapping):
        columns = {title: np.atleast_1d(column) for title, column in source.items()}
        if len({column.shape for column in columns.values()}) != 1 or next(iter(columns.values())).ndim > 1:
            raise InputError(f"{name} must have columns of one length; got {some(map(repr, source)) or 'none'}.")
        source = pd.DataFrame(columns)
    is_table = isinstance(source, pd.DataFrame | os.PathLike) or (isinstance(source, str) and os.path.isfile(source))
    is_table |= hasattr(source, "__arrow_c_stream__") and hasattr(source, "columns")
    return open_table(source, labels.point, Spelling(), name) if is_table else None


def points_in(table: Table, labels: Labels) -> Any:
    """Return a table's points, in a form that `Labels.times` takes."""
    if not table.from_file:
        return in_order(table.frame, labels.point, table.name)
    if len(labels.point) == 1:
        return read_times(table, labels.point[0]).values
    return np.column_stack([read_numbers(table, name, "Correct them.") for name in labels.point])


def stated_covariates(table: Table, model: JointModel, labels: Labels) -> dict[Covariate, pd.Series]:
    """Return the table's columns that have the name of a varying covariate or a map of the model."""
    stated = {}
    for covariate in (*model.layout.varying, *(chart.covariate for chart in model.maps)):
        if covariate.name in table:
            column = read_covariate(table, covariate.name, covariate.levels is not None, labels.time_unit)
            if column.isna().any():
                table.refuse(covariate.name, column.isna(), "without a value", "Fill them in, or leave those rows out.")
            if covariate.levels is None and column.dtype == "category":
                raise InputError(f"{covariate.name!r} is a number in the fit, but holds labels in {table.name}.")
            stated[covariate] = column
    return stated


def coded(stated: Mapping[Covariate, pd.Series]) -> dict[str, np.ndarray]:
    """Return these covariates' columns of a design matrix, by name."""
    return {one.name: encode(column.to_frame(one.name), [one], "rows") for one, column in stated.items()}


def check_sites(sites: Sites, parts: Iterable[Part], whose: str, advice: str) -> None:
    """Refuse sites at which a map of these parts has no value, unless the sites state their own."""
    maps = [chart for part in parts for chart in part.design.maps if chart.name not in sites.covariates]
    check_mapped(maps, sites.points, whose, advice)


def design_at(part: Part, sites: Sites) -> Tensor:
    """Return a part's design matrix for the covariates that these sites state, and for typical values of the rest."""

    def at(columns: Columns) -> Tensor:
        if isinstance(columns, Product) and columns.source != Source.HISTORY:
            return (products([at(factor) for factor in columns.factors]) - as_tensor(columns.centre)).nan_to_num_()
        unknown = [one for one in columns.variables() if one.source > Source.POINT]
        is_stated = all(names_in([one]) & sites.covariates.keys() for one in unknown)
        return columns.at(sites) if is_stated else columns.typical(sites.points, True)

    return torch.cat([at(columns) for columns in part.design.columns], dim=1).to(part.basis.roughness)


def warn_of_averages(model: JointModel, parts: Iterable[Part], stated: Collection[str], argument: str) -> None:
    """Name the varying covariates that are put at their average. Effort and groups have rules of their own."""
    used = {one.covariate.name for part in parts for one in varying_columns(part.design.columns)}
    if names := [repr(name) for name in covariates_with_effects(model) if name in used and name not in stated]:
        warn(
            f"Every place is given the data's average of {some(names)}. For each place's own, give {argument} as a "
            "table with such a column."
        )
