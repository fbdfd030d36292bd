"""Each group's data with no model: Kaplan-Meier, means, rates and the numbers at risk. Sampling weights count."""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text, as_texts
from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.data.survival import likely_times
from jointpp.model.covariates import categories
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.present.report.question import Asked
from jointpp.questions.population import named_levels
from jointpp.questions.results import Results

_MOST_TIMES = 12  # that are shown one by one; beyond that, the data are pooled in as many stretches
_FEWEST = 5  # subjects for which a mean or a rate is shown, if the group has that many


class Split(NamedTuple):
    """The subjects of each group. Those with a numeric covariate go with the nearest of its values."""

    masks: list[np.ndarray]
    names: list[str]

    @classmethod
    def of(cls, fit: Results, asked: Asked) -> "Split | None":
        """Return the groups, or None without the events, or if a subject does not stay in one group."""
        if (events := fit.events) is None or not set(asked.by) <= set(events.covariates):
            return None
        choices = [_choices(fit, events.covariates[name], name, values) for name, values in asked.by.items()]
        picks, everyone = list(product(*choices)), np.ones(len(events), dtype=bool)
        masks = [np.logical_and.reduce([everyone, *(mask for mask, _ in pick)]) for pick in picks]
        names = [", ".join(name for _, name in pick) or "all" for pick in picks]
        return cls(masks, names)


def is_numeric(fit: Results, name: str) -> bool:
    """Return whether a covariate is a number with more than two values, and no category."""
    return name not in named_levels(fit.model) and name not in fit.solution.known_cohort().binary


def nearest(numbers: np.ndarray, values: Sequence[Any]) -> np.ndarray:
    """Return the position of the value that is nearest to each number. A tie goes to the higher one."""
    order = np.argsort(chosen := np.array(values, dtype=float))
    return order[np.searchsorted((chosen[order][1:] + chosen[order][:-1]) / 2, numbers, side="right")]


def _choices(fit: Results, column: pd.Series, name: str, values: list[Any]) -> list[tuple[np.ndarray, str]]:
    if not is_numeric(fit, name):
        texts = as_texts(pd.Index(column.to_numpy() if name in categories(fit.model) else column.to_numpy(float)))
        words = [as_text(int(value) if isinstance(value, bool) else value) for value in values]
        prefix = "" if min(map(len, words)) > 1 else f"{name} "
        return [(texts == word, prefix + word) for word in words]
    cuts = [f"{(low + high) / 2:.10g}" for low, high in pairwise(sorted(map(float, values)))]
    spans = [f"< {cuts[0]}", *map(" to ".join, pairwise(cuts)), f"≥ {cuts[-1]}"] if cuts else ["of any value"]
    group, ranks = nearest(column.to_numpy(float), values), np.argsort(np.argsort(np.array(values, dtype=float)))
    return [(group == at, f"{name} {spans[rank]}") for at, rank in enumerate(ranks)]


def incidence(events: Events, causes: Sequence[str], who: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some times, and by each Aalen and Johansen's estimate of the risk of these causes.

    If no other cause competes, that is one less Kaplan and Meier's. Late entry and gaps count, and events that are only
    known within an interval are spread evenly over it.
    """
    at_risk, weights = events.at_risk, Sampling.of(events).weights * who
    terminal = pd.Series(events.terminal)
    exits, ended = likely_times(events.event_free_until, at_risk.exit), terminal.notna().to_numpy() & who
    times, position = np.unique(exits[ended], return_inverse=True)
    of_all = np.bincount(position, weights[ended], len(times))
    of_these = np.bincount(position, (weights * terminal.isin(causes).to_numpy())[ended], len(times))
    periods = at_risk.between(at_risk.entry, exits)
    begun, over = (_weight_before(limits, weights[periods.owner], times) for limits in (periods.start, periods.end))
    at_entry = np.bincount(position, (weights * (exits == at_risk.entry))[ended], len(times))
    exposed = np.maximum(begun - over + at_entry, of_all)
    alive = np.append(1, np.cumprod(1 - of_all / exposed))[:-1]
    first, last = at_risk.entry[who].min(), exits[who].max()
    risks = np.append(0, np.cumsum(alive * of_these / exposed))
    return np.concatenate([[first], times, [last]]), np.append(risks, risks[-1])


def _weight_before(limits: np.ndarray, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(limits)
    return np.append(0, weights[order].cumsum())[np.searchsorted(limits[order], times)]


def visit_times(events: Events, part: Part) -> np.ndarray | None:
    """Return the times at which a part was measured, if they are few."""
    times = np.unique(part.observed(events).points)
    return times if not isinstance(part, Process) and len(times) <= _MOST_TIMES else None


def means(events: Events, part: Part, values: np.ndarray, who: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return the mean time and the means of the columns of `values`, in a row for each visit or stretch of time."""
    data, edges = part.observed(events), visit_times(events, part)
    edges = np.linspace(span[0], span[-1], _MOST_TIMES + 1) if edges is None else edges
    kept = who[data.owner] & (data.points >= span[0]) & (data.points <= span[-1])
    stretch, weights = np.searchsorted(edges, data.points[kept]), Sampling.of(events).weights[data.owner[kept]]
    present = np.unique(stretch * len(events) + data.owner[kept]) // len(events)  # each subject once in a stretch
    enough = np.bincount(present, minlength=1) >= min(_FEWEST, who.sum())
    sums = [np.bincount(stretch, weights * column[kept], 1)[enough] for column in (data.points, *values.T)]
    return np.column_stack(sums) / np.bincount(stretch, weights, 1)[enough, None]


def rates(events: Events, who: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return the middle of each stretch of time, and its unscheduled events for each unit of time at risk."""
    edges, weights, periods = (
        np.linspace(span[0], span[-1], _MOST_TIMES + 1),
        Sampling.of(events).weights * who,
        events.at_risk,
    )
    counted = np.histogram(events.points[events.random], edges, weights=weights[events.owner[events.random]])[0]
    lengths = np.diff(edges.clip(periods.start[:, None], periods.end[:, None]))
    enough = who[periods.owner] @ (lengths > 0).astype(int) >= min(_FEWEST, who.sum())
    exposure = weights[periods.owner] @ lengths
    return np.column_stack([(edges[1:] + edges[:-1])[enough] / 2, counted[enough] / exposure[enough]])


def numbers(fit: Results, part: Part, who: np.ndarray, times: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the word for the subjects that a part's curve rests on, and how many they are at each time."""
    events = fit.solution.fitted_events()
    if visit_times(events, part) is None:
        return followed(fit, part, who, times)
    data = part.observed(events)
    return "measured", np.array([who[np.unique(data.owner[data.points == time])].sum() for time in times])


def followed(fit: Results, part: Part, who: np.ndarray, times: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the word for the subjects whose follow-up covers a time, and how many they are at each."""
    events = fit.solution.fitted_events()
    if fit.model.processes or fit.solution.record.has_ends:
        periods = events.at_risk
        start, end = periods.start[who[periods.owner]], periods.end[who[periods.owner]]
        word = "at risk" if fit.model.terminals else "followed"
        return word, ((start[:, None] <= times) & (times <= end[:, None])).sum(0)
    data = part.observed(events)
    last = pd.Series(data.points).groupby(data.owner).max()
    return "measured then or later", (last.to_numpy()[who[last.index], None] >= times).sum(0)
