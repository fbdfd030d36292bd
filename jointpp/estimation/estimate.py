"""One complete estimation: checks, starts, smoothing, and the quadrature check."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from jointpp.basis import Basis
from jointpp.data.covariates import check_estimable, column_names
from jointpp.data.events import Events
from jointpp.errors import InputError, check_count, counted
from jointpp.estimation.canonical import to_paper_form
from jointpp.estimation.objective import Objective
from jointpp.estimation.optimise import Maximum, Tuner, maximise
from jointpp.estimation.smoothing import FellnerSchall
from jointpp.estimation.starts import constant_start, principal_start, random_start
from jointpp.estimation.support import hidden_sides, signals
from jointpp.limits import check_memory
from jointpp.model.family import Family
from jointpp.model.joint import JointModel, joined
from jointpp.model.laplace import Posterior
from jointpp.model.latent import Latent
from jointpp.model.parts import Intensity, Response
from jointpp.parallel import progress

# By dimension: the relative error allowed in the subjects' expected counts, against a rule twice as fine, and how often
# the rule may be refined. In the plane each refinement triples the cost.
QUADRATURE_TOLERANCE = {1: 1e-5, 2: 1e-4}
_REFINEMENTS = {1: 6, 2: 3}
_LEGS, _LEG_ROUNDS = 20, 15
_SAME_MAXIMUM = 0.1  # in summed log-likelihood


@dataclass(frozen=True)
class Settings:
    """What `jointpp.fit` was asked for."""

    components: tuple[int, int]
    basis: Basis
    smoothing: Sequence[float] | None  # None is automatic
    latent: Latent | None
    family: Family | None
    independent: bool
    starts: int
    seed: int


class Estimate(NamedTuple):
    objective: Objective  # its model is the estimate, in the paper's form
    posterior: Posterior
    converged: bool
    quadrature_error: float
    starts_at_best: int
    signals: list[float]
    hidden: list[bool]


def estimate(events: Events, settings: Settings) -> Estimate:
    model = _new_model(events, settings)
    events = events.on(model.basis.domain)
    _check_data(events, model)
    objective = constant_start(model, events)
    objective.smoothing = principal_start(objective)
    automatic = settings.smoothing is None
    if not automatic:
        objective.smoothing = model.basis.tensor(settings.smoothing).view(2, 2)

    best, error = _climb(objective, events, FellnerSchall() if automatic else None)
    agreeing = 1
    rng = np.random.default_rng(check_count("seed", settings.seed, 0))
    for _ in progress(range(1, check_count("starts", settings.starts, 1)), "Starts"):
        rival = objective.copy()
        random_start(rival.model, rng)
        reached = maximise(rival, tolerance=_SAME_MAXIMUM / 10)
        ahead = (reached.value - best.value) * len(events)
        if automatic and sum(hidden_sides(rival)) > sum(hidden_sides(objective)):
            continue
        if reached.converged and (ahead > _SAME_MAXIMUM or not best.converged):
            objective, agreeing, ahead = rival, 0, 0.0
            best, error = _climb(objective, events, FellnerSchall() if automatic else None)
        agreeing += abs(ahead) <= _SAME_MAXIMUM

    model = objective.model
    to_paper_form(model)
    likelihood = objective.likelihood(model.theta())
    posterior = joined(objective.batches, likelihood.posteriors)
    converged = best.converged and error < 1e-3 and math.isfinite(likelihood.value)
    return Estimate(
        objective,
        posterior,
        converged,
        error,
        agreeing,
        signals(objective, likelihood).tolist(),
        hidden_sides(objective),
    )


def _climb(objective: Objective, events: Events, tuner: Tuner | None) -> tuple[Maximum, float]:
    """The maximum on a rule that is fine enough there, and that rule's error.

    A long climb is checked on the way, since it may be a peak of the intensity growing between the nodes.
    """
    model, dimension = objective.model, events.domain.dimension
    for _ in range(_LEGS):
        best = maximise(objective, tuner, rounds=_LEG_ROUNDS)
        _check_bounded(objective, best, events)
        error = _quadrature_error(objective, best, events)
        if error > QUADRATURE_TOLERANCE[dimension] and model.intensity.refinement < _REFINEMENTS[dimension]:
            model.intensity.refinement += 1
            objective.batches, best = model.batches(events), best._replace(converged=False)
        elif best.converged:
            break
    return best, error


def _new_model(events: Events, settings: Settings) -> JointModel:
    basis = settings.basis
    family, latent = copy.deepcopy((settings.family, settings.latent))
    p1, p2 = settings.components
    intensity, response = Intensity(basis, p1, events.coding), Response(basis, p2, events.coding, family)
    return JointModel(intensity, response, latent, settings.independent).requires_grad_()


def _check_data(events: Events, model: JointModel) -> None:
    columns = len(column_names(events.coding))
    if len(events) < (least := sum(model.components) + 2):
        raise InputError(
            f"Too few subjects: column {events.labels.subject!r} gives {counted(len(events), 'subject')}, and "
            f"components={model.components} needs at least {least}. Check that it identifies subjects, or use fewer."
        )
    observed = events.responses[~np.isnan(events.responses)]
    if len(observed) < 2 or observed.min() == observed.max():
        what = f"constant ({observed[0]:g})" if len(observed) else "missing in every row"
        raise InputError(f"The response {events.labels.response!r} is {what}, so there is nothing to model.")
    random = events.points[~events.scheduled]
    if not len(random) or (random == random[0]).all():
        raise InputError(
            f"{events.labels.point_axis!r} has under two distinct unscheduled points, so no intensity can be fitted."
        )
    if events.windows is not None and not np.diff(events.windows).any():
        raise InputError("Every window has zero length, so no intensity can be fitted. Check start and end.")
    check_estimable(events.covariates)
    size = 2 * model.basis.size * (1 + columns + sum(model.components))
    check_memory(
        f"The curvature of {size:,} coefficients", 8.0 * size**2, "Use fewer basis functions, components or categories."
    )


def _check_bounded(objective: Objective, maximum: Maximum, events: Events) -> None:
    noise = objective.model.response.family.noise_sd()
    if noise is not None and noise < 1e-6 * objective.spreads[1]:
        raise InputError(
            f"The model reproduces {events.labels.response!r} exactly, so its noise goes to zero and the likelihood "
            "has no maximum. Check that the response varies within subjects, and is a measurement and not a formula."
        )
    if not math.isfinite(maximum.value):
        raise InputError("The likelihood is not finite. Look for gross errors in the data, or in a family of your own.")


@torch.no_grad()
def _quadrature_error(objective: Objective, maximum: Maximum, events: Events) -> float:
    model, posterior = objective.model, joined(objective.batches, maximum.likelihood.posteriors)
    coefficients = model.coefficients(events, posterior.mode)[:, :, 0]
    used, finer = (model.intensity.integral(coefficients, events.windows, more) for more in (0, 1))
    error = posterior.average((used - finer).abs().minimum(used)).sum() / posterior.average(used).sum()
    return float(error.nan_to_num(math.inf))
