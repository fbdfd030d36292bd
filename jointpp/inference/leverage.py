"""What the sandwich misses in a small group.

It takes each subject's variance from that subject's own gradient. But a fit follows a subject with leverage h, whose
squared gradient shrinks by the share h: in a category of one, to nothing. So each subject is given a share 2h of the
variance that the model expects of it. One h restores what was lost, and the other pays for the noise in so few
squares. For the mean of any number of normal values, a 5% test then rejects between 2.5% and 5.5% of the time.
"""

import torch
from torch import Tensor

from jointpp.estimation.chart import Chart


@torch.no_grad()
def unseen_variance(chart: Chart, gradients: Tensor) -> Tensor:
    """To be added to the covariance of the subjects' gradients, in the chart's coordinates.

    `gradients` are theirs in each curve's constant, batch after batch.
    """
    objective, (_, width) = chart.objective, chart.theta.shape
    regressors = torch.cat([batch.regressors for batch in objective.batches])
    if regressors.shape[1] == 1:
        return chart.scale.new_zeros(())
    regressors_scale = regressors.square().mean(0).sqrt()
    levels = [columns.start for columns in objective.model.columns]  # a covariate moves each curve's constant
    expected = _in_levels(chart, levels)

    weights, standard = expected.diagonal(dim1=1, dim2=2).clamp(min=0), regressors / regressors_scale
    inverses = torch.linalg.pinv(standard.T * weights.T[:, None] @ standard, rtol=1e-10, hermitian=True)
    leverage = (weights * (standard @ inverses * standard).sum(-1).T).clamp(0, 1)
    # Where subjects differ more than the model says, so would this one.
    dispersion = (gradients.square().sum(0) / (weights * (1 - leverage)).sum(0)).nan_to_num(1, 1).clamp(min=1)
    root_share = ((2 * leverage).clamp(max=1) * dispersion).sqrt()
    added = root_share[:, :, None] * expected * root_share[:, None]

    by_entry = torch.einsum("nj,nab,nl->jalb", regressors, added, regressors).flatten(2).flatten(0, 1)
    jacobian = chart.jacobian[[row * width + level for row in range(regressors.shape[1]) for level in levels]]
    return jacobian.T @ by_entry @ jacobian / objective.subjects


def _in_levels(chart: Chart, levels: list[int]) -> Tensor:
    """The covariance, under the model, of each subject's gradient in these columns of Θ's first row."""
    objective, directions = chart.objective, torch.eye(chart.theta.shape[1]).to(chart.theta)[levels]
    expected = []
    for local, posterior in objective.linearised(chart.likelihood):
        pull = local.pull[:, :, levels]
        absorbed = pull.mT @ posterior.average(posterior.covariance) @ pull  # by the subject's own scores
        expected.append(local.along(directions).diag_embed() - absorbed)
    return torch.cat(expected)
