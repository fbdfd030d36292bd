"""Events as the engine sees them: each part's rows for cache-sized groups of subjects, computed once."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.rows import Batch
from jointpp.limits import check_memory
from jointpp.model.parts.part import Part

_WORKING = 2**18  # predictors that one Newton step on a batch may hold
_WASTED = 1 / 12  # the share of those that may be padding, which costs about as much as one more batch
_LACKING = 4000  # subjects without a rare response, who are worth batches that are not padded with its rows
_PADDED = 2**24  # entries of a batch's padded design


@torch.no_grad()
def make_batches(
    parts: Sequence[Part], events: Events, regressors: Tensor, gaussians: int, larger: int = 1
) -> list[Batch]:
    """Return the batches of subjects with these regressors, for a score distribution that mixes so many Gaussians.

    They are so many times `larger` than suits the cache.
    """
    size = parts[0].basis.size
    counts = np.bincount(events.owner, minlength=len(events))
    shared, personal = zip(*(part.row_counts(events) for part in parts), strict=True)
    in_designs = sum(int(rows.sum()) * part.design.width for rows, part in zip(personal, parts, strict=True))
    per_subject = sum(part.design.width for part in parts) + (0 if events.windows is None else np.mean(sum(shared)))
    check_memory(
        f"{len(events):,} subjects with {size} basis functions",
        in_designs + per_subject * len(events) + 4 * counts.max() * size,
        "Use fewer of either.",
    )
    predictors = gaussians * np.maximum(sum(shared) + np.sum(personal, axis=0), 1)
    has_rare = np.zeros(len(events), dtype=bool)
    for rows in personal:
        has_rare |= (rows > 0) & (np.sum(rows == 0) > max(_LACKING, len(events) / 2))
    groups = [
        kind[group]
        for kind in map(np.flatnonzero, (~has_rare, has_rare))
        for group in _groups(counts[kind], predictors[kind], size, larger)
    ]
    batches = []
    for group, *likelihoods in zip(groups, *(part.likelihood(events, groups) for part in parts), strict=True):
        subjects = torch.as_tensor(group, device=regressors.device)
        batches.append(Batch.of(subjects, regressors[subjects], likelihoods))
    return batches


def _groups(counts: np.ndarray, predictors: np.ndarray, functions: int, larger: int) -> Iterator[np.ndarray]:
    """Yield groups of subjects with similar numbers of predictors and of events, so that padding wastes little."""
    order = np.lexsort((counts, predictors))
    most_events = _PADDED // functions
    # Each batch has a curvature of its own to add up, which in a large basis outweighs missing the cache.
    working = larger * _WORKING * min(max(functions // 40, 1), 6)
    while len(order):
        candidates = order[: working // predictors[order[0]] + 1]
        taken = np.arange(1, len(candidates) + 1)
        held = taken * predictors[candidates]
        fits = (held <= working) & (held - predictors[candidates].cumsum() <= working * _WASTED)
        fits &= taken * np.maximum.accumulate(counts[candidates]) <= most_events
        size = max(int(fits.sum()), 1)
        yield order[:size]
        order = order[size:]
