"""Starting values: pooled means, and the principal axes of rough per-subject estimates or random smooth curves."""

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.information import Linearised
from jointpp.estimation.objective import Objective
from jointpp.estimation.symptoms import plunges
from jointpp.model.joint import JointModel
from jointpp.model.part import Part

_POOLED_STEPS = 40
_LIGHTER = 0.1  # means start with this share of the smoothing that the pooled fit chose
_STIFFER = 3.0  # and effects that are curves with this multiple of it
_GLIMPSE = 0.25  # the average window's share of the domain


@torch.no_grad()
def principal_start(objective: Objective, events: Events, given: dict[str, float]) -> None:
    """Give the model its first start, and the objective the `given` smoothing or else a first guess at it."""
    model, n = objective.model, objective.subjects
    curves = [_PooledCurve(part, n, part.mean_name not in given) for part in model.parts]
    for _ in range(_POOLED_STEPS):
        pooled = _pooled(objective)
        if max(curve.step(*own) for curve, own in zip(curves, pooled, strict=True)) < 0.1:
            break

    smoothing, spreads = dict[str, float](), []
    glimpsed = events.exposures().mean() < _GLIMPSE * model.measure
    for part, curve, own in zip(model.parts, curves, pooled, strict=True):
        variances, axes = curve.principal_axes(*own, glimpsed)
        part.frame.move_to(axes[:, : part.components])
        spreads.append((variances[: part.components] / 2).clamp(min=0).sqrt() + 0.01 * part.norm)
        smoothing |= part.first_smoothing(events)
        smoothing[part.mean_name] = curve.smoothing * (1 if plunges(part) else _LIGHTER)
        for name, spread in zip(part.effect_curve_names, part.curved_spreads(), strict=True):
            smoothing[name] = _STIFFER * curve.smoothing * spread**2
        smoothing[part.components_name] = 3 * curve.stiffer * min(curve.size * float(variances[0]), 3.0) / n
    model.cholesky.copy_(torch.cat(spreads).diag() / model.latent.variance().sqrt())
    penalties = [u.penalty.name for u in model.unknowns() if u.penalty and not u.penalty.prior]
    objective.smoothing = {name: given.get(name, smoothing[name]) for name in penalties}


@torch.no_grad()
def random_start(model: JointModel, smoothing: dict[str, float], rng: np.random.Generator) -> None:
    """Replace the components by random smooth curves with uncorrelated scores, and keep the rest.

    They get little of a function that the smoothing all but forbids, which the first rounds would only take out again.
    """
    basis = model.basis
    decay = 1 / (1 + np.arange(basis.size)[:, None]) ** (1.5 / basis.domain.dimension)
    spreads = model.factor().norm(dim=1)
    for part, block in zip(model.parts, model.blocks, strict=True):
        allowed = (1 + smoothing.get(part.components_name, 0.0) * basis.roughness[:, None]).rsqrt()
        part.frame.move_to(allowed * basis.tensor(decay * rng.standard_normal((len(decay), part.components))))
        spreads[block] = spreads[block].mean()
    model.cholesky.copy_(spreads.diag())


class _PooledCurve:
    """A part's mean, fitted as if all subjects were alike. With no component to hide in, it must follow the data."""

    def __init__(self, part: Part, subjects: int, tuned: bool) -> None:
        self.part, self.subjects, self.tuned, self.roughness = part, subjects, tuned, part.basis.roughness
        rough = self.roughness[self.roughness > 0]
        # Per unit of curvature, the smoothing that damps all but a third of the curved functions, and all but two.
        self.stiffness, self.stiffer = (
            1 / float(rough[min(len(rough) // 3, most)]) if len(rough) else 0.0 for most in (len(rough), 2)
        )
        self.size = self.smoothing = 0.0

    def step(self, residuals: Tensor, curvature: Tensor) -> float:
        """One Newton step, and a Fellner-Schall update if it is short. Returns how much is still changing."""
        self.size = float(curvature.diagonal().mean())
        light = self.size * self.stiffness / (2 * self.subjects)
        self.smoothing = self.smoothing if self.tuned and self.smoothing else light
        penalty = 2 * self.smoothing * self.roughness
        inverse = torch.linalg.inv(curvature + (penalty + 1e-6 * self.size).diag())
        step = inverse @ (residuals.mean(0) - penalty * self.part.mean)
        length = float(step.norm()) / self.part.mean_scale()
        self.part.mean.add_(step / max(length, 1))
        if not self.tuned or length > 1 or not self.stiffness or plunges(self.part):
            return length
        freedom = float((penalty > 0).sum() - penalty @ inverse.diagonal())
        cost = self.subjects * float(penalty @ self.part.mean.square())
        before = self.smoothing
        self.smoothing = min(before * max(freedom / max(cost, 1e-8), 0.05), 60 * light)
        return max(length, abs(np.log(self.smoothing / before)) / 5)

    def principal_axes(self, residuals: Tensor, curvature: Tensor, glimpsed: bool) -> tuple[Tensor, Tensor]:
        """Of the subjects' departures from the mean, each found by one smoothed Newton step. Largest first.

        If subjects are only `glimpsed`, those show where their windows are. The smoothest functions then stand in.
        """
        ridge = self.size * (0.05 + 0.5 * self.stiffness * self.roughness)
        departures = torch.linalg.solve(curvature + ridge.diag(), (residuals - residuals.mean(0)).T)
        if glimpsed:
            return departures.square().mean(1).cummin(0).values, torch.eye(len(departures)).to(departures)
        variances, axes = torch.linalg.eigh(departures @ departures.T / self.subjects)
        return variances.flip(0), axes.flip(1)


def _pooled(objective: Objective) -> list[tuple[Tensor, Tensor]]:
    """For each part's curve, with all scores at zero: the subjects' gradients, (n, q), and their mean curvature."""
    model, residuals, curvatures = objective.model, [], []
    theta = model.theta()[: objective.batches[0].regressors.shape[1]]
    for batch in objective.batches:
        local = Linearised(model.laplace(batch, theta), theta.new_zeros(len(batch.subjects), 0))
        residuals.append(local.residual)
        curvatures.append(local.summed(objective.shares(batch)[:, None, None])[0, 0])
    residual, curvature = torch.cat(residuals), torch.stack(curvatures).sum(0)
    own = [slice(columns.start, columns.start + model.basis.size) for columns in model.columns]
    return [(residual[:, columns], curvature[columns, columns]) for columns in own]
