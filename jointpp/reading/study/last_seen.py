"""Read when each subject was last known to be free of a terminal event that is only found at a visit."""

import numpy as np
import pandas as pd

from jointpp.data.at_risk import AtRisk
from jointpp.errors import InputError, counted, some
from jointpp.reading.columns.times import SERIAL_ADVICE
from jointpp.reading.options import Options
from jointpp.reading.study.clock import Clock
from jointpp.reading.study.endings import Endings
from jointpp.reading.study.subjects import Subjects
from jointpp.reading.study.visits import EventFields


def read_last_seen(
    people: Subjects, clock: Clock, endings: Endings, at_risk: AtRisk, visits: EventFields, options: Options
) -> pd.Series:
    """Return the time for each subject whose terminal event lies in an interval, and NaN for the others."""
    name, notes, ended = str(options.last_seen), people.events.notes, endings.causes.notna().to_numpy()
    if options.last_seen_at_visit:
        times = _last_visits(visits, at_risk)
        notes.append(
            f"last_seen={name!r} is the time of the visits, so each terminal event, of any cause, is taken to lie "
            "between the subject's end and its last visit before that."
        )
    else:
        times = _stated(people, clock, endings, name)
    if (too_early := ended & (times < at_risk.entry)).any():
        notes.append(
            f"{name!r} is before the start of follow-up for {people.named(np.flatnonzero(too_early))}. They count as "
            "free of the terminal event at their start."
        )
    is_within = ended & (at_risk.exit == clock.end)
    if (straddles := ended & ~is_within & (times < at_risk.exit)).any():
        notes.append(
            f"The terminal events of {counted(int(straddles.sum()), 'subject')} were found after the domain's end, and "
            f"count as coming after it, though {name!r} is before it. Widen the domain, or end it at a time of visits."
        )
    times = np.fmin(times.clip(min=at_risk.entry), at_risk.exit)
    is_vague = is_within & (at_risk.between(times, at_risk.exit).lengths > 0)
    if is_within.any() and not is_vague.any():
        notes.append(f"{name!r} is never before the end of a subject with a terminal event, so all count as exact.")
    return pd.Series(np.where(is_vague, times, np.nan), people.ids, name=name)


def _last_visits(visits: EventFields, at_risk: AtRisk) -> np.ndarray:
    """Return each subject's last visit before its exit, or its entry. A planned visit with no response was missed."""
    measured = ~np.isnan(visits.responses.reshape(len(visits.owner), len(visits.labels.responses))).all(1)
    counts = (measured | ~visits.scheduled) & (visits.points < at_risk.exit[visits.owner])
    times = at_risk.entry
    np.maximum.at(times, visits.owner[counts], visits.points[counts])
    return times


def _stated(people: Subjects, clock: Clock, endings: Endings, name: str) -> np.ndarray:
    """Return the times in a column. It may be blank where there is no event, and for all of an exactly dated cause."""
    stated, notes = people.times(name, required=False), people.events.notes
    is_blank, causes = pd.isna(stated.values), endings.causes
    if stated.kind != endings.times.kind and not is_blank.all():
        raise InputError(f"last_seen={name!r} holds {stated.kind}, but end holds {endings.times.kind}. {SERIAL_ADVICE}")
    times = np.full(len(is_blank), np.nan) if is_blank.all() else clock.reading(stated)
    if (too_late := times > clock.end).any():
        raise InputError(
            f"{name!r} is after the end of follow-up for {people.named(np.flatnonzero(too_late))}. It must say when "
            "the subject was last free of the terminal event, which was found at its end."
        )
    exact = [cause for cause in causes.dropna().unique() if is_blank[causes == cause].all()]
    if (lacking := is_blank & causes.notna() & ~causes.isin(exact)).any():
        raise InputError(
            f"{name!r} is missing for {people.named(np.flatnonzero(lacking))}, who have a terminal event. Give the "
            "subject's end if the time of its event is exact, or its start if it was never seen without the event."
        )
    if exact:
        notes.append(f"{name!r} is blank for every {some(map(repr, exact))}, so those events count as exactly dated.")
    if (unconfirmed := causes.isna() & (times < clock.end)).any():
        notes.append(
            f"For {counted(int(unconfirmed.sum()), 'subject')} with no terminal event, {name!r} is before the end. "
            "They count as free of the event until the end. If that is not known, leave their end blank."
        )
    return times
