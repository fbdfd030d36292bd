"""From a fit that fails its checks to one that passes, by one change at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch

from jointpp.errors import InputError, warn
from jointpp.fitting.estimation.estimate import finished, search_near
from jointpp.fitting.estimation.objective import OverBudget
from jointpp.fitting.estimation.smoothing import rough_aic
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.fitting.specification.settings import Settings
from jointpp.inference import quantities
from jointpp.inference.checks.departure import Departure
from jointpp.inference.checks.remedies import ORDER, Remedy, remedy_arguments
from jointpp.inference.checks.table import SPOILS
from jointpp.inference.doubts import Result
from jointpp.inference.pathways import total_rate
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.terms.effects import distinct_names
from jointpp.parallel import Workers
from jointpp.progress import step
from jointpp.questions.record import Step
from jointpp.questions.solution import Solution
from jointpp.questions.solving import solution_of

_BETTER = 4.0  # the fall in AIC that a change must bring, since the data suggested it
_HELPED = 0.9  # a remedy is only applied again if it left less than this share of the departure that called for it
_MOST_TRIALS, _MOST_EVALUATIONS = 16, 300  # the second is for each trial, and about thrice what a sound one takes
_MOST_EFFECTS = 6  # whose course the table of steps follows
_INTERRUPTED = "Mending was interrupted. This fit has the finished steps, and its mended() goes on from there."


def mended(solution: Solution, workers: Workers) -> Solution:
    """Try the remedies of the failed checks in turn, each from the best fit so far, and keep those that help."""
    mending = _Mending(solution, workers)
    try:
        for _ in range(_MOST_TRIALS):
            if not mending.try_next():
                break
        return mending.result(is_finished=True)
    except KeyboardInterrupt:
        if mending.current is solution:
            raise
        warn(_INTERRUPTED)
        return mending.result(is_finished=False)


class _Mending:
    """The best fit so far, whose record has the steps that led to it, and what has been tried in vain."""

    def __init__(self, first: Solution, workers: Workers) -> None:
        self.first, self.current, self.workers = first, first, workers
        self.criterion = rough_aic(first.objective)
        self.spent = set[Remedy]()  # which are not tried again
        self.notes = list[str]()

    def try_next(self) -> bool:
        """Try the next remedy, keep the change if it is a better fit, and return whether there was one to try."""
        if (trial := next(_candidates(self.current, _failed(self.current), self.spent), None)) is None:
            return False
        check, remedy, changes = trial
        self.spent.add(remedy)
        with step(f"trying {_described(changes)}"):
            try:
                refusal = "" if self._is_kept(check, remedy, changes) else "did not improve the fit"
            except InputError:
                refusal = "could not be fitted to these data"
            except OverBudget:
                refusal = f"had not converged after {_MOST_EVALUATIONS} evaluations of the likelihood"
        if refusal:
            self.notes.append(f"Mending tried {_described(changes)}, which {refusal}.")
        return True

    def _is_kept(self, check: str, remedy: Remedy, changes: dict[str, Any]) -> bool:
        """Refit with these changes, and make that the current fit if it is better."""
        current, events, failed = self.current, self.current.fitted_events(), _failed(self.current)
        arguments: dict[str, Any] = current.refit_arguments() | changes | {"workers": self.workers}
        if arguments["smoothing"] == "cv":
            arguments["smoothing"] = "auto"
        settings = Settings.of(events, **arguments)
        at_fault = ["intensity"] if Result.RATE in SPOILS[check] else [part.name for part in current.model.parts]
        detailed = at_fault if "basis" in changes else []
        search = search_near(current.objective, events, settings, _MOST_EVALUATIONS, detailed)
        if not search.best.converged:
            return False
        gain = self.criterion - rough_aic(search.objective, search.best.likelihood)
        if not gain > _BETTER or not (result := finished(search, starts=1)).converged:
            return False
        candidate = solution_of(result, events, settings, [], current.record.advice)
        # A gain is not to be trusted if it comes with a likelihood that is no longer accurate.
        if _failed(candidate, ["approximation"]).keys() - failed.keys():
            return False
        left, estimates = _failed(candidate), (_main_estimates(current), _main_estimates(candidate))
        steps = [*current.record.steps, Step(_described(changes), check, gain, ", ".join(left), *estimates)]
        self.current = candidate.with_record(replace(candidate.record, steps=steps))
        self.criterion -= gain
        if _departure(left.get(check), remedy) < _HELPED * _departure(failed[check], remedy):
            self.spent.remove(remedy)
        return True

    def result(self, is_finished: bool) -> Solution:
        """Return the best fit, with notes on what was tried in vain and on what still fails."""
        notes, record = list(self.notes), self.current.record
        if not is_finished:
            notes.append(_INTERRUPTED)
        elif failed := ", ".join(_failed(self.current)):
            notes.append(f"Mending could not make these checks pass: {failed}.")
        elif self.current is self.first:
            notes.append("Every check passed, so mending changed nothing.")
        return self.current.with_record(replace(record, notes=record.notes + notes, fit_notes=record.fit_notes + notes))


def _described(changes: dict[str, Any]) -> str:
    if "basis" in changes:  # whose knots may be a long list
        return f"a basis of {changes['basis'].size} functions"
    return arguments_as_code(changes)


def _failed(solution: Solution, checks: Iterable[str] = SPOILS) -> dict[str, Departure]:
    return {name: departure for name, departure in solution.checker.departures(checks).items() if departure.failed}


def _departure(found: Departure | None, remedy: Remedy) -> float:
    """Return the size of the largest of a check's departures that call for this remedy."""
    each = () if found is None else (found, *found.others)
    return max((abs(one.statistic) / one.matters for one in each if remedy in one.remedies), default=0.0)


def _candidates(
    solution: Solution, failed: dict[str, Departure], spent: set[Remedy]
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
            if remedy not in spent and (changes := remedy_arguments(solution.model, [remedy])):
                yield check, remedy, changes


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
