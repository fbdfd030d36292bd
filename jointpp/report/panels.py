"""Which figures the report shows, in which sections, with which captions."""

from collections.abc import Callable
from functools import partial
from itertools import combinations, product

import numpy as np
from matplotlib.figure import Figure

from jointpp import plot
from jointpp.data.events import Events
from jointpp.model.part import Part
from jointpp.report import findings
from jointpp.results.fit import Fit
from jointpp.results.summary import p_phrase

Panel = tuple[Callable[..., Figure], str]  # what draws it, and its caption
_MOST_COMPONENTS = 4  # drawn for each part


def sections(fit: Fit) -> dict[str, list[Panel]]:
    negligible = fit.negligible
    shown = {part: [s for s in part.score_names[:_MOST_COMPONENTS] if s not in negligible] for part in fit.model.parts}
    found = {
        "How events and responses are related": _associations(fit, shown),
        "How the responses are related to each other": _between_responses(fit, shown),
        "How events depend on the last one": _memory(fit),
        "How follow-up ends": _endings(fit),
        "How the effects of covariates change": _effect_curves(fit),
        "The average subject": _means(fit),
        "How subjects differ": _components(fit, shown),
    }
    if fit.events is None:
        return found
    return found | {"The data": _data(fit, fit.events, shown), "Does the model suit the data?": _checks(fit, shown)}


def _strongest_scores(fit: Fit, pairs: list[tuple[str, str]]) -> Panel:
    first, second = max(pairs, key=lambda pair: abs(fit.score_correlation.loc[pair]))
    caption = "A dot for each subject. Predictions look more tightly related than the scores are."
    return partial(plot.scores, fit, first, second), caption


def _associations(fit: Fit, shown: dict[Part, list[str]]) -> list[Panel]:
    responses = [part for part in fit.model.responses if shown[part]]
    pairs = [pair for part in responses for pair in product(shown[fit.model.intensity], shown[part])]
    if not pairs or fit.model.independent:
        return []
    meaning = "Each u is a way in which subjects' events differ, and each v one in which their responses do."
    colours = "Red: more events go with a higher response. Blue: with a lower one."
    return [
        (partial(plot.correlations, fit), meaning),
        *((partial(plot.correlation_surface, fit, variable=part.label), colours) for part in responses),
        _strongest_scores(fit, pairs),
    ]


def _between_responses(fit: Fit, shown: dict[Part, list[str]]) -> list[Panel]:
    pairs = [pair for a, b in combinations(fit.model.responses, 2) for pair in product(shown[a], shown[b])]
    if not pairs:
        return []
    caption = "The responses are related through their scores alone: given those, their noise is independent."
    return [(partial(plot.correlations, fit, between_responses=True), caption), _strongest_scores(fit, pairs)]


def _memory(fit: Fit) -> list[Panel]:
    if fit.model.gap_curve is None:
        return []
    return [(partial(plot.gap_effect, fit), "A flat line would be a Poisson process. Ticks mark observed gaps.")]


def _endings(fit: Fit) -> list[Panel]:
    if not fit.model.terminals or (events := fit.events) is None:
        return []
    # The forecast is made halfway through the follow-up of a subject with a typical number of events.
    at = np.argsort(np.bincount(events.owner, minlength=len(events)), kind="stable")[len(events) * 2 // 3]
    who, halfway = events.subjects[at], float(events.spans()[at].mean())
    forecast = "One subject's forecast from the first half of its follow-up"
    return [
        (partial(plot.survival, fit), "The black line should stay within the band."),
        (partial(plot.subject, fit, who, history_until=halfway), f"{forecast}, as long as it survives."),
        (partial(plot.survival, fit, who, history_until=halfway), "Its chance of surviving, from the same history."),
    ]


def _effect_curves(fit: Fit) -> list[Panel]:
    tests, panels = fit.constancy_tests().p_value, list[Panel]()
    for part in (fit.model.intensity, *fit.model.responses):
        for name in part.effect_curve_names:
            panels.append(
                (partial(plot.effect_curve, fit, name), f"A test that it is constant gives {p_phrase(tests[name])}.")
            )
        for own in part.covariates if fit.model.basis.domain.dimension == 1 else ():
            if own.columns[0] in part.curved:
                draw = partial(plot.groups, fit, own.name, part.kind, variable=part.label)
                panels.append((draw, "Each group's typical subject, at the average of any other covariates."))
    return panels


def _means(fit: Fit) -> list[Panel]:
    states = {"gap": "the median gap", "last": "an average reading"}
    kinds = fit.model.memory.kinds if fit.model.memory else []
    when = ", after " + " and ".join(map(states.__getitem__, kinds)) if kinds else ""
    alive = ", were it never to have a terminal event" if fit.model.terminals else ""
    return [
        (partial(plot.intensity, fit), f"The rate of events for a subject whose scores are all zero{when}."),
        *(
            (
                partial(plot.response, fit, variable=part.label),
                f"The {part.label or 'response'} of that subject{alive}.",
            )
            for part in fit.model.responses
        ),
    ]


def _components(fit: Fit, shown: dict[Part, list[str]]) -> list[Panel]:
    panels: list[Panel] = []
    for score in (score for scores in shown.values() for score in scores):
        caption = f"A high {score} means {findings.describe(fit, score, 1).rstrip(',')}."
        panels.append((partial(plot.effect, fit, score), caption))
        if fit.model.basis.domain.dimension == 1:
            panels.append((partial(plot.component, fit, score), f"The shape of {score}, and how sure it is."))
    return panels


def _data(fit: Fit, events: Events, shown: dict[Part, list[str]]) -> list[Panel]:
    responses, in_time = fit.model.responses, events.domain.dimension == 1
    each = 2 if len(responses) == 1 else 1
    leading = [*shown[fit.model.intensity][:1], *(score for part in responses for score in shown[part][:each])]
    return [
        *((partial(plot.trajectories, events, variable=part.label), "What was measured.") for part in responses),
        (partial(plot.raster, events), "When it was measured." if in_time else "Where; a symbol for each subject."),
        *(
            (partial(plot.extremes, fit, name), f"Fitted curves and data at the extremes of {name}.")
            for name in leading
        ),
    ]


def _checks(fit: Fit, shown: dict[Part, list[str]]) -> list[Panel]:
    rescaled = "Both lines should follow the diagonal. Gaps below it mean clustered events; above it, regular ones."
    panels: list[Panel] = [
        (partial(plot.counts, fit), "The line should stay within the band."),
        (partial(plot.rescaling, fit), rescaled),
    ]
    for part in fit.model.responses:
        caption = "There should be no pattern in level or in spread."
        panels.append((partial(plot.residuals, fit, variable=part.label), caption))
        if part.family.noise_sd() is not None or part.family.holds:
            caption = f"Dots off the line mean that the {type(part.family).__name__} family does not suit."
            panels.append((partial(plot.normal_residuals, fit, variable=part.label), caption))
    if any(shown.values()):
        caption = "Ends that bend away from the line mean outlying subjects, which Student-t scores allow for."
        panels.append((partial(plot.normal_scores, fit), caption))
    return panels
