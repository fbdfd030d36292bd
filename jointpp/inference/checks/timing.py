"""Checks of the points in time: gaps, the rate, its dependence on the last reading, and the end of follow-up."""

from dataclasses import replace

import numpy as np
import scipy

from jointpp.data.at_risk import AtRisk
from jointpp.data.spells import resolution
from jointpp.data.survival import product_limit
from jointpp.inference.checks.departure import Completed, Departure, two_sided, worst
from jointpp.inference.checks.remedies import Remedy

_BINS = np.append(-np.log1p(-np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9])), np.inf)  # quantiles of rescaled gaps
_STRETCHES = 40  # of time, with equally many events
_FEW = 20  # events, or ends of follow-up, below which nothing is tested
# Departures that matter. Each is about where it moves the sd of the rate, or a correlation, by a twentieth.
_GAP_DISTANCE, _LOG_RATE_PER_SD, _FOLLOW_UP_CORRELATION, _RATE_MISS = 0.07, 0.05, 0.15, 0.3
_FINER, _COMPONENT = Remedy("finer basis"), Remedy("component", "intensity")


def gaps(data: Completed, rng: np.random.Generator) -> Departure | None:
    """Rescaled by the rate, the gaps should be standard exponential. The statistic is their largest distance from that.

    Rounded times are first spread over their step of rounding, or their ties would look like bursts.
    """
    events = data.events
    jitter = resolution(events.points) * (rng.random(len(events.points)) - 0.5) * events.random
    at_risk = events.at_risk
    period = at_risk.period_at(events.owner, events.points)
    spread = np.clip(events.points + jitter, at_risk.start[period], at_risk.end[period])
    spells = data.intensity.design.spells(replace(events, points=spread))
    if spells.happened.sum() < _FEW:
        return None
    rescaled = np.bincount(spells.waits(), data.masses(spells))
    happened = np.bincount(spells.waits(), spells.happened) > 0
    observed = np.histogram(rescaled[happened], _BINS)[0]
    expected = np.diff(np.minimum(rescaled[:, None], _BINS), axis=1).sum(0)
    used = expected > 1
    p_value = scipy.stats.chi2.sf(np.sum((observed - expected)[used] ** 2 / expected[used]), max(used.sum(), 1))

    times, surviving = product_limit(AtRisk.of(np.column_stack([-np.ones(len(rescaled)), rescaled])), happened)
    excess = (np.exp(-times) - surviving)[times <= np.quantile(times, 0.95)]  # of short gaps
    distance = excess[np.abs(excess).argmax()]
    pattern = "in bursts" if distance > 0 and times[excess.argmax()] < np.log(2) else "on a rhythm"
    remedy = "Fit with memory='gap'."
    if data.intensity.design.gap is not None:
        remedy = "That is so even with memory='gap'. Mark planned visits with scheduled=, or merge duplicate rows."
    advice = (
        f"{events.labels.nouns.capitalize()} come {pattern}, which distorts the spread of the rate and its "
        f"correlations. {remedy}"
    )
    return Departure(abs(distance), _GAP_DISTANCE, p_value, advice, remedies=(Remedy("gap"), _FINER, _COMPONENT))


def rate(data: Completed) -> Departure | None:
    """All subjects' events should follow the mean rate. The statistic is the root mean square relative miss."""
    spells = data.intensity.design.spells(data.events)
    times = spells.end[spells.happened]
    edges = np.unique(np.quantile(times, np.linspace(0, 1, min(len(times) // _FEW, _STRETCHES) + 1))[1:-1])
    # Half a step of rounding keeps a day's events with that day's exposure.
    edges = np.concatenate([[-np.inf], edges + resolution(data.events.points) / 2, [np.inf]])
    if len(edges) < 4:
        return None
    spell, start, end = spells.cells(edges, np.empty(0))
    masses = data.masses(spells.only(spell)._replace(start=start, end=end))
    expected, observed = (
        np.histogram(at, edges, weights=w)[0] for at, w in (((start + end) / 2, masses), (times, None))
    )
    chi_squared, bins = np.sum((observed - expected) ** 2 / np.maximum(expected, 1)), len(observed)
    advice = (
        "The mean rate has peaks or steps that the basis cannot follow, and components then stand in for them. Use "
        "more knots, or place them there: basis=BSpline(domain, knots=...) (basis.knots=...)."
    )
    return Departure(
        np.sqrt(max(chi_squared - bins, 0) / len(times)),
        _RATE_MISS,
        scipy.stats.chi2.sf(chi_squared, bins),
        advice,
        remedies=(_FINER,),
    )


def last(data: Completed) -> Departure | None:
    """The rate should not depend on the last residual. The statistic is the change in its log for one sd of that."""
    events = data.events
    spells = data.intensity.design.spells(events)
    if spells.happened.sum() < _FEW:
        return None
    masses = data.masses(spells)
    residuals = replace(events, responses=data.residuals_by_visit(), trials=None)
    carried = np.nan_to_num(data.intensity.design.spells(residuals).values[:, : len(data.model.responses)])
    remedy = "Fit with memory='last'."
    if data.intensity.design.needs_readings:
        remedy = "That is so even with memory='last', whose effect is linear. Try another transform of the response."
    departures = []
    for name, part, before in zip(events.labels.responses, data.model.responses, carried.T, strict=True):
        remedies = Remedy("last"), Remedy("follows", part.name), Remedy("component", part.name)
        by_subject = data.by_unit(np.bincount(spells.owner, (spells.happened - masses) * before))
        if (information := masses @ before**2) > 0:
            p_value = two_sided(by_subject.sum(), max(float(information), float(by_subject @ by_subject)))
            advice = (
                f"{data.events.labels.nouns.capitalize()} come {'sooner' if by_subject.sum() > 0 else 'later'} after a "
                f"high reading of {name}, which passes for a correlation of the scores. {remedy}"
            )
            departures.append(
                Departure(by_subject.sum() / information, _LOG_RATE_PER_SD, p_value, advice, remedies=remedies)
            )
    return worst(departures)


def follow_up(data: Completed) -> Departure | None:
    """Censoring should be unrelated to the scores: a robust score test of Cox's model for it.

    The statistic is the multiple correlation of the scores with leaving sooner than others do.
    """
    events, scores = data.events, data.standard + data.selection  # all those at risk at one time are equally selected
    scores = scores - scores.mean(0)
    start, end = events.at_risk.entry, events.event_free_until
    at_risk = events.at_risk.between(start, end)
    censored = (end > start) & (True if events.terminal is None else events.terminal.isna().to_numpy())
    if not scores.size or (censored & (end < end.max())).sum() < _FEW:
        return None
    times, leaving = np.unique(end[censored], return_counts=True)
    hazard = np.append(0, np.cumsum(leaving / np.maximum(at_risk.count(times), leaving)))
    at_start, at_end = (hazard[np.searchsorted(times, limit, "right")] for limit in (at_risk.start, at_risk.end))
    early = censored - np.bincount(at_risk.owner, at_end - at_start)
    terms = data.by_unit(scores * early[:, None])
    total = terms.sum(0)
    p_value = scipy.stats.chi2.sf(total @ np.linalg.pinv(terms.T @ terms) @ total, len(total))
    advice = (
        f"How long {events.labels.subject_nouns} are followed depends on their scores, which biases the late mean "
        "towards those who stay. "
        + (
            "Say why each window ended with terminal=."
            if events.terminal is None
            else "Give the other reasons for leaving as causes in terminal=, and not in censored=. If those who "
            "entered later differ, add the date of entry as a covariate."
        )
    )
    size = np.linalg.norm(total) / np.sqrt(len(end) * max(float(early @ early), 1e-300))
    return Departure(size, _FOLLOW_UP_CORRELATION, p_value, advice)
