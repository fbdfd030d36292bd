"""From the maximum of one survey's penalised likelihood to the mean of the posterior that it stands for.

Where a survey has no points, the data say only that the field is low, and not how low. The maximum takes the highest
field that would do, so it overstates both the mean and β. With H minus the Hessian of the log posterior, the posterior
mean lies about -H⁻¹ ∇ log det H / 2 away (Tierney, Kass and Kadane, 1989).
"""

import torch

from jointpp.estimation.chart import Chart
from jointpp.estimation.metric import Metric
from jointpp.estimation.objective import Objective

_STEP = 0.1  # of the second differences, in standard errors


def move_to_posterior_mean(objective: Objective) -> None:
    """Move the model of one subject, which has no scores, from its maximum."""
    chart = Chart(objective)
    root = Metric(chart.penalised(chart.likelihood_curvature(chart.curvature_of_others())), chart).root
    centre = chart.at_centre().gradient
    moved = (chart.evaluate(side * _STEP * axis, chart.likelihood).gradient for axis in root.T for side in (-1, 1))
    third = torch.stack([gradient - centre for gradient in moved]).sum(0) / _STEP**2
    chart.move(root @ (root.T @ third) / 2)
