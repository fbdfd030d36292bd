"""The marginal likelihood when some log density is not concave, as that of Student-t noise is not.

Laplace's method then fails, since the curvature at a mode can vanish and one mode can give way to another. Here each
subject's posterior is instead replaced by the Gaussian N(e, M) that maximises a lower bound on its log marginal,

    Σ E d(η + √v z)  -  w (|e|² + tr M) / 2  +  (log det M + p + p log w) / 2,

where each row has the log density d, the predictor η at e, the slope b = ∂η/∂e and v = b · M b, and z is standard
normal. The bound is exact for Gaussian rows. It is stationary in e and M, so its gradient can hold them fixed.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.engine.marginal import Bend, Marginal
from jointpp.engine.modes import Expansion, LinearRows, find_modes
from jointpp.engine.rows import Density, Derivatives

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_NEWTON_STEPS = 100
_TOLERANCE = 1e-7  # of the Newton decrement before the last step, which then squares it
_LONGEST = 0.8  # relative change of M in one step, which keeps it positive definite


class Averaged:
    """One term's log density at the nodes of a Gauss-Hermite rule for each row's predictor: (..., J, nodes, rows)."""

    def __init__(self, term: LinearRows, e: Tensor, covariance: Tensor) -> None:
        k, slope = term.slope.shape[-2], term.slope.unsqueeze(-3)
        self.spread = covariance[..., :k, :k] @ slope  # M b
        self.variance = (self.spread * slope).sum(-2).clamp(min=1e-200)
        self.nodes, self.weights = (e.new_tensor(rule)[:, None] for rule in (_NODES, _WEIGHTS / _WEIGHTS.sum()))
        self.predictors = term.predictor(e).unsqueeze(-2) + self.variance.sqrt().unsqueeze(-2) * self.nodes
        found = term.density.forward(self.predictors.flatten(-3, -2), *term.data)
        self.value, self.first, self.second = (
            values.expand_as(found.value).reshape(self.predictors.shape) for values in found[:3]
        )

    def mean(self, values: Tensor, power: int = 0) -> Tensor:
        """Return the expectation of these values times a power of z."""
        return (values * (self.weights * self.nodes**power)).sum(-2)

    def derivatives(self) -> Derivatives:
        """Return the expected log density, its derivative in η, and twice its derivative in v."""
        change = self.mean(self.first, 1)
        lost = change.abs() <= 1e-6 * self.mean(self.first.abs())  # to rounding, where v is all but zero
        second = self.mean(self.second).where(lost, change / self.variance.sqrt())
        return Derivatives(self.mean(self.value), self.mean(self.first), second, None)


class Variational(Marginal):
    """One subject's bound at the best Gaussians, whose means are e, (J, p), and covariances M, (J, p, p)."""

    def __init__(
        self, terms: list[LinearRows], e: Tensor, precision: Tensor, log_weight: Tensor, linear: Tensor, M: Tensor
    ) -> None:
        self.terms, self.e, self.precision = terms, e, precision
        self.covariance = self.held = M
        self.shift, self.of_log_precision = 0 * e, 0.0
        self.averaged = [Averaged(term, e, M) for term in terms]
        self.derivatives = [average.derivatives() for average in self.averaged]
        pairs = zip(self.averaged, self.derivatives, strict=True)
        self.bends = [Bend(average.variance, None, d.second[:, None] * average.spread) for average, d in pairs]
        joint = log_weight + _bound(self.averaged, e, M, precision, linear)
        self.log_prob = joint.logsumexp(0)
        self.weight = (joint - self.log_prob).exp()

    def _through_density(self, at: int, density: Density, multipliers: tuple[Tensor, ...]) -> Tensor:
        average = self.averaged[at]
        shares = (self.weight[:, None, None] * average.weights).flatten(0, 1)
        predictors = average.predictors.flatten(0, 1)
        return density.parameter_gradient(predictors, self.terms[at].data, (shares, 0 * shares, 0 * shares))


def first_gaussians(terms: list[LinearRows], linear: Tensor, precision: Tensor, zero: Tensor) -> tuple[Tensor, Tensor]:
    """Return a start for `best_gaussians`: a mode, and the covariance that the rows' absolute curvatures give."""
    e = find_modes(terms, linear, precision, zero, exact=False).nan_to_num(0)
    f = Expansion.of_prior(e, precision, linear).plus(terms, [term.derivatives(e) for term in terms])
    return e, torch.linalg.inv_ex(f.curvature).inverse


def best_gaussians(
    terms: list[LinearRows], linear: Tensor, precision: Tensor, e: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """Maximise the bound for a batch by Newton's method, with NaN where it fails. A bad step is quartered."""
    best = torch.full_like(precision, -math.inf)
    step, change = torch.zeros_like(e), torch.zeros_like(covariance)
    for _ in range(_NEWTON_STEPS):
        tried = e + step, covariance + change
        averaged = [Averaged(term, *tried) for term in terms]
        value = _bound(averaged, *tried, precision, linear)
        rose = value >= best - 1e-11 * (1 + best.abs())
        new_step, new_change, decrement = _newton_step(terms, averaged, *tried, precision, linear)
        vector, matrix = rose[..., None], rose[..., None, None]
        best, e, covariance = value.where(rose, best), tried[0].where(vector, e), tried[1].where(matrix, covariance)
        step, change = new_step.where(vector, step / 4), new_change.where(matrix, change / 4)
        done = rose & (decrement < _TOLERANCE)
        if (done | ~best.isfinite()).all():
            break
    return (e + step).where(done[..., None], math.nan), covariance + change


def _bound(averaged: list[Averaged], e: Tensor, covariance: Tensor, precision: Tensor, linear: Tensor) -> Tensor:
    root, p = torch.linalg.cholesky_ex(covariance).L, e.shape[-1]
    squares = e.square().sum(-1) + covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    entropy = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + p * (1 + precision.log()) / 2
    rest = (linear * e).sum(-1) - precision * squares / 2 + entropy
    return sum((average.mean(average.value).sum(-1) for average in averaged), rest)


def _newton_step(
    terms: list[LinearRows], averaged: list[Averaged], e: Tensor, covariance: Tensor, precision: Tensor, linear: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the changes to e and to M, and the Newton decrement.

    With M = R Rᵀ, the step is to e + R δ and R (I + S) Rᵀ. Each row's η and v are linear in δ and the symmetric S.
    """
    root, p = torch.linalg.cholesky_ex(covariance).L, e.shape[-1]
    i, j = torch.triu_indices(p, p)
    identity = torch.eye(p).to(e)
    lengths = (2 - identity[i, j]).sqrt()  # which make S's coordinates orthonormal
    prior = precision[..., None, None] * root.mT @ root
    of_mean = ((linear - precision[..., None] * e).unsqueeze(-2) @ root).squeeze(-2)
    gradient = torch.cat([of_mean, (identity - prior)[..., i, j] * lengths / 2], dim=-1)
    curvature = pad(prior, (0, len(i), 0, len(i))) + pad(torch.eye(len(i)).to(e) / 2, (p, 0, p, 0))
    for term, average in zip(terms, averaged, strict=True):
        sd = average.variance.sqrt()
        x = root[..., : term.slope.shape[-2], :].mT @ term.slope.unsqueeze(-3) / sd.unsqueeze(-2)
        y = x[..., i, :] * x[..., j, :] * lengths[:, None]
        g0, g1 = (sd * average.mean(average.first, power) / 2**power for power in range(2))
        h0, h1, h2 = (average.variance * average.mean(average.second, power) / 2**power for power in range(3))
        gradient += torch.cat([x @ g0[..., None], y @ g1[..., None]], dim=-2)[..., 0]
        crossed = (x * h1.unsqueeze(-2)) @ y.mT
        curvature[..., :p, :p] -= (x * h0.unsqueeze(-2)) @ x.mT
        curvature[..., :p, p:] -= crossed
        curvature[..., p:, :p] -= crossed.mT
        curvature[..., p:, p:] -= (y * (h2 - g1 / 2).unsqueeze(-2)) @ y.mT

    factor, failed = torch.linalg.cholesky_ex(curvature)
    step = torch.cholesky_solve(gradient[..., None], factor)[..., 0]
    if (saddle := (failed > 0) & curvature.isfinite().all(-1).all(-1)).any():
        values, axes = torch.linalg.eigh(curvature[saddle])
        along = (gradient[saddle].unsqueeze(-2) @ axes)[:, 0] / values.abs().clamp(min=0.01)
        step[saddle] = (axes @ along[..., None])[..., 0]
    decrement = (gradient * step).sum(-1)
    step = step * (_LONGEST / step[..., p:].norm(dim=-1, keepdim=True)).clamp(max=1)
    relative = torch.zeros_like(covariance)
    relative[..., i, j] = relative[..., j, i] = step[..., p:] / lengths
    return (root @ step[..., :p, None])[..., 0], root @ relative @ root.mT, decrement
