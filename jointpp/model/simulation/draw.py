"""Data drawn from a model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.covariates import column_names, decode
from jointpp.data.events import Events
from jointpp.data.interruptions import Interruptions, Timeline
from jointpp.data.labels import Labels
from jointpp.data.spells import Spells
from jointpp.errors import InputError, check_count, counted, some, warn
from jointpp.limits import check_memory
from jointpp.model.families.censoring import sides_of
from jointpp.model.families.family import TRIALS
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import MOST_EVENTS
from jointpp.model.simulation.endings import closing_times, detection, planned_visits
from jointpp.model.simulation.groups import shifts_of_unseen_groups, with_new_intercepts
from jointpp.model.simulation.measuring import drawn_values, measuring, missing_rates, recording, same_visits
from jointpp.model.simulation.paths import Followed, Measure, Rate, Visits, follow
from jointpp.model.simulation.pauses import pauses_after_events, with_pauses, without_pauses
from jointpp.model.simulation.thinning import draw_points
from jointpp.progress import step

_BLOCK = 2**14  # subjects that are followed side by side
_REDRAWS, _ENTRY_REDRAWS = 50, 20_000


@step("simulating")
@torch.no_grad()
def simulate(model: JointModel, subjects: int | Events, seed: Any = 0) -> Events:
    """Draw data from a model.

    Random intercepts are drawn afresh, as the scores are. Scores under which one subject would expect more than
    100,000 events are drawn again, with a warning.

    Parameters
    ----------
    model : JointModel
        The truth, such as ``fit.model`` or the result of `model_from_curves`.
    subjects : int or Events
        The number of subjects, or events whose subjects, windows, gaps, covariates and scheduled visits are kept.
        Terminal events are drawn afresh, and responses go missing at random, as often as they do in those events.
    seed : int or numpy.random.Generator, default 0
        The source of randomness.

    Returns
    -------
    Events
        The data, with the drawn scores in ``true_scores``.
    """
    rng = np.random.default_rng(check_count("seed", seed, 0) if isinstance(seed, float) else seed)
    design = subjects.on(model.basis.domain) if isinstance(subjects, Events) else _blank(model, subjects)
    model = with_new_intercepts(model, rng)
    e, coefficients, expected, redrawn = draw_subjects(model, design, rng)
    for part, shifts in model.by_part(shifts_of_unseen_groups(model, design, rng)).items():
        coefficients[part] += shifts
    check_memory(f"Simulating {expected.sum():,.0f} events", 10 * expected.sum(), "Use fewer subjects.")
    notes = [f"Drew {counted(redrawn, 'score')} again that implied over {MOST_EVENTS:,} events."] if redrawn else []
    if is_sequential(model, design):
        followed, cut = follow_subjects(model, design, coefficients, rng)
        visits = followed.visits
        if cut:
            most = model.processes[0].most_events
            notes.append(f"Follow-up ends early for {counted(cut, 'subject')} with {most:,} events.")
        design = without_pauses(design)
        design = _with_endings(model, design, followed) if model.terminals or cut else design
        if (begins_gap := visits.pause > 0).any():
            limits = np.column_stack([visits.time, visits.time + visits.pause])
            design = with_pauses(design, visits.path[begins_gap], limits[begins_gap])
    else:
        visits = _all_at_once(model, design, coefficients, rng)

    for note in notes:
        warn(note)
    drawn = _with_visits(model, design, visits)
    for part in model.outcomes:
        drawn = _with_outcome(part, drawn, coefficients[part], rng)
    scores = pd.DataFrame((e @ model.factor().T).cpu().numpy(), design.subjects, model.score_names)
    return replace(drawn, notes=tuple(notes), true_scores=scores)


def is_sequential(model: JointModel, design: Events) -> bool:
    """Return whether these subjects must be followed step by step, since what happens depends on their past."""
    return model.sequential or len(pauses_after_events(design)) > 0


def draw_subjects(
    model: JointModel, design: Events, rng: np.random.Generator
) -> tuple[Tensor, dict[Part, Tensor], np.ndarray, int]:
    """Draw the subjects' scores.

    Return their e, each part's coefficients, the counts expected for a typical past, and how many were drawn again.
    """
    e = model.free.new_zeros(len(design), len(model.score_names))
    pending, redrawn = np.arange(len(design)), 0
    for _ in range(_REDRAWS):
        if model.truncated:
            e[pending] = _entrants_scores(model, design, pending, rng)
        else:
            e[pending] = _scores(model, len(pending), rng)
        coefficients, expected = model.coefficients(design, e), np.zeros(len(design))
        if (intensity := model.intensity) is not None:
            expected = intensity.integral(coefficients[intensity][:, None], design.watched)[:, 0].cpu().numpy()
        pending = np.flatnonzero(~(expected <= MOST_EVENTS))
        if not len(pending):
            return e, coefficients, expected, redrawn
        redrawn += len(pending)
    raise InputError(f"The model expects more than {MOST_EVENTS:,} events of a typical subject. Lower its intensity.")


def _scores(model: JointModel, count: int, rng: np.random.Generator) -> Tensor:
    scale = model.latent.sample(count, rng)[:, None] ** -0.5
    return model.basis.tensor(scale * rng.standard_normal((count, len(model.score_names))))


def _entrants_scores(model: JointModel, design: Events, subjects: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Draw each of these subjects' scores again and again, until the subject survives to its entry."""
    regressors, theta = model.regressors(design)[subjects], model.theta()
    rules = {part: part.exposure().until(design.spans()[subjects, 0]) for part in model.terminals}
    e, pending = _scores(model, len(subjects), rng), np.arange(len(subjects))
    for _ in range(_ENTRY_REDRAWS):
        coefficients = model.by_part(torch.cat([regressors[pending], e[pending]], dim=1) @ theta)
        hazards = [
            ((coefficients[part] @ nodes.T).exp() * weights[pending]).sum(1) for part, (nodes, weights) in rules.items()
        ]
        survived = torch.stack(hazards).sum(0).cpu().numpy() < rng.exponential(size=len(pending))
        if not len(pending := pending[~survived]):
            return e
        e[pending] = _scores(model, len(pending), rng)
    doomed = some(design.subjects[subjects[pending]])
    raise InputError(f"Under this model, subjects {doomed} had almost no chance of surviving to enter.")


def _measure(model: JointModel, design: Events, coefficients: dict[Part, Tensor], rng: np.random.Generator) -> Measure:
    missing = missing_rates(design, _labels(model, design.labels).responses)
    return measuring(model, coefficients, missing, recording(model, design), rng, design)


def _all_at_once(
    model: JointModel, design: Events, coefficients: dict[Part, Tensor], rng: np.random.Generator
) -> Visits:
    """Return the scheduled visits with those of a Poisson process, which needs no order."""
    fixed = design.scheduled & design.visits
    owner, points, scheduled = design.owner[fixed], design.points[fixed], fixed[fixed]
    if (intensity := model.intensity) is not None:
        random_owner, random_points = draw_points(intensity.design, coefficients[intensity], design.windows, rng)
        if design.gaps is not None:
            at_risk = design.at_risk.contains(random_owner, random_points)
            random_owner, random_points = random_owner[at_risk], random_points[at_risk]
        owner, points = np.append(random_owner, owner), np.concatenate([random_points, points])
        scheduled = np.append(np.zeros(len(random_owner), dtype=bool), scheduled)
    order = np.lexsort((points if points.ndim == 1 else points[:, 0], owner))
    visits = owner[order], points[order], scheduled[order]
    return Visits(*visits, _measure(model, design, coefficients, rng)(*visits), np.zeros(len(order)))


def follow_subjects(
    model: JointModel, design: Events, coefficients: dict[Part, Tensor], rng: np.random.Generator
) -> tuple[Followed, int]:
    """Follow each subject from its entry, with no past, until a terminal event or its closing time.

    Also return how many subjects were given up on for having too many visits.
    """
    measure = _measure(model, design, coefficients, rng)
    closing = closing_times(design, rng) if model.terminals else design.spans()[:, 1]
    owner, times = planned_visits(design, closing, rng)
    unmeasured = np.full((len(design), len(model.responses)), np.nan)
    initial = np.hstack([unmeasured, design.initial_states(model.layout.varying)])
    unknown = np.full((len(owner), initial.shape[1]), np.nan)
    timeline = Timeline.of(owner, times, unknown, Interruptions.of(without_pauses(design), model.layout.varying))
    start, pauses, blocks, detect = design.at_risk.entry, pauses_after_events(design), [], None
    if design.last_seen is not None and design.terminal is not None:
        detect = detection(design, {model.processes.index(part): part.cause for part in model.terminals}, rng)
    for first in range(0, len(design), _BLOCK):
        block, plan = slice(first, first + _BLOCK), timeline.only(timeline.owner // _BLOCK == first // _BLOCK)
        no_past = Spells.first(start[block], closing[block], initial[block])
        rates = [Rate(process, coefficients[process][block]) for process in model.processes]
        plan = plan._replace(owner=plan.owner - first)
        found_at = None if detect is None else _shifted(detect, first)
        visits, *rest = follow(rates, no_past, plan, _shifted(measure, first), rng, found_at, pauses)
        blocks.append((visits.path + first, *visits[1:], *rest))
    *fields, ends, causes, last_seen = map(np.concatenate, zip(*blocks, strict=True))
    return Followed(Visits(*fields), ends, causes, last_seen), int(np.sum((ends < closing) & (causes < 0)))


def _shifted(function: Callable[..., Any], first: int) -> Callable[..., Any]:
    """Turn a function of subjects' positions into one of the paths of a block that begins with subject `first`."""
    return lambda paths, *rest: function(paths + first, *rest)


def _with_endings(model: JointModel, design: Events, followed: Followed) -> Events:
    """Return the design with the ends of follow-up that were drawn, and their causes."""
    last_seen = pd.Series(followed.last_seen, design.subjects).where(followed.last_seen < followed.end)
    design = replace(
        design.with_ends(followed.end), terminal=None, last_seen=None if design.last_seen is None else last_seen
    )
    if not model.terminals:
        return design
    codes = (followed.cause - model.processes.index(model.terminals[0])).clip(min=-1)
    terminal = pd.Categorical.from_codes(codes, [part.cause for part in model.terminals])
    return replace(design, terminal=pd.Series(terminal, design.subjects))


def _with_visits(model: JointModel, design: Events, visits: Visits) -> Events:
    labels = _labels(model, design.labels)
    readings, states, likes = np.split(visits.values, [len(model.responses), -1], axis=1)
    responses, trials, varying = readings.copy(), np.full(readings.shape, np.nan), decode(states, model.layout.varying)
    for at, part in enumerate(model.responses):
        for name, column in zip(part.family.reads, part.columns_like(design, likes.ravel().astype(int)), strict=True):
            if name == TRIALS:
                responses[:, at], trials[:, at] = np.rint(readings[:, at] * column), column
            elif name not in design.covariates:
                varying[name] = column
    sides = np.zeros(responses.shape, dtype=np.int8)
    for at, part in enumerate(model.responses):
        sides[:, at] = sides_of(part.limits, responses[:, at])
    kept, measured = slice(None) if labels.listed else 0, design.measured_maps
    if measured is not None:
        measured = measured.reindex(same_visits(design, visits.path, visits.time)).reset_index(drop=True)
    return replace(
        design,
        owner=visits.path,
        points=visits.time,
        scheduled=visits.scheduled,
        responses=responses[:, kept],
        censoring=sides[:, kept] if sides.any() else None,
        trials=None if np.isnan(trials).all() else trials[:, kept],
        varying=varying if len(varying.columns) else None,
        maps={**design.maps, **{layer.name: layer for layer in model.maps}},
        measured_maps=measured,
        labels=labels,
        repeated=None,
        source_rows=None,
    )


def _with_outcome(part: Part, events: Events, coefficients: Tensor, rng: np.random.Generator) -> Events:
    """Return the events with a new value for each observation of one of the user's own parts."""
    unread = {name: 0.0 for name in part.reads if name not in events.covariates}
    events = replace(events, covariates=events.covariates.assign(**unread))
    data = part.observed(events)
    values = np.full(len(part.observations(events)[2]), np.nan)
    values[data.rows] = drawn_values(
        part, coefficients, data.owner, part.sites(events, data, part.design), data.columns, rng
    )
    return part.with_values(events, values)


def _labels(model: JointModel, labels: Labels) -> Labels:
    """Return the design's labels, with the model's responses and terminal events."""
    labels = replace(labels, terminal=labels.terminal or "terminal") if model.terminals else labels
    names = [part.names.label for part in model.responses]
    if names == [None]:
        return replace(labels, response=(*labels.responses, "response")[0], transform=(*labels.transforms, None)[0])
    transforms = dict(zip(labels.responses, labels.transforms, strict=True))
    return replace(labels, response=tuple(map(str, names)), transform=tuple(transforms.get(str(one)) for one in names))


def _blank(model: JointModel, subjects: int) -> Events:
    """Return this many subjects without events, who are watched over the whole domain."""
    if needed := column_names([*model.layout.regressors.covariates, *model.layout.varying]):
        raise InputError(
            f"The model has effects of {', '.join(needed)}: give events with those covariates as subjects."
        )
    if model.intensity is None:
        raise InputError("In this model every point is planned: give events with the planned points as subjects.")
    subjects = check_count("subjects", subjects, 1)
    check_memory(f"Simulating {subjects:,} subjects", 6.0 * subjects * model.basis.size, "")
    domain, ids = model.basis.domain, pd.RangeIndex(1, subjects + 1, name="subject")
    labels = Labels() if domain.dimension == 1 else Labels(point=("x", "y"))
    points, empty = domain.grid(1)[:0], np.empty(0, dtype=int)
    return Events(ids, empty, points, empty.astype(float), empty > 0, domain, pd.DataFrame(index=ids), labels=labels)
