"""Events as the likelihood sees them: tensors for a cache-sized group of subjects, computed once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.limits import check_memory
from jointpp.model.family import Normal
from jointpp.model.parts import Intensity, Response, Rows

_WORKING = 2**18  # predictors that one Newton step on a batch may hold
_PADDED = 2**24  # entries of a batch's padded design


class Batch(NamedTuple):
    subjects: Tensor  # (n,) positions in the events
    regressors: Tensor  # (n, 1 + c): a one, and the centred covariates
    point_sum: Tensor  # (n, q): Σ γ(x) over the random points
    constant: Tensor  # (n,): -log m!
    exposure: list[Rows]
    responses: Rows
    level: float  # taken off the response's predictor, which keeps large offsets out of the residuals


def regressors(intensity: Intensity, events: Events) -> Tensor:
    centred = intensity.basis.tensor(events.design(intensity.covariates)) - intensity.covariate_centre
    return torch.nn.functional.pad(centred, (1, 0), value=1.0)


@torch.no_grad()
def make_batches(intensity: Intensity, response: Response, events: Events, mixed: int) -> list[Batch]:
    """Batches for a score distribution that mixes this many Gaussians."""
    basis, rule = intensity.basis, intensity.exposure()
    events = events.on(basis.domain)
    counts = np.bincount(events.owner, minlength=len(events))
    kept = np.minimum(counts, basis.size + 1) if isinstance(response.family, Normal) else counts
    held = kept.sum() + 4 * counts.max() + len(events) * (1 if events.windows is None else 20 + rule.size / basis.size)
    check_memory(
        f"{len(events):,} subjects with {basis.size} basis functions", held * basis.size, "Use fewer of either."
    )

    firsts, covariates = np.cumsum(counts) - counts, regressors(intensity, events)
    observed = ~np.isnan(events.responses)
    filled = np.where(observed, events.responses, events.responses[observed][0] if observed.any() else 0.0)
    batches = []
    for group in _groups(counts, _WORKING // (mixed * rule.size) + 1, _PADDED // basis.size):
        present = np.arange(max(counts[group].max(), 1)) < counts[group, None]
        rows = (firsts[group, None] + np.arange(present.shape[1]))[present]
        table = np.zeros((3, *present.shape))
        table[2] = filled[0] if len(filled) else 0.0  # padding must be a valid response too
        table[:, present] = ~events.scheduled[rows], observed[rows], filled[rows]
        random, weight, values = basis.tensor(table)
        design = values.new_zeros(present.size, basis.size)
        design[np.flatnonzero(present)] = basis.at(events.points[rows])
        design = design.unflatten(0, present.shape)
        point_sum = (random[:, None] @ design)[:, 0]
        design, values, weight, level = response.family.condense(design.mul_(weight[..., None]), values, weight)
        subjects = torch.as_tensor(group, device=design.device)
        exposure = rule.over(None if events.windows is None else events.windows[group])
        responses = Rows(design, design.new_zeros(1), (values, weight))
        constant = -torch.lgamma(random.sum(1) + 1)
        batches.append(Batch(subjects, covariates[subjects], point_sum, constant, exposure, responses, level))
    return batches


def _groups(counts: np.ndarray, most_subjects: int, most_rows: int) -> Iterator[np.ndarray]:
    """Subjects with similar counts go together, so that padding wastes little."""
    order = np.argsort(counts, kind="stable")
    while len(order):
        padded = counts[order[:most_subjects]] * np.arange(1, min(len(order), most_subjects) + 1)
        size = max(int((padded <= most_rows).sum()), 1)
        yield order[:size]
        order = order[size:]


def gather(batches: list[Batch], parts: list[Tensor]) -> Tensor:
    """Join per-batch results, in the order of the subjects."""
    return torch.cat(parts)[torch.cat([batch.subjects for batch in batches]).argsort()]
