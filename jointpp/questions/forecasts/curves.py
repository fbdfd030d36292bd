"""Subjects' curves given their history, with pointwise bands."""

import operator
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.checks import check_inside
from jointpp.data.domain import Domain
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.maps import check_mapped
from jointpp.data.spells import Spells
from jointpp.errors import InputError, check_fraction, some, warn
from jointpp.inference.stencils import check_visits
from jointpp.inference.uncertainty import Uncertainty
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design
from jointpp.questions.forecasts.beliefs import Belief, beliefs
from jointpp.questions.forecasts.futures import futures, rates_with_memory
from jointpp.questions.forecasts.new_observation import Mixture, limits_and_mean
from jointpp.questions.places import (
    as_table,
    check_sites,
    coded,
    design_at,
    points_in,
    stated_covariates,
    warn_of_averages,
)

_NUMBERS_A_POINT = 200.0  # that even the simplest answer holds: a row of each design matrix, and its changes
_OF_INTENSITY = ["intensity", "intensity_lower", "intensity_upper"]
_OF_RESPONSE = [
    "response",
    "response_lower",
    "response_upper",
    "observation_lower",
    "observation_upper",
    "observation_mean",
]


def checked_points(points: Any, model: JointModel, labels: Labels) -> np.ndarray:
    """Return the argument `points` as an array of times or of places, at all of which the model is defined."""
    values = in_domain(points, model.basis.domain, labels)
    check_mapped(model.maps, values, "that you asked for", "Leave those out.")
    names = [covariate.name for covariate in (*model.layout.varying, *(chart.covariate for chart in model.maps))]
    if isinstance(points, pd.DataFrame) and (unused := [repr(name) for name in names if name in points]):
        warn(f"This answer takes only the points from the table, and not {some(unused)}. predict and totals use those.")
    return values


def checked_sites(points: Any, model: JointModel, labels: Labels) -> tuple[Sites, Any]:
    """Return the argument `points` as sites, and the points alone as they were given.

    A table's columns for varying covariates and maps give their values.
    """
    table = as_table(points, labels, "points")
    points = points if table is None else points_in(table, labels)
    values = in_domain(points, model.basis.domain, labels)
    sites = Sites(values, {} if table is None else coded(stated_covariates(table, model, labels)))
    check_sites(sites, model.parts, "that you asked for", "Leave those out.")
    return sites, points


def in_domain(points: Any, domain: Domain, labels: Labels) -> np.ndarray:
    """Return the argument `points` as an array of times or of places, all inside the domain."""
    count = operator.length_hint(points, 1)
    check_memory(f"An answer at {count:,} points", _NUMBERS_A_POINT * count, "Select fewer.")
    values = labels.times(points, "points")
    values = np.atleast_1d(values) if domain.dimension == 1 else np.atleast_2d(values)
    if values.shape[1:] != (() if domain.dimension == 1 else (2,)):
        expected = "a list of times" if domain.dimension == 1 else "a list of (x, y) pairs"
        raise InputError(f"points must be {expected}; got an array of shape {values.shape}.")
    check_inside(values, domain, labels, lambda bad: f"positions {some(np.flatnonzero(bad))} of points")
    return values


@torch.no_grad()
def predict(uncertainty: Uncertainty, events: Events, sites: Sites, level: float) -> pd.DataFrame:
    """Return a row for each subject, point and measured outcome."""
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    points = sites.points
    shape = len(events), len(points), max(len(model.measured), 1)
    request = f"Predicting {len(events):,} subjects at {len(points):,} points"
    check_memory(request, 25.0 * np.prod(shape), "Select fewer.")
    for part in model.measured:
        check_visits(part, points)
    if points.ndim == 2:
        warn_of_averages(model, model.measured, sites.covariates, "points")
    columns: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, np.nan))
    spells = Spells.of(events, model.layout.varying) if points.ndim == 1 and model.layout.varying else None
    typical = {part: design_at(part, sites) for part in model.parts if not part.ends_follow_up}
    for belief in beliefs(uncertainty, events, max(design.numel() for design in typical.values())):
        who = belief.subjects.cpu().numpy()
        for at, part in enumerate(model.measured):
            design = typical[part] if spells is None else _as_last_recorded(part.design, spells, who, sites)
            curve = _predictor(belief, model, part, design)
            values = [
                *_band(curve, part.family.mean, tail),
                *limits_and_mean(part.family, curve, tail, part.usual_columns),
            ]
            for name, row in zip(_OF_RESPONSE, values, strict=False):
                columns[name][who, :, at] = row.cpu().numpy()
        if model.intensity is not None:
            curve = _predictor(belief, model, model.intensity, typical[model.intensity])
            for name, row in zip(_OF_INTENSITY, _band(curve, torch.exp, tail), strict=True):
                columns[name][who] = row.cpu().numpy()[..., None]
    for group in futures(uncertainty, events, 1) if model.intensity and model.intensity.design.of_past else ():
        for at, subject in enumerate(group.subjects):
            for name, band in zip(_OF_INTENSITY, rates_with_memory(group, at, sites, tail).T, strict=True):
                columns[name][subject] = band[:, None]
    if all(part.family.noise_sd() is not None for part in model.measured):
        columns.pop("observation_mean", None)  # it would only repeat the response

    subject, point, variable = np.indices(shape).reshape(3, -1)
    keys: dict[str, Any] = {"subject": events.subjects[subject]}
    keys |= {"point": points[point]} if points.ndim == 1 else {"point_x": points[point, 0], "point_y": points[point, 1]}
    if model.outcomes or any(part.names.label for part in model.responses):
        keys["variable"] = np.array([part.column(events.labels) for part in model.measured])[variable]
    order = [*_OF_RESPONSE[:3], *_OF_INTENSITY, *_OF_RESPONSE[3:]]
    return pd.DataFrame(keys | {name: columns[name].ravel() for name in order if name in columns})


def _as_last_recorded(design: Design, spells: Spells, subjects: np.ndarray, asked: Sites) -> Tensor:
    """Return each subject's design matrix, (subjects, points, width). Covariates that are not stated carry forward."""
    times = np.tile(asked.points, len(subjects))
    sites = design.on_schedule(design.within(spells.at(subjects.repeat(len(asked.points)), times, after=True), times))
    return design.at(sites.with_stated(asked)).unflatten(0, (len(subjects), len(asked.points)))


def _predictor(belief: Belief, model: JointModel, part: Part, design: Tensor) -> Mixture:
    """Return what is known of one part's predictor at the points of a design matrix."""
    belief, rows = belief.of(model.columns(part)), design.unsqueeze(-3)
    variances = ((rows @ belief.covariance()) * rows).sum(-1) + part.variance_of_new_groups(design).unsqueeze(-2)
    return Mixture(belief.weight[..., None], belief.mean @ design.mT, variances)


def _band(predictor: Mixture, inverse_link: Callable[[Tensor], Tensor], tail: float) -> list[Tensor]:
    """Return the middle of a predictor and its two limits, each put through an increasing function."""
    values = (predictor.weight * predictor.mean).sum(1), predictor.quantile(tail), predictor.quantile(1 - tail)
    return list(map(inverse_link, values))
