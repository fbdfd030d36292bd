"""When not to take a fit at face value."""

import math
from collections.abc import Iterator

import pandas as pd
import scipy
import torch

from jointpp.data.labels import Labels
from jointpp.errors import counted, some
from jointpp.fitting.estimation.symptoms import allowed_drift
from jointpp.inference import quantities
from jointpp.inference.doubts import Doubt, Result
from jointpp.inference.separation import Separation
from jointpp.inference.uncertainty import Uncertainty, rests_on_observations
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.model.terms.link import LINK_PRIOR, Link
from jointpp.questions.record import Record

# A variance's signal is its size in standard errors of a zero variance. One outlier can make its own standard error
# huge, but cannot make a strong signal doubtful.
_NO_SIGNAL, _STRONG_SIGNAL = 1, 10
_UNSEEN = 0.3  # a component's mean square where there are data, relative to that over the domain
_FEW_SUBJECTS, _FEW_CLUSTERS = 30, 8
_SMALL_GROUP = 2.0  # the median information of a group, which eight yes/no answers give at best
_SURVIVOR_BIAS = 0.05  # in standard deviations between subjects
_CORRELATED = 0.2  # below this, how two components are split changes no correlation that anyone would report
_VAGUE = 0.5  # a link's standard error, as a share of its prior's
_DOMINANT, _CHANCE = 0.2, 0.02  # one subject's share of a score's variance, and how seldom normal scores would give it


def negligible_scores(record: Record, uncertainty: Uncertainty) -> list[str]:
    """Scores whose correlations mean nothing, since their variance is zero or cannot be told from zero."""
    model = uncertainty.model
    # The scale is judged, not the variance, which under heavy tails depends on how heavy they are.
    changes = uncertainty.of_log_scale
    vague = uncertainty.estimates(changes.new_ones(changes.shape[1]), changes).interval(0.95)[0] <= 0
    scores = zip(model.score_names, quantities.collapsed(model), vague, record.signal_to_noise, strict=True)
    return [name for name, gone, vague, signal in scores if gone or signal < (_STRONG_SIGNAL if vague else _NO_SIGNAL)]


def cautions(
    record: Record, uncertainty: Uncertainty, separation: Separation, subjects: pd.DataFrame | None, failed: list[Doubt]
) -> list[Doubt]:
    """Return the doubts that a fit calls for apart from its `failed` checks, the most important first.

    One about results that a failed check already puts in doubt is left out, since mending may well end it.
    """
    model, negligible = uncertainty.model, negligible_scores(record, uncertainty)
    of_families = dict.fromkeys(text for part in model.measured for text in part.family.cautions())
    spoiled = {result for doubt in failed for result in doubt.results}
    return [
        *direct_doubts(record, model, separation),
        *(Doubt("data", text, "") for text in record.advice),
        *(Doubt("family", text, "") for text in of_families),
        *_of_links(record, uncertainty),
        *_of_small_groups(record, model),
        *dominant_subject(record, uncertainty, subjects),
        *_of_hidden_means(record, model),
        *(() if failed else _of_unseen_components(record, model)),
        *(
            doubt
            for part in model.parts
            for doubt in _of_variances(part, record, model, negligible)
            if not failed or isinstance(part, Response) or set(part.score_names) <= set(negligible)
        ),
        *(() if Result.ASSOCIATION in spoiled else _of_correlations(uncertainty, negligible, record.labels)),
        *(Doubt("scores", text, "") for text in model.latent.cautions()),
        *(() if failed else _of_the_starts(record)),
        *_of_the_sample(record, model),
    ]


def direct_doubts(record: Record, model: JointModel, separation: Separation) -> list[Doubt]:
    """Return the doubts that undermine some results outright, and need no checks or errors to be known."""
    return [*_of_convergence(record, model), *_of_late_entry(record), *_of_effects(model, record.labels, separation)]


def _of_the_sample(record: Record, model: JointModel) -> Iterator[Doubt]:
    subjects, noun = record.counts["subjects"], record.labels.subject_noun
    if rests_on_observations(model, subjects):
        return
    if (clusters := record.counts.get("clusters", subjects)) < min(_FEW_CLUSTERS, subjects):
        problem = f"With {counted(clusters, 'cluster')}, intervals are wide and the errors themselves are rough."
        yield Doubt("few subjects", problem, f"A random intercept, (1 | {record.labels.cluster}), makes more of them.")
    if subjects < _FEW_SUBJECTS:
        problem = f"With {counted(subjects, noun)}, intervals and p-values are rough at best."
        yield Doubt("few subjects", problem, "Compare them with those of bootstrap(method='parametric').")
        return
    for name, measured in record.measured.items():
        if measured < _FEW_SUBJECTS:
            problem = (
                f"{name!r} was measured in only {counted(measured, noun)} of {subjects:,}, so intervals and "
                "p-values that involve it are rough at best, and the others are wider than they need be."
            )
            yield Doubt("few subjects", problem, "")


def _of_small_groups(record: Record, model: JointModel) -> Iterator[Doubt]:
    """Maximising over a group's intercept, and not integrating, is biased where its data are few and not Normal."""
    for part in (part for part in model.parts if not part.family.quadratic):
        for term in part.random_intercepts:
            if record.group_information[term.penalty(part.names).name] < _SMALL_GROUP:
                yield Doubt(
                    "small groups",
                    f"Each {term.grouping} has so few data on the {part.name} that its effects, and the standard "
                    "deviation between those groups, are biased towards zero.",
                    f"Read the events with subject={term.grouping!r}, and give that part a 'level'.",
                )


def _of_late_entry(record: Record) -> Iterator[Doubt]:
    people = record.labels.subject_nouns
    if record.survivor_bias > _SURVIVOR_BIAS:
        problem = (
            f"{people.capitalize()} entered late, and those who did had to survive until then. That shifts the mean by "
            f"about {record.survivor_bias:.2f} standard deviations between {people}, or more."
        )
        yield Doubt("late entry", problem, "To describe the whole cohort, fit with truncated=True.", (Result.MEANS,))


def _of_convergence(record: Record, model: JointModel) -> Iterator[Doubt]:
    if not record.converged:
        problem = "The fit did NOT converge, so none of its figures can be relied on."
        advice = "Try fewer components, more starts or more smoothing, and check the data for gross errors."
        yield Doubt("convergence", problem, advice, tuple(Result))
    if record.quadrature_error > max((process.tolerance for process in model.processes), default=0):
        problem = f"On the finest rule, expected counts still have a relative error of {record.quadrature_error:.1g}."
        rate = "hazard" if model.intensity is None else "intensity"
        yield Doubt("quadrature", problem, f"The {rate} has very sharp peaks: use more smoothing.")


def _of_the_starts(record: Record) -> Iterator[Doubt]:
    if record.starts > 1 and record.starts_at_best == 1:
        problem = f"Only one of {record.starts} starts reached this maximum, so a higher one may exist."
        yield Doubt("starts", problem, "Raise starts.")


def _of_unseen_components(record: Record, model: JointModel) -> Iterator[Doubt]:
    for part, hidden in zip(model.parts, record.hidden, strict=True):
        if hidden:
            yield Doubt(
                "extrapolation",
                f"A component of the {part.name} lies where there are hardly any observations, so its size is an "
                "extrapolation.",
                "Shrink the domain to where the data are, or use fewer components or more smoothing.",
            )
        elif part in model.shaped and part.scores.width > 1 and _mostly_unseen(part):
            yield Doubt(
                "extrapolation",
                f"Much of the domain has no data for the {part.name}, and its components are scaled over all of it. "
                f"How the variance is split between {some(part.score_names)} then rests on extrapolation.",
                "Shrink the domain to where the data are"
                + (", or read the correlation surface and the independence test." if _has_both_sides(model) else "."),
            )


def _has_both_sides(model: JointModel) -> bool:
    return model.intensity is not None and bool(model.responses)


def _of_hidden_means(record: Record, model: JointModel) -> Iterator[Doubt]:
    for part, drift in zip(model.parts, record.drifts, strict=True):
        if drift > 1.5 * allowed_drift(record.counts["subjects"]):
            yield Doubt(
                "hidden mean",
                f"Part of the {part.name}'s mean is hiding in its components: their scores average {drift:.2f} "
                f"standard deviations from zero, which distorts {part.names.mean}, the variances and the correlations.",
                f"Use less smoothing for {part.names.mean}, or smoothing='auto'.",
            )


@torch.no_grad()
def _mostly_unseen(part: Part) -> bool:
    if part.support is None:
        return False
    values = part.basis.at(part.support.places[part.support.seen]) @ part.scores.value()
    return bool(torch.linalg.eigvalsh(values.T @ values)[0] * part.basis.domain.measure < _UNSEEN * len(values))


def _of_effects(model: JointModel, labels: Labels, separation: Separation) -> Iterator[Doubt]:
    for part in (part for part in model.parts if part.undetermined):
        names = [effect.name(part.effects) for effect in part.undetermined]
        problem = f"The effect of {some(names)} on the {part.name} is not estimable: {part.wording(labels).lacking}."
        advice = "Merge that group with another, or leave the covariate out."
        if names := [one.effect.name(part.effects) for one in separation.effects if one.part == part.name]:
            problem = f"The effect of {some(names)} on the {part.name} is not estimable, because it separates the data."
            advice = "It is too strong for a finite estimate. Report its one-sided limit, from separated_effects."
        yield Doubt("not estimable", problem, advice, (Result.effects_on(part), Result.means_of(part)), part=part.name)


def unidentified_links(record: Record, model: JointModel) -> list[tuple[Part, Link]]:
    """Return the links to a rate whose estimated components are no stronger than chance would make them.

    Without a true component the shape is free, and bends to suit the hazard (Davies, 1977). The largest signal is then
    that of a Gaussian matrix of the basis's size m, about √(2m). A link lets it grow, so twice that is asked for.
    """
    by_chance = 2 * math.sqrt(2 * model.basis.size)
    if model.intensity not in model.shaped or max(record.signal_to_noise[model.sides[0]]) > by_chance:
        return []
    return [(part, link) for part in model.parts for link in part.links if link.kind == "rate"]


def _of_links(record: Record, uncertainty: Uncertainty) -> Iterator[Doubt]:
    model, people = uncertainty.model, record.labels.subject_nouns
    if faint := [link for _, link in unidentified_links(record, model)]:
        yield Doubt(
            "faint rate",
            f"{people.capitalize()} differ in their rate of {record.labels.nouns} no more than chance allows, so the "
            "link to the rate is not identified, and its interval has no limits.",
            "Give the intensity a 'level' in place of its components.",
        )
    for part in model.processes:
        errors = ((link, uncertainty.changes[part.name, link.name].norm()) for link in part.links if link not in faint)
        if vague := [link.name for link, error in errors if error * link.spread > _VAGUE * LINK_PRIOR]:
            yield Doubt(
                "vague link",
                f"The data say little about the link of the {part.name} to {some(vague)}: {people} hardly differ in "
                "that, or it nearly repeats another link.",
                "Only a wide prior keeps the estimate finite, so read nothing into it.",
            )


def _of_variances(part: Part, record: Record, model: JointModel, negligible: list[str]) -> Iterator[Doubt]:
    if part.name in record.saturated:  # whose scores share their variance with the noise in any way they like
        return
    if not (gone := [name for name in part.score_names if name in negligible]):
        return
    positions, state = [model.score_names.index(name) for name in gone], "cannot be told from zero"
    if quantities.collapsed(model)[positions].all():
        state = "has collapsed to zero"
    elif all(record.signal_to_noise[at] < _NO_SIGNAL for at in positions):
        state = "has all but collapsed, and " + state
    people = record.labels.subject_nouns.capitalize()
    if kept := part.scores.width - len(gone):
        advice = f"The data support fewer {part.name} components: refit with {kept}."
    elif part is model.intensity:
        advice = (
            f"{people} differ in their {record.labels.nouns} no more than chance allows, as when those are nearly "
            "regular. Refit with no intensity components."
        )
    else:
        advice = f"{people} do not clearly differ by more than noise. Refit with no {part.name} components."
    problem = f"The {part.name}'s variance in {', '.join(gone)} {state}."
    yield Doubt("no variance", f"{problem} Correlations with it mean nothing and are not shown.", advice)


def _of_correlations(uncertainty: Uncertainty, negligible: list[str], labels: Labels) -> Iterator[Doubt]:
    model, gaps = uncertainty.model, uncertainty.variance_gaps()
    correlations = quantities.correlation(model).fill_diagonal_(0).abs()
    if quantities.on_boundary(model):
        yield Doubt(
            "boundary",
            "The fit is on the boundary: a canonical correlation is 1, so some combination of the scores is estimated "
            f"to fix another exactly. This is common with few {labels.subject_nouns} or few {labels.nouns} each.",
            "Intervals for the correlations are doubtful: use the bootstrap"
            + (", and the independence test." if _has_both_sides(model) else "."),
        )
        return
    for part in (part for part in model.shaped if not _mostly_unseen(part)):  # which has a warning of its own
        for gap, first, second in zip(gaps[model.places(part)], part.score_names, part.score_names[1:], strict=False):
            pair = [model.score_names.index(name) for name in (first, second)]
            if gap < 2 and second not in negligible and (correlations[pair] > _CORRELATED).any():
                yield Doubt(
                    "equal variances",
                    f"The variances of {first} and {second} are nearly equal, given their uncertainty, so the two "
                    "components may be mixed or swapped, and intervals that involve them are doubtful.",
                    "Use the bootstrap, or the correlation surface and the independence test, which do not depend on "
                    "that split."
                    if _has_both_sides(model)
                    else "Use the bootstrap, or the covariance surface, which does not depend on that split.",
                )
                return


def dominant_subject(
    record: Record, uncertainty: Uncertainty, subjects: pd.DataFrame | None, named: bool = True
) -> Iterator[Doubt]:
    """Yield a doubt if, by Cochran's test, one subject supplies much of the variance of a Gaussian score.

    The sandwich cannot see how much rests on one subject, since the fit follows that subject.
    """
    if subjects is None or uncertainty.model.gaussians > 1:
        return
    squares = subjects.drop(columns=["weight", *negligible_scores(record, uncertainty)]) ** 2
    shares = squares / squares.sum()
    share = shares.max().max()
    if share > _DOMINANT and shares.size * scipy.stats.beta.sf(share, 0.5, (len(shares) - 2) / 2) < _CHANCE:
        score = shares.max().idxmax()
        who = f"{record.labels.subject} {shares[score].idxmax()}" if named else f"one {record.labels.subject_noun}"
        problem = (
            f"{share:.0%} of the variance of {score} comes from {who} alone, so correlations with it may be far off."
        )
        yield Doubt("dominant subject", problem, f"Check that {record.labels.subject_noun}, or use latent=StudentT().")
