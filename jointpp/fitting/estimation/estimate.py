"""One complete estimation: a model for the data, its starts, and for a large problem a pilot first."""

import math
from collections.abc import Collection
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
from jointpp.fitting.estimation.search import RUNNER_UP, SAME_MAXIMUM, Search
from jointpp.fitting.estimation.smoothing import record_random_sds
from jointpp.fitting.estimation.starts import principal_start, random_start
from jointpp.fitting.estimation.symptoms import Interpolated, drifts, signal_to_noise
from jointpp.fitting.estimation.warm import start_from
from jointpp.fitting.specification.build import requested_model
from jointpp.fitting.specification.settings import Settings
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.smoothing import Smoothing
from jointpp.progress import progress, step

_ROUGH_RULE = 2e-3  # a fit whose expected counts have a larger relative error has not converged
_GUESSING_STEPS = 4  # of a pooled fit that is only wanted for its guess at the smoothing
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


def estimate(events: Events, settings: Settings) -> Estimate:
    """Build the model that the settings ask for, and find its highest maximum."""
    events = events.on(settings.basis.domain)
    stiff: set[str] = set()
    while True:
        try:
            return finished(_search(events, settings, stiff), settings.starts)
        except Interpolated as error:
            # With few data, flexible curves can pass through them all. Straight ones may still leave some noise.
            if settings.smoothing is not None or not error.sparse or error.part in stiff:
                raise
            stiff.add(error.part)


def estimate_near(previous: Objective, events: Events, settings: Settings) -> Estimate:
    """Build the model that the settings ask for, and find its maximum near a fit of a similar model."""
    return finished(search_near(previous, events, settings), starts=1)


def search_near(
    previous: Objective, events: Events, settings: Settings, budget: int | None = None, detailed: Collection[str] = ()
) -> Search:
    """Climb from a fit of a similar model, or raise `OverBudget` after so many evaluations.

    The `detailed` parts start with light smoothing, since a finer basis may find what a coarser one had smoothed away.
    """
    events = events.on(settings.basis.domain)
    model = requested_model(events, settings)
    same_basis = model.basis is previous.model.basis
    for process, earlier in zip(model.processes, previous.model.processes, strict=True):
        same_columns = same_basis and process.design.columns == earlier.design.columns
        process.refinement = earlier.refinement if same_columns else 0
    objective = _objective(model, events, {}, settings)
    given = {} if settings.smoothing is None else Smoothing(*settings.smoothing).by_name(model)
    names = [parameter.penalty.name for parameter in model.declared().values() if parameter.penalty]
    if detailed or set(names) - previous.smoothing.keys() - given.keys():
        principal_start(objective, events, given, _GUESSING_STEPS)
    objective.guarded = previous.guarded & _of_same_parts(model, previous.model)
    light = {name for part in map(model.part, detailed) for name in (part.names.mean, part.names.components)}
    guessed, known = objective.smoothing, previous.smoothing | given
    objective.smoothing = {name: known[name] if name in known else guessed[name] for name in names}
    for name in (light & set(names)) - objective.guarded - given.keys():
        objective.smoothing[name] = min(objective.smoothing[name], guessed[name])
    start_from(previous.model, objective)
    objective.budget = None if budget is None else iter(range(budget))
    search = Search(events, [name for name in objective.smoothing if name not in given], objective, not given)
    objective.budget = None
    return search


def _of_same_parts(model: JointModel, previous: JointModel) -> set[str]:
    """Return the penalties of the components of those parts that have the same terms and components in both models."""

    def make_up(part: Part) -> tuple[object, ...]:
        return part.components, *(term.name for term in part.each_term())

    return {part.names.components for part in model.shaped if make_up(part) == make_up(previous.part(part.name))}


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
        return finished(search, starts=1), 0.0
    for parameter, value in zip(model.declared().values(), values, strict=True):
        parameter.assign(value)
    gain = objective.size * (search.best.value - objective.likelihood(model.theta()).value + objective.penalty())
    result = _measured(search, starts=1)
    is_near = result.converged and gain < SAME_MAXIMUM
    return result._replace(converged=is_near, starts_at_best=int(is_near)), gain if result.converged else math.nan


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
    with step("on a pilot" if piloted else "from the first start"):
        search = Search(sample, tuned, objective, settings.smoothing is None, rough=piloted)
    for _ in progress(range(1, settings.starts), "random start"):
        search.challenge(lambda rival: random_start(rival, search.objective.smoothing, rng))
    return _after_pilot(search, model, events, settings) if piloted else search


@step("on the whole problem")
def _after_pilot(pilot: Search, model: JointModel, events: Events, settings: Settings) -> Search:
    """Climb from that of the pilot's high maxima which suits all the data best, and from any that suits as well."""
    share = pilot.objective.size / Sampling.of(events).size  # the evidence settles n ξ, and not ξ
    smoothing = {name: xi * share if name in pilot.tuned else xi for name, xi in pilot.objective.smoothing.items()}
    for part in model.parts:  # the pilot's surface may have swung only because its basis was coarse
        smoothing.pop(part.names.levelling, None)
    for coarse, process in zip(pilot.objective.model.processes, model.processes, strict=True):
        process.refinement = coarse.refinement
    objective = _objective(model, events, smoothing, settings)

    def height(start: JointModel) -> float:
        moved = objective.copy()
        carry_over(start, moved.model)
        value = moved.size * (moved.likelihood(moved.model.theta()).value - moved.penalty())
        return value if math.isfinite(value) else -math.inf

    first, others = pilot.objective.model, pilot.runners_up()
    if others:
        heights = {start: height(start) for start in [first, *others]}
        first, *others = sorted(heights, key=heights.__getitem__, reverse=True)
        others = [start for start in others if heights[start] > heights[first] - RUNNER_UP]
    carry_over(first, model)
    search = Search(events, pilot.tuned, objective, pilot.wary)
    search.agreeing = pilot.agreeing if first is pilot.objective.model else 1
    for other in others:
        search.challenge(partial(carry_over, other))
    return search


def finished(search: Search, starts: int) -> Estimate:
    """Return the estimate that a search from so many starts has found."""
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
