"""How far above the typical curve the subjects' curves were seen to reach, which later bounds the forecasts."""

import math

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.fitting.estimation.objective import Likelihood, Objective
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.model.terms.columns import Sites, Source

PLACES = 201  # of the even grid on which the curves are compared


def reaches(part: Part, typical: Tensor, departures: Tensor, windows: np.ndarray | None) -> Tensor:
    """Return each subject's departure from its typical curve at each place, and last its average over its window.

    Both arguments are coefficients, (subjects, width). The average is the log of a ratio of the two curves' integrals.
    It also stands for the departure at the places outside a window in time.
    """
    design, places = part.design, part.basis.domain.grid(PLACES)
    of_point = (columns for columns in design.columns[1:] if columns.source == Source.POINT)
    varying = [design.columns[0], *(one for one in of_point if departures[:, design.positions([one])].any())]
    curves = departures[:, design.positions(varying)] @ design.at(Sites(places), varying).T
    is_seen, positions = torch.ones_like(curves, dtype=torch.bool), np.arange(len(places))
    if windows is not None:
        first, last = np.interp(windows, places, positions).round().T[..., None]
        is_seen = torch.as_tensor((first <= positions) & (positions <= last), device=curves.device)
    log_weights = typical @ design.typical(places).T if isinstance(part, Process) else 0 * curves
    log_weights = log_weights.nan_to_num(-1e300).where(is_seen, -math.inf).log_softmax(1)  # NaN is off a map
    average = (log_weights + curves).logsumexp(1, keepdim=True)
    return torch.cat([curves.where(is_seen, average), average], dim=1)


@torch.no_grad()
def record_highest(objective: Objective, likelihood: Likelihood, events: Events) -> None:
    """Give the intensity and each response the highest `reaches` of the fitted subjects.

    A subject departs from the typical curve by its scores and by its groups' random intercepts.
    """
    model = objective.model
    theta, regressors = model.theta(), model.layout.regressors
    groups = regressors.positions(t.columns for part in model.parts for t in part.random_intercepts if t.subject)
    spans = events.spans() if events.domain.dimension == 1 else None
    parts = model.responses if model.intensity is None else [model.intensity, *model.responses]
    highest = dict.fromkeys(parts, np.zeros(1))
    for batch, found in zip(objective.batches, likelihood.posteriors, strict=True):
        of_groups, windows = batch.regressors[:, groups] @ theta[groups], spans
        if spans is not None:
            windows = spans[batch.subjects.cpu().numpy()]
        typical = model.by_part(batch.regressors @ theta[: regressors.width] - of_groups)
        departures = model.by_part(of_groups + found.mean.nan_to_num(0) @ theta[regressors.width :])
        for part in parts:
            reached = reaches(part, typical[part], departures[part], windows).amax(0)
            highest[part] = np.maximum(highest[part], reached.cpu().numpy())
    for part in parts:
        part.highest = highest[part]
