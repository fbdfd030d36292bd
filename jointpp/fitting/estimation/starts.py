"""Starting values: pooled means, and the principal axes of rough per-subject estimates or random smooth curves."""

import math

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.information import Linearised
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.symptoms import plunges
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.term import PooledFit

_POOLED_STEPS = 40
_LIGHTER = 0.1  # means start with this share of the smoothing that the pooled fit chose
_GLIMPSE = 0.25  # subjects are only glimpsed if the average window is under this share of the domain


@torch.no_grad()
def principal_start(objective: Objective, events: Events, given: dict[str, float], steps: int = _POOLED_STEPS) -> None:
    """Give the model its first start, and the objective the `given` smoothing or else a first guess at it.

    Both come from a pooled fit of at most so many steps.
    """
    model, n = objective.model, objective.size
    measure = model.basis.domain.measure
    means = [_PooledMean(part, n, part.mean.smooth and part.names.mean not in given) for part in model.parts]
    for _ in range(steps):
        pooled = _pooled(objective)
        if max(mean.step(*derivatives) for mean, derivatives in zip(means, pooled, strict=True)) < 0.1:
            break

    smoothing, sds = dict[str, float](), []
    glimpsed = events.exposures().mean() < _GLIMPSE * measure
    for part, mean, derivatives in zip(model.parts, means, pooled, strict=True):
        variances, axes = mean.principal_axes(*derivatives, glimpsed)
        norms = (variances / 2).clamp(min=0).sqrt() + 0.01 * part.spread * math.sqrt(measure)
        if part in model.shaped:
            part.scores.frame.move_to(axes[:, : part.scores.width])
            sds.append(norms[: part.scores.width])
        else:
            sds.append(norms[0] / math.sqrt(measure) / model.basis.tensor(part.scores.sizes()))
        smoothing[part.names.mean] = mean.smoothing * (1 if plunges(part) else _LIGHTER)
        smoothing[part.names.components] = 3 * mean.stiffer * min(mean.information * float(variances[0]), 3.0) / n
        summary = PooledFit(mean.smoothing, mean.information * measure, len(part.observed(events).owner), n)
        for term in part.each_term():
            if (penalty := term.parameter(part.names, part.spread).penalty) and (xi := term.first_smoothing(summary)):
                smoothing[penalty.name] = xi
    model.cholesky.copy_(torch.cat(sds).diag() / model.latent.variance().sqrt())
    penalties = [parameter.penalty.name for parameter in model.declared().values() if parameter.penalty]
    objective.smoothing = {name: given.get(name, smoothing.get(name, 0.0)) for name in penalties}


@torch.no_grad()
def random_start(model: JointModel, smoothing: dict[str, float], rng: np.random.Generator) -> None:
    """Replace the components by random smooth curves with uncorrelated scores, and keep the rest.

    They get little of a function that the smoothing all but forbids, which the first rounds would only take out again.
    """
    basis = model.basis
    decay = 1 / (1 + np.arange(basis.size)[:, None]) ** (1.5 / basis.domain.dimension)
    sds = model.factor().norm(dim=1)
    for part in model.shaped:
        allowed = (1 + smoothing[part.names.components] * basis.roughness[:, None]).rsqrt()
        part.scores.frame.move_to(allowed * basis.tensor(decay * rng.standard_normal((basis.size, part.scores.width))))
        sds[model.places(part)] = sds[model.places(part)].mean()
    model.cholesky.copy_(sds.diag())


class _PooledMean:
    """A part's mean, fitted as if all subjects were alike. With no component to hide in, it must follow the data."""

    def __init__(self, part: Part, subjects: float, tuned: bool) -> None:
        self.part, self.subjects, self.tuned = part, subjects, tuned
        rough = part.basis.roughness[part.basis.roughness > 0]
        # Per unit of information, the smoothing that damps all but a third of the curved functions, and all but two.
        self.stiffness, self.stiffer = (
            1 / float(rough[min(len(rough) // 3, most)]) if len(rough) else 0.0 for most in (len(rough), 2)
        )
        self.information = 0.0  # that a typical subject has about a typical coefficient
        self.smoothing = 0.0

    def step(self, gradients: Tensor, curvature: Tensor) -> float:
        """Take one Newton step, and a Fellner-Schall update if it is short. Return how much is still changing."""
        mean, used = self.part.mean, slice(len(self.part.mean.coefficients))
        self.information = float(curvature.diagonal().mean())
        light = self.information * self.stiffness / (2 * self.subjects)
        self.smoothing = self.smoothing if self.tuned and self.smoothing else light
        penalty = 2 * self.smoothing * mean.roughness
        inverse = torch.linalg.inv(curvature[used, used] + (penalty + 1e-6 * self.information).diag())
        step = inverse @ (gradients.mean(0)[used] - penalty * mean.coefficients)
        length = float(step.norm()) / mean.scale(self.part.spread)
        mean.coefficients.add_(step / max(length, 1))
        if not self.tuned or length > 1 or not self.stiffness or plunges(self.part):
            return length
        freedom = float((penalty > 0).sum() - penalty @ inverse.diagonal())
        cost = self.subjects * float(penalty @ mean.coefficients.square())
        before = self.smoothing
        self.smoothing = min(before * max(freedom / max(cost, 1e-8), 0.05), 60 * light)
        return max(length, abs(np.log(self.smoothing / before)) / 5)

    def principal_axes(self, gradients: Tensor, curvature: Tensor, glimpsed: bool) -> tuple[Tensor, Tensor]:
        """Return the variances and axes, largest first, of the subjects' departures from the mean.

        Each departure is one smoothed Newton step. If subjects are only `glimpsed`, the departures just show where
        their windows are, and the smoothest functions stand in for the axes.
        """
        ridge = self.information * (0.05 + 0.5 * self.stiffness * self.part.basis.roughness[: len(curvature)])
        departures = torch.linalg.solve(curvature + ridge.diag(), (gradients - gradients.mean(0)).T)
        if glimpsed:
            return departures.square().mean(1).cummin(0).values, torch.eye(len(departures)).to(departures)
        variances, axes = torch.linalg.eigh(departures @ departures.T / len(gradients))
        return variances.flip(0), axes.flip(1)


def _pooled(objective: Objective) -> list[tuple[Tensor, Tensor]]:
    """Return, for each part's basis functions and with no scores, the subjects' gradients and their mean curvature."""
    model, gradients, curvatures = objective.model, [], []
    theta = model.theta()[: model.layout.regressors.width]
    for batch in objective.batches:
        local = Linearised(model.laplace(batch, theta), None)
        gradients.append(objective.weights[batch.subjects, None] * local.residual)
        curvatures.append(local.mean_curvature(objective.shares(batch)))
    gradient, curvature = torch.cat(gradients), torch.stack(curvatures).sum(0)
    firsts = [(model.columns(part).start, part.design.columns[0].width) for part in model.parts]
    return [(gradient[:, at : at + q], curvature[at : at + q, at : at + q]) for at, q in firsts]
