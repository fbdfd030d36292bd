"""The penalised observed Hessian at the estimate, and each subject's gradient there."""

from typing import NamedTuple

import torch
from torch import Tensor

from jointpp.engine.rows import gather, skewed
from jointpp.fitting.estimation.chart import Chart
from jointpp.fitting.estimation.metric import Metric
from jointpp.fitting.estimation.objective import Objective

_STEP = 1e-4  # of the finite differences, in units of one subject's standard error
_NEGLIGIBLE = 5e-3  # a relative error of the curvature, which leaves standard errors within about 1%
_INFORMED = 0.01  # the least share of a direction's curvature that the data must supply for it to be measured at once


class Optimum(NamedTuple):
    """What the errors of a fit are made from, in the coordinates of a chart around its estimate."""

    chart: Chart
    curvature: Tensor  # of the mean log-likelihood, without the penalties
    bread: Tensor  # B, such that B Bᵀ is the inverse of the penalised Hessian H. It is NaN if the fit ran off.
    gradients: Tensor  # (subjects, coordinates)
    of_levels: Tensor  # (subjects, parts): the gradients in each part's constant

    @classmethod
    def of(cls, objective: Objective) -> "Optimum":
        """Measure the curvature and the gradients at the model's value."""
        objective = objective.copy()
        model, batches, theta = objective.model, objective.batches, objective.model.theta()
        is_smooth = model.gaussians == 1 and not model.truncated and not skewed(batches, model.slots())
        exact = is_smooth and not model.layout.crowded
        # Differences need a gradient whose modes were found as theirs will be, by a warm start.
        solved = list(objective.solve(theta, None if exact else objective.likelihood(theta)))
        chart, levels = Chart(objective, objective.averaged(solved)), [span.start for span in model.layout.columns]
        of_levels = gather(batches, [gradient[:, levels] for _, gradient in solved])
        gradients = theta.new_empty(len(of_levels), len(chart.scale))
        for batch, (_, gradient) in zip(batches, solved, strict=True):
            gradients[batch.subjects] = chart.pulled_back(
                chart.directions.of_subjects(batch.regressors, gradient)
            ).detach()
        del solved
        curvature = chart.likelihood_curvature(chart.curvature_of_others(), exact)
        if not curvature.isfinite().all():
            return cls(chart, curvature, curvature * torch.nan, gradients, of_levels)
        bread = Metric(chart.penalised(curvature), chart).root
        if not exact:
            bread = _by_differences(chart, bread, _informed(chart, bread))
        elif links := [bread[chart.positions[part.name, link.name]] for part in model.terminals for link in part.links]:
            bread = _by_differences(chart, bread, torch.cat(links).T)  # the exact Hessian lacks the hazard correction
        return cls(chart, curvature, bread, gradients, of_levels)


def _informed(chart: Chart, axes: Tensor) -> Tensor:
    """Return the directions, in these orthonormal axes, in which an approximate curvature is tested first.

    In the rest it puts nearly all down to the penalty, which is known exactly. On a mesh those can be nine in ten.
    """
    free = torch.linalg.qr(axes[~_in_crowds(chart)].T).Q
    steps = axes @ free
    of_penalties, turn = torch.linalg.eigh(steps.T @ chart.penalised(torch.zeros_like(axes)) @ steps)
    return free @ turn[:, (1 - of_penalties).abs() > _INFORMED]


def _in_crowds(chart: Chart) -> Tensor:
    """Return which coordinates are among very many that only shift a level, as the effects of 300 centres do.

    Differences in all the others would give every entry of the Hessian but those among the crowd, which the
    approximation gets nearly right.
    """
    count = sum(len(rows) for rows, _ in chart.directions.crowds)
    moves = chart.jacobian != 0
    return moves[:count].any(0) & ~moves[count:].any(0)


def _by_differences(chart: Chart, axes: Tensor, suspect: Tensor) -> Tensor:
    """R with R Rᵀ = (-∇² objective)⁻¹, by differences of the exact gradient.

    They are taken in `axes` that an approximate curvature makes orthonormal, so their error is relative in every
    direction, however badly the parameters are scaled. The columns of `suspect` are the first directions. The next
    are those in which the approximation turned out wrong, until none is left: Lanczos's method.
    """
    known = axes.T @ chart.penalised(chart.ridge.diag() - chart.reparametrisation) @ axes
    taken, errors, new = axes[:, :0], axes[:, :0], torch.linalg.qr(suspect).Q
    while new.shape[1]:
        found = chart.directions.pulled(chart.differences((axes @ new).T, _STEP)) @ chart.jacobian @ axes
        taken, errors = torch.cat([taken, new], dim=1), torch.cat([errors, found.T + known @ new - new], dim=1)
        if taken.shape[1] >= len(axes) or not errors.isfinite().all():
            break
        # An error matters more where the curvature has turned out small.
        within = taken.T @ errors
        values, vectors = torch.linalg.eigh(torch.eye(len(within)).to(within) + (within + within.T) / 2)
        weighted = (errors - taken @ within) @ vectors / values.abs().clamp(1e-8, 1)
        directions, sizes, _ = torch.linalg.svd(weighted, full_matrices=False)
        new = directions[:, sizes > _NEGLIGIBLE]
    half = (errors - taken @ (taken.T @ errors) / 2) @ taken.T
    values, vectors = torch.linalg.eigh(torch.eye(len(axes)).to(axes) + half + half.T)
    return axes @ vectors * values.abs().clamp(min=1e-8).rsqrt()
