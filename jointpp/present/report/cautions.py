"""A fit's doubts as the report's warnings: each in a line, with what it puts in doubt and what to do, by rank."""

from collections.abc import Collection
from typing import NamedTuple

from jointpp.errors import counted
from jointpp.fitting.specification.calls import arguments_as_code
from jointpp.inference.doubts import Doubt, Result, among_results
from jointpp.model.parts.part import Part
from jointpp.present.text.units import listing
from jointpp.questions.results import Results

# In these, {subjects}, {events} and {responses} are the study's own words.
_CHECKS = {
    "gaps": "the gaps between {events} are not as the model assumes",
    "last": "the timing of {events} depends on the last value of {responses}",
    "planned": "the values of {responses} at unplanned {events} differ from those at planned ones",
    "follow_up": "the {subjects} who leave early differ from those who stay",
    "rate": "the model misses how the rate of {events} changes with time",
    "clustering": "the {events} are not spread over the region as the model assumes",
    "counts": "the numbers of {events} do not vary as the model assumes",
    "scores": "some {subjects} differ from the rest in a way that the model does not allow for",
    "residuals": "the values of {responses} do not scatter around the fit as the model assumes",
    "observed": "the fit departs from a plain summary of the data",
    "range": "the map goes far beyond the values that were seen",
    "approximation": "the approximation by which the model was fitted is inexact",
}
_CORRELATIONS = Result.ASSOCIATION, Result.BETWEEN_RESPONSES
_EVERYTHING = tuple(Result)
# For each other kind of doubt, a line and what it undermines: kinds of result, or else something that is not drawn.
_OTHERS: dict[str, tuple[str, tuple[Result, ...] | str]] = {
    "convergence": ("the fit did not converge", _EVERYTHING),
    "data": ("the data do not suit the way they were read or modelled", _EVERYTHING),
    "family": ("the data do not suit their assumed distribution", _EVERYTHING),
    "few subjects": ("the data are too few for exact intervals", _EVERYTHING),
    "quadrature": (
        "a rate is too sharply peaked to be computed exactly",
        (Result.RATE, Result.HAZARDS, Result.SURVIVAL),
    ),
    "late entry": ("the {subjects} who entered late had to survive until then", (Result.MEANS,)),
    "not estimable": ("an effect has no finite estimate", "that effect, and the means of its groups"),
    "small groups": ("the groups with random intercepts have few data each", (Result.EFFECTS, Result.VARIANCES)),
    "hidden mean": (
        "too much smoothing distorts a mean",
        (Result.MEANS, Result.RATE, Result.VARIANCES, *_CORRELATIONS),
    ),
    "dominant subject": ("one of the {subjects} supplies much of the variation", (Result.VARIANCES, *_CORRELATIONS)),
    "boundary": ("a correlation is estimated to be perfect", _CORRELATIONS),
    "extrapolation": ("much of the variation is placed where there are no data", (Result.VARIANCES,)),
    "scores": ("the differences between {subjects} have very heavy tails", (Result.VARIANCES,)),
    "equal variances": (
        "two ways in which {subjects} differ cannot be told apart",
        "how the variation is split between them",
    ),
    "faint rate": ("the {subjects} hardly differ in their rate of {events}", "the link to that rate"),
    "vague link": ("the data say little about a link", "the size of that link"),
    "no variance": ("the model has more random effects than the data support", "the correlations with the spare ones"),
    "starts": ("only one start reached this fit", "that no better fit exists"),
}


class Caution(NamedTuple):
    """One warning of a report."""

    line: str
    in_doubt: str
    action: str
    code: str  # that carries the action out, if any does
    details: str
    results: tuple[Result, ...]
    part: str | None  # if it touches only this one

    def touches(self, results: Collection[Result], parts: Collection[Part] = ()) -> bool:
        """Return whether it undermines any of these kinds of result, of these parts or else of any."""
        is_theirs = not parts or self.part in (None, *(part.name for part in parts))
        return is_theirs and bool(set(results) & set(self.results))


def ranked(fit: Results, results: Collection[Result], parts: Collection[Part]) -> list[Caution]:
    """Return the warnings. Those that touch the answer, which is these results of these parts, come first."""
    doubts = fit.solution.doubts()
    order = sorted(
        ((doubt, _caution(fit, doubt)) for doubt in doubts),
        key=lambda pair: (pair[0].kind != "convergence", not pair[1].touches(results, parts), not pair[1].results),
    )
    return [caution for _, caution in order]


def verdict(fit: Results, cautions: list[Caution], touching: list[int]) -> str:
    """Return one line on the checks, given the numbers of the warnings that touch the answer."""
    verdicts = fit.solution.verdicts.values()
    failed, total = sum(not one.passed for one in verdicts), len(verdicts)
    if not fit.converged:
        return "Do not rely on this fit."
    if failed:
        tally = f"The model failed {failed} of its {counted(total, 'check')}"
    elif total:
        tally = f"The model passed {'all' if total > 2 else 'its'} {counted(total, 'check')} against the data"
    else:
        tally = "This fit was saved without checks, which need its events"
    if touching:
        line = cautions[touching[0] - 1].line
        return f"This answer is in doubt: {line[0].lower()}{line[1:]} {tally}."
    if failed:
        return f"{tally}, but {'that does not bear' if failed == 1 else 'none of those bears'} on this answer."
    return f"{tally}." + (" No warning bears on this answer." if cautions else "")


def _caution(fit: Results, doubt: Doubt) -> Caution:
    labels, action, details, code = fit.labels, doubt.advice, doubt.problem, ""
    undermined: tuple[Result, ...] | str
    if doubt.checks:
        line, undermined = listing([_CHECKS[name] for name in doubt.checks], "and"), doubt.results
        if remedy := fit.solution.verdicts[doubt.checks[0]].remedy:
            action, details = "Fit a richer model, with", f"{doubt.problem} {doubt.advice}"
            code = f"fit.refit({arguments_as_code(remedy)})"
    else:
        line, undermined = _OTHERS[doubt.kind]
        if not action:  # since the problem's own words say what to do
            action, details = details, ""
    line = line.format(subjects=labels.subject_nouns, events=labels.nouns, responses=listing(labels.responses, "or"))
    results = doubt.results if isinstance(undermined, str) else among_results(undermined, fit.model)
    if undermined == _EVERYTHING:
        undermined = "every interval and p-value" if doubt.kind == "few subjects" else "any estimate or interval"
    elif not isinstance(undermined, str):
        undermined = "; ".join(_words(fit, kind) for kind in results)
    return Caution(f"{line[0].upper()}{line[1:]}.", undermined, action, code, details, results, doubt.part)


def _words(fit: Results, kind: Result) -> str:
    labels = fit.labels
    responses = listing([part.column(labels) for part in fit.model.measured], "and")
    return {
        Result.ASSOCIATION: f"the relation between the rate of {labels.nouns} and {responses}",
        Result.BETWEEN_RESPONSES: "the relations between the responses",
        Result.VARIANCES: f"how much {labels.subject_nouns} differ",
        Result.RATE: f"the rate of {labels.nouns}",
        Result.MEANS: f"the mean of {responses}",
        Result.EFFECTS: f"effects on {responses}",
        Result.HAZARDS: "the hazard ratios",
        Result.LIMITS: f"the limits of forecasts of {responses}",
        Result.SURVIVAL: "survival",
        Result.FORECASTS: f"forecasts for {labels.subject_nouns} with short histories",
    }[kind]
