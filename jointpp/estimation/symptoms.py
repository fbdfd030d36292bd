"""Signs that a maximum of the paper's criterion is not the answer that was wanted.

The penalty acts on components of unit norm over the whole domain, whatever their scores' variance. That leaves two
ways around it. A component can put its norm where data are few or none and take a huge variance, and so be as
rough as it likes where they are many. And it can take the mean's shape, with scores that do not average zero, so that
the mean itself pays nothing.
"""

import math

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.estimation.objective import Likelihood, Objective
from jointpp.model.part import Part

_FAINT = 0.05  # mean square at the data, relative to that over the domain
_DEEPEST = 30  # root mean square, in units of the part's spread
_FEW = 30  # observations' worth of it
_HIGHEST = 4  # the sd of subjects' curves at any place, relative to its median at the data or to the part's spread
_PLACES = 500


class Footprint:
    """Where one part's data lie, against which its components are judged."""

    def __init__(self, part: Part, events: Events) -> None:
        self.gram, points = part.gram(events), part.observations(events)[1]
        self.at_data = part.basis.at(points[np.random.default_rng(0).integers(len(points), size=_PLACES)])
        self.everywhere = part.basis.at(part.basis.domain.grid(_PLACES))

    @torch.no_grad()
    def hides(self, part: Part) -> bool:
        """Whether some combination of its components lies almost wholly away from its data."""
        frame, measure = part.frame(), part.basis.domain.measure
        seen = measure * torch.linalg.eigvalsh(frame.T @ self.gram @ frame)
        return bool((seen < min(_FAINT * float(self.gram[0, 0]) * measure, _FEW)).any())

    @torch.no_grad()
    def soars(self, part: Part, factor: Tensor) -> bool:
        """Whether subjects differ absurdly more somewhere than at most of the data, given the part's rows of L.

        Only on a log scale is any size absurd. Measurements themselves can fan out as far as they like.
        """
        if not part.logarithmic():
            return False
        loadings = part.frame() @ factor
        typical = max(float((self.at_data @ loadings).norm(dim=1).median()), part.spread)
        return float((self.everywhere @ loadings).norm(dim=1).max()) > _HIGHEST * typical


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
    along = ((local.applied(shapes) * shapes).sum(-1) for local, _ in objective.linearised(likelihood))
    squares = [own.square().sum(0) for own in along]
    return objective.model.factor().square().sum(1) * (torch.stack(squares).sum(0) / 2).sqrt()
