"""Data drawn from a model."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.covariates import column_names, decode
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.spells import Spells
from jointpp.errors import InputError, check_count, counted
from jointpp.limits import check_memory
from jointpp.model.censoring import sides_of
from jointpp.model.joint import JointModel
from jointpp.model.memory import Memory
from jointpp.model.part import Part
from jointpp.simulation.endings import closing_times, with_endings
from jointpp.simulation.paths import Measure, Paths, Visits
from jointpp.simulation.tables import Grid

MOST_EVENTS = 100_000  # expected of one subject
Recording = Callable[[np.ndarray, np.ndarray], np.ndarray]  # subject, time → the coded varying covariates


@torch.no_grad()
def simulate(model: JointModel, subjects: int | Events, seed: Any = 0) -> Events:
    """Draw data from a model. The drawn scores are in the result's `true_scores`.

    `subjects` is their number, or events whose subjects, windows, covariates and scheduled visits are kept. Terminal
    events are drawn afresh. Responses go missing at random, at those events' rate. Scores under which one subject
    would expect more than 100,000 events are drawn again, with a warning.
    """
    rng = np.random.default_rng(seed)
    original = subjects.on(model.basis.domain) if isinstance(subjects, Events) else _blank(model, subjects)
    e, coefficients, expected, redrawn = draw_subjects(model, original, rng)
    check_memory(f"Simulating {expected.sum():,.0f} events", 10 * expected.sum(), "Use fewer subjects.")
    notes = [f"Drew {counted(redrawn, 'score')} again that implied over {MOST_EVENTS:,} events."] if redrawn else []
    design, late_endings = original, bool(model.terminals and model.varying_coding)
    if late_endings:  # the hazard sees what the visits record, so they come first
        design = replace(
            design, windows=np.column_stack([design.spans()[:, 0], closing_times(design, rng)]), terminal=None
        )
    elif model.terminals:
        design = with_endings(model, design, closing_times(design, rng), coefficients, rng)
    labels = _labels(model, design.labels)
    measure = measuring(model, coefficients, _missing_rates(original, labels), _recording(model, original), rng)

    if (memory := model.memory) is None:
        visits = _visits(model, design, coefficients, measure, rng)
    else:
        visits, ends = _visits_with_memory(model, memory, design, coefficients, measure, rng)
        if (cut := ends < design.spans()[:, 1]).any():
            notes.append(
                f"Follow-up ends early for {counted(cut.sum(), 'subject')} with {memory.most_events:,} events."
            )
            terminal = None if design.terminal is None else design.terminal.mask(cut)
            design = replace(design, windows=np.column_stack([design.spans()[:, 0], ends]), terminal=terminal)

    for note in notes:
        warnings.warn(note, stacklevel=3)
    scores = pd.DataFrame((e @ model.factor().T).cpu().numpy(), design.subjects, model.score_names)
    drawn = replace(_with_visits(model, design, labels, visits), notes=tuple(notes), true_scores=scores)
    return with_endings(model, drawn, drawn.spans()[:, 1], coefficients, rng) if late_endings else drawn


def _with_visits(model: JointModel, design: Events, labels: Labels, visits: Visits) -> Events:
    responses, states = np.split(visits.values, [len(model.responses)], axis=1)
    sides = np.column_stack(
        [sides_of(part.limits, own) for part, own in zip(model.responses, responses.T, strict=True)]
    )
    kept = slice(None) if labels.listed else 0
    return replace(
        design,
        owner=visits.path,
        points=visits.time,
        scheduled=visits.scheduled,
        responses=responses[:, kept],
        censoring=sides[:, kept] if sides.any() else None,
        varying=decode(states, model.varying_coding) if model.varying_coding else None,
        labels=labels,
        repeated=None,
        source_rows=None,
    )


def _recording(model: JointModel, design: Events) -> Recording:
    """A new visit records the varying covariates as they last stood in the design, or else as they first did."""
    if not model.varying_coding:
        return lambda owner, _: np.empty((len(owner), 0))
    states, firsts = design.states(model.varying_coding), np.searchsorted(design.owner, np.arange(len(design) + 1))
    states = np.vstack([pd.DataFrame(states).groupby(design.owner).bfill(), np.full(states.shape[1], np.nan)])
    span = 2 * design.domain.measure  # which keeps the subjects apart on one axis
    moments = design.owner * span + design.points

    def record(owner: np.ndarray, points: np.ndarray) -> np.ndarray:
        rows = np.maximum(np.searchsorted(moments, owner * span + points, side="right") - 1, firsts[owner])
        return states[np.where(rows < firsts[owner + 1], rows, -1)]

    return record


def draw_subjects(
    model: JointModel, design: Events, rng: np.random.Generator
) -> tuple[Tensor, dict[Part, Tensor], np.ndarray, int]:
    """Each subject's e, each part's coefficients, the counts expected without memory, and how many were drawn again."""
    e = model.free.new_zeros(len(design), len(model.score_names))
    pending, redrawn = np.arange(len(design)), 0
    for _ in range(50):
        scale = model.latent.sample(len(pending), rng)[:, None] ** -0.5
        e[pending] = model.basis.tensor(scale * rng.standard_normal((len(pending), e.shape[1])))
        coefficients = model.coefficients(design, e)
        curves = coefficients[model.intensity][:, None, : model.basis.size]
        expected = model.intensity.integral(curves, design.windows)[:, 0].cpu().numpy()
        pending = np.flatnonzero(~(expected <= MOST_EVENTS))
        if not len(pending):
            return e, coefficients, expected, redrawn
        redrawn += len(pending)
    raise InputError(f"The model expects more than {MOST_EVENTS:,} events of a typical subject. Lower its intensity.")


def measuring(
    model: JointModel,
    coefficients: dict[Part, Tensor],
    missing: np.ndarray,
    record: Recording,
    rng: np.random.Generator,
) -> Measure:
    """What draws the responses. `missing` has each one's rate at random and at scheduled visits: (responses, 2)."""

    def measure(owner: np.ndarray, points: np.ndarray, scheduled: np.ndarray) -> np.ndarray:
        states = record(owner, points)
        drawn = [part.draw(part.predictor(coefficients[part], owner, points, states), rng) for part in model.responses]
        values = np.column_stack([*drawn, states])
        for response, kind in zip(*missing.nonzero(), strict=True):
            values[(scheduled == kind) & (rng.random(len(owner)) < missing[response, kind]), response] = np.nan
        return values

    return measure


def _visits(
    model: JointModel, design: Events, coefficients: dict[Part, Tensor], measure: Measure, rng: np.random.Generator
) -> Visits:
    owner, points = model.intensity.draw(design, coefficients[model.intensity], rng)
    fixed = design.scheduled & design.visits
    scheduled = np.append(np.zeros(len(owner), dtype=bool), fixed[fixed])
    owner, points = np.append(owner, design.owner[fixed]), np.concatenate([points, design.points[fixed]])
    order = np.lexsort((points if points.ndim == 1 else points[:, 0], owner))
    visits = owner[order], points[order], scheduled[order]
    return Visits(*visits, measure(*visits))


def _visits_with_memory(
    model: JointModel,
    memory: Memory,
    design: Events,
    coefficients: dict[Part, Tensor],
    measure: Measure,
    rng: np.random.Generator,
) -> tuple[Visits, np.ndarray]:
    """And when each subject's follow-up ended."""
    grid, (start, end), fixed = Grid.of(model.basis), design.spans().T, design.scheduled & design.visits
    log_rates = coefficients[model.intensity][:, : model.basis.size] @ model.basis.at(grid.times).T
    nothing = np.full((len(design), len(model.responses) + len(column_names(model.varying_coding))), np.nan)
    no_past = Spells(np.arange(len(design)), start, end, nothing[:, 0], nothing, np.zeros(len(design), dtype=bool))
    paths = Paths(memory, grid, log_rates.cpu().numpy(), no_past)
    visits = paths.run((design.owner[fixed], design.points[fixed]), measure, rng)
    order = np.argsort(visits.path, kind="stable")
    return Visits(*(field[order] for field in visits)), paths.end


def _missing_rates(design: Events, labels: Labels) -> np.ndarray:
    rates = np.zeros((len(labels.responses), 2))
    for at, name in enumerate(labels.responses):
        for kind in (0, 1) if name in design.labels.responses else ():
            absent = np.isnan(design.only(name).responses[design.visits & (design.scheduled == kind)])
            rates[at, kind] = absent.sum() / max(len(absent), 1)
    return rates


def _labels(model: JointModel, labels: Labels) -> Labels:
    """The design's, with the model's responses."""
    if model.responses[0].label is None:
        return replace(labels, response=labels.responses[0], transform=labels.transforms[0])
    names = tuple(str(part.label) for part in model.responses)
    transforms = dict(zip(labels.responses, labels.transforms, strict=True))
    return replace(labels, response=names, transform=tuple(map(transforms.get, names)))


def _blank(model: JointModel, subjects: int) -> Events:
    if names := column_names([*model.intensity.covariates, *model.varying_coding]):
        raise InputError(f"The model has effects of {', '.join(names)}: give events with those covariates as subjects.")
    check_memory(f"Simulating {check_count('subjects', subjects, 1):,} subjects", 6.0 * subjects * model.basis.size, "")
    domain, ids = model.basis.domain, pd.RangeIndex(1, subjects + 1, name="subject")
    labels = Labels() if domain.dimension == 1 else Labels(point=("x", "y"))
    points, empty = domain.grid(1)[:0], np.empty(0, dtype=int)
    return Events(ids, empty, points, empty.astype(float), empty > 0, domain, pd.DataFrame(index=ids), labels=labels)
