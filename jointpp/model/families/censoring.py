"""Gaussian responses that are only known to lie beyond a limit, as "<0.5" is."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.engine.rows import Derivatives
from jointpp.model.families.family import Normal

_MOST_LIMITS = 20  # that simulations apply


class Censored(NamedTuple):
    """The log density of a censored value: log Φ(z), with z = side · (predictor - limit) / σ.

    The side is -1 for a value below its limit, 1 for one above, and 0 for a row that only pads.
    """

    family: Normal

    def forward(self, predictor: Tensor, limit: Tensor, side: Tensor) -> Derivatives:
        """Return the log density and its first three derivatives in the predictor."""
        return Derivatives(*self._derivatives(predictor, limit, side)[:4])

    def parameter_gradient(
        self, predictor: Tensor, data: tuple[Tensor, ...], multipliers: tuple[Tensor, ...]
    ) -> Tensor:
        """Return the gradient in log σ, using that the k-th derivative is σ⁻ᵏ times a function of z."""
        d, gap = self._derivatives(predictor, *data), data[0] - predictor
        changes = [multiplier * (gap * d[k + 1] - k * d[k]) for k, multiplier in enumerate(multipliers)]
        return torch.stack(changes).sum()[None]

    def _derivatives(self, predictor: Tensor, limit: Tensor, side: Tensor) -> list[Tensor]:
        """Return the log density and four derivatives, from the ratio r = φ / Φ, for which r′ = -r (z + r)."""
        slope = side / self.family.noise_sd()
        z = slope * (predictor - limit)
        scaled = torch.special.erfcx(z.abs() / math.sqrt(2)) / 2  # Φ(-|z|) exp(z² / 2), which never underflows
        bell = (-z * z / 2).exp()
        value = torch.where(z < 0, scaled.log() - z * z / 2, (-scaled * bell).log1p())
        r = torch.where(z < 0, 1 / scaled, bell / (1 - scaled * bell)) / math.sqrt(2 * math.pi)
        r1 = (-r * (z + r)).clamp(-1, 0)
        r2 = -r1 * (z + r) - r * (1 + r1)
        r3 = -r2 * (z + 2 * r) - 2 * r1 * (1 + r1)
        return [side.abs() * value, slope * r, slope**2 * r1, slope**3 * r2, slope**4 * r3]


class Limit(NamedTuple):
    """A limit of detection, and the share of the values beyond it that were reported as just that."""

    side: int
    value: float
    share: float


def limits_of(values: np.ndarray, sides: np.ndarray) -> list[Limit]:
    """Return the commonest limits of detection among some values, from the innermost outwards."""
    pairs, counts = np.unique(np.column_stack([sides, sides * values])[sides != 0], axis=0, return_counts=True)
    limits = []
    for at in np.sort(np.argsort(-counts)[:_MOST_LIMITS]):
        side, reach = pairs[at]
        beyond = np.sum((side * values > reach) & (sides != -side))
        limits.append(Limit(int(side), float(side * reach), float(counts[at] / (counts[at] + beyond))))
    return limits


def cut_at(limits: list[Limit], values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return drawn values as a laboratory would report them."""
    for side, limit, share in limits:
        values = np.where((side * values > side * limit) & (rng.random(len(values)) < share), limit, values)
    return values


def sides_of(limits: list[Limit], values: np.ndarray) -> np.ndarray:
    """Return which way each value from `cut_at` is censored. Such values never fall on a limit by chance."""
    sides = np.zeros(len(values), dtype=np.int8)
    for side, limit, _ in limits:
        sides[values == limit] = side
    return sides
