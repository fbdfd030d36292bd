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
from jointpp.errors import InputError
from jointpp.fitting.estimation.objective import Likelihood, Objective
from jointpp.model.parts.part import Part
from jointpp.model.parts.support import gram
from jointpp.model.terms.columns import ONE

# A component hides if its mean square at the data is under this share of that over the domain, and also adds up to
# under this many observations' worth.
_FAINT, _FEW = 0.05, 30
_DEEPEST = 30  # the root mean square of a mean that plunges, in units of its part's spread
_HIGHEST = 4  # the sd of subjects' curves at any place, relative to its median at the data or to the part's spread
_SWING = 1.5  # how many times further than at the data a mean surface may stray from its level
_PLACES = 500  # at which that sd is compared
_NOISELESS = 1e-6  # a noise sd this small, relative to the response's own, is on its way to zero
_FAINT_NOISE = 0.03  # and so is this, if few data have stalled the climb: censored values are walls long before zero


class Interpolated(InputError):
    """A part reproduces its data exactly, so the likelihood has no maximum. It is `sparse` if few data explain that."""

    def __init__(self, message: str, part: str = "", sparse: bool = False) -> None:
        super().__init__(message)
        self.part, self.sparse = part, sparse


class Footprint:
    """Where one part's data lie, against which its estimated components are judged."""

    def __init__(self, part: Part, events: Events) -> None:
        points = part.observed(events).points
        self.gram = gram(part.basis, points)
        self.at_data = part.basis.at(points[np.random.default_rng(0).integers(len(points), size=_PLACES)])
        self.everywhere = part.basis.at(part.basis.domain.grid(_PLACES))

    @torch.no_grad()
    def hides(self, part: Part) -> bool:
        """Return whether some combination of the part's components lies almost wholly away from its data."""
        frame, measure = part.scores.value(), part.basis.domain.measure
        seen = measure * torch.linalg.eigvalsh(frame.T @ self.gram @ frame)
        return bool((seen < min(_FAINT * float(self.gram[0, 0]) * measure, _FEW)).any())

    @torch.no_grad()
    def swings(self, part: Part) -> bool:
        """Return whether a part's mean strays much further from its level somewhere than it does at any of the data."""
        at_data, everywhere = (design @ part.mean.coefficients for design in (self.at_data, self.everywhere))
        furthest = [float((values - at_data.mean()).abs().max()) for values in (at_data, everywhere)]
        return furthest[1] > _SWING * max(furthest[0], 2 * part.spread)

    @torch.no_grad()
    def explodes(self, part: Part, factor: Tensor) -> bool:
        """Return whether subjects differ absurdly more somewhere than at most of the data, given the part's rows of L.

        Only on a log scale is any size absurd. Measurements themselves can fan out as far as they like.
        """
        if not part.family.ratio_words:
            return False
        loadings = part.scores.value() @ factor
        typical = max(float((self.at_data @ loadings).norm(dim=1).median()), part.spread)
        return float((self.everywhere @ loadings).norm(dim=1).max()) > _HIGHEST * typical


@torch.no_grad()
def drifts(objective: Objective) -> list[float]:
    """Return, for each part, how far from zero its mean's penalty pushes the average score, in standard deviations.

    Adding a component to the mean and taking it off every score leaves the curves as they are. So at a maximum the
    penalty's gradient along the components is balanced by the scores' prior alone, whose own is the average e.
    """
    model = objective.model
    found = dict.fromkeys(model.parts, 0.0)
    for part in (part for part in model.shaped if part.mean.smooth and (part.name, part.mean.name) not in model.held):
        gradient = 2 * objective.smoothing[part.names.mean] * part.mean.roughness * part.mean.coefficients
        found[part] = float((gradient @ part.scores.value() @ model.factor()[model.places(part)]).norm())
    return list(found.values())


def allowed_drift(subjects: float) -> float:
    """Return about what chance gives the average of this many scores, and never enough to bend a component."""
    return min(2.5 / math.sqrt(subjects), 0.25)


def plunges(part: Part) -> bool:
    """Return whether a part's mean varies absurdly, as a log rate does that dives ever deeper away from its events."""
    typical_norm = part.spread * math.sqrt(part.basis.domain.measure)
    return float(part.mean.coefficients.detach()[1:].norm()) > _DEEPEST * typical_norm


def check_noise(part: Part, events: Events, stalled: bool) -> None:
    """Raise `Interpolated` if a part's noise is on its way to zero, and so the likelihood to infinity."""
    noise = part.family.noise_sd()
    if noise is None or not noise < _FAINT_NOISE * part.spread:
        return
    spare = (np.bincount(part.observed(events).owner) - part.scores.width).clip(min=0).sum()
    sparse = bool(spare < sum(term.value().numel() for term in part.each_term()))
    if noise < _NOISELESS * part.spread or (sparse and stalled):
        if sparse:
            advice = "Subjects have too few responses for so many components."
        else:
            advice = "Check that the response varies within subjects, and is a measurement and not a formula."
        raise Interpolated(
            f"The model reproduces {part.column(events.labels)!r} exactly, so its noise goes to zero and the "
            f"likelihood has no maximum. {advice}",
            part.name,
            sparse,
        )


@torch.no_grad()
def signal_to_noise(objective: Objective, likelihood: Likelihood) -> Tensor:
    """Return each score's variance, in standard errors of a variance that is truly zero: (scores,).

    A variance with almost no signal is not identified, though its covariance with other scores may be.
    Under a mixture this is of the scale, which a few outliers do not inflate.
    """
    shapes = objective.model.shapes()
    information = ((local.applied(shapes) * shapes).sum(-1) for local, _ in objective.linearised(likelihood))
    squares = [of_batch.square().sum(0) for of_batch in information]
    return objective.model.factor().square().sum(1) * (torch.stack(squares).sum(0) / 2).sqrt()


def saturated_times(part: Part, events: Events) -> list[float]:
    """Return the times of a response if it has a component for each, so that its noise cannot be told from them."""
    data = part.observed(events)
    if (
        data.points.ndim == 2
        or part.family.noise_sd() is None
        or len(times := np.unique(data.points)) > part.scores.width
    ):
        return []
    is_repeated = (np.diff(data.owner) == 0) & (np.diff(data.points) == 0)
    return [] if is_repeated.any() else times.tolist()


@torch.no_grad()
def group_information(objective: Objective) -> dict[str, float]:
    """Return, for each term of random intercepts, the median of its groups' information about their own intercept."""
    model, found = objective.model, {}
    terms = [(part, term) for part in model.parts for term in part.random_intercepts]
    expansions = list(objective.linearised(objective.likelihood(model.theta()))) if terms else []
    for part, term in terms:
        rows = model.layout.regressors.positions([term.columns] if term.subject else [ONE])
        columns = model.columns(part).start + part.design.positions([term.columns] if term.point else [ONE])
        total = model.free.new_zeros(len(rows), len(columns))
        for batch, (local, _) in zip(objective.batches, expansions, strict=True):
            total += batch.regressors[:, rows].T @ local.diagonal()[:, columns]
        found[term.penalty(part.names).name] = float(total.median()) * (
            model.basis.domain.measure if term.subject else 1
        )
    return found
