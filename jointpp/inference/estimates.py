"""Estimates with intervals for any function of the model, by the delta method."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from jointpp.errors import InputError
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part

_STEP = 1e-5  # of the finite differences, in standard errors
_NEGLIGIBLE = 1e-7  # a direction in which the parameters are uncertain, relative to the longest


class Estimates(NamedTuple):
    """Some estimates, and changes to them whose norm along the first axis is their standard error.

    Intervals stay within the `limits`: they are on the log scale above one, and on the logit scale between two.
    """

    values: Tensor
    changes: Tensor
    limits: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    @torch.no_grad()
    def of(
        cls, uncertainty: Uncertainty, parts: Sequence[Part], function: Callable[[JointModel, Tensor], Tensor]
    ) -> "Estimates":
        """Estimate function(model, Θ), which may use these parts' columns of Θ, the families and the scores' law."""
        model, theta = uncertainty.model.copy(), uncertainty.model.theta()
        used = torch.zeros_like(theta, dtype=torch.bool)
        for part in parts:
            used[:, uncertainty.model.columns(part)] = True
        others = model.other_parameters()
        centre = parameters_to_vector(others) if others else theta.new_zeros(0)
        values, changes = function(model, theta), []
        for direction in _principal(torch.cat([uncertainty.of_theta[:, used], uncertainty.of_others], dim=1)):
            of_theta, of_others = (_STEP * direction).tensor_split([int(used.sum())])
            vector_to_parameters(centre + of_others, others)
            changes.append((function(model, theta.masked_scatter(used, theta[used] + of_theta)) - values) / _STEP)
        return cls(values, torch.stack(changes))

    def table(self, uncertainty: Uncertainty, level: float, index: pd.Index, tested: bool = False) -> pd.DataFrame:
        """Return the estimates with their standard errors and intervals, and if `tested` the p-values against zero."""
        estimate, se = (own.flatten().cpu().numpy() for own in (self.values, self.changes.norm(dim=0)))
        (low, high), margins = self.limits, uncertainty.critical(level) * se * np.array([[-1], [1]])
        with np.errstate(all="ignore"):
            ends = estimate + margins
            if math.isfinite(high - low):
                share = (estimate - low) / (high - low)
                ends = low + (high - low) * special.expit(
                    special.logit(share) + margins / (estimate - low) / (1 - share)
                )
            elif math.isfinite(low):
                ends = low + (estimate - low) * np.exp(margins / (estimate - low))
            lower, upper = np.where(np.isnan(ends), estimate, ends)
            statistic = np.where(se > 0, np.abs(estimate) / se, 0 * estimate)
        table = pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper}, index)
        return table.assign(p_value=2 * uncertainty.reference.sf(statistic)) if tested else table


def _principal(changes: Tensor) -> Tensor:
    """Return as few changes as give the same covariance, since each costs one evaluation of the function."""
    if not changes.isfinite().all():
        raise InputError("This fit has no standard errors, since it did not reach a maximum. See its summary.")
    sizes = changes.norm(dim=0)
    _, lengths, axes = torch.linalg.svd(changes / sizes.clamp(min=1e-300), full_matrices=False)
    return (lengths[:, None] * axes * sizes)[lengths >= _NEGLIGIBLE * lengths[0]]
