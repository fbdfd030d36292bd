"""Each subject's integral of its expected response: an abundance index, or an area under the curve."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.domain import Region
from jointpp.data.events import Events
from jointpp.data.maps import check_mapped
from jointpp.data.spells import Spells
from jointpp.errors import InputError, warn
from jointpp.inference.curves import by_variable
from jointpp.inference.outcomes import expected_value
from jointpp.inference.uncertainty import Uncertainty
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Sites
from jointpp.questions.areas import Rule, in_interval, in_shape, maps_of, stated_shape, stratum_shape
from jointpp.questions.cells import cell_table, over_cells
from jointpp.questions.forecasts.beliefs import Belief, beliefs
from jointpp.questions.means import transform_to_undo
from jointpp.questions.places import design_at, warn_of_averages

_PLOT_NODES = 1024  # in one subject's own window
_STEP = 1e-5  # of the difference that gives the slope of a family's mean, in spreads of the predictor

Designs = Callable[[Part, np.ndarray], tuple[Tensor, Tensor]]  # for some subjects, design matrices and weights


@torch.no_grad()
def total_table(
    uncertainty: Uncertainty,
    at_limits: Sequence[JointModel],
    events: Events,
    over: Any,
    area: Any,
    level: float,
    original: bool,
) -> pd.DataFrame:
    """Return a row for each subject. The estimate averages over what its data leave unknown about its scores.

    `at_limits` has the model with each effect that has no finite estimate at its limit.
    """
    model, labels = uncertainty.model, events.labels
    if not model.responses:
        raise InputError("totals needs a response. For numbers of events, use expected_events.")
    undone = [transform_to_undo(part, labels, original) for part in model.responses]
    if not original and any(labels.transforms):
        warn(f"This is a total of {labels.response_axis}, which is seldom wanted. Give original=True to undo that.")
    designs, nodes = (_in_plane if isinstance(events.domain, Region) else _in_time)(model, events, over, area)

    def integrals(uncertainty: Uncertainty) -> Tensor:
        fitted, found = uncertainty.model, model.free.new_empty(len(undone), 2 + len(uncertainty.root), len(events))
        for belief in beliefs(uncertainty, events, nodes * max(part.design.width for part in model.responses)):
            for at, (part, transform) in enumerate(zip(fitted.responses, undone, strict=True)):
                rule = designs(model.responses[at], belief.subjects.cpu().numpy())
                found[at, :, belief.subjects] = _integrals(
                    uncertainty, part, belief.of(fitted.columns(part)), *rule, transform
                )
        return found

    others = [
        integrals(Uncertainty(other, uncertainty.root, uncertainty.freedom))[:, 0].cpu().numpy() for other in at_limits
    ]
    tables = {}
    for at, (part, found) in enumerate(zip(model.responses, integrals(uncertainty), strict=True)):
        is_positive = undone[at] == "log" or part.family.mean_range()[0] >= 0
        errors = found[1:].norm(dim=0)
        estimates = uncertainty.estimates(found[0], found[2:], (0.0 if is_positive else -math.inf, math.inf), errors)
        estimates = estimates.reaching(np.array(others)[:, at]) if others else estimates
        tables[part.names.label if len(model.responses) > 1 else None] = estimates.table(level, events.subjects)
    return by_variable(tables)


def _integrals(
    uncertainty: Uncertainty, part: Part, belief: Belief, design: Tensor, weights: Tensor, transform: str | None
) -> Tensor:
    """Return the totals, their errors by the scores, and their changes, for a design (subjects or 1, nodes, width)."""
    centres, variances = belief.mean @ design.mT, (belief.of_scores @ design.mT[:, None]).square().sum(2)
    step, variances = _STEP * part.spread, variances + part.variance_of_new_groups(design)[:, None]
    expected, above = (
        expected_value(part, centres + shift, variances, transform) * weights[:, None] for shift in (0, step)
    )
    totals, slopes = expected.sum(-1), (above - expected) / step
    estimates, gradients = (belief.weight * totals).sum(1), slopes @ design
    within = (belief.of_scores @ gradients[..., None]).square().sum((-2, -1))
    of_scores = (belief.weight * (within + (totals - estimates[:, None]) ** 2)).sum(1).sqrt()
    changes = (belief.of_parameters @ (belief.weight[:, None] @ gradients).mT)[..., 0].T
    if transform is not None:  # half the noise's variance acts as a shift of the predictor
        with uncertainty.model.recording_others():
            of_noise = uncertainty.through_others(cast(Tensor, part.family.noise_sd()) ** 2 / 2)
        changes = changes + torch.outer(of_noise, (belief.weight * slopes.sum(-1)).sum(1))
    return torch.cat([estimates[None], of_scores[None], changes])


def _in_time(model: JointModel, events: Events, over: Any, area: Any) -> tuple[Designs, int]:
    if area is not None:
        raise InputError("area is for cells in the plane, and these points are in time. Leave it out.")
    interval = None if over is None else events.labels.times(over, "over")
    if interval is not None and interval.shape != (2,):
        raise InputError(f"over must be (start, end); got {over!r}.")
    if interval is not None and not (events.domain.contains(interval).all() and interval[0] <= interval[1]):
        raise InputError(f"over must run forwards within the domain, {events.domain}; got {over!r}.")
    windows = events.spans() if interval is None else np.tile(interval, (len(events), 1))
    spells = Spells.of(events, model.layout.varying)
    firsts = np.searchsorted(spells.owner, np.arange(len(events) + 1))

    def rule(subject: int) -> Rule:
        visits = spells.start[firsts[subject] + 1 : firsts[subject + 1]] if model.layout.varying else None
        return in_interval(model, windows[subject, 0], windows[subject, 1], visits)

    def rows(part: Part, subjects: np.ndarray) -> tuple[Tensor, Tensor]:
        times, weights = _stacked([rule(subject) for subject in subjects], windows[0, :1])
        check_mapped(part.design.maps, times[weights > 0], "of the totals", "Give over= a stretch that it covers.")
        sites = part.design.within(spells.at(subjects.repeat(times.shape[1]), times.ravel()), times.ravel())
        return part.design.at(part.design.on_schedule(sites)).unflatten(0, times.shape), model.basis.tensor(weights)

    most_visits = np.diff(firsts).max() * bool(model.layout.varying)
    return rows, len(in_interval(model, *events.domain.bounds[0])[0]) + 2 * int(most_visits)


def _in_plane(model: JointModel, events: Events, over: Any, area: Any) -> tuple[Designs, int]:
    region, maps, windows = events.domain, maps_of(model.responses), events.windows
    assert isinstance(region, Region)
    known = {**events.maps, **{chart.name: chart for chart in model.maps}}
    if isinstance(over, Mapping) and over and over.keys() <= known.keys() and area is None:
        nodes, weights = in_shape(region, stratum_shape(region, known, over), maps)
        return _shared(model, Sites(nodes), weights)
    if (table := cell_table(over, area, events.labels)) is not None:
        return _shared(model, *over_cells(model, events, table, area))
    if over is not None or windows is None:
        nodes, weights = in_shape(region, region.geometry if over is None else stated_shape(region, over), maps)
        return _shared(model, Sites(nodes), weights)
    warn_of_averages(model, model.responses, (), "over")

    def rows(part: Part, subjects: np.ndarray) -> tuple[Tensor, Tensor]:
        places, weights = _stacked(
            [in_shape(region, window, maps, _PLOT_NODES) for window in windows[subjects]], model.grid(10)[:1]
        )
        return part.design.typical(places.reshape(-1, 2)).unflatten(0, weights.shape), model.basis.tensor(weights)

    return rows, _PLOT_NODES


def _shared(model: JointModel, sites: Sites, weights: np.ndarray) -> tuple[Designs, int]:
    """Return the designs of a rule that is the same for all subjects."""
    warn_of_averages(model, model.responses, sites.covariates, "over")
    size = sum(part.design.width for part in model.responses) * len(weights)
    check_memory(f"A total over {len(weights):,} cells", 3.0 * size, "Merge them into fewer.")
    shared = {part: (design_at(part, sites)[None], model.basis.tensor(weights)[None]) for part in model.responses}
    return lambda part, _: shared[part], len(weights)


def _stacked(rules: list[Rule], filler: np.ndarray) -> Rule:
    """Return the rules as the rows of two tables, padded with a node that has no weight."""
    longest = max(1, *(len(weights) for _, weights in rules))
    nodes = [np.concatenate([places, filler.repeat(longest - len(places), axis=0)]) for places, _ in rules]
    return np.stack(nodes), np.stack([np.pad(weights, (0, longest - len(weights))) for _, weights in rules])
