"""All the checks that apply to a fit."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.engine.rows import skewed
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.inference.checks import dispersion, normality, timing
from jointpp.inference.checks.approximation import approximation
from jointpp.inference.checks.departure import LEVEL, Completed, Departure
from jointpp.inference.checks.observed import observed
from jointpp.inference.checks.planned import planned
from jointpp.inference.checks.reach import reach
from jointpp.inference.checks.remedies import remedy_arguments
from jointpp.inference.doubts import Doubt, Result, among_results, do_not_report
from jointpp.model.joint import JointModel
from jointpp.progress import progress
from jointpp.strata import systematic_sample

# Larger data are sampled. With this many, any departure that is large enough to matter is plain.
_SUBJECTS, _EVENTS, _LEAST_SUBJECTS = 4000, 100_000, 100
# What each check puts in doubt, unless the departure that it found says otherwise.
SPOILS = {
    "gaps": (Result.ASSOCIATION, Result.RATE),
    "last": (Result.ASSOCIATION, Result.MEANS, Result.RATE),
    "planned": (Result.MEANS, Result.EFFECTS, Result.ASSOCIATION),
    "follow_up": (Result.MEANS, Result.EFFECTS, Result.HAZARDS, Result.SURVIVAL),
    **dict.fromkeys(("rate", "clustering", "counts"), (Result.ASSOCIATION, Result.RATE)),
    "scores": (Result.ASSOCIATION, Result.BETWEEN_RESPONSES, Result.VARIANCES),
    "residuals": (Result.VARIANCES, Result.LIMITS),
    "observed": (Result.FORECASTS,),
    "range": (Result.MEANS,),
    "approximation": (Result.VARIANCES, Result.EFFECTS, Result.HAZARDS),
}
_MAY_SPOIL = {
    "scores": (Result.MEANS,),
    "residuals": (Result.MEANS, Result.ASSOCIATION, Result.BETWEEN_RESPONSES),
    "observed": (Result.MEANS, Result.SURVIVAL),
}
_TOO_SMALL = "Nothing. The departure is real, but too small to be worth acting on."


class Verdict(NamedTuple):
    """What one check says of a fit. One that failed has advice, the results that it spoils, and perhaps a remedy."""

    statistic: float
    p_value: float
    passed: bool
    advice: str = ""
    shared_advice: str = ""  # the same without any subject's id
    spoils: tuple[Result, ...] = ()
    remedy: dict[str, Any] | None = None  # arguments for `Fit.refit`

    @classmethod
    def of(cls, check: str, found: Departure, model: JointModel) -> "Verdict":
        """Return the verdict on a departure that the check with this name found."""
        if not found.failed:
            return cls(float(found.statistic), float(found.p_value), True)
        usable = ((remedy for remedy in choice if remedy_arguments(model, [remedy])) for choice in found.choices())
        remedy = remedy_arguments(model, filter(None, (next(remedies, None) for remedies in usable)))
        advice, spoils = found.named_advice or found.advice, among_results(found.spoils or SPOILS[check], model)
        return cls(float(found.statistic), float(found.p_value), False, advice, found.advice, spoils, remedy)


class Checker:
    """Runs each check that applies to a fit, once, when it is first asked for."""

    def __init__(self, objective: Objective, events: Events) -> None:
        self.model, self._objective, self._events = objective.model, objective, events
        self._found: dict[str, Departure | None] = {}

    def departures(self, names: Iterable[str] = SPOILS) -> dict[str, Departure]:
        """Return what these checks find, in their usual order."""
        wanted = [name for name in SPOILS if name in set(names)]
        for name in progress([name for name in wanted if name not in self._found], "check"):
            self._found[name] = self._run(name)
        return {name: found for name in wanted if (found := self._found[name]) is not None}

    @cached_property
    def _data(self) -> Completed:
        """A sample of the population with its scores. Thinning by the weights gives one from a weighted sample."""
        events, batches, rng = self._events, self._objective.batches, _stream("sample")
        size = min(_SUBJECTS, max(len(events) * _EVENTS // len(events.owner), _LEAST_SUBJECTS))
        weights = self._objective.sampling.weights
        chances = weights * max(min(1 / weights.max(), size / len(events)), _LEAST_SUBJECTS / len(events) / 2)
        if len(kept := systematic_sample(chances, rng.permutation(len(events)))) < len(events):
            events = replace(events.select(events.subjects[kept]), sampling_weights=None)
            batches = self.model.batches(events)
        return Completed.of(self.model, events, batches, rng)

    @torch.no_grad()
    def _run(self, name: str) -> Departure | None:
        data, rng, model = self._data, _stream(name), self.model
        in_time, has_rate = data.events.domain.dimension == 1, model.intensity is not None
        applies, run = {
            "gaps": (in_time and has_rate, lambda: timing.gaps(data, rng)),
            "last": (in_time and has_rate, lambda: timing.last(data)),
            "planned": (has_rate, lambda: planned(data)),
            "follow_up": (in_time, lambda: timing.follow_up(data)),
            "rate": (in_time and has_rate, lambda: timing.rate(data)),
            "clustering": (has_rate and not in_time, lambda: dispersion.clustering(data)),
            "counts": (has_rate and len(data.events) > 1, lambda: dispersion.counts(data, rng)),
            "scores": (True, lambda: normality.scores(data)),
            "residuals": (True, lambda: normality.residuals(data, rng)),
            "observed": (in_time, lambda: observed(data)),
            "range": (not in_time, lambda: reach(data)),
            "approximation": (
                True,
                lambda: approximation(model, data.events, skewed(self._objective.batches, model.slots()), rng),
            ),
        }[name]
        return run() if applies else None


def _stream(name: str) -> np.random.Generator:
    """Return a check's own random stream. A small seed's may be the very one that the data were drawn from."""
    return np.random.default_rng(list(f"check of {name}".encode()))


def checks_of(results: Iterable[Result], model: JointModel) -> list[str]:
    """Return the checks that could put any of these kinds of result in doubt."""
    return [
        name for name in SPOILS if set(results) & set(among_results(SPOILS[name] + _MAY_SPOIL.get(name, ()), model))
    ]


def check_table(verdicts: Mapping[str, Verdict]) -> pd.DataFrame:
    """Return the table of `Fit.checks`."""
    rows = []
    for statistic, p_value, passed, advice, _, spoils, remedy in verdicts.values():
        affects = do_not_report(spoils) if not passed else _TOO_SMALL if p_value < LEVEL else ""
        rows.append([statistic, p_value, passed, advice, affects, remedy])
    columns = {"statistic": float, "p_value": float, "passed": bool, "advice": str, "affects": str, "remedy": object}
    return pd.DataFrame(rows, pd.Index(list(verdicts), name="check"), list(columns)).astype(columns)


def failed_checks(verdicts: Mapping[str, Verdict]) -> list[Doubt]:
    """Return a doubt for each failed check. Checks that have one remedy share one doubt."""
    groups = defaultdict[str, list[str]](list)
    for name, verdict in verdicts.items():
        if not verdict.passed:
            groups[arguments_as_code(verdict.remedy) if verdict.remedy else name].append(name)
    doubts = []
    for names in groups.values():
        problem = f"The {' and '.join(names)} {'checks' if len(names) > 1 else 'check'} failed."
        results = tuple(dict.fromkeys(result for name in names for result in verdicts[name].spoils))
        doubts.append(Doubt("check", problem, verdicts[names[0]].advice, results, tuple(names)))
    return doubts
