"""The cohort with some of its covariates set to chosen values, as the argument `by` describes."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.data.cells import as_text
from jointpp.data.covariates import Covariate, encode
from jointpp.errors import InputError, check_choice
from jointpp.model.covariates import categories, covariates_in, covariates_with_effects, names_in, new_group_roots
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Sites, varying_columns
from jointpp.model.terms.design import by_covariate
from jointpp.questions.cohort import Cohort, Members
from jointpp.strata import means, strata

_MOST_GROUPS = 1000


class Population(NamedTuple):
    """A cohort in which the covariates `given` have the same coded values for everyone, and for every point.

    The subjects keep the posteriors that their own covariates gave them.
    """

    model: JointModel
    cohort: Cohort
    given: Mapping[str, np.ndarray]

    @property
    def is_given(self) -> Tensor:
        """Which of the regressors rest on a covariate that is given."""
        regressors = self.model.layout.regressors
        mask = torch.zeros(regressors.width, dtype=torch.bool)
        mask[
            regressors.positions(columns for columns in regressors.columns if names_in([columns]) & self.given.keys())
        ] = True
        return mask

    def treated(self, members: Members) -> Members:
        """Return some of the cohort's members with the given values in place of their own."""
        if not (is_given := self.is_given).any():
            return members
        regressors, coded = self.model.layout.regressors, members.coded.copy()
        for name, values in by_covariate(coded, regressors.covariates).items():
            values[:] = self.given.get(name, values)
        changed, sites = (
            members.regressors.clone(),
            Sites(np.empty(len(coded)), by_covariate(coded, regressors.covariates)),
        )
        for columns in (columns for columns in regressors.columns if names_in([columns]) & self.given.keys()):
            changed[:, regressors.positions([columns])] = columns.at(sites)
        within = members.within * pad(~is_given, (0, members.means.shape[-1]), value=True)
        return members._replace(regressors=changed, within=within)

    def new_groups(self) -> Tensor:
        """Return a root of what the random intercepts of groups that are not given add to the coefficients."""
        roots = new_group_roots(self.model)
        kept = [root for term, root in roots.items() if not set(term.effect.columns) <= self.given.keys()]
        return torch.stack([self.model.basis.tensor(np.zeros(self.model.layout.shape[1])), *kept])[1:]

    def over_states(self, parts: Sequence[Part], most: int) -> tuple[list["Population"], np.ndarray]:
        """Split the population by these parts' varying covariates, and say where each of the cohort's states went.

        One that is a function of time is not split. In the plane neither is an offset, so results are per unit of it.
        """
        model, counts = self.model, self.cohort.state_counts
        groups = [term.columns for part in model.parts for term in part.random_intercepts]
        columns = [columns for part in parts for columns in part.design.columns if columns not in groups]
        used = {variable.covariate.name for variable in varying_columns(columns) if not variable.schedule}
        used -= self.given.keys()
        if model.basis.domain.dimension == 2:
            used &= set(covariates_with_effects(model))
        if not used or not self.cohort.states.size:
            return [self], np.zeros(len(counts), dtype=int)
        values = {
            name: coded
            for name, coded in by_covariate(self.cohort.states, model.layout.varying).items()
            if name in used
        }
        stratum = strata(np.hstack(list(values.values())), counts, most)
        pooled = {name: means(coded, counts, stratum) for name, coded in values.items()}
        states = [{name: coded[at] for name, coded in pooled.items()} for at in range(stratum.max() + 1)]
        return [self._replace(given={**self.given, **state}) for state in states], stratum

    def design(self, part: Part, points: np.ndarray) -> Tensor:
        """Return a part's design matrix for a typical past. A varying covariate that is not `given` is typical too."""
        values = {one.covariate.name: one.typical(points, True).numpy() for one in varying_columns(part.design.columns)}
        of_point = names_in(part.design.columns) & self.given.keys()
        values |= {
            name: np.broadcast_to(self.given[name], (len(points), self.given[name].shape[-1])) for name in of_point
        }
        matrices = [
            columns.at(Sites(points, values)) if names_in([columns]) & of_point else columns.typical(points, True)
            for columns in part.design.columns
        ]
        return torch.cat(matrices, dim=1).to(self.model.basis.roughness)


def groups(model: JointModel, cohort: Cohort, by: Any) -> tuple[list[Population], pd.MultiIndex | None]:
    """Return a population for each group that the argument `by` describes, and the groups' values."""
    if by is None:
        return [Population(model, cohort, {})], None
    known = covariates_in(model)
    if not known:
        raise InputError("by needs a fit with covariates. Read the events with covariates=, and fit again.")
    if not isinstance(by, str | Mapping | list | tuple) or not len(by):
        raise InputError(f"by must name a covariate, or be a dict such as {{'age': [50, 70]}}; got {by!r}.")
    asked = by if isinstance(by, Mapping) else dict.fromkeys([by] if isinstance(by, str) else by)
    chosen = {}
    for name, values in asked.items():
        check_choice("by", name, known)
        chosen[name] = groups_of_covariate(model, cohort, name) if values is None else np.atleast_1d(values).tolist()
    if not 0 < np.prod([len(values) for values in chosen.values()], dtype=float) <= _MOST_GROUPS:
        raise InputError(f"by must give between 1 and {_MOST_GROUPS:,} groups.")
    coded = [_coded(known[name], values) for name, values in chosen.items()]
    populations = [Population(model, cohort, dict(zip(chosen, values, strict=True))) for values in product(*coded)]
    return populations, pd.MultiIndex.from_tuples(list(product(*chosen.values())), names=list(chosen))


def groups_of_covariate(model: JointModel, cohort: Cohort, name: str) -> list[Any]:
    """Return the levels of a category, the numbers of some centres, or the two values of a 0/1 covariate."""
    if name not in (levels := named_levels(model)) and name not in cohort.binary:
        raise InputError(f"{name!r} is numeric, so say at which values to compare: by={{{name!r}: [..., ...]}}.")
    return [int(level) if level in (0, 1) else level for level in levels.get(name, (0, 1))]


def named_levels(model: JointModel) -> dict[str, tuple[Any, ...]]:
    """Return the levels of each category, and of each number that only names the groups of a random intercept."""
    levels, terms = categories(model), (term for part in model.parts for term in part.random_intercepts)
    numbers = covariates_in(model).keys() - levels.keys() - set(covariates_with_effects(model))
    numbered = (term for term in terms if term.grouping in numbers)
    return levels | {term.grouping: tuple(pd.to_numeric(list(term.levels)).tolist()) for term in numbered}


def values_of_covariate(model: JointModel, cohort: Cohort, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a numeric covariate's values among the subjects, their visits or a map's places, and their weights."""
    if name in (of_subjects := by_covariate(cohort.members.coded, model.layout.regressors.covariates)):
        return of_subjects[name][:, 0], cohort.members.shares[0].cpu().numpy()
    if cohort.states.size and name in (of_visits := by_covariate(cohort.states, model.layout.varying)):
        return of_visits[name][:, 0], cohort.state_counts
    grid, columns = model.grid(200), [columns for part in model.parts for columns in part.design.columns]
    typical = {one.covariate.name: one.typical(grid, True).numpy() for one in varying_columns(columns)}
    values = (typical | {chart.name: chart.coded(grid) for chart in model.maps})[name][:, 0]
    return values, np.ones(len(values))


def _coded(covariate: Covariate, values: list[Any]) -> np.ndarray:
    if covariate.levels is None:
        numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
        if not np.isfinite(numbers).all():
            raise InputError(f"{covariate.name!r} is numeric, but by gives it the values {values}.")
        return numbers[:, None]
    for value in values:
        check_choice(f"Each value of {covariate.name!r} in by", as_text(value), covariate.levels)
    return encode(pd.DataFrame({covariate.name: values}), [covariate])
