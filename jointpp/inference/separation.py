"""Effects that have no finite estimate, as when nobody on a vaccine is infected.

Such an effect is the clearest that there can be, but a standard error means nothing for it. Refits with the effect held
fixed give a likelihood-ratio test, and a one-sided limit: the value at which the data would have a chance of 5%.
"""

import math
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from jointpp.fitting.estimation.canonical import align
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.optimise import maximise
from jointpp.inference.term_tests import Test, Tests
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.effects import Effect

_DROP = -math.log(0.05)  # of the log-likelihood, at the limit. For a count of zero it is the "rule of three".
_FLAT = 0.01  # a drop that shows an effect to have no data at all
_MOST_EFFECTS, _MOST_REFITS, _PRECISION = 8, 8, 0.02


class Separated(NamedTuple):
    """An effect whose estimate runs off to infinity, with the `sign` of that, its `limit`, and its test."""

    part: str
    effect: Effect
    sign: float
    limit: float
    p_value: float
    values: list[Tensor]  # of all the model's parameters, at the limit

    def model_at_limit(self, model: JointModel) -> JointModel:
        """Return a copy of the fitted model, refitted with this effect at its limit."""
        moved = model.copy()
        for parameter, value in zip(moved.declared().values(), self.values, strict=True):
            parameter.assign(value)
        return moved


class Separation(NamedTuple):
    """The separated effects, and the likelihood-ratio test of each whole term that has one."""

    effects: list[Separated]
    tests: Tests


def separation(objective: Objective) -> Separation:
    """Profile the effects that the data cannot estimate, the most extreme first."""
    model, found = objective.model, Separation([], {})
    candidates = [(part, effect) for part in model.parts for effect in part.undetermined]
    candidates.sort(key=lambda pair: -abs(_coefficient(*pair)))
    for part, effect in candidates[:_MOST_EFFECTS]:
        profile, sign = _Profile(objective, part, [effect]), math.copysign(1, _coefficient(part, effect))
        if (at_zero := profile.drop_at(0.0)) > _FLAT:
            limit, p_value = profile.limit(at_zero, sign), float(scipy.stats.chi2.sf(2 * at_zero, 1))
            align(profile.objective.model, model)
            values = [value.detach().clone() for value in profile.objective.model.values().values()]
            found.effects.append(Separated(part.name, effect, sign, limit, p_value, values))
    for name, whole in dict.fromkeys((one.part, one.effect.term) for one in found.effects):
        part = model.part(name)
        tested = [effect for effect in part.effects if effect.term == whole]
        higher = [effect for effect in part.effects if effect.contains(whole)]
        statistic = 2 * (
            _Profile(objective, part, tested + higher).drop_at(0.0) - _Profile(objective, part, higher).drop_at(0.0)
        )
        found.tests[name, whole] = Test(statistic, len(tested), float(scipy.stats.chi2.sf(statistic, len(tested))))
    return found


def _coefficient(part: Part, effect: Effect) -> float:
    term = next(term for term in part.each_term() if effect in term.effects)
    return term.coefficients[term.effects.index(effect)].item()


class _Profile:
    """Refits in which some of a part's effects are held at one value."""

    def __init__(self, objective: Objective, part: Part, effects: list[Effect]) -> None:
        terms = (term for term in part.each_term() if term.effects)
        held = {(part.name, term.name): torch.tensor([one in effects for one in term.effects]) for term in terms}
        self.objective = objective.copy(held=held, remembered=None)
        self.best = objective.likelihood(objective.model.theta()).value - objective.penalty()

    def drop_at(self, value: float) -> float:
        """Return how far the summed log-likelihood falls."""
        for key, is_held in self.objective.held.items():
            self.objective.model.terms[key].coefficients.data[is_held] = value
        return max(self.objective.size * (self.best - maximise(self.objective, tolerance=1e-3).value), 0.0)

    def limit(self, at_zero: float, sign: float) -> float:
        """Find the limit by the secant method on the log of the drop, which for a count of zero is a straight line."""
        value, miss, slope = 0.0, math.log(at_zero / _DROP), -sign
        for _ in range(_MOST_REFITS):
            step = -miss / slope
            value, before, miss = value + step, miss, math.log(max(self.drop_at(value + step), 1e-3) / _DROP)
            if abs(miss) < _PRECISION:
                break
            slope = (miss - before) / step if (miss - before) / step * sign < 0 else slope / 2
        return value
