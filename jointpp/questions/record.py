"""The plain facts of a fit."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.data.labels import Labels, rounded
from jointpp.errors import counted
from jointpp.fitting.estimation.estimate import Estimate
from jointpp.fitting.estimation.symptoms import group_information, saturated_times
from jointpp.fitting.specification.settings import Settings
from jointpp.inference.boundary import least_errors
from jointpp.inference.curves import point_index
from jointpp.inference.group_means import groups_of
from jointpp.inference.quantities import on_boundary
from jointpp.inference.selection_bias import survivor_bias
from jointpp.inference.uncertainty import measured_subjects
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.model.parts.support import nearest_shares
from jointpp.model.terms.parameters import Key
from jointpp.questions.digest import digest

PLACES = 201


class Step(NamedTuple):
    """One change that mending made, with the main estimates before and after it."""

    change: str
    check: str  # that called for it
    aic_fall: float
    still_failing: str
    before: dict[str, float]
    after: dict[str, float]

    def row(self) -> dict[str, Any]:
        """Return the step as a row of `Fit.steps`."""
        row: dict[str, Any] = dict(zip(self._fields[:4], self, strict=False))
        for name, value in self.after.items():
            row |= {f"{name}, before": self.before.get(name, np.nan), name: value}
        return row


def last_time(part: Part, events: Events) -> float:
    """Return the last time at which a quarter of the subjects still have data on a part."""
    data = part.observed(events)
    ends = events.spans()[:, 1] if isinstance(part, Process) else pd.Series(data.points).groupby(data.owner).max()
    return round_time(float(np.quantile(ends, 0.75, method="inverted_cdf")), np.asarray(ends), events.domain.bounds[0])


def round_time(time: float, times: np.ndarray, bounds: np.ndarray) -> float:
    """Return a time as it is if it recurs among these, as a planned one does, and otherwise a round one near it."""
    step = 10 ** math.floor(math.log10(np.ptp(bounds) / 5))
    is_planned = np.mean(times == time) > 0.05 and time == rounded(time, np.ptp(bounds) / 100)
    return (
        time if is_planned else float(np.clip(rounded(math.floor(time / step + 0.25) * step, np.ptp(bounds)), *bounds))
    )


@dataclass(frozen=True)
class Record:
    """What is known of a fit besides its model, and would otherwise need the events."""

    converged: bool
    objective: float
    log_likelihood: float
    smoothing: dict[str, float]  # by the penalty's name
    smoothing_chosen_by: str  # "auto", "cv" or "user"
    starts: int
    starts_at_best: int
    request: dict[str, Any]  # from `Settings.plain`
    quadrature_error: float
    signal_to_noise: list[float]  # of each score's variance
    hidden: list[bool]  # for each part, whether a component lies away from its data
    drifts: list[float]  # for each part, how far its scores' average is pushed from zero
    counts: dict[str, int]
    watched: list[float] | None  # from the first window's start to the last one's end
    has_ends: bool  # whether the windows' ends, or in the plane their shapes, were stated
    late_entry: bool  # whether some window starts after the first
    labels: Labels
    notes: list[str]
    advice: list[str]  # warnings that the data called for
    groups: dict[str, list[float]]  # for each covariate as it was read, the values at which to show it if it is numeric
    places: list[Any]  # an even grid
    shares: dict[str, list[float]]  # of each part's data, at each of those
    least_errors: list[list[float]] | None  # of the correlations, for a fit on the boundary
    measured: dict[str, int]  # subjects with a value of each response
    fit_notes: list[str]  # the notes that are of the fit, and not of reading the data
    digest: str | None  # of the events
    weak_prior: bool  # whether the criterion had the prior that keeps correlations off the boundary
    survivor_bias: float  # how far late entry may have shifted a response, in sds between subjects
    size: float  # the effective number of subjects, which is less than their number if they are weighted
    group_information: dict[str, float]  # for each term of random intercepts, of its median group
    saturated: dict[str, list[float]]  # the times of the responses whose components can take any values at them
    last_times: dict[str, float]  # for each part, the last time that is well observed
    steps: list[Step]  # the changes that mending made
    held: tuple[Key, ...] = ()  # the parameters that were frozen
    beyond_fit: str = ""  # what the model has that no arguments of `fit` could give it

    @classmethod
    def of(cls, result: Estimate, events: Events, settings: Settings, notes: list[str], advice: list[str]) -> "Record":
        """Gather the facts of an estimate."""
        log_prob = result.objective.weights * result.posterior.log_prob
        windows = events.windows if events.domain.dimension == 1 else None
        model, places = result.objective.model, result.objective.model.grid(PLACES)
        observed = {part.name: part.observed(events) for part in model.parts}
        weights = result.objective.sampling.weights
        return cls(
            converged=bool(result.converged),
            objective=float(log_prob.mean() - result.objective.penalty()),
            log_likelihood=float(log_prob.sum()) * result.objective.size / len(events),
            smoothing={name: float(xi) for name, xi in result.objective.smoothing.items()},
            smoothing_chosen_by=settings.smoothing_chosen_by,
            starts=int(result.starts),
            starts_at_best=int(result.starts_at_best),
            request=settings.plain(),
            quadrature_error=result.quadrature_error,
            signal_to_noise=result.signal_to_noise,
            hidden=result.hidden,
            drifts=result.drifts,
            counts=events.counts
            | ({} if events.clusters is None else {"clusters": result.objective.sampling.unit_count}),
            watched=None if windows is None else [float(windows.min()), float(windows.max())],
            has_ends=events.windows is not None and not events.open_ends[1],
            late_entry=windows is not None and bool(np.ptp(windows[:, 0])),
            labels=events.labels,
            notes=[*events.notes, *notes],
            advice=advice,
            groups=groups_of(events.covariates),
            places=places.tolist(),
            shares={
                name: nearest_shares(data.points, weights[data.owner], places, events.domain).tolist()
                for name, data in observed.items()
            },
            least_errors=least_errors(result.objective).tolist() if on_boundary(model) else None,
            measured=measured_subjects(events),
            fit_notes=notes,
            weak_prior=result.objective.weak_prior,
            survivor_bias=survivor_bias(model, events),
            digest=digest(model, events),
            size=result.objective.size,
            group_information=group_information(result.objective),
            saturated={part.name: times for part in model.responses if (times := saturated_times(part, events))},
            last_times={part.name: last_time(part, events) for part in model.parts if events.domain.dimension == 1},
            steps=[],
            held=tuple(sorted(model.held)),
        )

    def anonymous(self, advice: list[str]) -> "Record":
        """Return the record with this further advice, and without the notes on reading, which may quote ids."""
        left_out = len(self.notes) - len(self.fit_notes)
        notes = [f"This file leaves out {counted(left_out, 'note')} on reading the data."] if left_out else []
        notes += self.fit_notes
        return replace(self, notes=notes, fit_notes=notes, advice=self.advice + advice)

    @property
    def data_share(self) -> pd.DataFrame:
        """The share of each part's data that is nearest to each point of an even grid."""
        return pd.DataFrame(self.shares, point_index(np.array(self.places)))
