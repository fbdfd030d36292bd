"""The highest maximum so far: climbed to with its smoothing tuned and its quadrature checked, and then challenged."""

import math
from collections.abc import Callable

import numpy as np
import torch

from jointpp.data.events import Events
from jointpp.engine.rows import gather
from jointpp.errors import InputError
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.optimise import TOLERANCE, Maximum, maximise
from jointpp.fitting.estimation.smoothing import FellnerSchall
from jointpp.fitting.estimation.symptoms import Footprint, allowed_drift, check_noise, drifts
from jointpp.model.joint import JointModel
from jointpp.model.parts.process import Process

# A climb is made in stages of some rounds of the optimiser each, and is checked between them.
_STAGE_ROUNDS, _STAGES, _RIVAL_STAGES = 15, 20, 7
_STALLED = 2  # stages, after which a climb that has not converged is in trouble
_CATCH_UP = 20  # a rival is given up if this many stages like its last would still leave it well behind
_CHECKED, _CHECKED_WINDOWS = 2000, 30  # subjects on which the quadrature is checked; each window in the plane is slow
_CHECKED_SPELLS = 1000  # or their spells, where each has nodes of its own
_ESCAPED = 0.5  # a quadrature error this large means that a peak has run off between the nodes
SAME_MAXIMUM = 0.1  # in summed log-likelihood
_ROUGH_TOLERANCE = SAME_MAXIMUM / 10
RUNNER_UP = 3.0  # a maximum this close behind on a pilot may yet be ahead on the whole problem


class Search:
    """The search for the highest maximum. It begins by climbing from the objective's model, and tunes the ξ named.

    If the search is `wary`, a maximum that gets around the penalty in more ways than the best one does not count.
    A `rough` one, for a pilot, only climbs far enough to tell two maxima apart.
    """

    def __init__(self, events: Events, tuned: list[str], objective: Objective, wary: bool, rough: bool = False) -> None:
        self.events, self.tuned, self.objective, self.wary, self.rough = events, tuned, objective, wary, rough
        model, self._guarded = objective.model, objective.guarded
        self.footprints = {
            part.name: Footprint(part, events) for part in model.parts if part in model.shaped or part.mean.levels_off
        }
        self.best, self.quadrature_error = self._climb(objective)
        self.agreeing = 1  # how many starts have reached the best maximum
        self._beaten: list[tuple[float, JointModel]] = []  # the other maxima, each with how far it was behind

    def challenge(self, start: Callable[[JointModel], None]) -> None:
        """Climb at the same smoothing from where `start` moves a copy of the model, and keep the higher maximum."""
        rival = self.objective.copy()
        start(rival.model)
        for process, best in zip(rival.model.processes, self.objective.model.processes, strict=True):
            process.refinement = best.refinement  # which is that of the batches
        ahead = -math.inf
        for _ in range(_RIVAL_STAGES):
            reached = maximise(rival, tolerance=_ROUGH_TOLERANCE, rounds=_STAGE_ROUNDS)
            before, ahead = ahead, (reached.value - self.best.value) * rival.size
            if not math.isfinite(ahead):
                return
            hopeless = self.best.converged and ahead + _CATCH_UP * (ahead - before) < -RUNNER_UP
            if reached.converged or hopeless:
                break
        if self.wary and self._evasions(rival) > self._evasions(self.objective):
            return
        if reached.converged and (ahead > SAME_MAXIMUM or not self.best.converged):
            self._beaten = [(behind + ahead, model) for behind, model in [*self._beaten, (0.0, self.objective.model)]]
            self.objective, self.agreeing, ahead = rival, 0, 0.0
            self.best, self.quadrature_error = self._climb(rival)
        elif reached.converged:
            self._beaten.append((-ahead, rival.model))
        self.agreeing += abs(ahead) <= SAME_MAXIMUM

    def runners_up(self) -> list[JointModel]:
        """Return the other maxima that came close to the best, each once."""
        found, last = list[JointModel](), 0.0
        for behind, model in sorted(self._beaten, key=lambda pair: pair[0]):
            if last + SAME_MAXIMUM < behind < RUNNER_UP:
                found, last = [*found, model], behind
        return found

    def hidden(self) -> list[bool]:
        """Return, for each part of the best model, whether a component lies away from the data."""
        model = self.objective.model
        return [part in model.shaped and self.footprints[part.name].hides(part) for part in model.parts]

    def _climb(self, objective: Objective) -> tuple[Maximum, float]:
        """Return the maximum on quadrature rules that are fine enough there, and the largest error of those rules.

        A long climb is checked on the way, since it may be a peak of the intensity growing between the nodes.
        """
        model, usable = objective.model, None
        tuner = FellnerSchall(self.tuned, self.footprints, self.rough, self._guarded) if self.tuned else None
        for stage in range(_STAGES):
            before = objective.copy() if stage else None
            state, smoothing = {name: x.clone() for name, x in model.state_dict().items()}, objective.smoothing
            best = maximise(objective, tuner, _ROUGH_TOLERANCE if self.rough else TOLERANCE, rounds=_STAGE_ROUNDS)
            for part in model.parts:
                stalled = stage >= _STALLED and not best.converged and part.names.mean in self.tuned
                check_noise(part, self.events, stalled)
            if not math.isfinite(best.value) and usable is not None:
                # The climb has run off to where the modes cannot be found afresh. Another start may do better.
                vars(objective).update(vars(usable))
                return maximise(objective, rounds=0), math.inf
            if not math.isfinite(best.value):
                raise InputError(
                    "The likelihood is not finite. Look for gross errors in the data, or in a family of your own."
                )
            usable = before
            errors = self._quadrature_errors(objective, best)
            refinable = [process for process in errors if process.refinement < process.most_refinements]
            coarse = [process for process in refinable if errors[process] > process.tolerance]
            if coarse:
                if max(errors.values()) > _ESCAPED:
                    model.load_state_dict(state)
                    objective.smoothing = smoothing
                for process in coarse:
                    process.refinement += 1
                objective.batches, best = model.batches(self.events), best._replace(converged=False)
            elif best.converged and stage < _STAGES // 2 and self._reshaped(model):
                objective.batches, best = model.batches(self.events), best._replace(converged=False)
            elif best.converged:
                break
        return best, max(errors.values(), default=0.0)

    def _reshaped(self, model: JointModel) -> bool:
        """Suit the rows of events within intervals to the hazards as they now are, and say if any has changed."""
        typical = model.by_part(model.theta()[0])
        return sum(part.reshape(self.events, typical[part]) for part in model.terminals) > 0

    def _evasions(self, objective: Objective) -> int:
        """Return in how many ways the objective's model gets around the penalty."""
        model = objective.model
        count = sum(drift > 2 * allowed_drift(objective.size) for drift in drifts(objective))
        for part in model.shaped:
            footprint = self.footprints[part.name]
            count += footprint.hides(part) or footprint.explodes(part, model.factor()[model.places(part)])
        return count

    @torch.no_grad()
    def _quadrature_errors(self, objective: Objective, maximum: Maximum) -> dict[Process, float]:
        """Return the relative error of each process's expected counts, against a rule that is twice as fine."""
        model, events, posteriors = objective.model, self.events, maximum.likelihood.posteriors
        mode = gather(objective.batches, [posterior.mode for posterior in posteriors])
        weight = gather(objective.batches, [posterior.weight for posterior in posteriors])
        most = _CHECKED_WINDOWS if events.domain.dimension == 2 and events.windows is not None else _CHECKED
        if any(process.design.of_past for process in model.processes):
            most = max(len(events) * _CHECKED_SPELLS // (len(events) + len(events.owner)), _CHECKED_WINDOWS)
        if len(events) > most:
            chosen = np.linspace(0, len(events) - 1, most).astype(int)
            events, mode, weight = events.select(events.subjects[chosen]), mode[chosen], weight[chosen]
        coefficients, errors = model.coefficients(events, mode.transpose(0, 1)), {}
        for process in model.processes:
            used, finer = (process.expected(events, coefficients[process].transpose(0, 1), more) for more in (0, 1))
            error = (weight * (used - finer).abs().minimum(used)).sum() / (weight * used).sum()
            errors[process] = float(error.nan_to_num(math.inf))
        return errors
