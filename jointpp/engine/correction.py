"""The next term of Laplace's expansion, for where the method alone is poor.

With the rows' slopes b, s = M b, v = b · s, and their log densities' third and fourth derivatives d₃ and d₄,

    ε = Σ d₄ v² / 8 + t · M t / 8 + Σ d₃ b · g / 12,    t = Σ d₃ v b,    g = Σ' d₃' (b · s')² s'.

The products of two derivatives that are both a hazard's are left to `hazard_correction`, as is a hazard's d₄. Those of
a hazard's with another row's are kept.

The series is asymptotic. Where ε is large it overshoots, and a fit would run off to collect it, so it is bounded:

- A subject with skewed observations, such as a few yes/no answers, gets ε / (1 + 4 |ε|). That follows the true error
  for binary, count and censored data, which levels off near a quarter as the scores' variance grows.
- Any other gets tanh²(log w) tanh(ε): nothing at w = 1, which is the paper's Gaussian model, and most where a small
  precision leaves the rate with almost no prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from jointpp.engine.modes import LinearRows, widen
from jointpp.engine.rows import Exponential, Hazard

LARGEST = 0.25
_STEP = 1e-3  # of the differences that give d₄ and d₅, in posterior standard deviations of the predictor


class Skew(NamedTuple):
    """One term's slopes, (k, rows), and its log density's higher derivatives, each (J, rows)."""

    slope: Tensor
    third: Tensor
    fourth: Tensor
    fifth: Tensor
    step: Tensor | None  # of the differences, if they were needed
    hazard: bool = False

    @classmethod
    def of(cls, term: LinearRows, third: Tensor, e: Tensor, covariance: Tensor) -> "Skew":
        if isinstance(term.density, Exponential):
            return cls(term.slope, *term.density.in_series(third), None, isinstance(term.density, Hazard))
        k, predictor = len(term.slope), term.predictor(e)
        step = _STEP * (covariance[:, :k, :k] @ term.slope * term.slope).sum(1).clamp(min=1e-20).sqrt()
        up, down = (term.density.forward(predictor + side * step, *term.data).third for side in (1, -1))
        assert up is not None and down is not None
        return cls(term.slope, third, (up - down) / (2 * step), (up - 2 * third + down) / step**2, step)


class Sensitivity(NamedTuple):
    """The correction's partial derivatives in one term's rows."""

    of_predictor: Tensor  # (J, rows)
    of_slope: Tensor  # (J, k, rows)
    of_third: Tensor | float = 0.0  # (J, rows), for a density with parameters
    of_fourth: Tensor | float = 0.0


class Correction(NamedTuple):
    """What is added to log p for each w, and its partial derivatives."""

    value: Tensor  # (J,)
    of_rows: list[Sensitivity]
    of_covariance: Tensor  # (J, p, p): M (∂/∂M) M
    of_log_precision: Tensor  # (J,)


class _ProductsOfThirds(NamedTuple):
    """The last two terms of ε, and their partial derivatives. That in M is multiplied by four."""

    value: Tensor
    of_third: Tensor
    of_slope: Tensor
    of_covariance: Tensor

    @classmethod
    def of(cls, b: Tensor, d3: Tensor, covariance: Tensor) -> "_ProductsOfThirds":
        k, pairs = len(b), (b[:, None] * b).flatten(0, 1)  # b ⊗ b: (k², rows)
        third = (d3[:, None] * b) @ pairs.T  # Σ d₃ b ⊗ b ⊗ b: (J, k, k²)
        raised = (covariance[:, None] @ third.unflatten(-1, (k, k)) @ covariance[:, None]).flatten(2)
        t = (third * covariance.flatten(1)[:, None]).sum(-1)
        moved = (covariance * t[:, None]).sum(-1)
        s, v, shift = covariance @ b, covariance.flatten(1) @ pairs, moved @ b
        g = (covariance @ raised) @ pairs
        cubic, of_variance = (b * g).sum(1), d3 * shift
        return cls(
            (d3 * cubic).sum(-1) / 12 + (t * moved).sum(-1) / 8,
            v * shift / 4 + cubic / 6,
            (of_variance[:, None] * s + d3[:, None] * (v[:, None] * moved[..., None] / 2 + g)) / 2,
            (of_variance @ pairs.T).unflatten(-1, (k, k)) + t[:, None] * t[..., None] / 2 + raised @ third.mT,
        )


def second_order(skews: list[Skew], covariance: Tensor, precision: Tensor) -> Correction:
    """Return one subject's bounded ε, given its posterior covariances M, (J, p, p), and precisions w, (J,)."""
    k, sizes = max(len(skew.slope) for skew in skews), [skew.slope.shape[1] for skew in skews]
    b = torch.cat([widen(skew.slope, 0, 0, 0, k - len(skew.slope)) for skew in skews], dim=1)
    d3, d4, d5 = (torch.cat([skew[at] for skew in skews], dim=1) for at in (1, 2, 3))  # type: ignore[misc]
    across, within = covariance[:, :, :k], covariance[:, :k, :k]
    s = within @ b
    v = (s * b).sum(1)
    of_thirds, slope_of_third = _ProductsOfThirds.of(b, d3, within), d4
    if any(skew.hazard for skew in skews):
        hazards = torch.cat([b.new_full((size,), skew.hazard) for skew, size in zip(skews, sizes, strict=True)])
        slope_of_third = d4 + d3 * hazards  # a hazard's d₄ is left out of ε, but its d₃ still moves with the predictor
        alone = _ProductsOfThirds.of(b, d3 * hazards, within)
        alone = alone._replace(of_third=alone.of_third * hazards)
        of_thirds = _ProductsOfThirds(*(whole - part for whole, part in zip(of_thirds, alone, strict=True)))
    of_third, of_fourth = of_thirds.of_third, v * v / 8
    epsilon = (d4 * of_fourth).sum(-1) + of_thirds.value
    of_slope = (d4 * v / 2)[:, None] * s + of_thirds.of_slope
    inner = ((d4 * v)[:, None] * b) @ b.T + of_thirds.of_covariance

    fade, bounded, damping = precision.log().tanh(), epsilon.tanh(), 1 / (1 + epsilon.abs() / LARGEST)
    value, scale = fade**2 * bounded, fade**2 * (1 - bounded**2)
    of_log_precision = 2 * fade * (1 - fade**2) * bounded
    if observed := [skew.third for skew in skews if skew.step is not None]:
        plain = (torch.cat(observed, dim=1) == 0).all()
        value, scale = value.where(plain, epsilon * damping), scale.where(plain, damping**2)
        of_log_precision = of_log_precision * plain
    scale = scale[:, None]
    partials = (
        scale * (slope_of_third * of_third + d5 * of_fourth),
        scale[..., None] * of_slope,
        scale * of_third,
        scale * of_fourth,
    )
    by_term = zip(skews, *(partial.split(sizes, -1) for partial in partials), strict=True)
    return Correction(
        value,
        [Sensitivity(predictor, slopes[:, : len(skew.slope)], *rest) for skew, predictor, slopes, *rest in by_term],
        scale[..., None] * (across @ inner @ across.mT) / 4,
        of_log_precision,
    )
