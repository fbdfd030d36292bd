"""What a saved fit holds, and how it becomes a solution again. docs/storage.md describes the format."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from jointpp.api.storage.archive import Archive
from jointpp.api.storage.format_1 import from_format_1
from jointpp.api.storage.format_2 import from_format_2
from jointpp.api.storage.format_3 import from_format_3
from jointpp.api.storage.objects import Decoder, Encoder
from jointpp.api.storage.subjects import subject_tensors, subjects_from
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.options import check_flag
from jointpp.questions.cautions import dominant_subject
from jointpp.questions.digest import digest, same_scores
from jointpp.questions.new_subjects import comparable
from jointpp.questions.solution import Solution, subject_table

FORMAT_VERSION = 4
# What a `Solution` computes from its events, and so must be saved.
_COMPUTED = ("covariances", "separation", "test", "verdicts", "rivals", "constancy", "cohort")


@torch.no_grad()
def write(path: str | os.PathLike[str], solution: Solution, subjects: bool) -> Path:
    """Save a solution, with its `subjects` or with nothing that names or describes any one of them."""
    model, encoder = solution.model, Encoder()
    named = check_flag("subjects", subjects) and solution.subjects is not None
    saved = {
        **{name: getattr(solution, name) for name in ("record", *_COMPUTED)},
        **({} if named else _without_subjects(solution)),
    }
    document = encoder.model(model) | {name: encoder.encode(value) for name, value in saved.items()}
    document["objects"] = encoder.objects
    tensors = encoder.tensors | (subject_tensors(solution.fitted_subjects()) if named else {})
    return Archive(FORMAT_VERSION, document, tensors).write(path)


def _without_subjects(solution: Solution) -> dict[str, Any]:
    """Return what takes the place of the results that name or describe single subjects."""
    dominant = dominant_subject(solution.record, solution.uncertainty(), solution.subjects, named=False)
    return {
        "record": solution.record.anonymous(list(map(str, dominant))),
        "verdicts": {name: one._replace(advice=one.shared_advice) for name, one in solution.verdicts.items()},
        "cohort": solution.cohort and solution.cohort.anonymous(solution.model),
    }


@torch.no_grad()
def read(path: str | os.PathLike[str], classes: Sequence[type], events: Events | None) -> Solution:
    """Open a saved solution, and give it back its events if those are the ones that were fitted."""
    source = Path(path).expanduser()
    try:
        archive = Archive.read(source, FORMAT_VERSION)
        solution = {1: from_format_1, 2: from_format_2, 3: from_format_3}.get(archive.version, _solution)(
            archive, classes
        )
    except (AttributeError, LookupError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{source.name} is damaged, or does not suit the classes given: {error!r}") from None
    if events is not None:
        if solution.subjects is None and archive.version == FORMAT_VERSION:
            del solution.covariances  # the units' influence comes with them, and the whole cohort needs that
        _take_back(solution, events)
    return solution


def _solution(archive: Archive, classes: Sequence[type]) -> Solution:
    decoder = Decoder(archive.document["objects"], archive.tensors, classes)
    model, record = decoder.model(archive.document), decoder.decode(archive.document["record"])
    solution = Solution(model, record, subjects_from(archive.tensors, record.labels.subject, model.score_names), None)
    for name in _COMPUTED:
        if (value := decoder.decode(archive.document[name])) or name == "test":  # the events may supply what is empty
            setattr(solution, name, value)
    return solution


def _take_back(solution: Solution, events: Events) -> None:
    """Give a solution its events, which it knows by their digest.

    A file of format 1 or 2 has no digest. It knows its events by their likelihood, or else, should the approximation
    have improved since, by their counts and scores.
    """
    model, record = solution.model, solution.record
    events = comparable(events, record, model)
    if record.digest is not None and record.digest != digest(model, events):
        raise InputError(
            f"These are not the fitted events, which had {record.counts['subjects']:,} subjects and "
            f"{record.counts['events']:,} events: some value, window or covariate differs. Read them as for the fit."
        )
    if record.digest is None:
        posterior = solution.posterior(events)
        found, scores = float(posterior.log_prob.sum()), subject_table(model, events, posterior)
        same_likelihood = abs(found - record.log_likelihood) <= 1e-4 * record.counts["events"]
        same_counts = record.counts["events"] == events.counts["events"]
        if not (same_likelihood or (same_counts and same_scores(scores, solution.subjects))):
            raise InputError(
                f"These are not the fitted events: their log-likelihood is {found:.3f}, and that of the fit is "
                f"{record.log_likelihood:.3f}."
            )
    if solution.subjects is None or solution.cohort is None or solution.cohort.variation is None:
        vars(solution).pop("cohort", None)  # which was pooled, or holds no posteriors
    if solution.subjects is None:
        solution.subjects = subject_table(model, events, solution.posterior(events))
    solution.events, solution.record = events, replace(record, digest=digest(model, events))
