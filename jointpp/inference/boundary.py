"""How well the correlations can be known at best, for a fit on the boundary.

There the scores' covariance is singular and cannot move outwards, so the estimate looks certain in just the direction
that the data said least about. The bound here is Cramér and Rao's for a covariance that is free to move every way,
with the curves known and each subject's likelihood taken as Gaussian in its scores.
"""

import torch
from torch import Tensor

from jointpp.fitting.estimation.objective import Objective
from jointpp.inference.quantities import correlation_changes

_FLAT = 1e-14  # information, relative to the greatest


@torch.no_grad()
def least_errors(objective: Objective) -> Tensor:
    """The smallest standard error of each correlation: (p, p)."""
    factor = objective.model.factor()
    sd, p = factor.norm(dim=1).clamp(min=1e-100), len(factor)
    shapes, correlation = sd[:, None] * objective.model.shapes(), factor @ factor.T / sd / sd[:, None]
    products = factor.new_zeros(p * p, p * p)
    for local, _ in objective.linearised(objective.likelihood(objective.model.theta())):
        values, axes = torch.linalg.eigh(local.applied(shapes) @ shapes.T)
        curvature = axes * values.clamp(min=0)[:, None] @ axes.mT
        precision = torch.linalg.solve(torch.eye(p).to(sd) + curvature @ correlation, curvature).flatten(1)
        products.addmm_(precision.T, precision)
    information = products.view(p, p, p, p).transpose(1, 2).reshape(p * p, p * p) / 2
    values, axes = torch.linalg.eigh(information)
    changes = (axes * values.clamp(min=_FLAT * float(values[-1]) + 1e-100).rsqrt()).T.reshape(-1, p, p)
    return correlation_changes(correlation, (changes + changes.mT) / 2).norm(dim=0)
