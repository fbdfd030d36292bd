"""The Laplace marginal likelihood and its exact gradient, written for one subject and batched by `torch.func.vmap`.

A subject's two curves have coefficients (1, covariates, e) · Θ, where e given w is N(0, I / w). For each value of w
that the score distribution mixes, with ℓ the log-likelihood given e,

    f(e) = ℓ(e) - w |e|² / 2,    ê = argmax f,    H = -∇²f(ê),    log p = f(ê) + (p log w - log det H) / 2.

The mode moves with the parameters, and log det H with it. Holding M = H⁻¹ and a = -M ∇ₑ log det H / 2 fixed,
f(ê) - tr(M H) / 2 + a · ∇f(ê) has the same gradient as log p, and that one has a closed form. ê + a is also the
posterior mean, corrected for skewness.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vmap
from torch.nn.functional import pad

from jointpp.model.batch import Batch
from jointpp.model.family import Derivatives, Family, own_gradient
from jointpp.model.latent import Latent
from jointpp.model.parts import Intensity, Rows

_NEWTON_STEPS = 200
_DECREMENT = 1e-9  # one more step from here leaves an error of this order in the mode
_HINT_GRID = 0.25


class Posterior(NamedTuple):
    """Each subject's marginal density, and its e as a mixture of Gaussians."""

    log_prob: Tensor  # (n,); NaN where no mode was found
    hint: Tensor  # (n, 2): where the score distribution put its nodes
    precision: Tensor  # (n, J): w
    weight: Tensor  # (n, J), summing to one
    mode: Tensor  # (n, J, p): ê
    shift: Tensor  # (n, J, p): a
    covariance: Tensor  # (n, J, p, p): M

    def average(self, values: Tensor) -> Tensor:
        """Over the mixture: (n, J, ...) to (n, ...)."""
        return torch.einsum("nj,nj...->n...", self.weight, values)

    @property
    def mean(self) -> Tensor:
        return self.average(self.mode + self.shift)


class Term(NamedTuple):
    """`Rows` under given parameters. Their predictor is base + e[:k] · slope: the intensity sees only p₁ of e."""

    design: Tensor  # (rows, q)
    base: Tensor  # (rows,)
    slope: Tensor  # (k, rows)
    data: tuple[Tensor, ...]

    def predictor(self, e: Tensor) -> Tensor:
        k = self.slope.shape[-2]
        return self.base + (e if k == e.shape[-1] else e[:, :k]) @ self.slope


class Laplace:
    """One batch under one value of Θ, (1 + c + p, 2, q), whose middle axis is intensity, then response."""

    def __init__(self, batch: Batch, theta: Tensor, p1: int, family: Family, latent: Latent, measure: float) -> None:
        self.batch, self.family, self.latent = batch, family, latent
        fixed, loadings = theta.tensor_split([batch.regressors.shape[1]])
        self.identity = torch.eye(len(loadings), dtype=theta.dtype, device=theta.device)
        response_fixed = fixed[:, 1].clone()
        response_fixed[0, 0] -= batch.level * math.sqrt(measure)
        means = batch.regressors @ fixed[:, 0], batch.regressors @ response_fixed
        self.terms = [_term(rows, means[0], loadings[:p1, 0]) for rows in batch.exposure]
        self.terms.append(_term(batch.responses, means[1], loadings[:, 1]))
        self.densities: list[Callable[..., Derivatives]] = [Intensity.derivatives] * len(batch.exposure)
        self.densities.append(family.forward)
        # Σ log λ(x) is linear in e.
        self.constant = batch.constant + (batch.point_sum * means[0]).sum(1)
        self.linear = batch.point_sum @ loadings[:, 0].T

    def solve(self, start: Posterior | None = None, place: bool = True) -> Posterior:
        """Find the posterior, from an earlier one if given. With `place`, move the mixture's nodes to suit it."""
        return self._solve(start, place, scores=False)[0]

    def solve_with_scores(self, start: Posterior | None = None, place: bool = True) -> tuple[Posterior, Tensor]:
        """Also each subject's gradient in Θ, the family's parameters and the score distribution's: (n, all)."""
        return self._solve(start, place, scores=True)

    def over_subjects(self, function: Callable[..., tuple[Tensor, ...]], *batched: Tensor) -> tuple[Tensor, ...]:
        """Map function(terms, *batched), written for one subject, over the batch."""
        # vmap is slow to take nested arguments apart, so it gets a flat list and shared tensors stay out of it.
        shared = [term.design.ndim == 2 for term in self.terms]
        own = [[t.base] if same else [t.design, t.base, t.slope, *t.data] for t, same in zip(self.terms, shared, strict=True)]

        def one(*tensors: Tensor) -> tuple[Tensor, ...]:
            rest = iter(tensors)
            terms = [
                term._replace(base=next(rest)) if same else Term(next(rest), next(rest), next(rest), tuple(next(rest) for _ in term.data))
                for term, same in zip(self.terms, shared, strict=True)
            ]
            return function(terms, *rest)

        return vmap(one)(*(tensor for tensors in own for tensor in tensors), *batched)

    def _solve(self, start: Posterior | None, place: bool, scores: bool) -> tuple[Posterior, Tensor]:
        hint = self.linear.new_zeros(len(self.linear), 2) if start is None else start.hint
        nodes = vmap(self.latent.forward)(hint)
        mode = hint.new_zeros(*nodes[0].shape, len(self.identity)) if start is None else start.mode
        for _ in range(12 if place and nodes[0].shape[1] > 1 else 0):
            posterior, _ = self._finish(hint, nodes, mode, scores=False)
            mode, hint = posterior.mode, _placed(posterior)
            previous, nodes = nodes, vmap(self.latent.forward)(hint)
            if torch.equal(previous[0], nodes[0]):
                break
        return self._finish(hint, nodes, mode, scores)

    def _finish(self, hint: Tensor, nodes: tuple[Tensor, Tensor], start: Tensor, scores: bool) -> tuple[Posterior, Tensor]:
        precision = nodes[0].exp()
        mode = self._modes(start, precision)
        inputs = mode, precision, self.linear, nodes[1], hint, self.batch.regressors, self.batch.point_sum
        log_prob, weight, shift, covariance, score = self.over_subjects(
            lambda terms, *own: self._marginal(terms, *own, scores=scores), *inputs
        )
        return Posterior(log_prob + self.constant, hint, precision, weight, mode, shift, covariance), score

    def _modes(self, e: Tensor, precision: Tensor) -> Tensor:
        """Newton's method on the concave f. A subject whose f falls goes back and takes a quarter of the step."""
        best = None
        for _ in range(_NEWTON_STEPS):
            value, step, decrement = self.over_subjects(self._newton_step, e, precision, self.linear)
            if best is None:
                rose = decrement.isfinite()
                best = _Trial(e * rose[..., None], torch.full_like(value, -math.inf), torch.zeros_like(e))
            else:
                rose = (value >= best.value - 1e-12 * (1 + best.value.abs())) & decrement.isfinite()
            done = rose & (decrement < _DECREMENT + 1e-20 * value.abs())
            if rose.all():
                best = _Trial(e, value, step)
            else:
                kept = rose[..., None]
                best = _Trial(e.where(kept, best.e), value.where(rose, best.value), step.where(kept, best.step / 4))
            e, tried = best.e + best.step, e
            if done.all() or torch.equal(e, tried):
                break
        return e.where(done[..., None], math.nan)

    def _expand(
        self, terms: list[Term], e: Tensor, precision: Tensor, linear: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, list[Derivatives]]:
        """f, ∇f and H at e, (J, p), and each term's derivatives there."""
        pull = precision[:, None] * e
        value, gradient = (e * (linear - 0.5 * pull)).sum(-1), linear - pull
        curvature = precision[:, None, None] * self.identity
        derivatives = [f(term.predictor(e), *term.data) for term, f in zip(terms, self.densities, strict=True)]
        for term, d in zip(terms, derivatives, strict=True):
            unseen, across = len(self.identity) - len(term.slope), term.slope.T
            value = value + d.value.sum(-1)
            gradient = gradient + _widen(d.first @ across, 0, unseen)
            curvature = curvature - _widen((d.second[:, None] * term.slope) @ across, 0, unseen, 0, unseen)
        return value, gradient, curvature, derivatives

    def _newton_step(self, terms: list[Term], e: Tensor, precision: Tensor, linear: Tensor) -> tuple[Tensor, ...]:
        value, gradient, curvature, _ = self._expand(terms, e, precision, linear)
        step = torch.linalg.solve_ex(curvature, gradient[..., None]).result[..., 0]
        return value, step, (gradient * step).sum(-1).abs()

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
        """log p less the constant, the mixture's posterior weights, a, M and the gradient."""
        p = len(self.identity)
        value, _, curvature, derivatives = self._expand(terms, e, precision, linear)
        covariance = torch.linalg.inv_ex(curvature).inverse
        log_det = 2 * torch.linalg.cholesky_ex(curvature).L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        joint = log_weight + value + 0.5 * (p * precision.log() - log_det)
        log_prob = joint.logsumexp(0)
        weight = (joint - log_prob).exp()

        spreads, variances, skew = [], [], torch.zeros_like(e)
        for term, d in zip(terms, derivatives, strict=True):
            k = len(term.slope)
            spreads.append(covariance[:, :k, :k] @ term.slope)  # Cov(e, predictor): (J, k, rows)
            variances.append((spreads[-1] * term.slope).sum(1))
            if d.third is not None:
                skew = skew + _widen((d.third * variances[-1]) @ term.slope.T, 0, p - k)
        shift = 0.5 * (covariance * skew[:, None]).sum(-1)
        if not scores:
            return log_prob, weight, shift, covariance, log_prob

        # Each term's gradient in Θ is (a few combinations of its rows' derivatives) · design.
        share = weight[:, None]
        sides, weighted_mode, weighted_shift = [], (share * e).T, (share * shift).T
        for term, d, spread, variance in zip(terms, derivatives, spreads, variances, strict=True):
            k = len(term.slope)
            moved = shift[:, :k] @ term.slope
            slope = d.first + d.second * moved
            slope = slope if d.third is None else slope + 0.5 * d.third * variance
            of_mean = (share * slope).sum(0, keepdim=True)
            by_node = weighted_mode[:k, :, None] * slope + weighted_shift[:k, :, None] * d.first
            of_loadings = (by_node + share * d.second * spread.transpose(0, 1)).sum(1)
            sides.append(_widen(torch.cat([of_mean, of_loadings]) @ term.design, 0, 0, 0, p - k))
        mean = pad((weighted_mode + weighted_shift).sum(1), (1, 0), value=1.0)
        of_theta = torch.stack([sum(sides[:-1], mean[:, None] * point_sum), sides[-1]], dim=1)
        of_family = self.family.parameter_gradient(
            terms[-1].predictor(e), terms[-1].data, [share, share * moved, 0.5 * share * variances[-1]]
        )

        def through_nodes(nodes: tuple[Tensor, Tensor]) -> Tensor:
            squares = (e * (e + 2 * shift)).sum(-1) + covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
            return (weight * (nodes[1] + 0.5 * (p - precision * squares) * nodes[0])).sum()

        of_latent = own_gradient(self.latent, (hint,), through_nodes)
        pieces = (regressors[:, None, None] * of_theta[0]).flatten(), of_theta[1:].flatten(), of_family, of_latent
        return log_prob, weight, shift, covariance, torch.cat(pieces)


class _Trial(NamedTuple):
    e: Tensor
    value: Tensor
    step: Tensor


def _term(rows: Rows, means: Tensor, loadings: Tensor) -> Term:
    slope = (rows.design @ loadings.T).mT.contiguous()
    return Term(rows.design, rows.predictor(means[:, None])[:, 0], slope, rows.data)


def _widen(tensor: Tensor, *padding: int) -> Tensor:
    return pad(tensor, padding) if any(padding) else tensor


def _placed(posterior: Posterior) -> Tensor:
    """The rank and distance that describe each subject's likelihood in w.

    They sit on a grid, and stay put unless clearly off. So the nodes are constant near any parameter value, and
    the gradient of the rule that was used is exact.
    """
    w, p = posterior.precision, posterior.mode.shape[-1]
    rank = p - posterior.average(w * posterior.covariance.diagonal(dim1=-2, dim2=-1).sum(-1))
    distance = posterior.average(w * posterior.mode.square().sum(-1)) / posterior.average(w)
    wanted = torch.stack([rank, distance], dim=1).log1p() / _HINT_GRID
    off = (wanted - posterior.hint.log1p() / _HINT_GRID).abs() > 0.8
    return (wanted.round() * _HINT_GRID).expm1().where(off, posterior.hint)
