"""One complete estimation: a model for the data, its starts, and for a large problem a pilot first."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.engine.laplace import Posterior, joined
from jointpp.fitting.estimation.canonical import to_paper_form
from jointpp.fitting.estimation.highest import record_highest
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.one_survey import move_to_posterior_mean, survey_links
from jointpp.fitting.estimation.pilot import carry_over, pilot_basis, pilot_subjects
from jointpp.fitting.estimation.search import SAME_MAXIMUM, Search
from jointpp.fitting.estimation.smoothing import record_random_sds
from jointpp.fitting.estimation.starts import principal_start, random_start
from jointpp.fitting.estimation.symptoms import Interpolated, drifts, signal_to_noise
from jointpp.fitting.estimation.warm import start_from
from jointpp.fitting.specification.build import requested_model
from jointpp.fitting.specification.settings import Settings
from jointpp.model.joint import JointModel
from jointpp.model.smoothing import Smoothing
from jointpp.parallel import progress

_ROUGH_RULE = 2e-3  # a fit whose expected counts have a larger relative error has not converged
_STIFF = 1e6  # times the first guess at the smoothing, which keeps a curve straight


class Estimate(NamedTuple):
    """A maximum, with the measures that its warnings rest on."""

    objective: Objective  # its model is the estimate, in the paper's form
    posterior: Posterior
    converged: bool
    quadrature_error: float
    starts: int
    starts_at_best: int
    signal_to_noise: list[float]
    hidden: list[bool]
    drifts: list[float]


def estimate(events: Events, settings: Settings, previous: Objective | None = None) -> Estimate:
    """Build the model that the settings ask for, and find its highest maximum, or the one near a `previous` fit."""
    events = events.on(settings.basis.domain)
    if previous is not None:
        return _finished(_search_from(previous, events, settings), starts=1)
    stiff: set[str] = set()
    while True:
        try:
            return _finished(_search(events, settings, stiff), settings.starts)
        except Interpolated as error:
            # With few data, flexible curves can pass through them all. Straight ones may still leave some noise.
            if settings.smoothing is not None or not error.sparse or error.part in stiff:
                raise
            stiff.add(error.part)


def estimate_from(
    model: JointModel, events: Events, smoothing: dict[str, float] | None, weak_prior: bool, polish: bool
) -> tuple[Estimate, float]:
    """Climb from a model's values, and say how much the summed criterion gained. Any `smoothing` of None is tuned.

    Without `polish`, the climb only measures that gain, and the estimate is the model as it came.
    """
    values = [value.detach().clone() for value in model.values().values()]
    objective, tuned = Objective.of(model, events, smoothing or {}, weak_prior), []
    if smoothing is None:
        guess = objective.copy()
        principal_start(guess, events, {})
        objective.smoothing = guess.smoothing | (model.fitting.smoothing if model.fitting else {})
        free = (parameter.penalty for key, parameter in model.declared().items() if key not in model.held)
        tuned = list(dict.fromkeys(penalty.name for penalty in free if penalty))
    search = Search(events, tuned, objective, wary=False)
    if polish:
        return _finished(search, starts=1), 0.0
    for parameter, value in zip(model.declared().values(), values, strict=True):
        parameter.assign(value)
    gain = objective.size * (search.best.value - objective.likelihood(model.theta()).value + objective.penalty())
    result = _measured(search, starts=1)
    is_near = result.converged and gain < SAME_MAXIMUM
    return result._replace(converged=is_near, starts_at_best=int(is_near)), gain if result.converged else math.nan


def _search_from(previous: Objective, events: Events, settings: Settings) -> Search:
    model = requested_model(events, settings)
    same_basis = model.basis is previous.model.basis
    for process, earlier in zip(model.processes, previous.model.processes, strict=True):
        same_columns = same_basis and process.design.columns == earlier.design.columns
        process.refinement = earlier.refinement if same_columns else 0
    objective = _objective(model, events, {}, settings)
    given = {} if settings.smoothing is None else Smoothing(*settings.smoothing).by_name(model)
    principal_start(objective, events, given)
    for name in (objective.smoothing.keys() & previous.smoothing.keys()) - given.keys():
        # A finer basis may find detail that the coarser one had smoothed away.
        earlier_xi = previous.smoothing[name]
        objective.smoothing[name] = earlier_xi if same_basis else min(earlier_xi, objective.smoothing[name])
    start_from(previous.model, objective)
    return Search(events, [name for name in objective.smoothing if name not in given], objective, not given)


def _search(events: Events, settings: Settings, stiff: set[str]) -> Search:
    """Search with enough smoothing to keep the curves of the parts named in `stiff` straight."""
    model = requested_model(events, settings)
    sample, basis = pilot_subjects(model, events), pilot_basis(model.basis, len(model.score_names))
    piloted = sample is not events or basis is not model.basis
    pilot = requested_model(events, replace(settings, basis=basis)) if piloted else model
    objective = _objective(pilot, sample, {}, settings)
    given = {} if settings.smoothing is None else Smoothing(*settings.smoothing).by_name(model)
    principal_start(objective, sample, given)
    for names in (part.names for part in model.parts if part.name in stiff):
        for name in {names.mean, names.components} & objective.smoothing.keys():
            given[name] = objective.smoothing[name] = _STIFF * objective.smoothing[name]
    tuned, rng = [name for name in objective.smoothing if name not in given], np.random.default_rng(settings.seed)
    search = Search(sample, tuned, objective, settings.smoothing is None)
    for _ in progress(range(1, settings.starts), "Starts"):
        search.challenge(lambda rival: random_start(rival, search.objective.smoothing, rng))

    if piloted:
        # The evidence settles n ξ, and not ξ.
        small, share = search, search.objective.size / Sampling.of(events).size
        smoothing = {name: xi * share if name in tuned else xi for name, xi in small.objective.smoothing.items()}
        for part in model.parts:  # the pilot's surface may have swung only because its basis was coarse
            smoothing.pop(part.names.levelling, None)
        carry_over(small.objective.model, model)
        search = Search(events, tuned, _objective(model, events, smoothing, settings), settings.smoothing is None)
        search.agreeing = small.agreeing
        for other in small.runners_up():
            search.challenge(partial(carry_over, other))

    return search


def _finished(search: Search, starts: int) -> Estimate:
    if survey_links(search.objective):
        move_to_posterior_mean(search.objective)
    return _measured(search, starts)


def _measured(search: Search, starts: int) -> Estimate:
    objective = search.objective
    to_paper_form(objective.model)
    likelihood = objective.likelihood(objective.model.theta())
    record_highest(objective, likelihood, search.events)
    record_random_sds(objective)
    return Estimate(
        objective,
        joined(objective.batches, likelihood.posteriors),
        search.best.converged and search.quadrature_error < _ROUGH_RULE and math.isfinite(likelihood.value),
        search.quadrature_error,
        starts,
        search.agreeing,
        signal_to_noise(objective, likelihood).tolist(),
        search.hidden(),
        drifts(objective),
    )


def _objective(model: JointModel, events: Events, smoothing: dict[str, float], settings: Settings) -> Objective:
    return Objective.of(model, events, smoothing, settings.smoothing is None, settings.threads)
