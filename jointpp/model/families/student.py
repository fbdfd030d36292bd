"""The family for measurements with outliers."""

import math
from typing import final

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from jointpp.engine.rows import Derivatives
from jointpp.errors import InputError, check_between
from jointpp.model.families.family import Family, scalar

_DF_RANGE = (1.1, 1e4)  # a response must have a mean, and beyond the upper end the noise is Gaussian


@final
class StudentNoise(Family):
    """The predictor plus noise that is a multiple of Student's t, so that a few wild measurements count for little.

    Parameters
    ----------
    df : float, optional
        Degrees of freedom above 1 to hold fixed. By default they are estimated.
    scale : float, default 1.0
        The multiple to simulate with. A fit estimates it.
    """

    concave = False

    def __init__(self, df: float | None = None, scale: float = 1.0) -> None:
        super().__init__()
        self.df = df if df is None else check_between("df", df, 1, 1e8)
        self.log_scale = nn.Parameter(scalar(math.log(check_between("scale", scale, 0, math.inf))))
        if df is None:
            self.tail = nn.Parameter(scalar(0.5))  # the sine makes both ends of the range stationary points

    @property
    def scale(self) -> float:
        """The current value of the scale."""
        return self.log_scale.exp().item()

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        return StudentNoise.forward(self, predictor, response, torch.ones_like(response)).value

    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        standard = ((response - predictor) / self.scale).detach().cpu().numpy()
        return predictor.new_tensor(special.stdtr(self._degrees_of_freedom().item(), standard))

    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        noise = rng.standard_t(self._degrees_of_freedom().item(), predictor.shape)
        return predictor + self.scale * predictor.new_tensor(noise)

    def estimates(self) -> dict[str, Tensor]:
        estimated = {"noise_df": self._degrees_of_freedom()} if self.df is None else {}
        return {"noise_scale": self.log_scale.exp()} | estimated

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        first, median, third = np.quantile(responses.cpu().numpy(), [0.25, 0.5, 0.75])
        spread = float((third - first) / 1.35 or responses.std())  # as for a normal sample, whatever the outliers
        self.log_scale.data.fill_(math.log(spread / 2))
        if self.df is None:
            self.tail.data.fill_(0.5)
        return float(median), spread

    def check_ties(self, values: np.ndarray, owner: np.ndarray, scores: int, name: str) -> None:
        """As the scale s shrinks, a value that is met exactly gains a factor 1/s, and any other loses s^df."""
        df, sizes = self.df or _DF_RANGE[0], np.bincount(owner)
        pairs, ties = np.unique(np.column_stack([owner, values]), axis=0, return_counts=True)
        met = np.minimum(sizes, scores)  # by each subject's curve, whose scores then each lose a factor s
        free = met.sum()
        np.maximum.at(met, pairs[:, 0].astype(int), ties if scores else 0)
        distinct, counts = np.unique(values, return_counts=True)
        if counts.max() > df * (len(values) - counts.max()):
            cause = f"{counts.max() / len(values):.0%} of the values of {name!r} are {distinct[counts.argmax()]:g}"
            advice = "Choose a family for counts, grades or amounts with zeros."
        elif met.sum() - free > df * (len(values) - met.sum()):
            cause = f"{met.sum() / len(values):.0%} of the values of {name!r} are ties with their subject's commonest"
            advice = "Use Normal noise, or a family for grades."
        else:
            return
        raise InputError(
            f"StudentNoise cannot be fitted where {cause}. It would take all the others for outliers, and its "
            f"likelihood has no maximum. {advice}"
        )

    def extremes(self, responses: np.ndarray) -> list[float]:
        return []

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        df, residual = self._degrees_of_freedom(), response - predictor
        width = df * (2 * self.log_scale).exp()
        constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * width).log() / 2
        square = residual * residual
        inverse = 1 / (width + square)
        pull = weight * (df + 1) * inverse
        value = weight * (constant - (df + 1) / 2 * (square / width).log1p())
        second = pull * (square - width) * inverse
        return Derivatives(value, pull * residual, second, 2 * pull * residual * (square - 3 * width) * inverse**2)

    def _degrees_of_freedom(self) -> Tensor:
        if self.df is not None:
            return torch.full_like(self.log_scale, self.df)
        least, most = _DF_RANGE
        return 1 / (1 / most + (1 / least - 1 / most) * self.tail.sin() ** 2)
