"""What each covariate does to each part's predictor in all: directly, through its interactions, and through links."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.covariates import Covariate
from jointpp.formula import TRANSFORMATIONS
from jointpp.inference.estimates import Estimates
from jointpp.inference.quantities import effect_names
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.derived import FUNCTIONS
from jointpp.model.terms.design import by_covariate
from jointpp.questions.population import Cohort, Population, averages, covariates_in

_STEP = 1e-6  # of the differences that give a slope, relative to the covariate's size


class Change(NamedTuple):
    """A category's level in place of its reference, or one more unit of a number or of its transformation."""

    name: str  # as in `Fit.effects`
    covariate: Covariate
    before: Population
    after: Population
    size: float  # of the change that was made, in those units


def changes(model: JointModel, cohort: Cohort, points: np.ndarray) -> Iterator[Change]:
    """Yield a change for each column of each covariate, to be averaged over these points."""
    reported = {name for part in model.parts for name in effect_names(part)}
    for name, covariate in covariates_in(model).items():
        if covariate.levels is not None:
            reference, *others = np.eye(len(covariate.levels))[:, 1:]
            for column, coded in zip(covariate.columns, others, strict=True):
                before, after = (Population(model, cohort, {name: own}) for own in (reference, coded))
                yield Change(column, covariate, before, after, 1)
            continue
        values = by_covariate(cohort.rows, model.layout.regressors.covariates).get(name, averages(model).get(name))
        values = next(own for own in model.maps if own.name == name).coded(points) if values is None else values
        function = next((own for own in TRANSFORMATIONS if f"{own}({name})" in reported and name not in reported), None)
        if function is None:
            step = _STEP * (np.nanmax(np.abs(values)) or 1)
            moved = values + step
        else:
            forward, inverse = FUNCTIONS[function]
            step, moved = _STEP, inverse(forward(torch.tensor(values)).numpy() + _STEP)
        before, after = (Population(model, cohort, {name: own}) for own in (values, moved))
        yield Change(name if function is None else f"{function}({name})", covariate, before, after, step)


@torch.no_grad()
def overall_effects(uncertainty: Uncertainty, cohort: Cohort, shares: pd.DataFrame, parts: list[Part]) -> pd.DataFrame:
    """Return how far each covariate moves these parts' predictors, on average over the subjects and each part's data.

    `shares` has the share of each part's data at each point of a grid. A covariate that cannot move a part has no row.
    """
    model, points = uncertainty.model, np.array(shares.index.tolist())
    fixed, rows, directions = slice(model.layout.regressors.width), [], list[Tensor]()
    for change in changes(model, cohort, points):
        for part in parts:
            weights = model.basis.tensor(shares[part.name].to_numpy())
            before, after = (_average(own, part, points, weights) for own in (change.before, change.after))
            direction = torch.zeros_like(uncertainty.of_theta[0, fixed])
            direction[:, model.columns(part)] = (after - before) / change.size
            rows.append((part.name, change.name))
            directions.append(direction.flatten())
    matrix = torch.stack([model.theta()[fixed].flatten(), *directions])[1:].T
    found = Estimates(model.theta()[fixed].flatten() @ matrix, uncertainty.of_theta[:, fixed].flatten(1) @ matrix)
    table = found.table(uncertainty, 0.95, pd.MultiIndex.from_tuples(rows, names=["side", "covariate"]), tested=True)
    table.loc[[key for key in table.index if _undetermined(model.part(key[0]), key[1])]] = np.nan
    order = {part.name: at for at, part in enumerate(parts)}
    table = table.iloc[np.argsort([order[side] for side, _ in rows], kind="stable").astype(int)]
    return table[(table.se != 0) | (table.estimate != 0)]


def _average(population: Population, part: Part, points: np.ndarray, weights: Tensor) -> Tensor:
    """Return the matrix whose inner product with Θ's rows for the regressors is the average predictor."""
    regressors, shares = population.regressors()
    return torch.outer(shares @ regressors, weights @ population.design(part, points))


def _undetermined(part: Part, name: str) -> bool:
    pairs = (
        pair
        for term in part.each_term()
        if term.effect_names
        for pair in zip(term.effect_names, term.estimable(), strict=True)
    )
    return any(own == name and not known for own, known in pairs)
