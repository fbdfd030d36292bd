"""How well the data see each component.

The penalty acts on components of unit norm over the whole domain. Where part of the domain has no events, a component
can put its norm there and take a huge variance, and so be as rough as it likes where the events are, at no cost.
"""

import torch
from torch import Tensor

from jointpp.estimation.information import linearise
from jointpp.estimation.objective import Likelihood, Objective

_FAINT = 0.05  # mean square at the events, relative to that over the domain
_FEW = 30  # events' worth of it


@torch.no_grad()
def hidden_sides(objective: Objective) -> list[bool]:
    """For each side, whether some combination of its components lies almost wholly away from the observations."""
    model, hidden = objective.model, []
    count = float(objective.gram[0, 0]) * model.measure
    for part in model.parts:
        frame = part.frame()
        seen = model.measure * torch.linalg.eigvalsh(frame.T @ objective.gram @ frame)
        hidden.append(bool((seen < min(_FAINT * count, _FEW)).any()))
    return hidden


@torch.no_grad()
def signals(objective: Objective, likelihood: Likelihood) -> Tensor:
    """Each score's variance, in standard errors of a variance that is truly zero, from its own side's data: (p,).

    A variance with almost no signal is not identified, though its covariance with the other side may be.
    """
    model = objective.model
    theta, frames, total = model.theta(), model.unpack().frames, model.free.new_zeros(len(model.free))
    for batch, posterior in zip(objective.batches, likelihood.posteriors, strict=True):
        laplace = model.laplace(batch, theta)
        weights = linearise(laplace, posterior.average(posterior.mode)).weights
        sides = [0] * len(batch.exposure) + [1]
        rows = zip(laplace.terms, weights, sides, strict=True)
        information = torch.stack([w[:, None] @ (term.design @ frames[side]).square() for term, w, side in rows]).sum(0)
        total += information[:, 0].square().sum(0)
    return model.covariance().diagonal() * (total / 2).sqrt()
