"""What a saved fit holds, and how it becomes a solution again. docs/storage.md describes the format."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import torch

from jointpp.api.storage.archive import Archive
from jointpp.api.storage.migrations import from_earlier_format
from jointpp.api.storage.objects import Decoder, Encoder
from jointpp.api.storage.subjects import subject_tensors, subjects_from
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.inference.checks.normality import without_ids
from jointpp.inference.checks.table import as_table
from jointpp.inference.constancy import Constancy
from jointpp.inference.independence import IndependenceTest
from jointpp.inference.rivals import Analysis
from jointpp.inference.term_tests import Test
from jointpp.model.joint import JointModel
from jointpp.options import check_flag
from jointpp.questions.cautions import dominant_subject
from jointpp.questions.digest import digest, same_scores
from jointpp.questions.new_subjects import comparable
from jointpp.questions.population import Cohort
from jointpp.questions.record import Record
from jointpp.questions.solution import Solution, subject_table

FORMAT_VERSION = 3


@torch.no_grad()
def write(path: str | os.PathLike[str], solution: Solution, subjects: bool) -> Path:
    """Save a solution, with its `subjects` or with nothing that names or describes any one of them."""
    model, record, checks, encoder = solution.model, solution.record, solution.checks, Encoder()
    named = check_flag("subjects", subjects) and solution.subjects is not None
    if not named:
        checks = checks.assign(advice=checks.advice.map(without_ids))
        record = record.anonymous(dominant_subject(record, solution.uncertainty(), solution.subjects, named=False))
    content = {
        "intensity": model.intensity,
        "response": model.by_response(model.responses),
        "latent": model.latent,
        "independent": model.independent,
        "outcomes": model.outcomes,
        "terminals": model.terminals,
    }
    document = {
        "model": encoder.encode(content),
        "values": encoder.encode(list(model.values().values())),
        "roots": encoder.encode(solution.roots),
        "rivals": encoder.encode({name: list(analysis) for name, analysis in solution.rivals.items()}),
        "cohort": encoder.encode(
            list(solution.cohort if named else solution.cohort.anonymous()) if solution.has_cohort else None
        ),
        "constancy_tests": [list(solution.constancy.curves.items()), list(solution.constancy.terms.items())],
        "remedies": encoder.encode(checks.remedy.dropna().to_dict()),
        "objects": encoder.objects,
        "record": asdict(record),
        "independence_test": solution.test,
        "checks": dict(zip(checks.index, checks.drop(columns="remedy").to_numpy().tolist(), strict=True)),
    }
    tensors = encoder.tensors | (subject_tensors(solution.fitted_subjects()) if named else {})
    return Archive(FORMAT_VERSION, document, tensors).write(path)


def read(path: str | os.PathLike[str], classes: Sequence[type], events: Events | None) -> Solution:
    """Open a saved solution, and give it back its events if those are the ones that were fitted."""
    source = Path(path).expanduser()
    try:
        archive = Archive.read(source, FORMAT_VERSION)
        solution = (
            _solution(archive, classes) if archive.version == FORMAT_VERSION else from_earlier_format(archive, classes)
        )
    except (AttributeError, LookupError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{source.name} is damaged, or does not suit the classes given: {error!r}") from None
    test, checks = archive.document["independence_test"], archive.document.get("checks")
    solution.test = test and IndependenceTest(*test)
    if checks and archive.version < FORMAT_VERSION:
        solution.checks = as_table(checks)
    if events is not None:
        _take_back(solution, events)
    return solution


@torch.no_grad()
def _solution(archive: Archive, classes: Sequence[type]) -> Solution:
    document = archive.document
    decoder = Decoder(document["objects"], archive.tensors, classes)
    model = JointModel(**decoder.decode(document["model"]))
    for parameter, value in zip(model.declared().values(), decoder.decode(document["values"]), strict=True):
        parameter.assign(value)
    record = Record.from_json(document["record"])
    solution = Solution(model, record, subjects_from(archive.tensors, record.labels.subject, model.score_names), None)
    solution.roots = decoder.decode(document["roots"])
    if rivals := decoder.decode(document["rivals"]):
        solution.rivals = {name: Analysis(*own) for name, own in rivals.items()}
    if cohort := decoder.decode(document["cohort"]):
        solution.cohort = Cohort(*cohort)
    if checks := document["checks"]:
        remedies = decoder.decode(document["remedies"])
        for own in (own for own in remedies.values() if "components" in own):
            own["components"] = tuple(own["components"])
        solution.checks = as_table({name: [*row, remedies.get(name)] for name, row in checks.items()})
    curves, terms = document["constancy_tests"]
    solution.constancy = Constancy(
        {name: Test(*own) for name, own in curves}, {(*key,): Test(*own) for key, own in terms}
    )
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
    if solution.subjects is None:
        solution.subjects = subject_table(model, events, solution.posterior(events))
    vars(solution).pop("cohort", None)  # which may have been pooled
    solution.events, solution.record = events, replace(record, digest=digest(model, events))
