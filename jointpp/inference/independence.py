"""Are the points informative at all? A score test of Σ_uv = 0."""

from typing import NamedTuple

import torch
from scipy import stats

from jointpp.estimation.objective import Objective
from jointpp.estimation.optimise import maximise


class IndependenceTest(NamedTuple):
    """`statistic` is chi-squared on `df` degrees of freedom when u and v are uncorrelated."""

    statistic: float
    p_value: float
    df: int
    converged: bool  # whether the fit under the null hypothesis did


def independence_test(objective: Objective) -> IndependenceTest:
    """Refit with Σ_uv = 0, and ask whether the subjects' gradients in Σ_uv average zero.

    A subject's gradient is the product of its gradients in the means of u and of v. Their variance is estimated from
    the subjects, so the level does not rest on normal scores. Unlike a Wald or likelihood-ratio test, this one is
    untouched by boundary estimates, and by components that were turned towards a chance correlation.
    """
    null = objective.copy()
    model = null.model
    model.decouple()
    maximum = maximise(null, tolerance=1e-4)
    shapes = model.shapes().T
    gradients = [scores[:, : len(shapes)] @ shapes for _, scores in null.solve(model.theta(), maximum.likelihood)]
    centred = torch.cat(gradients) - torch.cat(gradients).mean(0)
    u, v = model.sides
    products = torch.nn.functional.normalize((centred[:, u, None] * centred[:, None, v]).flatten(1), dim=0, eps=1e-300)
    axes, sizes, _ = torch.linalg.svd(products, full_matrices=False)
    axes = axes[:, sizes > 1e-8]
    statistic, df = float(axes.sum(0).square().sum()), axes.shape[1]
    return IndependenceTest(statistic, float(stats.chi2.sf(statistic, df)), df, maximum.converged)
