"""The subjects that a population mean is averaged over, with some of their covariates set to chosen values."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.cells import as_text
from jointpp.data.covariates import Covariate, encode
from jointpp.data.events import Events
from jointpp.errors import InputError, check_choice
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import CovariateColumns, MapColumns, Sites
from jointpp.model.terms.design import by_covariate
from jointpp.strata import means, strata

_MOST_ROWS, _MOST_NUMBERS, _MOST_STATES = 1000, 100_000, 64  # that a cohort is kept in
_ANONYMOUS = 10  # subjects at least in each row of a cohort that may be shared
_MOST_GROUPS = 1000


class Cohort(NamedTuple):
    """The fitted subjects' coded covariates, without ids: distinct rows, or the means of strata, and their counts."""

    rows: np.ndarray
    counts: np.ndarray
    binary: list[str]  # the numeric covariates, varying ones and maps included, that are only ever 0 or 1
    spreads: dict[str, float]  # the standard deviation of each numeric covariate
    states: np.ndarray | None = None  # the same as `rows` and `counts`, for the varying covariates at the visits
    state_counts: np.ndarray | None = None

    @classmethod
    def of(cls, model: JointModel, events: Events) -> "Cohort":
        """Return the cohort of these subjects, with the covariates that the model uses."""
        coded = events.design(model.layout.regressors.covariates)
        columns = by_covariate(coded, model.layout.regressors.covariates) | {
            own.name: own.at(events.points) for own in model.maps
        }
        states = events.states(model.layout.varying)
        columns |= by_covariate(states, model.layout.varying)
        known = covariates_in(model)
        numeric = {name: own[~np.isnan(own)] for name, own in columns.items() if known[name].levels is None}
        binary = [name for name, own in numeric.items() if np.isin(own, (0, 1)).all()]
        spreads = {name: float(own.std()) if len(own) else 1.0 for name, own in numeric.items()}
        rows = _pooled(coded, min(_MOST_ROWS, _MOST_NUMBERS // max(coded.shape[1], 1)), 1)
        states = states[~np.isnan(states).any(1)]
        return cls(*rows, binary, spreads, *(_pooled(states, _MOST_STATES, 1) if states.size else ()))

    def anonymous(self) -> "Cohort":
        """Return rows that are each the mean of ten subjects or more, or of ten subjects' worth of visits."""
        rows, counts = _pooled(self.rows.repeat(self.counts, axis=0), len(self.rows), _ANONYMOUS)
        if self.states is None or self.state_counts is None:
            return self._replace(rows=rows, counts=counts)
        visits = _ANONYMOUS * max(self.state_counts.sum() // counts.sum(), 1)
        states, state_counts = _pooled(self.states.repeat(self.state_counts, axis=0), _MOST_STATES, visits)
        return self._replace(rows=rows, counts=counts, states=states, state_counts=state_counts)


def _pooled(coded: np.ndarray, most: int, smallest: int) -> tuple[np.ndarray, np.ndarray]:
    ones = np.ones(len(coded))
    stratum = strata(coded, ones, most, smallest)
    return means(coded, ones, stratum), np.bincount(stratum)


class Population(NamedTuple):
    """A cohort in which the covariates `given` have the same coded values for everyone, and for every point."""

    model: JointModel
    cohort: Cohort
    given: Mapping[str, np.ndarray]

    def regressors(self) -> tuple[Tensor, Tensor]:
        """Return the regressors of each row of the cohort, and the row's share of the subjects."""
        coding, coded = self.model.layout.regressors.covariates, self.cohort.rows.copy()
        for name, columns in by_covariate(coded, coding).items():
            columns[:] = self.given.get(name, columns)
        shares = self.model.basis.tensor(self.cohort.counts / self.cohort.counts.sum())
        return self.model.layout.regressors.of(coded), shares

    def condensed(self, parts: Sequence[Part], most: int) -> tuple[Tensor, Tensor]:
        """Return `regressors` in at most this many rows, by pooling subjects whose curves in these parts are alike."""
        regressors, shares = self.regressors()
        fixed = self.model.theta()[: regressors.shape[1]]
        curves = torch.cat([regressors @ fixed[:, self.model.columns(part)] / part.spread for part in parts], dim=1)
        axes, lengths, _ = torch.linalg.svd(curves - shares @ curves, full_matrices=False)
        weights = shares.cpu().numpy()
        stratum = strata((axes * lengths)[:, lengths > 1e-6 * curves.norm()].cpu().numpy(), weights, most, scaled=False)
        pooled = means(regressors.cpu().numpy(), weights, stratum), np.bincount(stratum, weights)
        return self.model.basis.tensor(pooled[0]), self.model.basis.tensor(pooled[1])

    def over_states(self, parts: Sequence[Part], most: int) -> list[tuple[float, "Population"]]:
        """Split the population by the varying covariates of these parts, into at most `most`, each with its share.

        In the plane an offset, such as effort, is left out, so that results are per unit of it.
        """
        model, states, counts = self.model, self.cohort.states, self.cohort.state_counts
        if states is None or counts is None:
            return [(1.0, self)]
        used = {_name(one) for part in parts for own in part.design.columns for one in own.variables()}
        used -= self.given.keys()
        if model.basis.domain.dimension == 2:
            used -= named_in(model, offsets=True)
        values = {name: own for name, own in by_covariate(states, model.layout.varying).items() if name in used}
        if not values:
            return [(1.0, self)]
        stratum = strata(np.hstack(list(values.values())), counts, most)
        pooled = {name: means(own, counts, stratum) for name, own in values.items()}
        return [
            (share, self._replace(given={**self.given, **{name: own[at] for name, own in pooled.items()}}))
            for at, share in enumerate((np.bincount(stratum, counts) / counts.sum()).tolist())
        ]

    def design(self, part: Part, points: np.ndarray) -> Tensor:
        """Return a part's design matrix for a typical past, with any varying covariate not `given` at its average."""
        values = averages(self.model) | dict(self.given)
        of_subject = {own.name for own in self.model.layout.regressors.covariates}
        sites = Sites(
            points,
            {
                name: np.broadcast_to(values[name], (len(points), values[name].shape[-1]))
                for name in values.keys() - of_subject
            },
        )
        columns = [
            own.at(sites) if self.given.keys() & map(_name, own.variables()) else own.typical(points, True)
            for own in part.design.columns
        ]
        return torch.cat(columns, dim=1).to(self.model.basis.roughness)


def covariates_in(model: JointModel) -> dict[str, Covariate]:
    """Return every covariate that the model uses, by name: the subjects', the varying ones and the maps."""
    every = (*model.layout.regressors.covariates, *model.layout.varying, *(own.covariate for own in model.maps))
    return {own.name: own for own in every}


def named_in(model: JointModel, offsets: bool) -> set[str | None]:
    """Return the names of the covariates in the model's offsets, or else of those that have an estimated effect."""
    return {_name(own) for part in model.parts for own in part.variables(offsets)}


def averages(model: JointModel) -> dict[str, np.ndarray]:
    """Return the average of each varying covariate's columns over the fitted visits."""
    elementary = (one for part in model.parts for own in part.design.columns for one in own.variables())
    return {own.covariate.name: np.array(own.average) for own in elementary if isinstance(own, CovariateColumns)}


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
        chosen[name] = _own_values(cohort, known[name]) if values is None else np.atleast_1d(values).tolist()
    if not 0 < np.prod([len(values) for values in chosen.values()], dtype=float) <= _MOST_GROUPS:
        raise InputError(f"by must give between 1 and {_MOST_GROUPS:,} groups.")
    coded = [_coded(known[name], values) for name, values in chosen.items()]
    populations = [Population(model, cohort, dict(zip(chosen, own, strict=True))) for own in product(*coded)]
    return populations, pd.MultiIndex.from_tuples(list(product(*chosen.values())), names=list(chosen))


def _own_values(cohort: Cohort, covariate: Covariate) -> list[Any]:
    if covariate.levels is not None:
        return list(covariate.levels)
    if covariate.name not in cohort.binary:
        name = covariate.name
        raise InputError(f"{name!r} is numeric, so say at which values to compare: by={{{name!r}: [..., ...]}}.")
    return [0, 1]


def _coded(covariate: Covariate, values: list[Any]) -> np.ndarray:
    if covariate.levels is None:
        numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
        if not np.isfinite(numbers).all():
            raise InputError(f"{covariate.name!r} is numeric, but by gives it the values {values}.")
        return numbers[:, None]
    for value in values:
        check_choice(f"Each value of {covariate.name!r} in by", as_text(value), covariate.levels)
    return encode(pd.DataFrame({covariate.name: values}), [covariate])


def _name(columns: Any) -> str | None:
    if isinstance(columns, MapColumns):
        return columns.map.name
    return columns.covariate.name if isinstance(columns, CovariateColumns) else None
