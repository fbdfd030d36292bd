"""The next term of Laplace's expansion for Poisson processes, where a mixture's scale is far from one.

A small precision w leaves a subject's rate with almost no prior, and the error of Laplace's method grows to about
1 / (12 m) a component for m events. With the rows' slopes b, s = M b, v = b · s and d = -(quadrature weight) λ,

    ε = Σ d v² / 8 + t · M t / 8 + Σ d b · g / 12,    t = Σ d v b,    g = Σ' d' (b · s')² s'.

It enters as tanh²(log w) tanh(ε): not at all at w = 1, which is the paper's Gaussian model, and boundedly where the
expansion itself breaks down.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from jointpp.engine.modes import widen


class Correction(NamedTuple):
    """What is added to log p for each w, and its partial derivatives."""

    value: Tensor  # (J,)
    of_rows: list[tuple[Tensor, Tensor]]  # for each term, in its predictor, (J, rows), and its slopes, (J, k, rows)
    of_covariance: Tensor  # (J, p, p): M (∂/∂M) M
    of_log_precision: Tensor  # (J,)


def second_order(values: list[Tensor], slopes: list[Tensor], covariance: Tensor, precision: Tensor) -> Correction:
    """For one subject: each exponential term's d, (J, rows), and b, (k, rows); M, (J, p, p); and w, (J,)."""
    k, sizes = max(map(len, slopes)), [slope.shape[1] for slope in slopes]
    d, b = torch.cat(values, dim=1), torch.cat([widen(slope, 0, 0, 0, k - len(slope)) for slope in slopes], dim=1)
    across, within = covariance[:, :, :k], covariance[:, :k, :k]
    pairs = (b[:, None] * b).flatten(0, 1)  # b ⊗ b: (k², rows)
    third = (d @ (b[:, None] * pairs).flatten(0, 1).T).unflatten(-1, (k, k * k))  # Σ d b ⊗ b ⊗ b
    both = (within[:, :, None, :, None] * within[:, None, :, None, :]).flatten(3).flatten(1, 2)  # M ⊗ M
    t = (third * within.flatten(1)[:, None]).sum(-1)
    moved = (within * t[:, None]).sum(-1)
    s, v, shift = within @ b, within.flatten(1) @ pairs, moved @ b
    g = (within @ third @ both) @ pairs
    cubic = (b * g).sum(1)

    epsilon = ((d * (v * v / 8 + cubic / 12)).sum(-1) + (t * moved).sum(-1) / 8).tanh()
    of_predictor = d * (v * (v / 8 + shift / 4) + cubic / 6)
    of_slope = d[:, None] * ((v + shift)[:, None] * s + v[:, None] * moved[..., None] / 2 + g) / 2
    inner = (
        ((d * (v + shift)) @ pairs.T).unflatten(-1, (k, k)) + t[:, None] * t[..., None] / 2 + third @ both @ third.mT
    )
    fade = precision.log().tanh()
    slope = (fade**2 * (1 - epsilon**2))[:, None]
    by_term = zip(
        (slope * of_predictor).split(sizes, -1), (slope[..., None] * of_slope).split(sizes, -1), slopes, strict=True
    )
    return Correction(
        fade**2 * epsilon,
        [(in_predictor, in_slopes[:, : len(own)]) for in_predictor, in_slopes, own in by_term],
        slope[..., None] * (across @ inner @ across.mT) / 4,
        2 * fade * (1 - fade**2) * epsilon,
    )
