"""How many events to expect of each subject in a period, and limits for their actual number."""

import math

import numpy as np
import torch
from torch import Tensor

from jointpp.model.parts.process import MOST_EVENTS
from jointpp.questions.forecasts.coming import Coming


def count_rows(coming: Coming, tail: float) -> np.ndarray:
    """Return the expected counts, and limits for the counts themselves: (subjects, 3)."""
    totals, shares = coming.masses.sum(-1), (tail, 1 - tail)
    if coming.readings is None:
        limits = torch.stack([_count_quantile(totals, share) for share in shares]).cpu().numpy()
    else:
        limits = np.quantile(totals.cpu().numpy(), shares, axis=1, method="inverted_cdf")
    return np.column_stack([totals.mean(1).cpu().numpy() * coming.correction, *limits])


def _count_quantile(rates: Tensor, probability: float) -> Tensor:
    """Return a quantile of a Poisson count whose mean is drawn from each row, by bisection on the whole numbers."""
    rates = rates.clamp(max=1e4 * MOST_EVENTS)
    high = (2 * rates.quantile((1 + probability) / 2, dim=1) + 30).ceil()
    low = torch.full_like(high, -1)
    for _ in range(math.ceil(math.log2(high.max() + 1))):
        middle = ((low + high) / 2).ceil()
        below = torch.special.gammaincc(middle[:, None] + 1, rates).mean(1) < probability
        low, high = middle.where(below, low), high.where(below, middle)
    return high.abs()  # not -0
