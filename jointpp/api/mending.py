"""From a fit that fails its checks to one that passes, by one change at a time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch

from jointpp.errors import InputError
from jointpp.fitting.estimation.estimate import estimate
from jointpp.fitting.estimation.smoothing import effective_parameters
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.fitting.specification.settings import Settings
from jointpp.inference import quantities
from jointpp.inference.checks.departure import Departure
from jointpp.inference.checks.remedies import ORDER, Remedy, remedy_arguments
from jointpp.inference.pathways import total_rate
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.terms.effects import distinct_names
from jointpp.parallel import Workers, progress
from jointpp.questions.record import Step
from jointpp.questions.solution import Solution
from jointpp.questions.solving import solution_of

_BETTER = 4.0  # the fall in AIC that a change must bring, since the data suggested it
_MOST_TRIALS = 16
_MOST_EFFECTS = 6  # whose course the table of steps follows


def mended(solution: Solution, workers: Workers) -> Solution:
    """Try the remedies of the failed checks in turn, each from the best fit so far, and keep those that help."""
    steps, refused = list(solution.record.steps), dict[Remedy, str]()
    current, criterion = solution, _aic(solution)
    failed = _failed(current)
    for _ in progress(iter(range(_MOST_TRIALS)), "Mending"):
        if (trial := next(_candidates(current, failed, refused), None)) is None:
            break
        check, remedy, changes = trial
        candidate = _refitted(current, changes, workers)
        gain = -np.inf if candidate is None else criterion - _aic(candidate)
        # A gain is not to be trusted if it comes with a likelihood that is no longer accurate.
        if candidate is None or not gain > _BETTER or "approximation" in _failed(candidate).keys() - failed.keys():
            refused[remedy] = _described(changes)
            continue
        failed, before = _failed(candidate), _main_estimates(current)
        steps.append(Step(_described(changes), check, gain, ", ".join(failed), before, _main_estimates(candidate)))
        current, criterion = candidate, criterion - gain

    notes = [f"Mending tried {'; and '.join(refused.values())}, which did not improve the fit."] if refused else []
    if failed:
        notes.append(f"Mending could not make these checks pass: {', '.join(failed)}.")
    elif current is solution:
        notes.append("Every check passed, so mending changed nothing.")
    record = current.record
    record = replace(record, steps=steps, notes=record.notes + notes, fit_notes=record.fit_notes + notes)
    return current.with_record(record)


def _described(changes: dict[str, Any]) -> str:
    if "basis" in changes:  # whose knots may be a long list
        return f"a basis of {changes['basis'].size} functions"
    return arguments_as_code(changes)


def _failed(solution: Solution) -> dict[str, Departure]:
    return {name: departure for name, departure in solution.checker.departures().items() if departure.failed}


def _candidates(
    solution: Solution, failed: dict[str, Departure], refused: dict[Remedy, str]
) -> Iterator[tuple[str, Remedy, dict[str, Any]]]:
    """Yield each check's first remedy before any check's second, and among those follow the fixed `ORDER`."""
    for rank in count():
        choices = [
            (remedies[rank], name)
            for name, departure in failed.items()
            for remedies in departure.choices()
            if rank < len(remedies)
        ]
        if not choices:
            return
        for remedy, check in sorted(choices, key=lambda choice: ORDER.index(choice[0].kind)):
            if remedy not in refused and (changes := remedy_arguments(solution.model, [remedy])):
                yield check, remedy, changes


def _refitted(solution: Solution, changes: dict[str, Any], workers: Workers) -> Solution | None:
    """Return the fit with these changes, or None if the data cannot support it."""
    events = solution.fitted_events()
    arguments: dict[str, Any] = solution.refit_arguments() | changes | {"workers": workers}
    if arguments["smoothing"] == "cv":
        arguments["smoothing"] = "auto"
    try:
        settings = Settings.of(events, **arguments)
        result = estimate(events, settings, solution.objective)
    except InputError:
        return None
    return solution_of(result, events, settings, [], solution.record.advice) if result.converged else None


def _aic(solution: Solution) -> float:
    """Return the criterion with the optimiser's curvature, which costs far less than the one for standard errors."""
    return 2 * (effective_parameters(solution.objective) - solution.record.log_likelihood)


@torch.no_grad()
def _main_estimates(solution: Solution) -> dict[str, float]:
    """Return each response's mean and its correlation with the rate, over the data's points, and the first effects."""
    model, labels, found = solution.model, solution.record.labels, {}
    shares = solution.record.data_share
    points, theta = np.array(shares.index.tolist()), model.theta()
    for part in model.responses:
        weights = shares[part.name].to_numpy()
        average = theta[:, model.columns(part)] @ (model.basis.tensor(weights) @ part.design.typical(points))
        found[f"mean of {part.wording(labels).predictor}"] = float(average[0])
        if model.intensity is not None:
            rate = total_rate(Uncertainty.without_errors(model), points, shares[model.intensity.name].to_numpy())
            correlation = torch.cosine_similarity(rate.loading, average[model.layout.regressors.width :], 0)
            found[f"correlation of {part.column(labels)} with the rate"] = float(correlation)
    parts = [*model.measured, *model.terminals, *filter(None, [model.intensity])]
    names = [f"{part.name}: {name}" for part in parts for name in distinct_names(part.effects)]
    return found | dict(zip(names[:_MOST_EFFECTS], quantities.effects_of(parts, model.values()).tolist(), strict=False))
