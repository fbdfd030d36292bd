"""The highest maximum so far: climbed to with its smoothing tuned and its quadrature checked, and then challenged."""

import math
from collections.abc import Callable

import numpy as np
import torch

from jointpp.data.events import Events
from jointpp.engine.rows import gather
from jointpp.errors import InputError
from jointpp.estimation.objective import Objective
from jointpp.estimation.optimise import Maximum, maximise
from jointpp.estimation.smoothing import FellnerSchall
from jointpp.estimation.symptoms import Footprint, allowed_drift, drifts
from jointpp.model.joint import JointModel

_LEGS, _RIVAL_LEGS, _LEG_ROUNDS = 20, 7, 15
_STALLED = 2  # legs, after which a climb that has not converged is in trouble
_CATCH_UP = 20  # a rival is given up if this many legs like its last would still leave it well behind
_CHECKED, _CHECKED_WINDOWS = 2000, 30  # subjects on which the quadrature is checked; each window in the plane is slow
_ESCAPED = 0.5  # a quadrature error this large means that a peak has run off between the nodes
_SAME_MAXIMUM = 0.1  # in summed log-likelihood
_RUNNER_UP = 3.0  # a maximum this close behind on a pilot may yet be ahead on the whole problem


class Search:
    """Begins by climbing from the objective's model, tuning the ξ with these names.

    If it is `wary`, a maximum that gets around the penalty in more ways than the best does not count.
    """

    def __init__(self, events: Events, tuned: list[str], objective: Objective, wary: bool) -> None:
        self.events, self.tuned, self.objective, self.wary = events, tuned, objective, wary
        self.footprints = [Footprint(part, events) for part in objective.model.parts]
        self.best, self.error = self._climb(objective)
        self.agreeing = 1  # how many starts have reached it
        self._beaten: list[tuple[float, JointModel]] = []  # each with how far it was behind

    def challenge(self, start: Callable[[JointModel], None]) -> None:
        """Climb at the same smoothing from where `start` moves a copy of the model, and keep the higher maximum."""
        rival = self.objective.copy()
        refinement = int(rival.model.intensity.refinement)
        start(rival.model)
        rival.model.intensity.refinement.fill_(refinement)  # that of the batches
        ahead = -math.inf
        for _ in range(_RIVAL_LEGS):
            reached = maximise(rival, tolerance=_SAME_MAXIMUM / 10, rounds=_LEG_ROUNDS)
            before, ahead = ahead, (reached.value - self.best.value) * len(self.events)
            if not math.isfinite(ahead):
                return
            hopeless = self.best.converged and ahead + _CATCH_UP * (ahead - before) < -_RUNNER_UP
            if reached.converged or hopeless:
                break
        if self.wary and self._evasions(rival) > self._evasions(self.objective):
            return
        if reached.converged and (ahead > _SAME_MAXIMUM or not self.best.converged):
            self._beaten = [(behind + ahead, model) for behind, model in [*self._beaten, (0.0, self.objective.model)]]
            self.objective, self.agreeing, ahead = rival, 0, 0.0
            self.best, self.error = self._climb(rival)
        elif reached.converged:
            self._beaten.append((-ahead, rival.model))
        self.agreeing += abs(ahead) <= _SAME_MAXIMUM

    def runners_up(self) -> list[JointModel]:
        """The other maxima that came close, each once."""
        found, last = list[JointModel](), 0.0
        for behind, model in sorted(self._beaten, key=lambda pair: pair[0]):
            if last + _SAME_MAXIMUM < behind < _RUNNER_UP:
                found, last = [*found, model], behind
        return found

    def _climb(self, objective: Objective) -> tuple[Maximum, float]:
        """The maximum on a rule that is fine enough there, and that rule's error.

        A long climb is checked on the way, since it may be a peak of the intensity growing between the nodes.
        """
        model, usable = objective.model, None
        tuner = FellnerSchall(self.tuned, self.footprints) if self.tuned else None
        for leg in range(_LEGS):
            before = objective.copy() if leg else None
            state, smoothing = {name: x.clone() for name, x in model.state_dict().items()}, objective.smoothing
            best = maximise(objective, tuner, rounds=_LEG_ROUNDS)
            for part in model.parts:
                part.check_bounded(self.events, leg >= _STALLED and not best.converged and part.mean_name in self.tuned)
            if not math.isfinite(best.value) and usable is not None:
                # It has run off to where the modes cannot be found afresh. Another start may do better.
                vars(objective).update(vars(usable))
                return maximise(objective, rounds=0), math.inf
            if not math.isfinite(best.value):
                raise InputError(
                    "The likelihood is not finite. Look for gross errors in the data, or in a family of your own."
                )
            usable = before
            error = self._quadrature_error(objective, best)
            if error > model.intensity.tolerance and model.intensity.refinement < model.intensity.most_refinements:
                if error > _ESCAPED:
                    model.load_state_dict(state)
                    objective.smoothing = smoothing
                model.intensity.refinement += 1
                objective.batches, best = model.batches(self.events), best._replace(converged=False)
            elif best.converged:
                break
        return best, error

    def hidden(self, objective: Objective) -> list[bool]:
        return [own.hides(part) for part, own in zip(objective.model.parts, self.footprints, strict=True)]

    def _evasions(self, objective: Objective) -> int:
        """In how many ways this maximum gets around the penalty."""
        drifting = sum(drift > 2 * allowed_drift(objective.subjects) for drift in drifts(objective))
        model, factor = objective.model, objective.model.factor()
        parts = zip(model.parts, model.blocks, self.footprints, strict=True)
        return sum(own.hides(part) or own.soars(part, factor[block]) for part, block, own in parts) + drifting

    @torch.no_grad()
    def _quadrature_error(self, objective: Objective, maximum: Maximum) -> float:
        model, events, posteriors = objective.model, self.events, maximum.likelihood.posteriors
        mode = gather(objective.batches, [own.mode for own in posteriors])
        weight = gather(objective.batches, [own.weight for own in posteriors])
        coefficients = model.coefficients(events, mode.transpose(0, 1))[model.intensity].transpose(0, 1)
        most = _CHECKED_WINDOWS if events.domain.dimension == 2 and events.windows is not None else _CHECKED
        if len(events) > most:
            chosen = np.linspace(0, len(events) - 1, most).astype(int)
            events, coefficients, weight = events.select(events.subjects[chosen]), coefficients[chosen], weight[chosen]
        used, finer = (model.intensity.expected(events, coefficients, more) for more in (0, 1))
        error = (weight * (used - finer).abs().minimum(used)).sum() / (weight * used).sum()
        return float(error.nan_to_num(math.inf))
