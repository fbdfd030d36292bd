"""What Laplace's method misses of a hazard that depends on scores of which a subject's data say little.

A row with hazard h at the mode, and posterior variance v of its logarithm, lowers log p by h exp(v / 2) if events are
rare. The method takes only h (1 + v / 2). It thus rewards a hazard for whatever is unknown about it, and a link to a
curve that is seldom measured would run off. With C = Σ h (exp(v / 2) - 1 - v / 2) and u = Σ h v, log p gets

    -exp(-3 u) C / (1 + 4 C).

That is exact for rare events. The other two factors follow the true error, which is bounded, and which vanishes as u,
the share of the curvature that the hazard itself supplies, grows.

Beyond C = 1/4, which a sound fit hardly reaches, the method comes to reward a hazard that is all but unknown, and a fit
would run off to collect that. So log p also loses log(1 + (C - 1/4)²) / 4 there, which is more than the reward.

A hazard that follows only a rate with several components is a harder case. If subjects hardly differ in that rate, the
data cannot tell a huge link from none, and the slightest reward would decide. Its correction therefore has no factor
exp(-3 u), and errs on the side of no link.
"""

import torch
from torch import Tensor

from jointpp.engine.correction import LARGEST, Correction, Sensitivity
from jointpp.engine.modes import LinearRows

_FADE = 3.0
_WIDEST = 60.0  # a variance, beyond which the exponential could overflow


def hazard_correction(terms: list[LinearRows], values: list[Tensor], covariance: Tensor) -> Correction:
    """Return one subject's correction, given its hazard rows' log densities -h, (J, rows), and M, (J, p, p)."""
    b, hazard = torch.cat([term.slope for term in terms], dim=1), -torch.cat(values, dim=1)
    spread = covariance @ b
    variance = (spread * b).sum(1)
    half = variance.clamp(max=_WIDEST) / 2
    grown = half.expm1()
    missed, share = hazard * (grown - half), hazard * variance

    total = missed.sum(-1, keepdim=True)
    rate = _FADE if all(getattr(term.density, "fades", True) for term in terms) else 0.0
    fade, damping = (-rate * share.sum(-1, keepdim=True)).exp(), 1 / (1 + total / LARGEST)
    value, of_total = -fade * total * damping, -fade * damping**2
    beyond = (total - LARGEST).clamp(min=0)
    of_total = of_total - 2 * LARGEST * beyond / (1 + beyond**2)
    of_predictor = of_total * missed - rate * value * share
    of_variance = hazard * (of_total * grown * (variance < _WIDEST) / 2 - rate * value)
    value = value - LARGEST * (beyond**2).log1p()
    pull, sizes = of_variance[:, None] * spread, [term.slope.shape[1] for term in terms]
    by_term = zip(of_predictor.split(sizes, -1), (2 * pull).split(sizes, -1), strict=True)
    return Correction(value[:, 0], [Sensitivity(*partials) for partials in by_term], pull @ spread.mT, 0 * value[:, 0])
