"""The Laplace marginal likelihood and its exact gradient, written for one subject and batched by `torch.func.vmap`.

A subject's two curves have coefficients (1, covariates, e) · Θ, where e given w is N(0, I / w). For each value of w
that the score distribution mixes, with ℓ the log-likelihood given e,

    f(e) = ℓ(e) - w |e|² / 2,    ê = argmax f,    H = -∇²f(ê),    log p = f(ê) + (p log w - log det H) / 2.

The mode moves with the parameters, and log det H with it. Holding M = H⁻¹ and a = -M ∇ₑ log det H / 2 fixed,
f(ê) - tr(M H) / 2 + a · ∇f(ê) has the same gradient as log p, and that one has a closed form. ê + a is also the
posterior mean, corrected for skewness.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vmap
from torch.nn.functional import pad

from jointpp.model.batch import Batch
from jointpp.model.correction import second_order
from jointpp.model.family import Derivatives, Family, own_gradient
from jointpp.model.latent import Latent
from jointpp.model.modes import Expansion, Term, find_modes, widen
from jointpp.model.parts import Intensity

_HINT_GRID = 0.25
_FARTHEST = 1e6  # squared distance past which the nodes stop following a subject


class Posterior(NamedTuple):
    """Each subject's marginal density, and its e as a mixture of Gaussians."""

    log_prob: Tensor  # (n,); NaN where no mode was found
    hint: Tensor  # (n, 2): where the score distribution put its nodes
    precision: Tensor  # (n, J): w
    log_weight: Tensor  # (n, J): the quadrature weights of w
    weight: Tensor  # (n, J): its posterior probabilities
    mode: Tensor  # (n, J, p): ê
    shift: Tensor  # (n, J, p): a
    covariance: Tensor  # (n, J, p, p): M

    def average(self, values: Tensor) -> Tensor:
        """Over the mixture: (n, J, ...) to (n, ...)."""
        return torch.einsum("nj,nj...->n...", self.weight, values)

    @property
    def mean(self) -> Tensor:
        return self.average(self.mode + self.shift)


class Laplace:
    """One batch under one value of Θ, (1 + c + p, 2, q), whose middle axis is intensity, then response."""

    def __init__(self, batch: Batch, theta: Tensor, p1: int, family: Family, latent: Latent, measure: float) -> None:
        self.batch, self.family, self.latent = batch, family, latent
        fixed, loadings = theta.tensor_split([batch.regressors.shape[1]])
        response_fixed = fixed[:, 1].clone()
        response_fixed[0, 0] -= batch.level * math.sqrt(measure)
        means = batch.regressors @ fixed[:, 0], batch.regressors @ response_fixed
        self.terms = [Term.of(rows, means[0], loadings[:p1, 0], Intensity.derivatives) for rows in batch.exposure]
        self.terms.append(Term.of(batch.responses, means[1], loadings[:, 1], family.forward))
        # Σ log λ(x) is linear in e.
        self.constant = batch.constant + (batch.point_sum * means[0]).sum(1)
        self.linear = (batch.point_sum @ loadings[:, 0].T)[:, None]

    def solve(self, start: Posterior | None = None, place: bool = True) -> tuple[Posterior, Tensor]:
        """The posterior, and each subject's gradient in Θ, the family's parameters and the score distribution's.

        The search begins from an earlier posterior if given. With `place`, the mixture's nodes move to suit it.
        """
        hint = self.linear.new_zeros(len(self.linear), 2) if start is None else start.hint
        if start is None or next(self.latent.parameters(), None) is not None:
            precision, log_weight = self._nodes(hint)
        else:
            precision, log_weight = start.precision, start.log_weight
        mode = hint.new_zeros(*precision.shape, self.linear.shape[-1]) if start is None else start.mode
        for _ in range(12 if place and precision.shape[1] > 1 else 0):
            posterior, _ = self._integrate(hint, precision, log_weight, mode, exact=False, scores=False)
            mode, hint = posterior.mode, _placed(posterior)
            precision, log_weight = self._nodes(hint)
            if torch.equal(precision, posterior.precision):
                break
        return self._integrate(hint, precision, log_weight, mode, exact=start is None, scores=True)

    def _nodes(self, hint: Tensor) -> tuple[Tensor, Tensor]:
        log_precision, log_weight = vmap(self.latent.forward)(hint)
        return log_precision.exp(), log_weight

    def _integrate(
        self, hint: Tensor, precision: Tensor, log_weight: Tensor, start: Tensor, exact: bool, scores: bool
    ) -> tuple[Posterior, Tensor]:
        mode = find_modes(self.terms, self.linear, precision, start, self.family.quadratic, exact)
        # vmap is slow to take nested arguments apart, so it gets a flat list, which `one` deals out again.
        own = [tensor for term in self.terms for tensor in term.own()]

        def one(*tensors: Tensor) -> tuple[Tensor, ...]:
            rest = iter(tensors)
            return self._marginal([term.for_subject(rest) for term in self.terms], *rest, scores=scores)

        log_prob, weight, shift, covariance, score = vmap(one)(
            *own, mode, precision, self.linear, log_weight, hint, self.batch.regressors, self.batch.point_sum
        )
        return Posterior(log_prob + self.constant, hint, precision, log_weight, weight, mode, shift, covariance), score

    def _marginal(
        self,
        terms: list[Term],
        e: Tensor,
        precision: Tensor,
        linear: Tensor,
        log_weight: Tensor,
        hint: Tensor,
        regressors: Tensor,
        point_sum: Tensor,
        *,
        scores: bool,
    ) -> tuple[Tensor, ...]:
        """One subject's log p less its constant, the posterior probabilities of w, a, M, and the gradient."""
        p = e.shape[-1]
        derivatives = [term.derivatives(e) for term in terms]
        f = Expansion.of_prior(e, precision, linear).plus(terms, derivatives)
        covariance = torch.linalg.inv_ex(f.curvature).inverse
        half_log_det = torch.linalg.cholesky_ex(f.curvature).L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        joint = log_weight + f.value + 0.5 * p * precision.log() - half_log_det
        held, corrections, extra = covariance, [None] * len(terms), None
        if len(precision) > 1:
            extra = second_order(
                [d.value for d in derivatives[:-1]], [t.slope for t in terms[:-1]], covariance, precision
            )
            joint, held, corrections = joint + extra.value, covariance + 2 * extra.of_covariance, [*extra.of_rows, None]
        rows = [_Sensitivity.of(*each, held) for each in zip(terms, derivatives, corrections, strict=True)]
        skew = sum(
            widen(r.of_predictor @ t.slope.T, 0, p - len(t.slope))
            for t, r in zip(terms, rows, strict=True)
            if r.of_predictor is not None
        )
        shift = (covariance * skew[:, None]).sum(-1)
        joint = joint + (shift * f.gradient).sum(-1)  # zero at the exact mode: it cancels the search's error
        log_prob = joint.logsumexp(0)
        weight = (joint - log_prob).exp()
        if not scores:
            return log_prob, weight, shift, covariance, log_prob

        # Each term's gradient in Θ is (a few combinations of its rows' derivatives) · design.
        share = weight[:, None]
        sides, weighted_mode, weighted_shift = [], (share * e).T, (share * shift).T
        for term, d, r in zip(terms, derivatives, rows, strict=True):
            k = len(term.slope)
            moved = shift[:, :k] @ term.slope
            total = (
                d.first + d.second * moved if r.of_predictor is None else d.first + d.second * moved + r.of_predictor
            )
            of_loadings = (
                _mix(weighted_mode[:k], total)
                + _mix(weighted_shift[:k], d.first)
                + _mix(share.T, r.of_slope.flatten(1)).view(term.slope.shape)
            )
            sides.append(widen(torch.cat([_mix(share.T, total), of_loadings]) @ term.design, 0, 0, 0, p - k))
        mean = pad((weighted_mode + weighted_shift).sum(1), (1, 0), value=1.0)
        of_theta = torch.stack([sum(sides[:-1], mean[:, None] * point_sum), sides[-1]], dim=1)
        of_family = self.family.parameter_gradient(
            terms[-1].predictor(e), terms[-1].data, [share, share * moved, 0.5 * share * rows[-1].variance]
        )

        def through_nodes(nodes: tuple[Tensor, Tensor]) -> Tensor:
            squares = (e * (e + 2 * shift)).sum(-1) + held.diagonal(dim1=-2, dim2=-1).sum(-1)
            slope = 0.5 * (p - precision * squares) + (0 if extra is None else extra.of_log_precision)
            return (weight * (nodes[1] + slope * nodes[0])).sum()

        of_latent = own_gradient(self.latent, (hint,), through_nodes)
        pieces = (regressors[:, None, None] * of_theta[0]).flatten(), of_theta[1:].flatten(), of_family, of_latent
        return log_prob, weight, shift, covariance, torch.cat(pieces)


class _Sensitivity(NamedTuple):
    """How log p, apart from f itself, depends on one term's rows."""

    variance: Tensor  # (J, rows): of the predictor
    of_predictor: Tensor | None  # (J, rows), or None for a quadratic term
    of_slope: Tensor  # (J, k, rows)

    @classmethod
    def of(
        cls, term: Term, d: Derivatives, correction: tuple[Tensor, Tensor] | None, covariance: Tensor
    ) -> "_Sensitivity":
        k = len(term.slope)
        spread = covariance[:, :k, :k].contiguous() @ term.slope
        variance, of_slope = (spread * term.slope).sum(1), d.second[:, None] * spread
        of_predictor = None if d.third is None else 0.5 * d.third * variance
        if correction is not None:
            of_predictor, of_slope = of_predictor + correction[0], of_slope + correction[1]
        return cls(variance, of_predictor, of_slope)


def _mix(weights: Tensor, values: Tensor) -> Tensor:
    """weights @ values over the J Gaussians. For a single one, a product is much faster than a batch of matmuls."""
    return weights * values if len(values) == 1 else weights @ values


def _placed(posterior: Posterior) -> Tensor:
    """The rank and distance that describe each subject's likelihood in w.

    They sit on a grid, and stay put unless clearly off. So the nodes are constant near any parameter value, and
    the gradient of the rule that was used is exact.
    """
    w, p = posterior.precision, posterior.mode.shape[-1]
    rank = p - posterior.average(w * posterior.covariance.diagonal(dim1=-2, dim2=-1).sum(-1))
    distance = posterior.average(w * posterior.mode.square().sum(-1)) / posterior.average(w)
    wanted = torch.stack([rank, distance.clamp(max=_FARTHEST)], dim=1).log1p() / _HINT_GRID
    off = (wanted - posterior.hint.log1p() / _HINT_GRID).abs() > 0.8
    return (wanted.round() * _HINT_GRID).expm1().where(off, posterior.hint)
