"""Are the points informative at all? A test that Σ_uv = 0, and that the rate follows no response."""

import math
from typing import NamedTuple

import scipy
import torch
from torch import Tensor
from torch.nn.functional import normalize

from jointpp.engine.rows import gather
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.optimise import maximise
from jointpp.inference.term_tests import Test
from jointpp.inference.uncertainty import Uncertainty, fixed_regressors
from jointpp.model.joint import JointModel

_FEW, _SUBJECTS_A_DEGREE = 30, 3  # below either, a sum of squares of the subjects' own gradients can hardly be large
# Of the null fit. Under the null hypothesis the gradients in Σ_uv are orthogonal to all the others, so a fit that stops
# short by so much a subject moves their statistic by under a hundredth.
_TOLERANCE, _PER_SUBJECT = 1e-4, 2e-5


class IndependenceTest(NamedTuple):
    """A test that the points say nothing about the responses, on `df` degrees of freedom.

    The statistic is chi-squared. With few subjects it is instead the largest of `df` squared t statistics.
    """

    statistic: float
    p_value: float
    df: int
    converged: bool  # whether the fit under the null hypothesis did


def can_be_informative(model: JointModel) -> bool:
    """Return whether the model has any way for the points to be related to the responses."""
    u, v = model.sides
    return model.intensity is not None and bool(model.intensity.links or (u.stop and v.stop > v.start))


def has_few_subjects(subjects: int, df: int) -> bool:
    """Return whether the test takes the largest t statistic, and not a sum of squares."""
    return subjects < max(_FEW, _SUBJECTS_A_DEGREE * df)


def independence_test(objective: Objective, uncertainty: Uncertainty | None) -> IndependenceTest:
    """Refit under the null hypothesis, and ask whether the subjects' gradients in what it fixes average zero.

    A subject's gradient in Σ_uv is the product of its gradients in the means of u and of v. Their variance is estimated
    from the subjects, so the level does not rest on normal scores. Unlike a Wald or likelihood-ratio test, this one is
    untouched by boundary estimates, and by components that were turned towards a chance correlation.

    If the responses have no scores, as in one survey, only the mean can be followed. That gets Wald's test, for which
    the `uncertainty` is given.
    """
    null = objective.copy(weak_prior=False)
    model, (u, v) = null.model, null.model.sides
    links = [("intensity", link.name) for link in model.part("intensity").links]
    if uncertainty is not None:
        changes = torch.cat([uncertainty.changes[key] for key in links], dim=1)
        wald = Test.of(
            torch.cat([uncertainty.centre[key] for key in links]), [changes.T @ changes], uncertainty.freedom.overall
        )
        return IndependenceTest(wald.statistic, wald.p_value, wald.df, True)

    model.decouple()
    for link in model.part("intensity").links:
        link.hold_at_zero()
    maximum = maximise(null, tolerance=_TOLERANCE if links else max(_TOLERANCE, _PER_SUBJECT * null.size))
    with torch.no_grad():
        theta, values, fixed = model.theta(), model.values(), model.layout.regressors.width
        loadings = slice(theta.shape[1], theta.shape[1] * (1 + len(theta) - fixed))  # of a subject's gradient
        through_links = [(model.theta_of(values | {key: values[key] + 1}) - theta)[fixed:] for key in links]
        shapes, of_links = model.shapes().T, torch.stack([theta[fixed:], *through_links]).flatten(1)[1:].T
    gradients = gather(null.batches, [gradient for _, gradient in null.solve(theta, maximum.likelihood)])
    of_means, weights = gradients[:, : len(shapes)] @ shapes, null.weights[:, None]
    of_means = normalize(of_means - (weights * of_means).mean(0), dim=0, eps=1e-300)
    products = (of_means[:, u, None] * of_means[:, None, v]).flatten(1)
    products = products[:, :0] if links and objective.model.independent else products
    by_unit = null.sampling.by_unit(torch.cat([products, gradients[:, loadings] @ of_links], dim=1).cpu().numpy())
    terms, sampling = theta.new_tensor(by_unit), null.sampling
    if has_few_subjects(len(terms), terms.shape[1]):
        if sampling.is_clustered or sampling.is_weighted:
            return IndependenceTest(*_largest_t(terms[0, :0], terms, len(terms)), maximum.converged)
        correlations, followed = terms.tensor_split([products.shape[1]], dim=1)
        freedom = len(terms) - fixed_regressors(model)
        return IndependenceTest(*_largest_t(correlations.sum(0), followed, freedom), maximum.converged)
    axes, sizes, _ = torch.linalg.svd(normalize(terms, dim=0, eps=1e-300), full_matrices=False)
    axes = axes[:, sizes > 1e-8]
    statistic, df = float(axes.sum(0).square().sum()), axes.shape[1]
    return IndependenceTest(statistic, float(scipy.stats.chi2.sf(statistic, df)), df, maximum.converged)


def _largest_t(correlations: Tensor, followed: Tensor, freedom: int) -> tuple[float, float, int]:
    """Return the largest squared t statistic, its p-value by Šidák's correction, and how many statistics there are."""
    freedom = max(freedom - 1, 1)
    squares = correlations.square().clamp(max=1 - 1e-15)
    variances = (followed - followed.mean(0)).square().sum(0) / (len(followed) - 1)
    of_links = len(followed) * followed.mean(0).square() / variances.clamp(min=1e-300)
    statistics = torch.cat([freedom * squares / (1 - squares), of_links])
    smallest = min(float(scipy.stats.f.sf(float(statistics.max()), 1, freedom)), 1 - 1e-15)
    return float(statistics.max()), -math.expm1(len(statistics) * math.log1p(-smallest)), len(statistics)
