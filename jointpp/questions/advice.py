"""Warnings about data that do not suit the model, given before the fit and kept with it."""

from typing import Any

import numpy as np

from jointpp.data.copies import copies
from jointpp.data.events import Events
from jointpp.errors import InputError, counted, some
from jointpp.inference.checks.planned import FEW, later_planned
from jointpp.model.families.discrete import Bernoulli
from jointpp.model.families.family import Normal
from jointpp.model.families.ordinal import Ordinal
from jointpp.options import each

_HEAVILY_TIED = 0.05  # the chance that two events share a time, as if there were at most twenty equally common times
_FEW_TIES = 10  # pairs, which chance may give


def response_advice(events: Events, family: Any) -> list[str]:
    """Return warnings about responses that do not suit their family, or that repeat another."""
    names, advice = events.labels.responses, []
    for name, chosen, values in zip(
        names, each("family", family, names, optional=True), events.measurements.T, strict=True
    ):
        zeros, ones = np.sum(values == 0), np.sum(values == 1)
        if isinstance(chosen, Normal | None) and zeros and ones and zeros + ones == np.sum(~np.isnan(values)):
            python, command = (f"{{{name!r}: Bernoulli()}}", f".{name}") if len(names) > 1 else ("Bernoulli()", "")
            advice.append(
                f"{name!r} is only ever 0 or 1, which Gaussian noise does not suit. Fit with family={python} "
                f"(family{command}=bernoulli)."
            )
        if isinstance(chosen, Bernoulli | Ordinal) and _constant_within_subjects(values, events.owner):
            advice.append(
                f"{name!r} never changes within a subject, so its scores have no finite variance and their estimates "
                "mean nothing. It describes the subject: read it as a covariate."
            )
    unlinked = " No hazard is linked to it." if events.causes else ""
    return advice + [
        f"{copy!r} only repeats {original!r}. Each measurement then counts twice, so the scores' variances are too "
        f"large and the intervals too narrow.{unlinked} Leave it out."
        for copy, original in copies(events).items()
    ]


def tie_advice(events: Events) -> list[str]:
    """Return a warning if terminal events that count as exactly dated fall on a few times."""
    if events.terminal is None:
        return []
    exit, tied = events.at_risk.exit, []
    for cause in events.causes:
        counts = np.unique(exit[(events.terminal == cause) & (events.event_free_until == exit)], return_counts=True)[1]
        ties, pairs = counts @ (counts - 1) / 2, counts.sum() * (counts.sum() - 1) / 2
        if ties >= max(_HEAVILY_TIED * pairs, _FEW_TIES):
            tied.append(
                f"{counts.sum():,} with {events.labels.terminal} = {cause} fall on {counted(len(counts), 'time')}"
            )
    if not tied:
        return []
    return [
        f"The terminal events are heavily tied: {some(tied)}. They count as exactly dated. If they were only found at "
        "those times, survival is too high: read the events with last_seen=, the column that says when each subject "
        f"was last free of the event, or with last_seen={events.labels.point[0]!r} for its last visit."
    ]


def flare_advice(events: Events) -> list[str]:
    """Return warnings about shifts that the planned visits hardly identify. Refuse events that can identify none."""
    is_measured, nouns = ~np.isnan(events.measurements), events.labels.nouns
    if not is_measured[~events.scheduled].any():
        raise InputError(f"flares shifts the responses at unplanned {nouns}, and there are none. Leave it out.")
    remedy = "Try some shifts with sensitivity() (task=sensitivity)."
    if not is_measured[events.scheduled].any():
        raise InputError(
            f"flares needs responses at planned {nouns}, and without those nothing in the data can reveal the shift. "
            f"Mark any with scheduled=, or else fit without flares. {remedy}"
        )
    advice = []
    for name, measured in zip(events.labels.responses, is_measured.T, strict=True):
        if not measured[events.scheduled].any():
            advice.append(f"{name!r} was never measured at planned {nouns}, so its shift is not estimated. {remedy}")
        elif (
            events.domain.dimension == 1
            and measured[~events.scheduled].any()
            and sum(measured & later_planned(events)) < FEW
        ):
            advice.append(
                f"The planned {nouns} cannot identify the shift of {name!r}, since hardly any comes after a "
                f"{events.labels.subject_noun}'s first. Its estimate includes any change just after the start, and so "
                f"the means may be far off. {remedy}"
            )
    return advice


def _constant_within_subjects(values: np.ndarray, owner: np.ndarray) -> bool:
    seen = ~np.isnan(values)
    changes = np.diff(values[seen])[np.diff(owner[seen]) == 0]
    return len(changes) > 1 and not changes.any()
