"""One survey whose rate follows its own field, where the plain maximum of the penalised likelihood is biased.

The field is a random effect with many coefficients, which should be integrated out and not maximised over. Write H for
minus the Hessian of the log posterior in all but the link β. Laplace's method adds -½ log det H, with two results.

- The points see only β times the field, so the maximum favours a flat field with a huge β. H grows as β² W, where W is
  the points' information, so the added term acts on β like a Normal prior with the precision tr(H⁻¹ W).
- Where a survey has no points, the data say only that the field is low, and not how low. The maximum takes the highest
  field that would do. The posterior mean lies about -H⁻¹ ∇ log det H / 2 from it (Tierney, Kass and Kadane, 1989).
"""

import math

import torch
from torch import Tensor

from jointpp.fitting.estimation.chart import Chart
from jointpp.fitting.estimation.metric import Metric
from jointpp.fitting.estimation.objective import Objective
from jointpp.model.terms.link import Link

_STEP = 0.1  # of the second differences, in standard errors
_NO_LINK = 1e-6  # a squared link, in units of its prior, below which the points' share of the freedom is only rounding


def survey_links(objective: Objective) -> dict[str, Link]:
    """Return the links of the rate by the names of their priors, if this is one survey with automatic smoothing."""
    rate = objective.model.intensity
    if rate is None or len(objective.weights) > 1 or not objective.weak_prior:
        return {}
    return {prior.name: link for link in rate.links for prior in link.parameter(rate.names, rate.spread).penalties}


def link_prior_steps(chart: Chart, metric: Metric) -> dict[str, float]:
    """Return how far the log weight of each link's prior should move, to stand for the integral over the field."""
    objective, rate = chart.objective, chart.model.intensity
    links = survey_links(objective)
    if rate is None or (size := sum(chart.penalties[name].value for name in links)) < _NO_LINK:
        return {}
    columns, ((local, _),) = chart.model.columns(rate), objective.linearised(chart.likelihood)
    changes = chart.theta_changes(_given_links(chart, metric.root).T)[:, 0, columns]
    freedom = float((changes @ local.mean_curvature(objective.weights)[columns, columns] * changes).sum())
    unlinked = [term for term in rate.each_term() if term.source is None and term is not rate.scores]
    of_rate = sum(len(term.coefficients) for term in unlinked)
    weight = 1 + max(freedom - of_rate, 0) / size  # β² tr(H⁻¹ W) is the freedom that the points spend on the field
    return {name: math.log(weight / objective.smoothing.get(name, 1.0)) for name in links}


def move_to_posterior_mean(objective: Objective) -> None:
    """Move the model from its maximum to the posterior mean, given its links."""
    chart = Chart(objective)
    curvature = chart.penalised(chart.likelihood_curvature(chart.curvature_of_others()))
    root, centre = _given_links(chart, Metric(curvature, chart).root), chart.at_centre().gradient
    moved = (chart.evaluate(side * _STEP * axis, chart.likelihood).gradient for axis in root.T for side in (-1, 1))
    third = torch.stack([gradient - centre for gradient in moved]).sum(0) / _STEP**2
    chart.move(root @ (root.T @ third) / 2)


def _given_links(chart: Chart, root: Tensor) -> Tensor:
    """Turn a root of the parameters' covariance into one of their covariance given the links."""
    of_links = torch.cat([root[chart.penalties[name].positions] for name in survey_links(chart.objective)])
    axes = torch.linalg.qr(of_links.T).Q
    return root - root @ axes @ axes.T
