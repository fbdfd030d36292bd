"""What each covariate does to each part's predictor in all: directly, through its interactions, and through links."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.cells import as_text
from jointpp.formula import TRANSFORMATIONS, Variable
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.covariates import categories, covariates_in, covariates_with_effects
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import varying_columns
from jointpp.model.terms.derived import FUNCTIONS
from jointpp.model.terms.design import by_covariate
from jointpp.model.terms.effects import Effect, Factor
from jointpp.questions.cohort import Cohort
from jointpp.questions.population import Population

_STEP = 1e-6  # of the differences that give a slope, relative to the covariate's size


class Change(NamedTuple):
    """A category's level in place of its reference, or one more unit of a number or of its transformation."""

    effect: Effect
    before: Population
    after: Population
    size: float  # of the change that was made, in those units


def changes(model: JointModel, cohort: Cohort, points: np.ndarray) -> Iterator[Change]:
    """Yield a change for each column of each covariate, to be averaged over these points."""
    reported = [effect for part in model.parts for effect in part.effects if effect.role == "covariate"]
    for name, covariate in covariates_in(model).items():
        if name not in covariates_with_effects(model):
            continue
        if (levels := categories(model).get(name)) is not None:
            variable = next(
                (factor.variable for effect in reported for factor in effect.factors if factor.variable.column == name),
                Variable(name),
            )
            reference, *others = np.eye(len(levels))[:, 1:] if covariate.levels else np.array(levels)[:, None]
            for level, coded in zip(levels[1:], others, strict=True):
                before, after = (Population(model, cohort, {name: values}) for values in (reference, coded))
                yield Change(Effect((Factor(variable, as_text(level)),)), before, after, 1)
            continue
        varying = varying_columns(columns for part in model.parts for columns in part.design.columns)
        typical = {one.covariate.name: one.typical(points, True).numpy() for one in varying}
        values = (typical | by_covariate(cohort.members.coded, model.layout.regressors.covariates)).get(name)
        values = next(chart for chart in model.maps if chart.name == name).coded(points) if values is None else values
        forms = [Effect((Factor(Variable(name, function)),)) for function in (None, *TRANSFORMATIONS)]
        effect = next((form for form in forms if form in reported), forms[0])
        if (function := effect.factors[0].variable.function) is None:
            step = _STEP * (np.nanmax(np.abs(values)) or 1)
            moved = values + step
        else:
            forward, inverse = FUNCTIONS[function]
            step, moved = _STEP, inverse(forward(torch.tensor(values)).numpy() + _STEP)
        before, after = (Population(model, cohort, {name: given}) for given in (values, moved))
        yield Change(effect, before, after, step)


@torch.no_grad()
def overall_effects(
    uncertainty: Uncertainty, cohort: Cohort, shares: pd.DataFrame, level: float = 0.95
) -> pd.DataFrame:
    """Return how far each covariate moves each part's predictor, on average over the subjects and each part's data.

    `shares` has the share of each part's data at each point of a grid. A covariate that cannot move a part has no row.
    """
    model, points = uncertainty.model, np.array(shares.index.tolist())
    fixed, made = slice(model.layout.regressors.width), list(changes(model, cohort, points))
    rows, directions = list[tuple[Part, Effect]](), [model.theta()[fixed].flatten()]  # the first only gives the shape
    for part, change in product(model.parts, made):
        weights = model.basis.tensor(shares[part.name].to_numpy())
        before, after = (_average(population, part, points, weights) for population in (change.before, change.after))
        direction = torch.zeros_like(uncertainty.of_theta[0, fixed])
        direction[:, model.columns(part)] = (after - before) / change.size
        rows.append((part, change.effect))
        directions.append(direction.flatten())
    matrix = torch.stack(directions)[1:].T
    values = (directions[0] @ matrix).masked_fill(
        torch.tensor([e in part.undetermined for part, e in rows]).bool(), np.nan
    )
    index = pd.MultiIndex.from_tuples(
        [(part.name, e.name(part.effects)) for part, e in rows], names=["side", "covariate"]
    )
    table = uncertainty.estimates(values, uncertainty.of_theta[:, fixed].flatten(1) @ matrix).table(level, index, True)
    return table.assign(effect=pd.Series([e for _, e in rows], index, object))[(table.se != 0) | (table.estimate != 0)]


def _average(population: Population, part: Part, points: np.ndarray, weights: Tensor) -> Tensor:
    """Return the matrix whose inner product with Θ's rows for the regressors is the average predictor."""
    members = population.treated(population.cohort.members)
    return torch.outer(members.shares[0] @ members.regressors, weights @ population.design(part, points))
