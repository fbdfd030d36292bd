"""One complete estimation: starts, smoothing, and the quadrature check."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.laplace import Posterior, joined
from jointpp.errors import InputError, check_count
from jointpp.estimation.canonical import to_paper_form
from jointpp.estimation.objective import Likelihood, Objective
from jointpp.estimation.optimise import Maximum, maximise
from jointpp.estimation.request import Settings, Smoothing, requested_model
from jointpp.estimation.smoothing import FellnerSchall
from jointpp.estimation.starts import principal_start, random_start
from jointpp.estimation.symptoms import allowed_drift, drifts, hides, signals
from jointpp.model.part import Interpolated
from jointpp.parallel import progress

_STIFF = 1e6
_LEGS, _LEG_ROUNDS = 20, 15
_WINDOWS = 30  # in the plane, on which the quadrature is checked
_ESCAPED = 0.5  # a quadrature error this large means that a peak has run off between the nodes
_SAME_MAXIMUM = 0.1  # in summed log-likelihood


class Estimate(NamedTuple):
    objective: Objective  # its model is the estimate, in the paper's form
    posterior: Posterior
    converged: bool
    quadrature_error: float
    starts_at_best: int
    signals: list[float]
    hidden: list[bool]
    drifts: list[float]


def estimate(events: Events, settings: Settings) -> Estimate:
    events = events.on(settings.basis.domain)
    stiff: set[str] = set()
    while True:
        try:
            return _estimate(events, settings, stiff)
        except Interpolated as error:
            # With few data, flexible curves can pass through them all. Straight ones may still leave some noise.
            if settings.smoothing is not None or not error.sparse or error.part in stiff:
                raise
            stiff.add(error.part)


def _estimate(events: Events, settings: Settings, stiff: set[str]) -> Estimate:
    """The parts named in `stiff` get enough smoothing to keep their curves straight."""
    model = requested_model(events, settings)
    objective = Objective(model, model.batches(events), {}, model.basis.tensor(np.ones(len(events))))
    given = {} if settings.smoothing is None else Smoothing(*settings.smoothing).by_name(model)
    principal_start(objective, events, given)
    for name in (name for part in model.parts if part.name in stiff for name in (part.mean_name, part.components_name)):
        given[name] = objective.smoothing[name] = _STIFF * objective.smoothing[name]
    climber = _Climber(events, [name for name in objective.smoothing if name not in given], objective)

    best, error = climber.climb(objective)
    agreeing = 1
    rng = np.random.default_rng(check_count("seed", settings.seed, 0))
    for _ in progress(range(1, check_count("starts", settings.starts, 1)), "Starts"):
        rival = objective.copy()
        random_start(rival.model, rng)
        reached = maximise(rival, tolerance=_SAME_MAXIMUM / 10)
        ahead = (reached.value - best.value) * len(events)
        if settings.smoothing is None and climber.evasions(rival) > climber.evasions(objective):
            continue
        if reached.converged and (ahead > _SAME_MAXIMUM or not best.converged):
            objective, agreeing, ahead = rival, 0, 0.0
            best, error = climber.climb(objective)
        agreeing += abs(ahead) <= _SAME_MAXIMUM

    to_paper_form(objective.model)
    likelihood = objective.likelihood(objective.model.theta())
    _record_excess(objective, likelihood)
    return Estimate(
        objective,
        joined(objective.batches, likelihood.posteriors),
        best.converged and error < 1e-3 and math.isfinite(likelihood.value),
        error,
        agreeing,
        signals(objective, likelihood).tolist(),
        climber.hidden(objective),
        drifts(objective),
    )


def _record_excess(objective: Objective, likelihood: Likelihood) -> None:
    intensity = objective.model.intensity
    loadings, solved = objective.model.theta()[1 + len(intensity.effects) :], likelihood.posteriors
    excesses = [
        intensity.excess(b.tally, own.mean @ loadings) for b, own in zip(objective.batches, solved, strict=True)
    ]
    intensity.most_excess = max(float(torch.cat(excesses).nan_to_num(0).max()), 0.0)


class _Climber:
    """Climbs on these events, tuning the ξ with these names."""

    def __init__(self, events: Events, tuned: list[str], objective: Objective) -> None:
        self.events, self.tuned = events, tuned
        self.grams: list[Tensor] = [part.gram(events) for part in objective.model.parts]

    def climb(self, objective: Objective) -> tuple[Maximum, float]:
        """The maximum on a rule that is fine enough there, and that rule's error.

        A long climb is checked on the way, since it may be a peak of the intensity growing between the nodes.
        """
        model, usable = objective.model, None
        tuner = FellnerSchall(self.tuned, self.grams) if self.tuned else None
        for leg in range(_LEGS):
            before = objective.copy() if leg else None
            state, smoothing = {name: x.clone() for name, x in model.state_dict().items()}, objective.smoothing
            best = maximise(objective, tuner, rounds=_LEG_ROUNDS)
            for part in model.parts:
                part.check_bounded(self.events)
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
        return [hides(part, gram) for part, gram in zip(objective.model.parts, self.grams, strict=True)]

    def evasions(self, objective: Objective) -> int:
        """In how many ways this maximum gets around the penalty."""
        drifting = sum(drift > 2 * allowed_drift(objective.subjects) for drift in drifts(objective))
        return sum(self.hidden(objective)) + drifting

    @torch.no_grad()
    def _quadrature_error(self, objective: Objective, maximum: Maximum) -> float:
        model, posterior = objective.model, joined(objective.batches, maximum.likelihood.posteriors)
        coefficients = model.coefficients(self.events, posterior.mode.transpose(0, 1))[model.intensity].transpose(0, 1)
        events, weight = self.events, posterior.weight
        if events.domain.dimension == 2 and events.windows is not None:  # each window's finer rule is slow to make
            chosen = np.unique(np.linspace(0, len(events) - 1, _WINDOWS).astype(int))
            events, coefficients, weight = events.select(events.subjects[chosen]), coefficients[chosen], weight[chosen]
        used, finer = (model.intensity.expected(events, coefficients, more) for more in (0, 1))
        error = (weight * (used - finer).abs().minimum(used)).sum() / (weight * used).sum()
        return float(error.nan_to_num(math.inf))
