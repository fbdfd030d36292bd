"""One subject's Laplace marginal likelihood and its exact gradient.

The subject's two curves have coefficients (1, covariates, e) · Θ, where e given w is N(0, I / w). For each value of w
that the score distribution mixes, with ℓ the log-likelihood given e,

    f(e) = ℓ(e) - w |e|² / 2,    ê = argmax f,    H = -∇²f(ê),    log p = f(ê) + (p log w - log det H) / 2.

The mode moves with the parameters, and log det H with it. Holding M = H⁻¹ and a = -M ∇ₑ log det H / 2 fixed,
f(ê) - tr(M H) / 2 + a · ∇f(ê) has the same gradient as log p, and that one has a closed form. ê + a is also the
posterior mean, corrected for skewness.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.model.correction import second_order
from jointpp.model.family import Family, own_gradient
from jointpp.model.latent import Latent
from jointpp.model.modes import Expansion, Term, widen


class Marginal:
    """At the modes e, (J, p). The terms are the intensity's exposure and, last, the responses."""

    def __init__(self, terms: list[Term], e: Tensor, precision: Tensor, log_weight: Tensor, linear: Tensor) -> None:
        self.terms, self.e, self.precision, p = terms, e, precision, e.shape[-1]
        self.derivatives = [term.derivatives(e) for term in terms]
        f = Expansion.of_prior(e, precision, linear).plus(terms, self.derivatives)
        self.covariance = self.held = torch.linalg.inv_ex(f.curvature).inverse  # M, and what stands for it in tr(M H)
        half_log_det = torch.linalg.cholesky_ex(f.curvature).L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        joint = log_weight + f.value + 0.5 * p * precision.log() - half_log_det

        self.correction = None
        if len(precision) > 1:
            values, slopes = [d.value for d in self.derivatives[:-1]], [term.slope for term in terms[:-1]]
            self.correction = second_order(values, slopes, self.covariance, precision)
            joint, self.held = joint + self.correction.value, self.covariance + 2 * self.correction.of_covariance

        # How log p, apart from f itself, depends on each term's predictors and slopes.
        self.variances: list[Tensor] = []
        self.of_predictors: dict[int, Tensor] = {}  # a quadratic term has none
        self.of_slopes: list[Tensor] = []
        for at, (term, d) in enumerate(zip(terms, self.derivatives, strict=True)):
            spread = self.held[:, : len(term.slope), : len(term.slope)].contiguous() @ term.slope
            self.variances.append((spread * term.slope).sum(1))
            self.of_slopes.append(d.second[:, None] * spread)
            if d.third is not None:
                self.of_predictors[at] = (0.5 * self.variances[at]).mul_(d.third)
        for at, (of_predictor, of_slope) in enumerate(self.correction.of_rows if self.correction else []):
            self.of_predictors[at] += of_predictor
            self.of_slopes[at] += of_slope
        skews = [widen(x @ terms[at].slope.T, 0, p - len(terms[at].slope)) for at, x in self.of_predictors.items()]
        self.shift = (self.covariance * sum(skews[1:], skews[0])[:, None]).sum(-1)  # a

        joint = joint + (self.shift * f.gradient).sum(-1)  # zero at the exact mode: it cancels the search's error
        self.log_prob = joint.logsumexp(0) if len(joint) > 1 else joint[0]
        self.weight = (joint - self.log_prob).exp()

    def gradient(self, regressors: Tensor, point_sum: Tensor, hint: Tensor, family: Family, latent: Latent) -> Tensor:
        """In flattened Θ, then the family's parameters, then the score distribution's."""
        share, p = self.weight[:, None], self.e.shape[-1]
        # A mean is the loading of a score that is always one. Each row here is summed over the J Gaussians.
        mode, shift = (share * pad(self.e, (1, 0), value=1.0)).T, (share * pad(self.shift, (1, 0))).T
        sides = []
        for at, (term, d) in enumerate(zip(self.terms, self.derivatives, strict=True)):
            k = len(term.slope)
            moved = self.shift[:, :k].contiguous() @ term.slope
            total = d.first + d.second * moved
            if at in self.of_predictors:
                total += self.of_predictors[at]
            by_row = _mix(mode[: k + 1], total).add_(_mix(shift[: k + 1], d.first))
            by_row[1:] += _mix(share.T, self.of_slopes[at].flatten(1)).view(term.slope.shape)
            sides.append(widen(by_row @ term.design, 0, 0, 0, p - k))
        of_points = (mode + shift).sum(1, keepdim=True) * point_sum
        of_theta = torch.stack([sum(sides[:-1], of_points), sides[-1]], dim=1)

        multipliers = share, share * moved, 0.5 * share * self.variances[-1]
        of_family = family.parameter_gradient(self.terms[-1].predictor(self.e), self.terms[-1].data, multipliers)
        of_latent = own_gradient(latent, (hint,), self._through_nodes)
        of_fixed = (regressors[:, None, None] * of_theta[0]).flatten()
        return torch.cat([of_fixed, of_theta[1:].flatten(), of_family, of_latent])

    def _through_nodes(self, nodes: tuple[Tensor, Tensor]) -> Tensor:
        """A function of the log precisions and their log weights that has log p's gradient in them."""
        squares = (self.e * (self.e + 2 * self.shift)).sum(-1) + self.held.diagonal(dim1=-2, dim2=-1).sum(-1)
        slope = 0.5 * (self.e.shape[-1] - self.precision * squares)
        if self.correction is not None:
            slope = slope + self.correction.of_log_precision
        return (self.weight * (nodes[1] + slope * nodes[0])).sum()


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    """weights @ values over the J Gaussians. For a single one, a product is much faster than a batch of matmuls."""
    return weights * values if len(values) == 1 else weights @ values
