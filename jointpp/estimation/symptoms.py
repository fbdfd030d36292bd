"""Signs that a maximum of the paper's criterion is not the answer that was wanted.

The penalty acts on components of unit norm over the whole domain, whatever their scores' variance. That leaves two
ways around it. A component can put its norm where there are no data and take a huge variance, and so be as rough as
it likes where the data are. And it can take the mean's shape, with scores that do not average zero, so that the mean
itself pays nothing.
"""

import math

import torch
from torch import Tensor

from jointpp.estimation.objective import Likelihood, Objective
from jointpp.model.part import Part

_FAINT = 0.05  # mean square at the data, relative to that over the domain
_DEEPEST = 30  # root mean square, in units of the part's spread
_FEW = 30  # observations' worth of it


@torch.no_grad()
def hides(part: Part, gram: Tensor) -> bool:
    """Whether some combination of its components lies almost wholly away from its data, whose `Part.gram` is given."""
    frame, measure = part.frame(), part.basis.domain.measure
    seen = measure * torch.linalg.eigvalsh(frame.T @ gram @ frame)
    return bool((seen < min(_FAINT * float(gram[0, 0]) * measure, _FEW)).any())


@torch.no_grad()
def drifts(objective: Objective) -> list[float]:
    """For each part, how far from zero its mean's penalty pushes the average score, in standard deviations.

    Adding a component to the mean and taking it off every score leaves the curves as they are. So at a maximum the
    penalty's gradient along the components is balanced by the scores' prior alone, whose own is the average e.
    """
    model, found = objective.model, []
    for part, block in zip(model.parts, model.blocks, strict=True):
        gradient = 2 * objective.smoothing[part.mean_name] * part.basis.roughness * part.mean
        found.append(float((gradient @ part.frame() @ model.factor()[block]).norm()))
    return found


def plunges(part: Part) -> bool:
    """Whether its mean varies absurdly, as a log rate does that dives ever deeper where there are no events."""
    return float(part.mean.detach()[1:].norm()) > _DEEPEST * part.norm


def allowed_drift(subjects: int) -> float:
    """About what chance gives the average of this many scores, and never enough to bend a component."""
    return min(2.5 / math.sqrt(subjects), 0.25)


@torch.no_grad()
def signals(objective: Objective, likelihood: Likelihood) -> Tensor:
    """Each score's variance, in standard errors of a variance that is truly zero, from the curves that it moves: (p,).

    A variance with almost no signal is not identified, though its covariance with other scores may be.
    Under a mixture this is of the scale, which a few outliers do not inflate.
    """
    shapes = objective.model.shapes()
    squares = [local.along(shapes).square().sum(0) for local, _ in objective.linearised(likelihood)]
    return objective.model.factor().square().sum(1) * (torch.stack(squares).sum(0) / 2).sqrt()
