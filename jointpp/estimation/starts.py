"""Starting values: pooled means, and the principal axes of rough per-subject estimates or random smooth curves."""

import math

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.errors import InputError, some
from jointpp.estimation.information import linearise, weighted_curvatures
from jointpp.estimation.objective import Objective
from jointpp.model.joint import JointModel


@torch.no_grad()
def constant_start(model: JointModel, events: Events) -> Objective:
    """Set constant means, and return the objective, as yet without smoothing."""
    basis = model.basis
    for part in model.parts:
        part.covariate_centre.copy_(basis.tensor(events.design(part.covariates)).mean(0))
    observed = ~np.isnan(events.responses)
    responses = basis.tensor(events.responses[observed])
    level, spread = model.response.family.initialise(responses)
    density = model.response.family.log_density(responses, torch.full_like(responses, level))
    if (impossible := ~density.isfinite().cpu().numpy()).any():
        raise InputError(
            f"{type(model.response.family).__name__} gives no finite density to the responses "
            f"{some(np.unique(events.responses[observed][impossible]))} of subjects "
            f"{some(events.subjects[np.unique(events.owner[observed][impossible])])}."
        )
    exposure = len(events) * model.measure if events.windows is None else np.diff(events.windows).sum()
    for part, constant in zip(model.parts, (math.log((~events.scheduled).sum() / exposure), level), strict=True):
        part.mean.zero_()[0] = constant * math.sqrt(model.measure)
    ones = basis.tensor(np.ones(len(events)))
    return Objective(model, model.batches(events), ones.new_zeros(2, 2), ones, basis.tensor([1.0, spread]))


@torch.no_grad()
def principal_start(objective: Objective) -> Tensor:
    """Give the model its first start. Returns light smoothing that suits the data's scale, shaped like ξ."""
    model, basis = objective.model, objective.model.basis
    norms = objective.spreads * math.sqrt(model.measure)
    rough = basis.roughness[basis.roughness > 0]
    shape = basis.roughness / rough[len(rough) // 3] if len(rough) else basis.roughness

    # Newton's method for the means, as if all subjects were alike.
    for _ in range(30):
        residuals, curvature = _pooled(objective)
        size = curvature.diagonal(dim1=1, dim2=2).mean(1)[:, None]
        ridge = size * (1e-6 + shape / objective.subjects)
        means = torch.stack([part.mean for part in model.parts]) * (shape > 0)
        step = torch.linalg.solve(curvature + ridge.diag_embed(), residuals.mean(0) - ridge * means)
        length = step.norm(dim=1) / norms
        for part, own in zip(model.parts, step / length.clamp(min=1)[:, None], strict=True):
            part.mean.add_(own)
        if length.max() < 0.1:
            break

    # Each subject's departure from them, by one smoothed Newton step.
    ridge = size * (0.05 + 0.5 * shape)
    departures = torch.linalg.solve(curvature + ridge.diag_embed(), (residuals - residuals.mean(0)).permute(1, 2, 0))
    variances, axes = torch.linalg.eigh(departures @ departures.mT / objective.subjects)
    spreads = []
    for side, part in enumerate(model.parts):
        part.frame.move_to(axes[side].flip(1)[:, : part.components])
        spreads.append((variances[side].flip(0)[: part.components] / 2).clamp(min=0).sqrt() + 0.01 * norms[side])
    model.cholesky.copy_(torch.cat(spreads).diag() / model.latent.variance().sqrt())
    stiffness = 1 / rough[len(rough) // 3] if len(rough) else 0.0
    information = torch.cat([size, (size * variances[:, -1:]).clamp(max=3.0)], dim=1)
    return 3 * stiffness * information / objective.subjects


@torch.no_grad()
def random_start(model: JointModel, rng: np.random.Generator) -> None:
    """Replace the components by random smooth curves with uncorrelated scores, and keep the rest."""
    decay = 1 / (1 + np.arange(model.basis.size)[:, None]) ** (1.5 / model.basis.domain.dimension)
    spreads = model.factor().norm(dim=1)
    for part, block in zip(model.parts, model.blocks, strict=True):
        part.frame.move_to(model.basis.tensor(decay * rng.standard_normal((len(decay), part.components))))
        spreads[block] = spreads[block].mean()
    model.cholesky.copy_(spreads.diag())


def _pooled(objective: Objective) -> tuple[Tensor, Tensor]:
    """With all scores at zero: each subject's gradient in its coefficients, (n, 2, q), and their mean curvature."""
    model, residuals, curvatures = objective.model, [], []
    theta = model.theta()[: objective.batches[0].regressors.shape[1]]
    for batch in objective.batches:
        laplace = model.laplace(batch, theta)
        local = linearise(laplace, theta.new_zeros(len(batch.subjects), 0))
        residuals.append(local.residual.unflatten(1, (2, -1)))
        curvatures.append(weighted_curvatures(laplace, local.weights, objective.shares(batch)[:, None])[0])
    return torch.cat(residuals), torch.stack(curvatures).sum(0)
