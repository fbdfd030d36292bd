"""Each subject's posterior mode: the maximum of the concave f(e) = ℓ(e) - w |e|² / 2, for every w at once.

Shapes are given for one subject. `LinearRows` and `Expansion` also take a leading subject axis.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.engine.rows import Density, Derivatives, Exponential, Rows, Slot

_NEWTON_STEPS = 200
_AT_THE_TOP = 1e-6  # a Newton decrement so small that any fall of f is rounding, as where large terms cancel
_ROUNDING = 1e-14  # of its diagonal keeps a curvature invertible where a huge exponential has swamped the prior
# A Newton step lowers an exponential by only a factor of e. Where one is still huge after some steps, they lengthen.
_PATIENCE, _FAR = 10, 1e4


class LinearRows(NamedTuple):
    """`Rows` under given parameters. Their predictor is base + e[:k] · slope, for the k scores that they see."""

    base: Tensor  # (1, rows)
    slope: Tensor  # (k, rows)
    design: Tensor  # (rows, q)
    data: tuple[Tensor, ...]  # each (1, rows)
    density: Density | Exponential
    quadratic: bool
    part: int
    columns: slice  # of Θ
    concave: bool
    is_shared: bool  # whether all the subjects have this design

    @classmethod
    def of(cls, rows: Rows, means: Tensor, loadings: Tensor, slot: Slot, part: int) -> "LinearRows":
        """Return the rows of the part in this slot, for subjects with these mean coefficients and shared loadings."""
        means, loadings = means[:, None, slot.columns], loadings[: slot.scores, slot.columns]
        if is_shared := rows.design.ndim == 2:
            base, slope = rows.predictor(means), loadings @ rows.design.T
        else:  # reading the subjects' own designs is costly, so it is done once
            both = torch.cat([means, loadings.expand(len(means), -1, -1)], dim=1) @ rows.design.mT
            base, slope = both[:, :1] + rows.offset[..., None, :], both[:, 1:]
        data, density = tuple(x[:, None] for x in rows.data), slot.densities[rows.density]
        return cls(base, slope, rows.design, data, density, rows.quadratic, part, slot.columns, slot.concave, is_shared)

    def subject_tensors(self) -> tuple[Tensor, ...]:
        """Return the tensors that have a subject axis."""
        return (self.base,) if self.is_shared else (self.base, self.slope, self.design, *self.data)

    def for_subject(self, tensors: Iterator[Tensor]) -> "LinearRows":
        """Return one subject's rows, taking its share of each of the `subject_tensors` from an iterator."""
        if self.is_shared:
            return self._replace(base=next(tensors))
        base, slope, design, *data = islice(tensors, 3 + len(self.data))
        return self._replace(base=base, slope=slope, design=design, data=tuple(data))

    def predictor(self, e: Tensor) -> Tensor:
        """Return the rows' linear predictor, (J, rows), at scores e of shape (J, p)."""
        return self.along(e).add_(self.base)

    def along(self, moves: Tensor) -> Tensor:
        """Return how much these moves of the scores, (..., p), change the rows' predictor: (..., rows)."""
        k = self.slope.shape[-2]
        if self.is_shared or k not in (1, 2) or moves.shape[-2] > 2:
            return (moves if k == moves.shape[-1] else moves[..., :k].contiguous()) @ self.slope
        first = moves[..., :1] * self.slope[..., :1, :]  # which is several times faster than a batch of tiny products
        return first if k == 1 else torch.addcmul(first, moves[..., 1:2], self.slope[..., 1:, :])

    def derivatives(self, e: Tensor) -> Derivatives:
        """Return the log density's derivatives at e. A second derivative of the wrong sign is reflected."""
        found = self.density.forward(self.predictor(e), *self.data)
        return found if self.concave else found._replace(second=-found.second.abs())


class Expansion(NamedTuple):
    """A function of e, its gradient and minus its Hessian: (J,), (J, p) and (J, p, p)."""

    value: Tensor
    gradient: Tensor
    curvature: Tensor

    @classmethod
    def of_prior(cls, e: Tensor, precision: Tensor, linear: Tensor) -> "Expansion":
        """linear · e - w |e|² / 2."""
        pull, identity = precision[..., None] * e, torch.eye(e.shape[-1], dtype=e.dtype, device=e.device)
        return cls((e * (linear - 0.5 * pull)).sum(-1), linear - pull, precision[..., None, None] * identity)

    def plus(self, terms: list[LinearRows], derivatives: list[Derivatives]) -> "Expansion":
        """Return this expansion with that of some rows added, given the derivatives of their log densities."""
        value, gradient, curvature = self.value, self.gradient, self.curvature.clone()
        for term, d in zip(terms, derivatives, strict=True):
            slope, k = term.slope, term.slope.shape[-2]
            if d.third is None:  # the second derivative is one number
                bend = (d.second * (slope @ slope.mT)).unsqueeze(-3)
            else:
                bend = _weighted_squares(term, d.second)
            value = value + d.value.sum(-1)
            gradient = gradient + widen(d.first @ slope.mT, 0, gradient.shape[-1] - k)
            curvature[..., :k, :k] -= bend
        return Expansion(value, gradient, curvature)

    def moved(self, step: Tensor) -> "Expansion":
        """The expansion of a quadratic, one step away."""
        change = (self.curvature @ step[..., None])[..., 0]
        value = self.value + (step * (self.gradient - 0.5 * change)).sum(-1)
        return Expansion(value, self.gradient - change, self.curvature)


def _weighted_squares(term: LinearRows, weights: Tensor) -> Tensor:
    """Return Σ w b bᵀ over the rows, (J, k, k), by whichever way holds fewer numbers for each subject."""
    slope, k = term.slope, term.slope.shape[-2]
    if weights.shape[-2] == 1 and not term.is_shared:
        return ((weights * slope) @ slope.mT).unsqueeze(-3)
    return (weights @ (slope.unsqueeze(-2) * slope.unsqueeze(-3)).flatten(-3, -2).mT).unflatten(-1, (k, k))


def find_modes(terms: list[LinearRows], linear: Tensor, precision: Tensor, start: Tensor, exact: bool) -> Tensor:
    """Newton's method for a batch, (n, J, p), with NaN where it fails. A step that lowers f is cut to a quarter.

    The error left is of the order of the last Newton decrement. From the modes at nearby parameters that shrinks with
    the square of the distance, so an optimiser needs no `exact` search: its last, short steps are exact anyway.
    """
    tolerance = 1e-10 if exact else 1e-3
    folded, terms = [term for term in terms if term.quadratic], [term for term in terms if not term.quadratic]
    at_start = Expansion.of_prior(start, precision, linear).plus(folded, [term.derivatives(start) for term in folded])
    e, best, size = start, None, 1 + at_start.value.abs()  # f is rounded relative to its size at the start
    regular = 1 + _ROUNDING * torch.eye(start.shape[-1], dtype=start.dtype, device=start.device)
    for taken in range(_NEWTON_STEPS):
        f = (at_start if best is None else at_start.moved(e - start)).plus(terms, [t.derivatives(e) for t in terms])
        step = torch.linalg.solve_ex(f.curvature * regular, f.gradient[..., None]).result[..., 0]
        decrement = (f.gradient * step).sum(-1).abs()
        rose = decrement < math.inf
        if best is not None:
            rose &= (f.value >= best.value - 1e-12 * (size + best.value.abs())) | (decrement < _AT_THE_TOP)
        if taken >= _PATIENCE and best is not None:
            longer = (2 * best.step.norm(dim=-1) / step.norm(dim=-1)).clamp(1, 64)
            step = step * longer.where(decrement > _FAR, 1)[..., None]
        if rose.all():
            best = _Iterate(e, f.value, step)
        else:
            if best is None:  # a start where f overflows falls back to zero
                best = _Iterate(torch.zeros_like(e), torch.full_like(f.value, -math.inf), torch.zeros_like(e))
            kept = rose[..., None]
            best = _Iterate(e.where(kept, best.e), f.value.where(rose, best.value), step.where(kept, best.step / 4))
        done = rose & (decrement < tolerance + 1e-20 * f.value.abs())
        e, tried = best.e + best.step, e
        if done.all():
            return e
        if not ((e != tried).any(-1) & ~done).any():
            break
    return e.where(done[..., None], math.nan)


class _Iterate(NamedTuple):
    e: Tensor
    value: Tensor
    step: Tensor


def widen(tensor: Tensor, *padding: int) -> Tensor:
    return pad(tensor, padding) if any(padding) else tensor
