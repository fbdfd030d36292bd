"""The mean or a contrast, if the response at unplanned visits lay some assumed shift above that at planned ones.

With no planned visits, such a shift only renames the parameters: the same fit holds with its predictor lowered by that
much. Otherwise the model is fitted again, with the shift as an offset.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch

from jointpp.errors import InputError
from jointpp.fitting.estimation.estimate import estimate_near
from jointpp.fitting.specification.flares import AssumedShift
from jointpp.inference.curves import by_variable
from jointpp.model.covariates import covariates_in
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.smoothing import Smoothing
from jointpp.model.terms.effects import Effect, factors_of
from jointpp.progress import progress
from jointpp.questions.averages import Average, Averager
from jointpp.questions.means import Question, contrast_table, mean_table, parts_named
from jointpp.questions.population import Population, groups
from jointpp.questions.solution import Method, Solution
from jointpp.questions.solving import solution_of

_MOST_SHIFTS = 100


def sensitivity_table(
    solution: Solution, shifts: Any, question: Question, since: np.ndarray | None, method: Method
) -> pd.DataFrame:
    """Return the mean under each shift, or the contrast under each pair. Several responses are shifted in turn."""
    model, record, values = solution.model, solution.record, _checked_shifts(shifts)
    named = parts_named(model, record.labels, question.of)
    if model.intensity is None or not all(parts[0] in model.responses for parts in named.values()):
        raise InputError(f"sensitivity is for a response that was measured at unplanned {record.labels.nouns}.")
    if question.by is None and since is not None:
        raise InputError("since compares the changes of two groups. Give by too, or leave it out.")
    names = ["shift"] if question.by is None else [f"shift[{value}]" for value in two_groups(solution, question.by)[1]]
    tables = {}
    for label, (part,) in named.items():
        cases = list(product(values, repeat=len(names)))
        rows = [
            answer_under(solution, case, question._replace(of=part.name), since, method)
            for case in progress(cases, "shift")
        ]
        table = pd.concat(rows, keys=cases, names=names)
        tables[label] = table.droplevel(len(names)) if question.by is not None or question.points is None else table
    return by_variable(tables)


def answer_under(
    solution: Solution, shifts: Sequence[float], question: Question, since: np.ndarray | None, method: Method
) -> pd.DataFrame:
    """Return the mean of the part that the question names under one shift, or its contrast under one for each group."""
    assumed, labels = AssumedShift(question.of, shifts[0]), solution.record.labels
    if question.by is not None and shifts[1] != shifts[0]:
        (name, first), (_, second) = (next(iter(given.items())) for given in two_groups(solution, question.by)[0])
        weights = (shifts[1] - shifts[0]) * (second - first) / np.sum((second - first) ** 2)
        assumed = AssumedShift(question.of, float(shifts[0] - weights @ first), name, tuple(weights.tolist()))
    if needs_refit(solution, question.of, assumed.covariate):
        averager = _refitted(solution, assumed, method)
    else:
        averager = _Lowered(solution.averager(method), assumed)
    return (
        mean_table(averager, labels, question)
        if question.by is None
        else contrast_table(averager, labels, question, since)
    )


def two_groups(solution: Solution, by: Any) -> tuple[list[Mapping[str, np.ndarray]], pd.Index]:
    """Return the coded value of the covariate in each of the two groups that `by` describes, and their names."""
    populations, index = groups(solution.model, solution.known_cohort(), by)
    assert index is not None
    of_subjects = [covariate.name for covariate in solution.model.layout.regressors.covariates]
    if index.nlevels > 1 or index.names[0] not in of_subjects or len(index) != 2 or not index.is_unique:
        raise InputError(
            "by must give two groups of one of the subjects' covariates, such as by='arm' or "
            f"by={{'arm': ['placebo', 'high']}}; got {by!r}."
        )
    return [population.given for population in populations], index.get_level_values(0)


def needs_refit(solution: Solution, response: str, covariate: str | None) -> bool:
    """Return whether a shift that differs by this covariate, if any, is more than a change of the parameters.

    It is, if some visits were planned, or if the response or a part that is linked to it lacks the covariate's effect.
    """
    model = solution.model
    needed = [] if covariate is None else [Effect((factor,)) for factor in factors_of(covariates_in(model)[covariate])]
    parts = [part for part in model.parts if response in (part.name, *(link.source for link in part.links))]
    return solution.record.counts["scheduled_visits"] > 0 or not all(set(needed) <= set(part.effects) for part in parts)


class _Lowered(Averager):
    """Averages of one response with its predictor lowered by each group's shift. The posteriors stay as they are."""

    def __init__(self, plain: Averager, assumed: AssumedShift) -> None:
        super().__init__(plain.uncertainty, plain.cohort, plain.at_limits)
        self.assumed = assumed

    @torch.no_grad()
    def over(self, population: Population, parts: Sequence[Part], points: np.ndarray, **options: Any) -> Average:
        name, shift, covariate, weights = self.assumed
        shift += 0 if covariate is None else float(population.given[covariate] @ weights)

        def lowered(fitted: JointModel) -> JointModel:
            model = fitted.copy()
            mean = model.part(name).mean.coefficients
            mean -= shift * model.basis.one[: len(mean)]
            return model

        uncertainty = copy.copy(self.uncertainty)
        uncertainty.model, uncertainty.of_theta = lowered(self.model), self.uncertainty.of_theta
        averager = Averager(uncertainty, self.cohort, list(map(lowered, self.at_limits)))
        return averager.over(population, [averager.model.part(name)], points, **options)


def _refitted(solution: Solution, assumed: AssumedShift, method: Method) -> Averager:
    if not isinstance(method, str):
        raise InputError(
            "Each shift needs a fit of its own here, of which a bootstrap knows nothing. Leave method out."
        )
    if (assumed, method) not in solution.refitted:
        events, settings = solution.fitted_events(), replace(solution.settings(), assumed=assumed)
        if settings.smoothing_chosen_by == "cv":
            settings = replace(settings, smoothing=Smoothing.of(solution.model, solution.record.smoothing))
        if not (result := estimate_near(solution.objective, events, settings)).converged:
            raise InputError(f"The fit with a shift of {assumed.constant:g} did not converge. Try smaller shifts.")
        solution.refitted[assumed, method] = solution_of(result, events, settings, [], []).averager(method)
    return solution.refitted[assumed, method]


def _checked_shifts(shifts: Any) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(shifts, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not 0 < len(values) <= _MOST_SHIFTS or not np.isfinite(values).all():
        raise InputError(f"shifts must be from 1 to {_MOST_SHIFTS} numbers, such as [0, 0.1, 0.2]; got {shifts!r}.")
    return list(dict.fromkeys(values.tolist()))
