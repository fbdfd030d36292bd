"""The sampling covariance of the parameters, by three estimators.

Each is returned as a root: a matrix whose rows are changes to the model's flattened values, with covariance rootᵀ root.
The standard error of any quantity is then the norm of the changes that the rows make to it.
"""

import torch
from torch import Tensor

from jointpp.engine.rows import skewed
from jointpp.fitting.estimation.chart import Chart, directions_at
from jointpp.fitting.estimation.metric import Metric
from jointpp.fitting.estimation.objective import Objective, Solved
from jointpp.fitting.estimation.one_survey import survey_links
from jointpp.inference.leverage import unseen_variance
from jointpp.inference.uncertainty import has_replicates
from jointpp.model.joint import FACTOR

METHODS = ("sandwich", "observed", "outer_product")
_STEP = 1e-4  # of the finite differences, in units of one subject's standard error
_NEGLIGIBLE = 3e-3  # a relative error of the curvature
_VANISHED = 0.01  # a gradient's variance, relative to the curvature that it should equal


def covariance_roots(objective: Objective) -> dict[str, Tensor]:
    """The roots by method. The outer product is left out where it is singular."""
    objective, n = objective.copy(), objective.subjects
    theta, outer = objective.model.theta(), _OuterProduct(objective)
    exact = objective.model.gaussians == 1 and not objective.model.truncated
    exact = exact and not skewed(objective.batches, objective.model.slots())
    # Differences in every direction need a gradient whose modes were found as theirs will be, by a warm start.
    solved = objective.solve(theta, None if exact else objective.likelihood(theta))
    chart = Chart(objective, objective.averaged(map(outer.add, solved)))
    curvature = chart.likelihood_curvature(chart.curvature_of_others(), exact)
    if not curvature.isfinite().all():  # as in a fit that ran off
        return dict.fromkeys(METHODS[:2], chart.changes(curvature * torch.nan))
    bread = Metric(chart.penalised(curvature), chart).root
    if not exact:
        bread = _by_differences(chart, bread, torch.eye(len(bread)).to(bread))
    elif links := [
        bread[chart.positions[part.name, link.name]] for part in chart.model.terminals for link in part.links
    ]:
        bread = _by_differences(chart, bread, torch.cat(links).T)  # the exact Hessian leaves out the hazard correction
    if not has_replicates(chart.model, n):  # the fit follows every subject, so their gradients show no variance
        widened = torch.eye(len(bread)).to(bread) + bread.T @ _bias_of_tightening(chart) @ bread
        roots = {"sandwich": bread @ _root(widened), "observed": bread}
    else:
        roots = _from_subjects(chart, outer, curvature, bread)
    return {method: chart.changes(root.T) / n**0.5 for method, root in roots.items()}


def _from_subjects(chart: Chart, outer: "_OuterProduct", curvature: Tensor, bread: Tensor) -> dict[str, Tensor]:
    """Return the roots in the chart's coordinates, for one subject's worth of data."""
    products = outer.mean(chart)

    # The penalty, read as a prior, joins the meat: that allows for the bias that smoothing brings.
    meat = chart.penalised(_gradient_variance(chart, products, curvature, outer.levels)) + _bias_of_tightening(chart)
    roots = {"sandwich": bread @ _root(bread.T @ meat @ bread), "observed": bread}

    scale = products.diagonal().rsqrt()
    if outer.subjects > len(products) and scale.isfinite().all():
        values, vectors = torch.linalg.eigh(scale[:, None] * products * scale)
        if values[0] > 1e-10:
            roots["outer_product"] = scale[:, None] * vectors * values.rsqrt()
    return roots


class _OuterProduct:
    """Gathers Σ s sᵀ from the subjects' gradients s along the directions of Θ, as they pass by batch by batch.

    It also keeps their gradients in each curve's constant, which is what a covariate moves.
    """

    def __init__(self, objective: Objective) -> None:
        model = objective.model
        self.subjects, self.directions = objective.subjects, directions_at(model, model.values())
        self.constants = [columns.start for columns in model.layout.columns]
        self.levels: list[Tensor] = []
        self.total = torch.zeros(()).to(model.free)

    @torch.no_grad()
    def add(self, solved: Solved) -> Solved:
        gradients = self.directions.pulled(solved[1])
        self.levels.append(solved[1][:, self.constants])
        self.total = self.total + gradients.T @ gradients
        return solved

    def mean(self, chart: Chart) -> Tensor:
        """Return the mean outer product in the chart's coordinates."""
        return chart.pulled_back(chart.pulled_back(self.total).T) / self.subjects


def _bias_of_tightening(chart: Chart) -> Tensor:
    """Return what the meat gains where a prior was tightened to steady the estimate, and not out of belief.

    The truth still has the variance of the original prior, so the bands keep their width away from the data. The prior
    on the link of one survey stands for a slope of the likelihood, and is taken out of its curvature in the same way.
    """
    gained = torch.zeros(len(chart.scale), len(chart.scale)).to(chart.scale)
    for own in chart.penalties.values():
        if own.source.prior and (tightening := chart.objective.smoothing.get(own.source.name, 1.0)) > 1:
            share = 1 if own.source.name in survey_links(chart.objective) else tightening - 1
            gained[own.positions, own.positions] = share * chart.objective.xi(own.source) * own.hessian
    return gained


def _root(matrix: Tensor) -> Tensor:
    """R with R Rᵀ = the matrix, less any negative part."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        return factor
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0).sqrt()


def _gradient_variance(chart: Chart, outer: Tensor, curvature: Tensor, levels: list[Tensor]) -> Tensor:
    """The covariance of a subject's gradient, mended in the places where small gradients would pass for certainty."""
    mean = chart.directions.pulled(chart.likelihood.gradient[None])[0] @ chart.jacobian
    variance = outer - torch.outer(mean, mean) + unseen_variance(chart, torch.cat(levels))

    # On a boundary, such as a zero in L's diagonal, every subject's gradient vanishes. The curvature stands in.
    bounded = slice(chart.positions[FACTOR].start, None)
    own, expected = variance.diagonal()[bounded], (curvature.diagonal().abs() + chart.ridge)[bounded]
    own.copy_(own.where(own > _VANISHED * expected, expected))

    for key, term in chart.model.terms.items():
        own = variance.diagonal()[chart.positions[key]]
        if term.effects:
            # It also vanishes along an effect that the data say nothing of, where the optimiser's wide prior stands in.
            own += chart.ridge[chart.positions[key]] * ~term.estimable()
        if term.few_subjects:  # the fit may follow those few, so the effect is known no better than the model says
            own.copy_(own.maximum(curvature.diagonal()[chart.positions[key]]))
    return variance


def _by_differences(chart: Chart, axes: Tensor, suspect: Tensor) -> Tensor:
    """R with R Rᵀ = (-∇² objective)⁻¹, by differences of the exact gradient.

    They are taken in `axes` that an approximate curvature makes orthonormal, so their error is relative in every
    direction, however badly the parameters are scaled. The columns of `suspect` are the first directions. The next are
    those in which the approximation turned out wrong, until none is left: Lanczos's method.
    """
    known = axes.T @ chart.penalised(chart.ridge.diag() - chart.reparametrisation) @ axes
    taken, errors, new = axes[:, :0], axes[:, :0], torch.linalg.qr(suspect).Q
    while new.shape[1]:
        found = chart.directions.pulled(chart.differences((axes @ new).T, _STEP)) @ chart.jacobian @ axes
        taken, errors = torch.cat([taken, new], dim=1), torch.cat([errors, found.T + known @ new - new], dim=1)
        if taken.shape[1] >= len(axes) or not errors.isfinite().all():
            break
        directions, sizes, _ = torch.linalg.svd(errors - taken @ (taken.T @ errors), full_matrices=False)
        new = directions[:, sizes > _NEGLIGIBLE]
    half = (errors - taken @ (taken.T @ errors) / 2) @ taken.T
    values, vectors = torch.linalg.eigh(torch.eye(len(axes)).to(axes) + half + half.T)
    return axes @ vectors * values.abs().clamp(min=1e-8).rsqrt()
