"""Data drawn from a model."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.covariates import column_names
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.errors import InputError, check_count, counted
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel
from jointpp.model.part import Part

MOST_EVENTS = 100_000  # expected of one subject


@torch.no_grad()
def simulate(model: JointModel, subjects: int | Events, seed: Any = 0) -> Events:
    """Draw data from a model. The drawn scores are in the result's `true_scores`.

    `subjects` is their number, or events whose subjects, windows, covariates and scheduled visits are kept.
    Responses go missing at random, at those events' rate. Scores under which one subject would expect more than
    100,000 events are drawn again, with a warning.
    """
    rng, basis = np.random.default_rng(seed), model.basis
    design = subjects.on(basis.domain) if isinstance(subjects, Events) else _blank(model, subjects)
    e, coefficients, expected, redrawn = draw_subjects(model, design, rng)
    check_memory(f"Simulating {expected.sum():,.0f} events", 10 * expected.sum(), "Use fewer subjects.")
    owner, points = model.intensity.draw(design, coefficients[model.intensity], rng)

    fixed = design.scheduled & design.visits
    scheduled = np.append(np.zeros(len(owner), dtype=bool), fixed[fixed])
    owner, points = np.append(owner, design.owner[fixed]), np.concatenate([points, design.points[fixed]])
    order = np.lexsort((points if points.ndim == 1 else points[:, 0], owner))
    owner, points, scheduled = owner[order], points[order], scheduled[order]
    responses = np.column_stack([part.draw(owner, points, coefficients[part], rng) for part in model.responses])
    responses[_missing(model, design, scheduled, rng)] = np.nan

    notes = (f"Drew {counted(redrawn, 'score')} again that implied over {MOST_EVENTS:,} events.",) if redrawn else ()
    for note in notes:
        warnings.warn(note, stacklevel=3)
    scores = pd.DataFrame((e @ model.factor().T).cpu().numpy(), design.subjects, model.score_names)
    labels = _labels(model, design.labels)
    rows = {"owner": owner, "points": points, "scheduled": scheduled, "repeated": None}
    responses = responses if labels.listed else responses[:, 0]
    return replace(design, **rows, responses=responses, labels=labels, notes=notes, true_scores=scores)


def _missing(model: JointModel, design: Events, scheduled: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Which responses are left out: at the design's rate for that response, and for that kind of visit."""
    missing, labels = np.zeros((len(scheduled), len(model.responses)), dtype=bool), _labels(model, design.labels)
    for name, own in zip(labels.responses, missing.T, strict=True):
        for kind in (False, True) if name in design.labels.responses else ():
            absent = np.isnan(design.only(name).responses[design.visits & (design.scheduled == kind)])
            if absent.any():
                own |= (scheduled == kind) & (rng.random(len(scheduled)) < absent.mean())
    return missing


def _labels(model: JointModel, labels: Labels) -> Labels:
    """The design's, with the model's responses."""
    if model.responses[0].label is None:
        return replace(labels, response=labels.responses[0], transform=labels.transforms[0])
    names = tuple(str(part.label) for part in model.responses)
    transforms = dict(zip(labels.responses, labels.transforms, strict=True))
    return replace(labels, response=names, transform=tuple(map(transforms.get, names)))


def _blank(model: JointModel, subjects: int) -> Events:
    if names := column_names(model.intensity.covariates):
        raise InputError(f"The model has effects of {', '.join(names)}: give events with those covariates as subjects.")
    check_memory(f"Simulating {check_count('subjects', subjects, 1):,} subjects", 6.0 * subjects * model.basis.size, "")
    domain, ids = model.basis.domain, pd.RangeIndex(1, subjects + 1, name="subject")
    labels = Labels() if domain.dimension == 1 else Labels(point=("x", "y"))
    points, empty = domain.grid(1)[:0], np.empty(0, dtype=int)
    return Events(ids, empty, points, empty.astype(float), empty > 0, domain, pd.DataFrame(index=ids), labels=labels)


def draw_subjects(
    model: JointModel, design: Events, rng: np.random.Generator
) -> tuple[Tensor, dict[Part, Tensor], np.ndarray, int]:
    """Each subject's e, each part's coefficients, and expected count, and how many had to be drawn again."""
    e = model.free.new_zeros(len(design), len(model.score_names))
    pending, redrawn = np.arange(len(design)), 0
    for _ in range(50):
        scale = model.latent.sample(len(pending), rng)[:, None] ** -0.5
        e[pending] = model.basis.tensor(scale * rng.standard_normal((len(pending), e.shape[1])))
        coefficients = model.coefficients(design, e)
        expected = model.intensity.integral(coefficients[model.intensity][:, None], design.windows)[:, 0].cpu().numpy()
        pending = np.flatnonzero(~(expected <= MOST_EVENTS))
        if not len(pending):
            return e, coefficients, expected, redrawn
        redrawn += len(pending)
    raise InputError(f"The model expects more than {MOST_EVENTS:,} events of a typical subject. Lower its intensity.")
