"""What the sandwich misses in a small group.

It takes each subject's variance from that subject's own gradient. But a fit follows a subject with leverage h, whose
squared gradient shrinks by the share h: in a category of one, to nothing. So each subject is given a share 2h of the
variance that the model expects of it. One h restores what was lost, and the other pays for the noise in so few
squares. For the mean of any number of normal values, a 5% test then rejects between 2.5% and 5.5% of the time.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from jointpp.fitting.estimation.chart import Chart

_ROUNDING = 1e-6  # the share of the variance that is left when the fit follows every subject that has any data


@torch.no_grad()
def unseen_variance(chart: Chart, gradients: Tensor) -> Tensor:
    """Return what leverage hides of the covariance of the subjects' gradients, in the chart's coordinates.

    `gradients` are theirs in each curve's constant, batch after batch.
    """
    objective = chart.objective
    regressors = torch.cat([batch.regressors for batch in objective.batches])
    if regressors.shape[1] == 1:
        return chart.scale.new_zeros(())
    levels = [columns.start for columns in objective.model.layout.columns]  # a covariate moves each curve's constant
    weights = torch.cat([own[..., levels].diagonal(dim1=1, dim2=2) for own in _with_levels(chart, levels)]).clamp(min=0)
    standard = regressors / regressors.square().mean(0).sqrt()
    inverses = torch.linalg.pinv(standard.T * weights.T[:, None] @ standard, rtol=1e-10, hermitian=True)
    leverage = (weights * (standard @ inverses * standard).sum(-1).T).clamp(0, 1)
    # Where subjects differ more than the model says, so would this one.
    left = (weights * (1 - leverage)).sum(0)
    dispersion = (gradients.square().sum(0) / left).where(left > _ROUNDING * weights.sum(0), 1).clamp(min=1)
    return _shares_of_variance(chart, levels, ((2 * leverage).clamp(max=1) * dispersion).sqrt())


def _shares_of_variance(chart: Chart, levels: list[int], root_shares: Tensor) -> Tensor:
    """The mean over subjects of these shares, (n, parts), of the variance of their gradients in the constants.

    The rest of a curve's gradient follows by regression on its constant's. A subject's scores absorb what lies along
    the components, so a gradient in the constant alone is one that no subject could have.
    """
    objective, width = chart.objective, chart.theta.shape[1]
    batches, own_columns = objective.batches, chart.theta.new_zeros(len(levels), width)
    for row, columns in zip(own_columns, objective.model.layout.columns, strict=True):
        row[columns] = 1
    jacobian = (
        chart.theta_changes(torch.eye(len(chart.scale)).to(chart.scale))[:, : batches[0].regressors.shape[1]]
        .flatten(1)
        .T
    )
    free = jacobian.any(1).nonzero()[:, 0]
    total = jacobian.new_zeros(len(free), len(free))
    shares = root_shares.split([len(batch.subjects) for batch in batches])
    for batch, share, covariances in zip(batches, shares, _with_levels(chart, levels), strict=True):
        expected = covariances[..., levels]
        variances = expected.diagonal(dim1=1, dim2=2)[..., None]
        slopes = (share[..., None] * own_columns * covariances / variances).where(variances > 0, 0)
        moves = slopes[..., free % width] * batch.regressors[:, None, free // width]
        total.addmm_(moves.flatten(0, 1).T, (expected @ moves).flatten(0, 1))
    return jacobian[free].T @ total @ jacobian[free] / objective.subjects


def _with_levels(chart: Chart, levels: list[int]) -> Iterator[Tensor]:
    """The model's covariance of each subject's gradient in Θ's first row with these entries of it: (n, levels, Q)."""
    directions = torch.eye(chart.theta.shape[1]).to(chart.theta)[levels]
    for local, posterior in chart.objective.linearised(chart.likelihood):
        absorbed = local.pull[..., levels].mT @ posterior.average(posterior.covariance) @ local.pull  # by its scores
        yield local.applied(directions) - absorbed
