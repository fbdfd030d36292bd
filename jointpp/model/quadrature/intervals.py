"""One row for an event that is only known to lie in an interval.

Given the scores, such an event has the chance 1 - exp(-H), where H = Σ w exp(η) integrates the hazard over the
interval's nodes. The engine takes only rows whose predictor is linear in the coefficients. For any shares p that sum to
one, Jensen's inequality gives log H ≥ Σ p (η + log w - log p), which is such a predictor. It is exact if p is each
node's share of H, and it never rewards a hazard for a peak between the nodes.
"""

import math

import torch
from torch import Tensor

from jointpp.data.spells import Spells
from jointpp.engine.rows import Derivatives
from jointpp.model.quadrature.spell_rules import spell_nodes
from jointpp.model.terms.design import Design

_LEAST, _MOST = -600.0, 6.0  # of log H, beyond which H underflows, or the event is certain


class WithinInterval:
    """The density log(1 - exp(-H)) of a row whose predictor is log H. Rows that only pad have no weight."""

    def forward(self, predictor: Tensor, weight: Tensor) -> Derivatives:
        hazard = predictor.clamp(_LEAST, _MOST).exp()
        first = hazard / hazard.expm1()
        growth = 1 - hazard - first  # the derivative of the logarithm of `first`
        second = first * growth
        value = (-hazard).expm1().neg().log() + (predictor - _LEAST).clamp(max=0)
        third = second * growth - first * (hazard + second)
        return Derivatives(weight * value, weight * first, weight * second, weight * third)

    def parameter_gradient(
        self, predictor: Tensor, data: tuple[Tensor, ...], multipliers: tuple[Tensor, ...]
    ) -> Tensor:
        return predictor.new_zeros(0)


def interval_rows(
    design: Design, spells: Spells, subjects: int, refinement: int, shape: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the design, (subjects, width), and the offset of the bound on each subject's log H over its spells.

    The shares are those of a hazard whose coefficients are `shape`. A subject with no time in its spells has zeros.
    """
    spell, times, weights = spell_nodes(design, spells, refinement)
    matrix = design.at(design.within(spells.only(spell), times))
    owner, log_hazard = torch.as_tensor(spells.owner[spell], device=matrix.device), matrix @ shape
    peaks = matrix.new_full((subjects,), -math.inf).scatter_reduce(0, owner, log_hazard, "amax").nan_to_num(neginf=0)
    masses = matrix.new_tensor(weights) * (log_hazard - peaks[owner]).exp()
    totals = matrix.new_zeros(subjects).index_add(0, owner, masses)
    averages = matrix.new_zeros(subjects, design.width).index_add(0, owner, (masses / totals[owner])[:, None] * matrix)
    return averages, (totals.log() + peaks - averages @ shape).nan_to_num(neginf=0)
