"""Events as the engine sees them: each part's rows for cache-sized groups of subjects, computed once."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.rows import Batch
from jointpp.limits import check_memory
from jointpp.model.part import Part

_WORKING = 2**18  # predictors that one Newton step on a batch may hold
_WASTED = 1 / 12  # the share of those that may be padding, which costs about as much as one more batch
_PADDED = 2**24  # entries of a batch's padded design


def regressors(part: Part, events: Events) -> Tensor:
    """A one and the centred covariates, which all parts share: (n, 1 + c)."""
    centred = part.basis.tensor(events.design(part.covariates)) - part.covariate_centre
    return torch.nn.functional.pad(centred, (1, 0), value=1.0)


@torch.no_grad()
def make_batches(parts: Sequence[Part], events: Events, mixed: int) -> list[Batch]:
    """Batches for a score distribution that mixes this many Gaussians."""
    basis = parts[0].basis
    events = events.on(basis.domain)
    counts = np.bincount(events.owner, minlength=len(events))
    shared, own = zip(*(part.sizes(events) for part in parts), strict=True)
    designs = sum(int(rows.sum()) * part.width for rows, part in zip(own, parts, strict=True))
    each = sum(part.width for part in parts) + (0 if events.windows is None else np.mean(sum(shared)))
    check_memory(
        f"{len(events):,} subjects with {basis.size} basis functions",
        designs + each * len(events) + 4 * counts.max() * basis.size,
        "Use fewer of either.",
    )
    groups = list(_groups(counts, mixed * (sum(shared) + np.sum(own, axis=0)), basis.size))
    covariates, batches = regressors(parts[0], events), []
    for group, *pieces in zip(groups, *(part.pieces(events, groups) for part in parts), strict=True):
        subjects = torch.as_tensor(group, device=covariates.device)
        batches.append(Batch.of(subjects, covariates[subjects], pieces))
    return batches


def _groups(counts: np.ndarray, predictors: np.ndarray, functions: int) -> Iterator[np.ndarray]:
    """Subjects with similar numbers of rows and of events go together, so that padding wastes little."""
    order, most_events = np.lexsort((counts, predictors)), _PADDED // functions
    # Each batch has a curvature of its own to add up, which in a large basis outweighs missing the cache.
    working = _WORKING * min(max(functions // 40, 1), 6)
    while len(order):
        candidates = order[: working // predictors[order[0]] + 1]
        taken = np.arange(1, len(candidates) + 1)
        held = taken * predictors[candidates]
        fits = (held <= working) & (held - predictors[candidates].cumsum() <= working * _WASTED)
        fits &= taken * np.maximum.accumulate(counts[candidates]) <= most_events
        size = max(int(fits.sum()), 1)
        yield order[:size]
        order = order[size:]
