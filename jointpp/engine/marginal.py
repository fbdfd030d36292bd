"""One subject's Laplace marginal likelihood and its exact gradient.

The subject's curves have coefficients (1, covariates, e) · Θ, where e given w is N(0, I / w). For each value of w that
the score distribution mixes, with ℓ the log-likelihood given e,

    f(e) = ℓ(e) - w |e|² / 2,    ê = argmax f,    H = -∇²f(ê),    log p = f(ê) + (p log w - log det H) / 2.

The mode moves with the parameters, and log det H with it. Holding M = H⁻¹ and a = -M ∇ₑ log det H / 2 fixed,
f(ê) - tr(M H) / 2 + a · ∇f(ê) has the same gradient as log p. That is a sum over rows: one with predictor η, slope
b = ∂η/∂e and log density d adds

    d(η) + (a · b) d′(η) + (b · M b) d″(η) / 2.

ê + a is also the posterior mean, corrected for skewness.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from jointpp.engine.correction import Correction, Sensitivity, Skew, second_order
from jointpp.engine.hazard_correction import hazard_correction
from jointpp.engine.modes import Expansion, LinearRows, widen
from jointpp.engine.rows import Density, Derivatives, Exponential, Hazard, gradient_in_parameters


@dataclass
class Bend:
    """How a term's rows move log p through the curvature H, with a held at zero."""

    variance: Tensor  # (J, rows): b · M b
    of_predictor: Tensor | None  # (J, rows); None for a quadratic term
    of_slope: Tensor  # (J, k, rows)

    @classmethod
    def of(cls, term: LinearRows, d: Derivatives, covariance: Tensor) -> "Bend":
        spread = term.along(covariance[:, : len(term.slope)])
        variance = (spread * term.slope).sum(1)
        return cls(variance, None if d.third is None else (0.5 * variance).mul_(d.third), d.second[:, None] * spread)


class Marginal:
    """One subject's log marginal density, expanded at its modes e: one row of p scores for each of J precisions."""

    def __init__(
        self, terms: list[LinearRows], e: Tensor, precision: Tensor, log_weight: Tensor, linear: Tensor
    ) -> None:
        self.terms, self.e, self.precision, p = terms, e, precision, e.shape[-1]
        self.derivatives = [term.derivatives(e) for term in terms]
        f = Expansion.of_prior(e, precision, linear).plus(terms, self.derivatives)
        self.covariance = self.held = torch.linalg.inv_ex(f.curvature).inverse  # M, and what stands for it in tr(M H)
        half_log_det = torch.linalg.cholesky_ex(f.curvature).L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        joint = log_weight + f.value + 0.5 * p * precision.log() - half_log_det

        self.skews, self.sensitivities = self._skews() if p else {}, list[tuple[int, Sensitivity]]()
        self.of_log_precision: Tensor | float = 0.0
        for places, correction in self._corrections() if p else ():
            joint, self.held = joint + correction.value, self.held + 2 * correction.of_covariance
            self.sensitivities += zip(places, correction.of_rows, strict=True)
            self.of_log_precision = self.of_log_precision + correction.of_log_precision

        self.bends = [Bend.of(term, d, self.held) for term, d in zip(terms, self.derivatives, strict=True)]
        for at, partials in self.sensitivities:
            bend, extra = self.bends[at], partials.of_predictor
            bend.of_predictor = extra if bend.of_predictor is None else bend.of_predictor + extra
            bend.of_slope = bend.of_slope + partials.of_slope
        pushes = [
            widen(bend.of_predictor @ term.slope.T, 0, p - len(term.slope))
            for term, bend in zip(terms, self.bends, strict=True)
            if bend.of_predictor is not None
        ]
        self.shift = (self.covariance * _total(pushes or [0 * e])[:, None]).sum(-1)  # a

        joint = joint + (self.shift * f.gradient).sum(-1)  # zero at the exact mode: it cancels the search's error
        self.log_prob = joint.logsumexp(0) if len(joint) > 1 else joint[0]
        self.weight = (joint - self.log_prob).exp()

    def _skews(self) -> dict[int, Skew]:
        """Return the higher derivatives of the terms that `second_order` concerns. The paper's model has none."""
        thirds = {
            at: d.third
            for at, (term, d) in enumerate(zip(self.terms, self.derivatives, strict=True))
            if d.third is not None and not term.quadratic
        }
        if len(self.precision) == 1 and all(isinstance(self.terms[at].density, Exponential) for at in thirds):
            return {}
        return {at: Skew.of(self.terms[at], third, self.e, self.covariance) for at, third in thirds.items()}

    def _corrections(self) -> Iterator[tuple[list[int], Correction]]:
        """What is added to Laplace's method, each with the places of the terms that it concerns."""
        if hazards := [at for at, term in enumerate(self.terms) if isinstance(term.density, Hazard)]:
            values = [self.derivatives[at].value for at in hazards]
            yield hazards, hazard_correction([self.terms[at] for at in hazards], values, self.covariance)
        if self.skews:
            yield list(self.skews), second_order(list(self.skews.values()), self.covariance, self.precision)

    def gradient(self, event_sum: Tensor, hint: Tensor, latent: nn.Module) -> Tensor:
        """Return the subject's gradient, in the form that `Batch.in_theta` describes."""
        share = self.weight[:, None]
        # A mean is the loading of a score that is always one. Both are (1 + p, J), ready to be summed over J.
        mode, shift = (share * pad(self.e, (1, 0), value=1.0)).T, (share * pad(self.shift, (1, 0))).T
        of_coefficients = (mode + shift).sum(1, keepdim=True) * event_sum
        of_densities: dict[int, list[Tensor]] = {}
        for at, (term, d, bend) in enumerate(zip(self.terms, self.derivatives, self.bends, strict=True)):
            k = len(term.slope)
            moved = term.along(self.shift)  # a · b
            of_predictor = d.first + d.second * moved
            if bend.of_predictor is not None:
                of_predictor += bend.of_predictor
            of_rows = _mix(mode[: k + 1], of_predictor).add_(_mix(shift[: k + 1], d.first))
            of_rows[1:] += _mix(share.T, bend.of_slope.flatten(1)).view(term.slope.shape)
            of_coefficients[: k + 1, term.columns] += of_rows @ term.design
            if not isinstance(term.density, Exponential):
                multipliers = share, share * moved, 0.5 * share * bend.variance
                of_densities.setdefault(term.part, []).append(self._through_density(at, term.density, multipliers))

        of_latent = gradient_in_parameters(latent, (hint,), self._through_nodes)
        return torch.cat([of_coefficients.flatten(), *map(_total, of_densities.values()), of_latent])

    def _through_density(self, at: int, density: Density, multipliers: tuple[Tensor, ...]) -> Tensor:
        """The gradient in one term's density's parameters. The correction's d₄ is a difference of two d₃."""
        predictor, data = self.terms[at].predictor(self.e), self.terms[at].data
        if at not in self.skews or (step := self.skews[at].step) is None:
            return density.parameter_gradient(predictor, data, multipliers)
        partials, share, zero = dict(self.sensitivities)[at], self.weight[:, None], torch.zeros_like(predictor)
        of_difference = share * partials.of_fourth / (2 * step)
        stacked = [torch.cat([multiplier + zero, zero, zero]) for multiplier in multipliers]
        stacked.append(torch.cat([share * partials.of_third, of_difference, -of_difference]))
        return density.parameter_gradient(torch.cat([predictor, predictor + step, predictor - step]), data, (*stacked,))

    def _through_nodes(self, nodes: tuple[Tensor, Tensor]) -> Tensor:
        """A function of the log precisions and their log weights that has log p's gradient in them."""
        squares = (self.e * (self.e + 2 * self.shift)).sum(-1) + self.held.diagonal(dim1=-2, dim2=-1).sum(-1)
        slope = 0.5 * (self.e.shape[-1] - self.precision * squares) + self.of_log_precision
        return (self.weight * (nodes[1] + slope * nodes[0])).sum()


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    """weights @ values over the J Gaussians. For a single one, a product is much faster than a batch of matmuls."""
    return weights * values if len(values) == 1 else weights @ values


def _total(tensors: list[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])
