"""When not to take a fit at face value."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch

from jointpp.data.copies import copies
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.errors import counted, some
from jointpp.fitting.estimation.symptoms import allowed_drift
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.inference import quantities
from jointpp.inference.checks.consequences import ASSOCIATION, doubters
from jointpp.inference.uncertainty import Uncertainty, has_replicates
from jointpp.model.families import Bernoulli, Normal, Ordinal
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.link import LINK_PRIOR
from jointpp.options import each
from jointpp.questions.record import Record

# A variance's signal is its size in standard errors of a zero variance. One outlier can make its own standard error
# huge, but cannot make a strong signal doubtful.
_NO_SIGNAL, _STRONG_SIGNAL = 1, 10
_UNSEEN = 0.3  # a component's mean square where there are data, relative to that over the domain
_FEW_SUBJECTS = 30
_SURVIVOR_BIAS = 0.05  # in standard deviations between subjects
_CORRELATED = 0.2  # below this, how two components are split changes no correlation that anyone would report
_VAGUE = 0.5  # a link's standard error, as a share of its prior's
_DOMINANT, _CHANCE = 0.2, 0.02  # one subject's share of a score's variance, and how seldom normal scores would give it


def negligible_scores(record: Record, uncertainty: Uncertainty) -> list[str]:
    """Scores whose correlations mean nothing, since their variance is zero or cannot be told from zero."""
    model = uncertainty.model
    # The scale is judged, not the variance, which under heavy tails depends on how heavy they are.
    vague = uncertainty.critical(0.95) * uncertainty.of_log_scale.norm(dim=0) >= 1
    scores = zip(model.score_names, quantities.collapsed(model), vague, record.signal_to_noise, strict=True)
    return [name for name, gone, vague, signal in scores if gone or signal < (_STRONG_SIGNAL if vague else _NO_SIGNAL)]


def failed_checks(checks: pd.DataFrame) -> dict[str, str]:
    """Return a lead such as "The gaps check failed." with its advice. Checks that have one remedy share one message."""
    groups: dict[str, list[str]] = {}
    for name, remedy in checks.remedy[~checks.passed].items():
        groups.setdefault(arguments_as_code(remedy) if remedy else name, []).append(name)
    messages = {}
    for first, *others in groups.values():
        lead = f"The {' and '.join([first, *others])} check{'s' * bool(others)} failed."
        messages[lead] = f"{checks.affects[first]} {checks.advice[first]}"
    return messages


def cautions(
    record: Record, uncertainty: Uncertainty, subjects: pd.DataFrame | None, checks: pd.DataFrame
) -> list[str]:
    """Return the warnings that a fit calls for apart from its checks, the most important first.

    A warning about results that a failed check already puts in doubt is left out, since mending may well end it.
    """
    model, negligible = uncertainty.model, negligible_scores(record, uncertainty)
    return [
        *_of_convergence(record, model),
        *record.advice,
        *dict.fromkeys(text for part in model.measured for text in part.family.cautions()),
        *_of_late_entry(record),
        *_of_effects(model, record.labels),
        *_of_links(record, uncertainty),
        *dominant_subject(record, uncertainty, subjects),
        *_of_hidden_means(record, model),
        *(_of_unseen_components(record, model) if checks.passed.all() else ()),
        *(
            text
            for part in model.parts
            for text in _of_variances(part, record, model, negligible)
            if checks.passed.all() or part in model.responses or set(part.score_names) <= set(negligible)
        ),
        *([] if doubters(checks, ASSOCIATION) else _of_correlations(uncertainty, negligible)),
        *model.latent.cautions(),
        *(_of_the_starts(record) if checks.passed.all() else ()),
        *_of_the_sample(record, model),
    ]


def response_advice(events: Events, family: Any) -> list[str]:
    """Return warnings about responses that do not suit their family, or that repeat another."""
    names, advice = events.labels.responses, []
    for name, own, values in zip(
        names, each("family", family, names, optional=True), events.measurements.T, strict=True
    ):
        zeros, ones = np.sum(values == 0), np.sum(values == 1)
        if isinstance(own, Normal | None) and zeros and ones and zeros + ones == np.sum(~np.isnan(values)):
            python, command = (f"{{{name!r}: Bernoulli()}}", f".{name}") if len(names) > 1 else ("Bernoulli()", "")
            advice.append(
                f"{name!r} is only ever 0 or 1, which Gaussian noise does not suit. Fit with family={python} "
                f"(family{command}=bernoulli)."
            )
        if isinstance(own, Bernoulli | Ordinal) and _constant_within_subjects(values, events.owner):
            advice.append(
                f"{name!r} never changes within a subject, so its scores have no finite variance and their estimates "
                "mean nothing. It describes the subject: read it as a covariate."
            )
    unlinked = " No hazard is linked to it." * bool(events.causes)
    return advice + [
        f"{copy!r} only repeats {original!r}. Each measurement then counts twice, so the scores' variances are too "
        f"large and the intervals too narrow.{unlinked} Leave it out."
        for copy, original in copies(events).items()
    ]


def _constant_within_subjects(values: np.ndarray, owner: np.ndarray) -> bool:
    seen = ~np.isnan(values)
    changes = np.diff(values[seen])[np.diff(owner[seen]) == 0]
    return len(changes) > 1 and not changes.any()


def _of_the_sample(record: Record, model: JointModel) -> Iterator[str]:
    subjects = record.counts["subjects"]
    if not has_replicates(model, subjects) and not model.score_names:  # intervals then rest on the many observations
        return
    if subjects < _FEW_SUBJECTS:
        yield (
            f"With {counted(subjects, 'subject')}, intervals and p-values are rough at best. Compare them with "
            "those of bootstrap(method='parametric')."
        )
        return
    for name, measured in record.measured.items():
        if measured < _FEW_SUBJECTS:
            yield (
                f"{name!r} was measured in only {counted(measured, 'subject')} of {subjects:,}, so intervals and "
                "p-values that involve it are rough at best, and the others are wider than they need be."
            )


def _of_late_entry(record: Record) -> Iterator[str]:
    if record.survivor_bias > _SURVIVOR_BIAS:
        yield (
            "Subjects entered late, and those who did had to survive until then. That shifts the mean by about "
            f"{record.survivor_bias:.2f} standard deviations between subjects, or more. To describe the whole cohort, "
            "fit with truncated=True."
        )


def _of_convergence(record: Record, model: JointModel) -> Iterator[str]:
    if not record.converged:
        yield (
            "The fit did NOT converge, so none of its figures can be relied on. Try fewer components, more starts or "
            "more smoothing, and check the data for gross errors."
        )
    if record.quadrature_error > max((process.tolerance for process in model.processes), default=0):
        yield (
            f"On the finest rule, expected counts still have a relative error of {record.quadrature_error:.1g}. "
            "The intensity has very sharp peaks: use more smoothing."
        )


def _of_the_starts(record: Record) -> Iterator[str]:
    if record.starts > 1 and record.starts_at_best == 1:
        yield f"Only one of {record.starts} starts reached this maximum, so a higher one may exist. Raise starts."


def _of_unseen_components(record: Record, model: JointModel) -> Iterator[str]:
    for part, hidden in zip(model.parts, record.hidden, strict=True):
        if hidden:
            yield (
                f"A component of the {part.name} lies where there are hardly any observations, so its size is an "
                "extrapolation. Shrink the domain to where the data are, or use fewer components or more smoothing."
            )
        elif part in model.shaped and part.scores.width > 1 and _mostly_unseen(part):
            yield (
                f"Much of the domain has no data for the {part.name}, and its components are scaled over all of it. "
                f"How the variance is split between {some(part.score_names)} then rests on extrapolation. Shrink the "
                "domain to where the data are, or read the correlation surface and the independence test."
            )


def _of_hidden_means(record: Record, model: JointModel) -> Iterator[str]:
    for part, drift in zip(model.parts, record.drifts, strict=True):
        if drift > 1.5 * allowed_drift(record.counts["subjects"]):
            yield (
                f"Part of the {part.name}'s mean is hiding in its components: their scores average {drift:.2f} "
                f"standard deviations from zero, which distorts {part.names.mean}, the variances and the correlations. "
                f"Use less smoothing for {part.names.mean}, or smoothing='auto'."
            )


@torch.no_grad()
def _mostly_unseen(part: Part) -> bool:
    if part.support is None:
        return False
    values = part.basis.at(part.support.places[part.support.seen]) @ part.scores.value()
    return bool(torch.linalg.eigvalsh(values.T @ values)[0] * part.basis.domain.measure < _UNSEEN * len(values))


def _of_effects(model: JointModel, labels: Labels) -> Iterator[str]:
    for part in model.parts:
        terms = [term for term in part.each_term() if term.effect_names]
        effects = (pair for term in terms for pair in zip(term.effect_names, term.estimable(), strict=True))
        if unknown := [name for name, estimable in effects if not estimable]:
            yield (
                f"The effect of {some(unknown)} on the {part.name} is not estimable: {part.wording(labels).lacking}. "
                "Merge that group with another, or leave the covariate out."
            )


def has_faint_rate(record: Record, model: JointModel) -> bool:
    """Return whether the rate's estimated components are so faint that a link could bend them to suit a hazard."""
    rate = model.intensity
    return rate in model.shaped and max(record.signal_to_noise[model.sides[0]]) < _STRONG_SIGNAL


def _of_links(record: Record, uncertainty: Uncertainty) -> Iterator[str]:
    model = uncertainty.model
    if has_faint_rate(record, model) and any(link.kind == "rate" for part in model.terminals for link in part.links):
        yield (
            f"Subjects differ little in their rate of {record.labels.noun}s, so its components may follow chance, and "
            "the p-value of the hazard's link to the rate is too small. Give the intensity a 'level' in their place."
        )
        return
    for part in uncertainty.model.processes:
        errors = ((link, uncertainty.changes[part.name, link.name].norm()) for link in part.links)
        if vague := [link.name for link, se in errors if se * link.spread > _VAGUE * LINK_PRIOR]:
            yield (
                f"The data say little about the link of the {part.name} to {some(vague)}: subjects hardly "
                "differ in that, or it nearly repeats another link. Only a wide prior keeps the estimate finite, so "
                "read nothing into it."
            )


def _of_variances(part: Part, record: Record, model: JointModel, negligible: list[str]) -> Iterator[str]:
    if not (gone := [name for name in part.score_names if name in negligible]):
        return
    positions, state = [model.score_names.index(name) for name in gone], "cannot be told from zero"
    if quantities.collapsed(model)[positions].all():
        state = "has collapsed to zero"
    elif all(record.signal_to_noise[at] < _NO_SIGNAL for at in positions):
        state = "has all but collapsed, and " + state
    start = f"The {part.name}'s variance in {', '.join(gone)} {state}. "
    start += "Correlations with it mean nothing and are not shown. "
    if kept := part.scores.width - len(gone):
        yield start + f"The data support fewer {part.name} components: refit with {kept}."
    elif part is model.intensity:
        yield start + (
            "Subjects differ in their points no more than chance allows, as when visits are nearly regular. "
            "Refit with no intensity components."
        )
    else:
        yield (
            start
            + f"Subjects' responses do not clearly differ by more than noise. Refit with no {part.name} components."
        )


def _of_correlations(uncertainty: Uncertainty, negligible: list[str]) -> Iterator[str]:
    model, gaps = uncertainty.model, uncertainty.variance_gaps()
    correlations = quantities.correlation(model).fill_diagonal_(0).abs()
    if quantities.on_boundary(model):
        yield (
            "The fit is on the boundary: a canonical correlation is 1, so some combination of the intensity's scores "
            "is estimated to fix one of the response's exactly. This is common with few subjects or few events each. "
            "Intervals for the correlations are doubtful: use the bootstrap, and the independence test."
        )
        return
    for part in (part for part in model.shaped if not _mostly_unseen(part)):  # which has a warning of its own
        for gap, first, second in zip(gaps[model.places(part)], part.score_names, part.score_names[1:], strict=False):
            pair = [model.score_names.index(name) for name in (first, second)]
            if gap < 2 and second not in negligible and (correlations[pair] > _CORRELATED).any():
                yield (
                    f"The variances of {first} and {second} are nearly equal, given their uncertainty, so the two "
                    "components may be mixed or swapped, and intervals that involve them are doubtful. Use the "
                    "bootstrap, or the correlation surface and the independence test, which do not depend on that "
                    "split."
                )
                return


def dominant_subject(
    record: Record, uncertainty: Uncertainty, subjects: pd.DataFrame | None, named: bool = True
) -> list[str]:
    """Return a warning if, by Cochran's test, one subject supplies much of the variance of a Gaussian score.

    The sandwich cannot see how much rests on one subject, since the fit follows that subject.
    """
    if subjects is None or uncertainty.model.gaussians > 1:
        return []
    squares = subjects.drop(columns=["weight", *negligible_scores(record, uncertainty)]) ** 2
    shares = squares / squares.sum()
    if not shares.size or not (share := shares.max().max()) > _DOMINANT:
        return []
    if not shares.size * scipy.stats.beta.sf(share, 0.5, (len(shares) - 2) / 2) < _CHANCE:
        return []
    score = shares.max().idxmax()
    who = f"{record.labels.subject} {shares[score].idxmax()}" if named else "one subject"
    return [
        f"{share:.0%} of the variance of {score} comes from {who} alone, so correlations with it may be far off. "
        "Check that subject, or use latent=StudentT()."
    ]
