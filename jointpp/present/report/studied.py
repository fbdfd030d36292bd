"""Who was studied: the subjects, their events and how their follow-up ended, in each group."""

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.errors import counted
from jointpp.model.covariates import covariates_with_effects
from jointpp.present.report.observed import Split
from jointpp.present.report.question import Asked
from jointpp.present.text.units import listing, number
from jointpp.questions.results import Results

_MOST_COVARIATES, _MOST_LEVELS = 8, 6  # that are described


def in_one_line(fit: Results) -> str:
    """Return the numbers of subjects, events and terminal events."""
    counts, labels = fit.counts, fit.labels
    words = [] if counts["subjects"] == 1 else [counted(counts["subjects"], labels.subject_noun)]
    if without := counts["subjects_without_events"]:
        words = [f"{word} ({without:,} with no {labels.nouns})" for word in words]
    line = " and ".join([*words, counted(counts["events"], labels.noun)])
    if causes := [part.wording(labels).outcome for part in fit.model.terminals]:
        line += f"; follow-up ended by {listing(causes, 'or')} for {counts['terminal_events']:,}"
    return line


def who_was_studied(fit: Results, asked: Asked) -> pd.DataFrame:
    """Return a column for each group and one for all, with plain counts even if the subjects have weights."""
    events, split = fit.solution.fitted_events(), Split.of(fit, asked)
    columns = dict(zip(split.names, split.masks, strict=True)) if split and asked.by else {}
    columns["all" if "all" not in columns else "together"] = np.ones(len(events), dtype=bool)
    return pd.DataFrame({name: _described(fit, asked, who) for name, who in columns.items()})


def _described(fit: Results, asked: Asked, who: np.ndarray) -> dict[str, str]:
    events, labels = fit.solution.fitted_events(), fit.labels
    theirs = who[events.owner]

    def share(has: np.ndarray) -> str:
        return f"{(has & who).sum():,} ({has[who].mean():.0%})" if who.any() else "-"

    rows = {labels.subject_nouns.capitalize(): f"{who.sum():,}"} if len(events) > 1 else {}
    rows[labels.nouns.capitalize()] = f"{(events.visits & theirs).sum():,}"
    if 0 < fit.counts["scheduled_visits"] < fit.counts["events"]:
        rows[f"Unplanned {labels.nouns}"] = f"{(events.random & theirs).sum():,}"
    for part in fit.model.measured:
        if len(owner := part.observed(events).owner) != fit.counts["events"]:
            rows[f"Values of {part.column(labels)}"] = f"{who[owner].sum():,}"
    if fit.counts["subjects_without_events"]:
        rows[f"With no {labels.nouns}"] = share(np.bincount(events.owner, minlength=len(events)) == 0)
    if len(labels.point) == 1 and fit.solution.record.has_ends:
        median = number(np.median(events.at_risk.lengths[who]), 3) if who.any() else "-"
        rows[f"Median follow-up ({labels.time_unit or labels.point[0]})"] = median
    for cause in fit.model.terminals:
        rows[f"Ended by {cause.wording(labels).outcome}"] = share(cause.ended(events))
    names = [name for name in covariates_with_effects(fit.model) if name in events.covariates]
    for name in names[:_MOST_COVARIATES]:
        column = events.covariates[name]
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
            values = column[who]
            rows[f"{name}, mean (sd)"] = (
                f"{number(values.mean(), 3)} ({number(values.std(), 3)})" if who.sum() > 1 else "-"
            )
        elif name not in asked.by and len(levels := column.drop_duplicates().sort_values()) <= _MOST_LEVELS:
            shown = levels.iloc[1:] if len(levels) == 2 else levels
            rows |= {f"{name} = {as_text(level)}": share((column == level).to_numpy()) for level in shown}
    return rows
