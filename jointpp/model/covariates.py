"""Which covariates a model uses, and in what way."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from jointpp.data.covariates import Covariate
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Columns, CovariateColumns, MapColumns
from jointpp.model.terms.derived import NumberAsCategory
from jointpp.model.terms.random import RandomIntercepts


def covariates_in(model: JointModel) -> dict[str, Covariate]:
    """Return every covariate that the model uses, by name: the subjects', the varying ones and the maps."""
    every = (*model.layout.regressors.covariates, *model.layout.varying, *(chart.covariate for chart in model.maps))
    return {covariate.name: covariate for covariate in every}


def categories(model: JointModel) -> dict[str, tuple[Any, ...]]:
    """Return the levels, with the reference first, of each column that is a category or that a formula makes one."""
    found: dict[str, Any] = {name: levels for name, levels in covariates_in(model).values() if levels is not None}
    unseen = [*model.layout.regressors.columns, *(columns for part in model.parts for columns in part.design.columns)]
    while unseen:
        unseen += (columns := unseen.pop()).ingredients
        found |= {columns.name: columns.levels} if isinstance(columns, NumberAsCategory) else {}
    return found


def covariates_with_effects(model: JointModel) -> list[str]:
    """Return the names of the covariates that have an estimated effect, and not only an offset or random intercepts."""
    effects = (
        effect for part in model.parts for effect in (*part.effects, *(smooth.effect for smooth in part.smooths))
    )
    named = {column for effect in effects if effect.role in ("covariate", "smooth") for column in effect.columns}
    return [name for name in covariates_in(model) if name in named]


def names_in(columns: Iterable[Columns]) -> set[str]:
    """Return the names of the covariates and maps that some columns rest on."""
    elementary = [variable for column in columns for variable in column.variables()]
    of_maps = {variable.map.name for variable in elementary if isinstance(variable, MapColumns)}
    return of_maps | {variable.covariate.name for variable in elementary if isinstance(variable, CovariateColumns)}


@torch.no_grad()
def level_shift(model: JointModel, part: Part) -> Tensor:
    """Return what one unit more in a part's predictor adds to a subject's coefficients, through any links too."""
    values, key = model.values(), (part.name, part.mean.name)
    raised = values | {key: values[key] + part.basis.one[: len(values[key])]}
    return (model.theta_of(raised) - model.theta_of(values))[0]


def new_group_roots(model: JointModel) -> dict[RandomIntercepts, Tensor]:
    """Return what one standard deviation of each random intercept adds to a subject's coefficients."""
    return {term: term.sd * level_shift(model, part) for part in model.parts for term in part.random_intercepts}
