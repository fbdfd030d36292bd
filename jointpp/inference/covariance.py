"""The sampling covariance of the parameters, by three estimators.

Each is returned as a root: a matrix whose rows are changes to the flattened `Parameters`, with covariance rootᵀ root.
The standard error of any quantity is then the norm of the changes that the rows make to it.
"""

import torch
from torch import Tensor

from jointpp.estimation.chart import Chart, Point
from jointpp.estimation.objective import Objective
from jointpp.estimation.optimise import Metric
from jointpp.parallel import progress

METHODS = ("sandwich", "observed", "outer_product")
_STEP = 1e-4  # of the finite differences, in units of one subject's standard error


def covariance_roots(objective: Objective) -> dict[str, Tensor]:
    """The roots by method. The outer product is left out where it is singular."""
    objective = objective.copy()
    chart, n = Chart(objective), objective.subjects
    centre = chart.evaluate(torch.zeros_like(chart.scale), None)
    outer = _outer_product(chart, centre)
    rough = chart.likelihood_curvature(centre.likelihood, chart.curvature_of_others(centre.likelihood))
    bread = _inverse_hessian_root(chart, centre, rough)

    mean = chart.jacobian @ centre.likelihood.gradient
    variance = outer - torch.outer(mean, mean)
    # At a boundary (a zero in L's diagonal, or an end of df's range) every subject's gradient vanishes, which would
    # pass for certainty. The curvature stands in there.
    curvature, own = (
        (rough.diagonal().abs() + chart.ridge)[chart.tangents[1].stop :],
        variance.diagonal()[chart.tangents[1].stop :],
    )
    own.copy_(own.where(own > 0.01 * curvature, curvature))
    # The penalty, read as a prior, joins the meat: that allows for the bias that smoothing brings.
    meat = bread.T @ chart.penalised(variance) @ bread
    values, vectors = torch.linalg.eigh(meat)
    roots = {"sandwich": bread @ vectors * values.clamp(min=0).sqrt(), "observed": bread}

    scale = outer.diagonal().rsqrt()
    if n > len(outer) and scale.isfinite().all():
        values, vectors = torch.linalg.eigh(scale[:, None] * outer * scale)
        if values[0] > 1e-10:
            roots["outer_product"] = scale[:, None] * vectors * values.rsqrt()
    return {method: root.T @ chart.directions / n**0.5 for method, root in roots.items()}


@torch.no_grad()
def _outer_product(chart: Chart, centre: Point) -> Tensor:
    """The mean of s sᵀ over the subjects' gradients s."""
    objective, total = chart.objective, chart.scale.new_zeros(len(chart.scale), len(chart.scale))
    for _, gradients in objective.solve(objective.model.theta(), centre.likelihood):
        scores = gradients @ chart.jacobian.T
        total.addmm_(scores.T, scores)
    return total / objective.subjects


def _inverse_hessian_root(chart: Chart, centre: Point, rough: Tensor) -> Tensor:
    """R with R Rᵀ = (-∇² objective)⁻¹, by differences of the exact gradient.

    They are taken along directions that the `rough` curvature makes orthonormal, so their error is relative in
    every direction, however badly the parameters are scaled.
    """
    axes = Metric.of(chart.penalised(rough), chart).root
    columns = []
    for axis in progress(axes.T, "Standard errors"):
        step = _STEP / max(chart.reach(axis), 1.0)
        columns.append((centre.gradient - chart.evaluate(step * axis, centre.likelihood).gradient) / step)
    hessian = (torch.stack(columns) + axes.T * chart.ridge) @ axes
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    return axes @ vectors * values.abs().clamp(min=1e-8).rsqrt()
