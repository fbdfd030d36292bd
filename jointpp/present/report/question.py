"""The question that a report answers: which groups, on which outcome, and when."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.errors import InputError
from jointpp.inference.stencils import check_visits, planned_times
from jointpp.model.covariates import covariates_with_effects
from jointpp.model.parts.part import Part
from jointpp.options import check_flag
from jointpp.present.text.bias import well_observed
from jointpp.present.text.comparisons import Values
from jointpp.present.text.covariates import in_order, moved_by, outcomes
from jointpp.questions.forecasts.curves import checked_points
from jointpp.questions.means import parts_named, transform_to_undo, why_no_mean
from jointpp.questions.population import groups
from jointpp.questions.record import round_time
from jointpp.questions.results import Results


class Asked(NamedTuple):
    """The arguments of `Fit.report`, checked and with their defaults filled in."""

    parts: Sequence[Part]  # one, or all the causes together
    by: dict[str, list[Any]]  # the values of each covariate to compare, which may be none
    points: np.ndarray | None  # or None for the average over a region
    since: np.ndarray | None = None
    survivors: bool = False
    original: bool = False
    ratio: bool | None = None

    @classmethod
    def of_fit(cls, fit: Results, by: Any, points: Any, of: Any, since: Any, **flags: Any) -> "Asked":
        """Return the user's question, or refuse it. What it leaves open is the first covariate at the last time."""
        model, labels = fit.model, fit.labels
        flags = {name: value if value is None else check_flag(name, value) for name, value in flags.items()}
        parts = None if of is None else next(iter(parts_named(model, labels, of).values()))
        compared = _default_groups(fit, parts) if by is None else _named_groups(fit, by)
        if parts is None:
            has_effects = bool(compared) and fit.converged
            parts = [*(moved_by(fit, next(iter(compared))) if has_effects else ()), *outcomes(model)][:1]
        needs_means = points is not None or since is not None or any(flags.values()) or not isinstance(by, str | None)
        if needs_means:
            fit.solution.known_cohort()  # which says how to supply the events, if the file is too old to do without
        undone = transform_to_undo(parts[0], labels, flags["original"])
        if needs_means and (refusal := why_no_mean(model, parts[0], undone)):
            raise InputError(refusal)
        times = _default_time(fit, parts[0]) if points is None else checked_points(points, model, labels)
        if times is not None and not len(times):
            raise InputError("points must hold at least one time or place. Leave it out for the default.")
        baseline = None if since is None else checked_points(since, model, labels)
        asked = cls(parts, compared, times, baseline, **flags)
        for values in (times, baseline):
            if values is not None:
                check_visits(parts[0], values)
        if len(asked.groups) < 2 and (since is not None or asked.ratio):
            raise InputError("since and ratio compare groups, so they need two or more in by, such as by='arm'.")
        if asked.survivors and not model.terminals:
            raise InputError("survivors=True needs a fit to events that were read with terminal=.")
        return asked

    @property
    def part(self) -> Part:
        """The part, or the first of the causes."""
        return self.parts[0]

    @property
    def of(self) -> str:
        """The argument `of` that names the parts."""
        return self.part.name if len(self.parts) == 1 else "terminal"

    @property
    def groups(self) -> list[tuple[Any, ...]]:
        """The covariates' values in each group, with the reference first. Without covariates there is one group."""
        return list(pd.MultiIndex.from_product(self.by.values())) if self.by else [()]

    def label(self, at: int, named: bool = True) -> str:
        """Return words for a group, such as "arm = drug", or if it need not be `named` just "drug"."""
        values = [f"{value:.10g}" if isinstance(value, float) else as_text(value) for value in self.groups[at]]
        if not named and len(self.by) == 1 and all(isinstance(one, str) and len(one) > 1 for (one,) in self.groups):
            return values[0]
        return ", ".join(f"{name} = {value}" for name, value in zip(self.by, values, strict=True))

    def adjusted_for(self, fit: Results) -> list[str]:
        """Return the other covariates that can move the outcome, and in which the compared groups are alike."""
        names = [name for name in in_order(fit) if set(self.parts) & set(moved_by(fit, name))]
        names += [term.grouping for part in self.parts for term in part.random_intercepts]
        return [name for name in dict.fromkeys(names) if name not in self.by]

    def about(self, fit: Results, part: Part) -> "Asked":
        """Return the same comparison on another outcome, at the same time if that outcome has a mean then."""
        times, planned = self.points, planned_times(part)
        if times is not None and planned is not None and not np.isin(times, planned).all():
            times = _default_time(fit, part)
        moves = fit.converged and any(part in moved_by(fit, name) for name in self.by)
        return Asked([part], self.by if moves else {}, times, original=self.original)


def _default_groups(fit: Results, parts: Sequence[Part] | None) -> dict[str, list[Any]]:
    """Return the values of the first covariate that can move these parts. Maps only describe the ground."""
    model = fit.model
    if fit.solution.cohort is None:
        return {}
    eligible = [*model.layout.regressors.covariates, *(model.layout.varying if len(fit.labels.point) == 1 else ())]
    names = [name for name in in_order(fit) if name in (one.name for one in eligible)]
    if parts is not None and fit.converged:
        names = [name for name in names if set(parts) & set(moved_by(fit, name))]
    return {name: Values.of(fit, name).values for name in names[:1]}


def _named_groups(fit: Results, by: Any) -> dict[str, list[Any]]:
    """Return the values that `by` asks for. A number that comes without any takes those of the findings."""
    if isinstance(by, str | list | tuple) and all(isinstance(name, str) for name in by):
        by = dict.fromkeys([by] if isinstance(by, str) else by)
    if isinstance(by, Mapping):
        known = covariates_with_effects(fit.model)
        by = {name: Values.of(fit, name).values if at is None and name in known else at for name, at in by.items()}
    index = groups(fit.model, fit.solution.known_cohort(), by)[1]
    if index is None or not index.is_unique:
        raise InputError(f"by must give each value once; got {by!r}.")
    return {str(name): index.unique(at).tolist() for at, name in enumerate(index.names)}


def _default_time(fit: Results, part: Part) -> np.ndarray | None:
    """Return the last time at which a part is well observed, or None in the plane."""
    if len(fit.labels.point) == 2:
        return None
    if (last := fit.solution.record.last_times.get(part.name)) is None:  # as in the oldest saved fits
        last = round_time(well_observed(fit, part.name).max(), np.array([np.nan]), fit.model.basis.domain.bounds[0])
    planned = planned_times(part)
    return np.array([last if planned is None else planned[np.abs(planned - last).argmin()]])
