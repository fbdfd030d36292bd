"""The plain facts of a fit, which are saved as JSON."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.estimation.estimate import Estimate
from jointpp.estimation.request import Settings
from jointpp.inference.boundary import least_errors
from jointpp.inference.effect_curves import groups_of
from jointpp.inference.quantities import on_boundary
from jointpp.inference.uncertainty import measured_subjects
from jointpp.model.support import nearest_shares

PLACES = 201


@dataclass(frozen=True)
class Record:
    converged: bool
    objective: float
    log_likelihood: float
    smoothing: dict[str, float]  # by the penalty's name
    smoothing_chosen_by: str  # "auto", "cv" or "user"
    starts: int
    starts_at_best: int
    seed: int
    quadrature_error: float
    signals: list[float]  # for each score, from `symptoms.signals`
    hidden: list[bool]  # for each part, from `symptoms.hides`
    drifts: list[float]  # for each part, from `symptoms.drifts`
    counts: dict[str, int]
    watched: list[float] | None  # from the first window's start to the last one's end
    has_ends: bool  # whether the windows' ends, or in the plane their shapes, were stated
    late_entry: bool  # whether some window starts after the first
    labels: Labels
    notes: list[str]
    advice: list[str] = field(default_factory=list)  # warnings that the data called for
    groups: dict[str, list[float]] = field(default_factory=dict)  # the values at which to show numeric covariates
    places: list[Any] = field(default_factory=list)  # an even grid
    shares: dict[str, list[float]] = field(default_factory=dict)  # of each part's data, at each of those
    least_errors: list[list[float]] | None = None  # of the correlations, for a fit on the boundary
    measured: dict[str, int] = field(default_factory=dict)  # subjects with a value of each response

    @classmethod
    def of(
        cls, result: Estimate, events: Events, settings: Settings, chosen_by: str, notes: list[str], advice: list[str]
    ) -> "Record":
        log_prob, windows = result.posterior.log_prob, events.windows if events.domain.dimension == 1 else None
        places, parts = events.domain.grid(PLACES), result.objective.model.parts
        return cls(
            converged=bool(result.converged),
            objective=float(log_prob.mean() - result.objective.penalty()),
            log_likelihood=float(log_prob.sum()),
            smoothing={name: float(xi) for name, xi in result.objective.smoothing.items()},
            smoothing_chosen_by=chosen_by,
            starts=int(settings.starts),
            starts_at_best=int(result.starts_at_best),
            seed=int(settings.seed),
            quadrature_error=result.quadrature_error,
            signals=result.signals,
            hidden=result.hidden,
            drifts=result.drifts,
            counts=events.counts,
            watched=None if windows is None else [float(windows.min()), float(windows.max())],
            has_ends=events.windows is not None and not events.open_ends[1],
            late_entry=windows is not None and bool(np.ptp(windows[:, 0])),
            labels=events.labels,
            notes=[*events.notes, *notes],
            advice=advice,
            groups=groups_of(events.covariates),
            places=places.tolist(),
            shares={
                own.name: nearest_shares(own.observations(events)[1], places, events.domain).tolist() for own in parts
            },
            least_errors=least_errors(result.objective).tolist() if on_boundary(result.objective.model) else None,
            measured=measured_subjects(events),
        )
