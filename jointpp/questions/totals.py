"""Each subject's integral of its expected response: an abundance index, or an area under the curve."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.domain import Region
from jointpp.data.events import Events
from jointpp.data.maps import check_mapped
from jointpp.data.spells import Spells
from jointpp.errors import InputError
from jointpp.inference.curves import by_variable
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.questions.areas import Rule, in_interval, in_shape, maps_of, stated_rule
from jointpp.questions.forecasts.beliefs import Belief, beliefs
from jointpp.questions.forecasts.counts import checked_interval

_PLOT_NODES = 1024  # in one subject's own window
_STEP = 1e-5  # of the difference that gives the slope of a family's mean, in spreads of the predictor

Designs = Callable[[Part, np.ndarray], tuple[Tensor, Tensor]]  # for some subjects, design matrices and weights


@torch.no_grad()
def total_table(uncertainty: Uncertainty, events: Events, over: Any, level: float) -> pd.DataFrame:
    """Return a row for each subject. The estimate averages over what its data leave unknown about its scores."""
    model = uncertainty.model
    if not model.responses:
        raise InputError("totals needs a response. For numbers of events, use expected_events.")
    rows, nodes = (_in_plane if isinstance(events.domain, Region) else _in_time)(model, events, over)
    found = model.free.new_empty(len(model.responses), 2, len(events))
    for belief in beliefs(uncertainty, events, nodes * max(part.design.width for part in model.responses)):
        for at, part in enumerate(model.responses):
            design, weights = rows(part, belief.subjects.cpu().numpy())
            found[at, :, belief.subjects] = _integrals(part, belief.of(model.columns(part)), design, weights)
    tables = {}
    for part, (values, errors) in zip(model.responses, found, strict=True):
        limits = (0.0 if part.family.mean_range()[0] >= 0 else -math.inf, math.inf)
        label = part.names.label if len(model.responses) > 1 else None
        tables[label] = uncertainty.estimates(values, errors[None], limits).table(level, events.subjects)
    return by_variable(tables)


def _integrals(part: Part, belief: Belief, design: Tensor, weights: Tensor) -> Tensor:
    """Return the totals and their standard errors, for a design (subjects or 1, nodes, width) with these weights."""
    centres, variances = belief.mean @ design.mT, (belief.of_scores @ design.mT[:, None]).square().sum(2)
    step = _STEP * part.spread
    expected, above = (
        part.family.mean_over_normal(centres + shift, variances) * weights[:, None] for shift in (0, step)
    )
    totals, gradients = expected.sum(-1), (above - expected) / step @ design
    estimates = (belief.weight * totals).sum(1)
    within = (gradients[:, :, None] @ belief.covariance() @ gradients[..., None])[..., 0, 0]
    return torch.stack([estimates, (belief.weight * (within + (totals - estimates[:, None]) ** 2)).sum(1).sqrt()])


def _in_time(model: JointModel, events: Events, over: Any) -> tuple[Designs, int]:
    interval = checked_interval(over, events, None, "over")
    windows = events.spans() if interval is None else np.tile(interval, (len(events), 1))
    spells = Spells.of(events, model.layout.varying)
    firsts = np.searchsorted(events.owner, np.arange(len(events) + 1))

    def rule(subject: int) -> Rule:
        visits = events.points[firsts[subject] : firsts[subject + 1]] if model.layout.varying else None
        return in_interval(model, windows[subject, 0], windows[subject, 1], visits)

    def rows(part: Part, subjects: np.ndarray) -> tuple[Tensor, Tensor]:
        times, weights = _stacked([rule(subject) for subject in subjects], windows[0, :1])
        check_mapped(part.design.maps, times[weights > 0], "of the totals", "Give over= a stretch that it covers.")
        sites = part.design.within(spells.at(subjects.repeat(times.shape[1]), times.ravel()), times.ravel())
        return part.design.at(sites).unflatten(0, times.shape), model.basis.tensor(weights)

    most_visits = np.diff(firsts).max() * bool(model.layout.varying)
    return rows, len(in_interval(model, *events.domain.bounds[0])[0]) + 2 * int(most_visits)


def _in_plane(model: JointModel, events: Events, over: Any) -> tuple[Designs, int]:
    region, maps, windows = events.domain, maps_of(model.responses), events.windows
    assert isinstance(region, Region)
    if over is not None or windows is None:
        nodes, weights = (
            in_shape(region, region.geometry, maps) if over is None else stated_rule(model, over, events.labels, maps)
        )
        shared = {
            part: (part.design.typical(nodes)[None], model.basis.tensor(weights)[None]) for part in model.responses
        }
        return lambda part, _: shared[part], len(nodes)

    def rows(part: Part, subjects: np.ndarray) -> tuple[Tensor, Tensor]:
        places, weights = _stacked(
            [in_shape(region, own, maps, _PLOT_NODES) for own in windows[subjects]], model.grid(10)[:1]
        )
        return part.design.typical(places.reshape(-1, 2)).unflatten(0, weights.shape), model.basis.tensor(weights)

    return rows, _PLOT_NODES


def _stacked(rules: list[Rule], filler: np.ndarray) -> Rule:
    """Return the rules as the rows of two tables, padded with a node that has no weight."""
    longest = max(1, *(len(weights) for _, weights in rules))
    nodes = [np.concatenate([own, filler.repeat(longest - len(own), axis=0)]) for own, _ in rules]
    return np.stack(nodes), np.stack([np.pad(weights, (0, longest - len(weights))) for _, weights in rules])
